package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

func (n *Node) sendPulses() {
	pulse := paxos.Pulse{Process: uint64(n.life), Revision: n.revision}
	for _, other := range n.world.Nodes {
		if other != n {
			n.Send(other.ID, func() { other.pulses.Receive(n.ID, pulse) })
		}
	}
}

// peerDown tells a node that the connection from another has been reset.
func (n *Node) peerDown(id topology.NodeID) {
	n.pulses.Forget(id)
	n.each(func(c *paxos.Core) { c.PeerDown(id) })
}

// disturbRest ends a run whose work is done. The rings must come to rest. Then a node stops
// without a word, and with no request to wake them they must notice, and again when it is back.
func (w *World) disturbRest() {
	choked := func(n *Node) bool {
		return slices.ContainsFunc(n.members, func(m *Member) bool { return m.core.Warning() != "" })
	}
	if w.Cluster.Level < topology.Level2 || slices.ContainsFunc(w.Nodes, choked) {
		return // a choked link keeps its ring awake for minutes
	}
	w.finished = true
	w.awaitRest()
	n := w.victim()
	w.Tracef("fault: node %d stops while the rings rest", n.ID)
	w.Count("rest disturbed")
	for n.Up { // the end of an earlier outage may still be due, and start it again
		n.crash(false)
		w.RunFor(2*w.tuning.Suspect + 2*time.Second) // stray copies of its messages may arrive for a while
	}
	for _, other := range w.Nodes {
		for _, m := range other.members {
			if slices.ContainsFunc(m.core.View().Members, func(p paxos.Member) bool { return p.ID == n.ID && p.Up }) {
				w.Failf("rest: node %d has not noticed in ring %d that node %d is down", other.ID, m.spec.ID, n.ID)
			}
		}
	}
	n.boot()
	w.awaitRest()
}

func (w *World) awaitRest() {
	for deadline := w.now + healedPhase; ; {
		w.RunFor(100 * time.Millisecond)
		pending := w.unsettled()
		if pending == "" {
			pending = w.restless()
		}
		if pending == "" {
			return
		}
		if w.now > deadline {
			w.Failf("no rest: %s", pending)
		}
	}
}

// restless names a member that should rest and does not, if there is one.
func (w *World) restless() string {
	for _, n := range w.Nodes {
		for _, m := range n.members {
			if m.spec.Lead == 0 && !m.core.Resting() {
				return fmt.Sprintf("node %d is awake in ring %d", n.ID, m.spec.ID)
			}
		}
	}
	return ""
}
