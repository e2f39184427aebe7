package sim

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// causes checks the causal part of G9 in runs that start at the second feature level.
type causes struct {
	checked bool
	// latest has, for each message that has been sent, the last batch that its client had seen.
	latest    map[string]merge.Position
	witnesses [2]witness
}

// A witness is a client process. Several senders, readers or callers share one, so what
// one of them has seen is a cause of what another sends.
type witness struct {
	position merge.Position // the latest that nodes have given it, which is all that it can send
	seen     merge.Position // the batch that it has really seen last, known only to the check
}

func (w *World) witness(n int) *witness { return &w.causes.witnesses[n%len(w.causes.witnesses)] }

// witness goes by the end of the name, so that senders of different rings share one.
func (s *sender) witness() *witness { return s.load.world.witness(int(s.name[len(s.name)-1])) }

func (w *World) later(a, b merge.Position) merge.Position {
	if (merge.Order{M: w.Cluster.Merge.M}).Compare(a, b) > 0 {
		return a
	}
	return b
}

// track tells the node's Tracker of a member's progress, as ring.Ring does.
func (m *Member) track() {
	n, p := m.node, &m.progress
	n.causal.Reached(n.Clock(), max(p.Frontier, p.Expected), m.spec.Lead)
	n.causal.Decided(m.spec, p.Decided.DataSlot)
}

// reveal gives a client a group's batch once its lead is over, as ring.Host.Show does.
func (n *Node) reveal(to *witness, batch merge.Position) {
	var early time.Duration
	if spec := n.cluster.Ring(batch.Ring); spec != nil && spec.Lead > 0 {
		early = n.causal.Early(n.Clock(), batch.Slot, spec.Lead)
	}
	if early == 0 {
		n.causal.Raise(batch)
		n.answer(to, batch)
		return
	}
	n.world.Count("lead waited out")
	n.After(early, func() {
		n.causal.Raise(batch)
		n.answer(to, batch)
	})
}

// answer is a reply from this node that shows the effects of a batch.
func (n *Node) answer(to *witness, batch merge.Position) {
	w := n.world
	to.position, to.seen = w.later(to.position, n.causal.Mark()), w.later(to.seen, batch)
}

// answerFrom is answer for a replica, which shows every batch that it has applied.
func (r *runner) answerFrom(to *witness) {
	w, applied := r.world, r.core.Status().Applied
	var last merge.Position
	for _, id := range r.partition.rings {
		t := w.truth[id]
		if n := t.countThrough(r.load.order.Through(applied, id)); n > 0 && !w.forked {
			last = w.later(last, merge.Position{Slot: t.batches[n-1].Slot, Ring: id})
		}
	}
	r.node.answer(to, last)
}

// bring is the arrival of a client's run, with the client's position.
func (n *Node) bring(from witness, run paxos.Run) {
	if c := &n.world.causes; c.checked {
		for _, message := range run.Messages {
			// Any attempt may be the one to be ordered, and the first to be sent may arrive last.
			if other, retry := c.latest[string(message)]; !retry || n.world.later(other, from.seen) == other {
				c.latest[string(message)] = from.seen
			}
		}
		n.causal.Raise(from.position)
	}
}

// checkCauses checks a batch that a ring has just decided.
func (w *World) checkCauses(ring topology.RingID, e *paxos.Entry) {
	at := merge.Position{Slot: e.Slot, Ring: ring}
	for _, message := range e.Messages() {
		cause := w.causes.latest[string(message)]
		if cause.Slot == 0 || cause.Ring == ring { // a new history of one ring may use a slot again
			continue
		}
		if w.later(cause, at) != at {
			w.Failf("causal order: %.20q is ordered at %v, and its client had seen %v", message, at, cause)
		}
		w.Count("effect after a cause in another ring")
	}
}
