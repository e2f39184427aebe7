package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

// A reader merges some rings, and carries its position from node to node.
type reader struct {
	world     *World
	order     merge.Order
	rings     []topology.RingID
	node      *Node
	life      int
	merger    *merge.Merger[paxos.Entry]
	at        merge.Position
	histories map[topology.RingID]paxos.Ballot
	seqs      map[topology.RingID]uint64 // the last message delivered
	floors    map[topology.RingID]merge.Slot
	delivered []merge.Position
}

func newReader(w *World) *reader {
	r := &reader{
		world: w, order: merge.Order{M: w.Cluster.Merge.M},
		histories: map[topology.RingID]paxos.Ballot{}, seqs: map[topology.RingID]uint64{}, floors: map[topology.RingID]merge.Slot{},
	}
	for len(r.rings) == 0 {
		for _, spec := range w.Cluster.Rings {
			if w.Chance(0.7) {
				r.rings = append(r.rings, spec.ID)
			}
		}
	}
	return r
}

func (r *reader) start() {
	w := r.world
	if len(r.rings) == 0 {
		return // they have all been retired
	}
	w.After(w.Between(0, 500*time.Millisecond), r.start)
	if r.node == nil || r.node.life != r.life || w.Chance(0.2) {
		r.move()
	}
	n, ring := r.node, Pick(w.Rand, r.rings...)
	n.After(0, func() {
		if r.node == n {
			r.read()
		}
		if m := n.Ring(ring); m != nil {
			m.Sync(func(_ paxos.Progress, err error) {
				if err == nil {
					w.Count("linearizable read")
				}
			})
		}
	})
}

// move goes on from the reader's position on a node that delivers all its rings.
func (r *reader) move() {
	w := r.world
	r.moveTo(Pick(w.Rand, slices.DeleteFunc(slices.Clone(w.Nodes), func(n *Node) bool {
		return slices.ContainsFunc(r.rings, func(id topology.RingID) bool { return !w.Cluster.Ring(id).IsLearner(n.ID) })
	})...))
}

func (r *reader) moveTo(n *Node) {
	r.node, r.life, r.merger = n, n.life, merge.NewMerger[paxos.Entry](r.order, r.rings)
	for _, id := range r.rings {
		r.merger.Skip(id, max(r.order.Through(r.at, id), r.floors[id]))
	}
}

func (r *reader) read() {
	if slices.ContainsFunc(r.rings, func(id topology.RingID) bool { return r.node.Ring(id) == nil }) {
		return
	}
	for moved := true; moved; {
		moved = false
		for _, id := range r.rings {
			m := r.node.Ring(id)
			switch history := m.Progress().Fork.History; {
			case history > r.histories[id]:
				r.jumpToEnd()
				return
			case history == r.histories[id] && r.merger.Queued(id) == 0:
				moved = r.pull(m) || moved
			}
		}
		for at, e, ok := r.merger.Next(); ok; at, e, ok = r.merger.Next() {
			r.deliver(at, e)
			moved = true
		}
	}
	for _, wait := range r.merger.Waits() {
		r.node.Ring(wait.Ring).Ask(wait)
	}
}

func (r *reader) pull(m *Member) (moved bool) {
	id := m.spec.ID
	after := r.merger.Frontier(id)
	entries, through, trimmed := m.Read(after)
	if trimmed != 0 {
		if r.world.truth[id].history == r.histories[id] {
			r.world.Failf("ring %d trimmed what a reader at slot %d had not passed", id, after)
		}
		return false
	}
	for _, e := range entries {
		r.merger.Add(id, e.Slot, e)
	}
	r.merger.Skip(id, through)
	return through > after
}

// jumpToEnd is what a reader does when told that a ring has a new history. It is
// held to the guarantees again from there on.
func (r *reader) jumpToEnd() {
	r.delivered, r.at = nil, merge.Position{}
	for _, id := range r.rings {
		t := r.world.truth[id]
		r.histories[id], r.seqs[id], r.floors[id] = t.history, t.last.Seq, t.last.DataSlot
	}
	r.move()
}

func (r *reader) deliver(at merge.Position, e paxos.Entry) {
	w, t := r.world, r.world.truth[at.Ring]
	if r.order.Compare(at, r.at) <= 0 {
		w.Failf("order: a reader went back from %v to %v", r.at, at)
	}
	if t.history == r.histories[at.Ring] && e.Header != t.headers[e.Instance] {
		w.Failf("agreement: a reader of ring %d delivered %+v, but %+v was decided", at.Ring, e.Header, t.headers[e.Instance])
	}
	for seq := range e.Messages() {
		if r.seqs[at.Ring]++; seq != r.seqs[at.Ring] {
			w.Failf("agreement: a reader of ring %d got message %d in place of %d", at.Ring, seq, r.seqs[at.Ring])
		}
	}
	r.at, r.delivered = at, append(r.delivered, at)
}

func (r *reader) pending() string {
	for _, id := range r.rings {
		if t := r.world.truth[id]; r.seqs[id] != t.last.Seq || r.histories[id] != t.history {
			return fmt.Sprintf("validity: a reader of rings %v on node %d has %d of ring %d's %d messages, and waits for %+v",
				r.rings, r.node.ID, r.seqs[id], id, t.last.Seq, r.merger.Waits())
		}
	}
	return ""
}

// checkAcyclic checks the paper's order property from the readers' sequences
// alone: the relation "some reader delivered m just before m′" has no cycle.
func checkAcyclic(w *World, readers []*reader) {
	after, before := map[merge.Position][]merge.Position{}, map[merge.Position]int{}
	var free []merge.Position
	for _, r := range readers {
		for i := 1; i < len(r.delivered); i++ {
			a, b := r.delivered[i-1], r.delivered[i]
			after[a] = append(after[a], b)
			before[b]++
		}
	}
	for p := range after {
		if before[p] == 0 {
			free = append(free, p)
		}
	}
	for ; len(free) > 0; free = free[1:] {
		for _, next := range after[free[0]] {
			if before[next]--; before[next] == 0 {
				delete(before, next)
				free = append(free, next)
			}
		}
	}
	if len(before) > 0 {
		w.Failf("order: the readers' sequences form a cycle")
	}
}
