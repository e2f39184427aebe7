package paxos

import (
	"fmt"
	"maps"
	"slices"
	"sort"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// Progress is how far a member has got.
type Progress struct {
	Base     Header     // the acceptors have trimmed through this entry
	Stored   Instance   // an acceptor's storage holds the decided entries through here
	Decided  Header     // the last entry learned
	Frontier merge.Slot // this member has learned every batch at or below it
	Promised merge.Slot // whatever the ring orders from now on lands above it
	Expected merge.Slot // the slot of the last batch with messages, decided or not
	Fork     Fork
	Outdated bool // another member goes by a later topology
	CutOff   bool // Reachable fails
}

// Horizon returns that of this acceptor's last entry, or false if the member cannot vouch for its
// log. No reader has passed the highest Horizon of any majority, since one of them holds each
// decided entry.
func (c *Core) Horizon() (merge.Slot, bool) { return c.log.last().Horizon, c.vouches() }

// Progress returns how far this member has got.
func (c *Core) Progress() Progress {
	l := &c.log
	p := Progress{
		Base:     c.trimmed(),
		Stored:   min(l.stored, l.decided),
		Decided:  *l.lastDecided(),
		Frontier: c.frontier.Slot(),
		Promised: c.frontier.Promised(),
		CutOff:   c.cutOff(),
		Expected: l.last().DataSlot,
		Fork:     c.state.fork,
		Outdated: c.outdated(),
	}
	// Readers go to storage by Stored. It may still hold the log that is being replaced, or
	// entries that the new history has passed over.
	replacingLog := c.disk.resetting() && c.acceptor
	if replacingLog || c.beforeFork() {
		p.Stored = 0
	}
	return p
}

// trimmed returns the entry through which some acceptor is known to have trimmed. Any other
// member goes by hearsay: its own log starts wherever it last joined, which may be far later.
func (c *Core) trimmed() (base Header) {
	if c.acceptor {
		return c.log.base
	}
	if gateway := c.peer(c.watch.gateway); gateway != nil {
		return gateway.last.Base
	}
	for _, p := range c.peers {
		if told := &p.last.Base; told.History <= c.history() && told.Instance > base.Instance {
			base = *told
		}
	}
	return base
}

// Fork returns that of Progress.
func (c *Core) Fork() Fork { return c.state.fork }

// TrimmedByPeers returns the highest slot through which another acceptor has said that it has
// trimmed this member's history.
func (c *Core) TrimmedByPeers() (through merge.Slot) {
	for _, p := range c.peers {
		if p.acceptor && p.last.Base.History == c.history() {
			through = max(through, p.last.Base.Slot)
		}
	}
	return through
}

// Decided returns the decided entries that have messages and a slot above after,
// until they reach maxBytes, and the slot through which there are no others. It
// reports false if the first of them is no longer in memory.
func (c *Core) Decided(after merge.Slot, maxBytes int) (entries []Entry, through merge.Slot, ok bool) {
	l := &c.log
	if c.beforeFork() {
		return nil, after, true
	}
	if l.before.DataSlot > after {
		return nil, 0, false
	}
	for i, size := l.firstAbove(after), 0; i <= l.decided; i++ {
		if e := l.entry(i); e.HasMessages() {
			if size >= maxBytes {
				return entries, e.Slot - 1, true
			}
			entries, size = append(entries, *e), size+e.Size()
		}
	}
	return entries, c.frontier.Slot(), true
}

// Holding returns the decided entry with message seq, if it is in memory.
func (c *Core) Holding(seq uint64) (Entry, bool) {
	l := &c.log
	if c.beforeFork() || seq <= l.before.Seq || seq > l.lastDecided().Seq {
		return Entry{}, false
	}
	return l.entries[sort.Search(len(l.entries), func(i int) bool { return l.entries[i].Seq >= seq })], true
}

// Subscribers returns the named subscribers as of the last entry learned.
func (c *Core) Subscribers() map[string]Subscriber { return maps.Clone(c.state.subscribers) }

// View is what a member knows of its ring.
type View struct {
	Ballot         Ballot
	Coordinator    topology.NodeID // zero if it knows of none
	Route          []topology.NodeID
	Voters         []topology.NodeID // the acceptors whose votes count, as last decided
	Settled        bool              // they are decided, are the ones that the topology names, and no older topology can change them
	AwaitsRecovery bool              // this member would coordinate, if an operator accepted a loss
	Members        []Member          // by id, this one included
}

// A Member is what was last heard from a member.
type Member struct {
	ID         topology.NodeID
	Up         bool
	Decided    Instance
	Rebuilding bool
	Stalled    bool
}

// Coordinator returns the coordinator that this member can reach, directly or
// through another, or zero.
func (c *Core) Coordinator() topology.NodeID {
	if p := c.peer(c.watch.gateway); p != nil {
		return p.last.Coordinator
	}
	return c.watch.gateway
}

// View returns what this member knows of its ring.
func (c *Core) View() View {
	v := View{Ballot: c.promise.Ballot, Coordinator: c.Coordinator(), Route: c.route.Members, AwaitsRecovery: c.election.awaitsRecovery}
	v.Voters, v.Settled = c.state.voters.ids, c.settled()
	v.Members = append(v.Members, Member{c.cfg.Self, true, c.log.decided, c.promise.Forgot, c.stalled()})
	for _, p := range c.peers {
		v.Members = append(v.Members, Member{p.id, p.up, p.last.Decided.Instance, p.last.Promise.Forgot, p.up && p.last.Stalled})
	}
	slices.SortFunc(v.Members, func(a, b Member) int { return int(a.ID) - int(b.ID) })
	return v
}

// Reachable returns fault.ErrUnavailable if the ring has been out of reach for
// longer than a failover takes.
func (c *Core) Reachable() error {
	if c.cutOff() {
		return c.fail(fault.ErrUnavailable, c.Problem())
	}
	return nil
}

// Ready reports whether the ring can decide and this member does its part.
func (c *Core) Ready() bool {
	decided := c.log.lastDecided()
	current := decided.Ballot == c.promise.Ballot || c.watch.coordinator == 0 && decided.Instance > 0
	return c.watch.gateway != 0 && current && c.rebuilt() && c.Problem() == ""
}

// Left reports whether a member that called Leave is no longer needed.
func (c *Core) Left() bool {
	if c.linkedVoters() <= c.quorum() && c.isVoter(c.cfg.Self) {
		return true // the others cannot go on without it anyway
	}
	return c.watch.coordinator != 0 && c.coordinating == nil && len(c.route.Members) > 0 && !slices.Contains(c.route.Members, c.cfg.Self)
}

// Problem says in plain words why the ring cannot decide. It is empty if this
// member knows of no reason.
func (c *Core) Problem() string {
	var down, forgot []topology.NodeID
	for _, id := range c.voters.ids {
		switch p, self := c.peer(id), id == c.cfg.Self; {
		case !self && !c.linked(p):
			down = append(down, id)
		case self && c.promise.Forgot, !self && p.last.Promise.Forgot:
			forgot = append(forgot, id)
		}
	}
	n, stalled := len(c.voters.ids), c.stalledVoters()
	canTell := c.votersKnown() || len(down) == 0 // otherwise those out of reach may have it all
	switch {
	case n-len(stalled) < c.quorum():
		return fmt.Sprintf("no majority: the disks of %s are stalled or full", nodeList(stalled))
	case c.watch.gateway != 0:
		return ""
	case len(forgot) > 0 && canTell && c.mayHaveLost(n-len(forgot)) && !c.mayFork():
		lost := "have lost their data"
		if len(forgot) == 1 {
			lost = "has lost its data"
		}
		return fmt.Sprintf("no majority: %s %s, so acknowledged messages may be gone; put back the data folders, or see `mrpd cluster recover --help`", nodeList(forgot), lost)
	case n-len(down)-len(forgot)-len(stalled) >= c.quorum() || len(down)+len(stalled) == 0:
		return "no coordinator yet"
	}
	var causes []string
	for _, cause := range []struct {
		nodes []topology.NodeID
		what  string
	}{{down, "cannot reach"}, {forgot, "must rebuild"}, {stalled, "has a stalled disk on"}} {
		if len(cause.nodes) > 0 {
			causes = append(causes, cause.what+" "+nodeList(cause.nodes))
		}
	}
	return fmt.Sprintf("no majority of its %d acceptors: %s", n, strings.Join(causes, "; "))
}

// Warning says in plain words what is wrong though the ring may be able to decide. It
// is empty if this member knows of nothing.
func (c *Core) Warning() string {
	choked := filter(c.cfg.Ring.Members(), func(id topology.NodeID) bool { return id != c.cfg.Self && c.now < c.peer(id).choke.until })
	if len(choked) == 0 {
		return ""
	}
	return "heartbeats have crossed the link with " + nodeList(choked) + ", but large messages have not; check the network's MTU and bandwidth"
}

func nodeList(ids []topology.NodeID) string {
	if len(ids) == 1 {
		return fmt.Sprint("node ", ids[0])
	}
	return "nodes " + strings.ReplaceAll(strings.Trim(fmt.Sprint(ids), "[]"), " ", ", ")
}
