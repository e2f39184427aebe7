package paxos

import (
	"maps"

	"github.com/mrpd/mrpd/internal/merge"
)

// Names is what a ring keeps for named readers.
type Names struct {
	Subscribers   map[string]Subscriber
	Subscriptions map[string]Subscription
}

// Names returns those as of the last entry learned.
func (c *Core) Names() Names { return Names{c.Subscribers(), maps.Clone(c.state.plans)} }

// A Genesis makes the log that a restored ring starts with. Every entry in it is
// decided, under a ballot that belongs to no node and is below any that one will
// use. The same calls give the same log, so acceptors can be restored apart.
type Genesis struct {
	last  Header
	state *state
	write Write
	size  int
}

// NewGenesis starts a log that has been trimmed through message seq, whose batch
// had the given slot. Both are zero if nothing has been. Even then the log has a
// base, so that a member that starts empty is sent the state, with its names.
func NewGenesis(seq uint64, slot merge.Slot, names Names) *Genesis {
	base := Header{Instance: 1, Ballot: newBallot(1, 0), Slot: slot, DataSlot: slot, Horizon: slot, Seq: seq}
	g := &Genesis{last: base, state: newState(new(Config)), write: Write{Promise: &Promise{Ballot: base.Ballot}, Reset: true, Base: &base}}
	g.state.instance = base.Instance
	maps.Copy(g.state.subscribers, names.Subscribers)
	maps.Copy(g.state.plans, names.Subscriptions)
	return g
}

// Add appends an entry, at a Unix time in milliseconds. Coordinators will use only
// slots above the last one given.
func (g *Genesis) Add(slot merge.Slot, time uint64, messages ...[]byte) {
	assert(slot > g.last.Slot, "a restored log's slots do not rise")
	e := Entry{Header: Header{
		Instance: g.last.Instance + 1, Ballot: g.last.Ballot, Prev: g.last.Ballot, Slot: slot, Horizon: slot, Time: max(time, g.last.Time),
	}}
	if len(messages) > 0 {
		e.Body = (&Run{Messages: messages}).append(nil)
	}
	g.state.rule(g.last, &e)
	g.last, g.size, g.write.Entries = e.Header, g.size+e.Size(), append(g.write.Entries, e)
}

// Size returns the bytes of the entries added since the last Flush.
func (g *Genesis) Size() int { return g.size }

// Flush returns the next Write. The first replaces whatever the log held.
func (g *Genesis) Flush() Write {
	w := g.write
	w.ID, w.Snapshot = w.ID+1, &Snapshot{g.last, g.state.encode()}
	g.write, g.size = Write{ID: w.ID}, 0
	return w
}
