package sim

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// The mishaps here last beyond the healing of the others. The rings must go on in spite
// of them, as far as the guarantees say, before they too are mended.

const (
	staleFor    = 3 * time.Second  // at most, for a change to end without the nodes that lack the registry
	enduringFor = 60 * time.Second // at most, for a ring to go on
)

func (w *World) loseRegistry(n *Node, _ time.Duration) {
	n.unregistered = true
	w.mend = append(w.mend, func() { n.unregistered = false })
}

// last keeps up a fault in one of a link's counts.
func (w *World) last(count *int) {
	*count++
	w.mend = append(w.mend, func() { *count-- })
}

func (w *World) breakLinkForGood(n *Node, _ time.Duration) {
	other := Pick(w.Rand, w.Nodes...)
	if w.last(&w.link(n.ID, other.ID).cuts); w.Chance(0.5) {
		w.last(&w.link(other.ID, n.ID).cuts)
	}
}

// choke drops large messages from a node, to it, or both, on most of its links.
func (w *World) choke(n *Node, _ time.Duration) {
	way := w.Rand.IntN(3)
	for _, other := range w.Nodes {
		if w.Chance(0.2) {
			continue
		}
		if way != 0 {
			w.last(&w.link(n.ID, other.ID).chokes)
		}
		if way != 1 {
			w.last(&w.link(other.ID, n.ID).chokes)
		}
	}
}

// endure runs the world with its lasting faults alone, and then mends them.
func (w *World) endure() {
	if len(w.mend) > 0 {
		w.promoteStaleNodes()
		for _, spec := range w.Cluster.Rings {
			w.requireProgress(spec.ID)
		}
	}
	w.Tracef("mended")
	w.Mended = true
	for _, mend := range w.mend {
		mend()
	}
}

// promoteStaleNodes lets a change end, and then hands each ring to an acceptor that
// has missed that end.
func (w *World) promoteStaleNodes() {
	stale := func(n *Node) bool { return n.unregistered && n.revision < w.revision }
	if !slices.ContainsFunc(w.Nodes, stale) {
		return
	}
	for end := w.now + staleFor; w.target != nil && w.now < end; {
		w.RunFor(100 * time.Millisecond)
	}
	for _, n := range w.Nodes {
		if stale(n) {
			w.Count("stale node handed a ring")
			n.After(0, func() { n.each(func(c *paxos.Core) { invite(c, n.ID) }) })
		}
	}
	w.RunFor(w.tuning.Resend + 500*time.Millisecond)
}

// invite has a member take its ring over if it can, as if the coordinator had handed over.
func invite(c *paxos.Core, self topology.NodeID) {
	v := c.View()
	c.Step(v.Coordinator, &paxos.Handover{Ballot: v.Ballot, Successor: self})
}

// requireProgress checks G5: a ring orders a large batch, for as long as a majority of
// its acceptors are sound and can reach each other.
func (w *World) requireProgress(id topology.RingID) {
	done := false
	for began := w.now; !done; w.RunFor(500 * time.Millisecond) {
		majority := w.soundMajority(id)
		if majority == nil {
			return
		}
		if w.now-began > enduringFor {
			w.Failf("progress: ring %d orders nothing, though its acceptors %v reach each other", id, majority)
		}
		n := w.Node(Pick(w.Rand, majority...))
		n.After(0, func() {
			if m := n.Ring(id); m != nil {
				m.Submit(paxos.Run{Kind: paxos.Unsubscribe, Messages: [][]byte{make([]byte, chokeAbove)}}, func(_ paxos.Verdict, err error) {
					done = done || err == nil
				})
			}
		})
	}
	w.Count("progress in spite of lasting faults")
}

// soundMajority returns a majority of a ring's acceptors that have forgotten nothing, know
// the topology in force, and are all joined; or nil. A ring that is changing has none.
func (w *World) soundMajority(id topology.RingID) []topology.NodeID {
	spec := w.Cluster.Ring(id)
	if spec == nil || w.changing(*spec) {
		return nil
	}
	var extend func(chosen, rest []topology.NodeID) []topology.NodeID
	extend = func(chosen, rest []topology.NodeID) []topology.NodeID {
		if len(chosen) > len(spec.Acceptors)/2 {
			return chosen
		}
		for i, next := range rest {
			n := w.Node(next)
			sound := n.revision == w.revision && n.Ring(id) != nil && !n.Ring(id).disk.promise.Forgot
			if sound && !slices.ContainsFunc(chosen, func(other topology.NodeID) bool { return !w.joined(next, other) }) {
				if found := extend(append(slices.Clip(chosen), next), rest[i+1:]); found != nil {
					return found
				}
			}
		}
		return nil
	}
	return extend(nil, spec.Acceptors)
}
