package paxos

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Pulse is a node's heartbeat, which it sends to every other node from the second feature
// level on. It stands for the heartbeats of all its rings that rest (rest.go).
//
// A ring that is closed says no goodbye, so a pulse changes whenever one may have been.
type Pulse struct {
	Process  uint64 // differs each time that the node starts
	Revision uint64 // of the topology that it runs its rings by
}

// Encode returns p's fields as varints.
func (p Pulse) Encode() []byte { return appendUints(nil, p.Process, p.Revision) }

// DecodePulse is the inverse of Encode.
func DecodePulse(b []byte) (Pulse, error) {
	r := wire.NewReader(b)
	p := Pulse{r.Uint(), r.Uint()}
	return p, r.Close()
}

// Pulses keeps track of the other nodes' pulses, for all of one node's rings. Like a Core, it
// has no I/O or clock, and is not safe for concurrent use.
type Pulses struct {
	tuning Tuning
	clock  time.Duration // the owner's monotonic clock
	now    time.Duration // stands still while this process is paused
	next   time.Duration // when this node's own pulse is due
	heard  []heardNode
}

type heardNode struct {
	id      topology.NodeID
	pulse   Pulse
	at      time.Duration
	changed bool // since the last Tick
}

// News is what the owner of Pulses must tell each of its rings' cores.
type News struct{ silent, changed []topology.NodeID }

// Any reports whether there is anything to tell.
func (n News) Any() bool { return len(n.silent)+len(n.changed) > 0 }

// Tell gives a core the news.
func (n News) Tell(c *Core) {
	for _, id := range n.silent {
		c.PeerDown(id)
	}
	for _, id := range n.changed {
		c.PeerChanged(id)
	}
}

// NewPulses returns Pulses that hear no node yet.
func NewPulses(tuning Tuning) *Pulses { return &Pulses{tuning: tuning} }

// Receive takes in a node's pulse.
func (ps *Pulses) Receive(from topology.NodeID, p Pulse) {
	i := ps.index(from)
	if i < 0 {
		ps.heard = append(ps.heard, heardNode{from, p, ps.now, true})
		return
	}
	n := &ps.heard[i]
	n.pulse, n.at, n.changed = p, ps.now, n.changed || p != n.pulse
}

// Forget reports that the connection from a node has been reset. The owner tells the cores itself.
func (ps *Pulses) Forget(id topology.NodeID) {
	ps.heard = slices.DeleteFunc(ps.heard, func(n heardNode) bool { return n.id == id })
}

// Hears reports whether a node's pulses are arriving.
func (ps *Pulses) Hears(id topology.NodeID) bool { return ps.index(id) >= 0 }

func (ps *Pulses) index(id topology.NodeID) int {
	return slices.IndexFunc(ps.heard, func(n heardNode) bool { return n.id == id })
}

// Tick runs the timers, as often as a Core's. It reports whether this node's pulse is due.
func (ps *Pulses) Tick(clock time.Duration) (news News, due bool) {
	ps.now, ps.clock = ps.now+ps.tuning.listened(clock-ps.clock), clock
	for i := range ps.heard {
		switch n := &ps.heard[i]; {
		case ps.now-n.at > ps.tuning.Suspect:
			news.silent = append(news.silent, n.id)
		case n.changed:
			news.changed, n.changed = append(news.changed, n.id), false
		}
	}
	for _, id := range news.silent {
		ps.Forget(id)
	}
	due = ps.now >= ps.next
	if due {
		ps.next = ps.now + ps.tuning.Heartbeat
	}
	return news, due
}
