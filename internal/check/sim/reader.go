package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// A reader is a caller of Deliver. It merges some rings with the production reader and
// pager, and carries nothing but a cursor from call to call and from node to node.
type reader struct {
	world    *World
	order    merge.Order
	rings    []topology.RingID
	pageSize int // in messages; zero for the default
	cursor   string

	// The call under way.
	node    *Node
	life    int
	pager   *group.Pager
	fresh   bool // it starts at the oldest message, whichever that is
	merge   *ring.Merge
	batches []batch // that the page has taken from

	// What it is checked by.
	starts    map[topology.RingID]ring.Start // of its latest call
	seqs      map[topology.RingID]uint64     // the last message delivered
	resumed   map[topology.RingID]merge.Slot // where it went on after a gap, until it next delivers
	afterGap  bool                           // resumed has yet to be filled in
	unheld    bool                           // acceptors may have trimmed what it has not passed
	at        merge.Position
	delivered []merge.Position
}

type batch struct {
	at merge.Position
	paxos.Entry
}

func newReader(w *World) *reader {
	r := &reader{
		world: w, order: merge.Order{M: w.Cluster.Merge.M},
		starts: map[topology.RingID]ring.Start{}, seqs: map[topology.RingID]uint64{}, resumed: map[topology.RingID]merge.Slot{},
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
	r.node, r.life = n, n.life
	r.endCall()
}

func (r *reader) endCall() { r.pager, r.merge, r.batches = nil, nil, r.batches[:0] }

// read makes calls until one has to wait.
func (r *reader) read() {
	w := r.world
	for !slices.ContainsFunc(r.rings, func(id topology.RingID) bool { return r.node.Ring(id) == nil }) {
		var err error
		if r.pager == nil {
			r.pager, err = group.NewPager(r.order, "simulated", group.Deliver{Cursor: r.cursor, MaxMessages: r.pageSize})
			w.must(err)
			r.fresh = r.cursor == ""
			// A call that passed a gap by itself and then failed has left no cursor beyond it.
			r.afterGap = r.afterGap || r.fresh && len(r.resumed) > 0
		}
		page, err := r.pager.Drain(r.fill)
		if gap, isGap := errors.AsType[*fault.Trimmed](err); isGap {
			w.Count("reader told of a gap")
			r.cursor = gap.Oldest
			r.lose(topology.RingID(gap.Group), gap.Lost)
		} else if r.cursor = cmp.Or(page.Cursor, r.cursor); len(page.Messages) == 0 {
			return
		}
		for _, m := range page.Messages {
			r.deliver(m)
		}
		r.endCall()
	}
}

func (r *reader) fill() error {
	if r.merge == nil {
		r.open()
	}
	for {
		at, e, ok, err := r.merge.Next(context.Background())
		if gap, isGap := errors.AsType[*ring.GapError](err); isGap {
			if r.merge = nil; r.fresh && len(r.batches) == 0 { // the pager goes on by itself
				r.lose(gap.Ring, gap.Trimmed == 0)
			}
		}
		if !ok {
			return err
		}
		if r.batches = append(r.batches, batch{at, e}); !r.pager.Add(at, &e) {
			return nil
		}
	}
}

func (r *reader) open() {
	var starts []ring.Start
	for _, id := range r.rings {
		start := r.pager.Start(id)
		r.unheld = r.unheld || r.afterGap && start.After < r.starts[id].After // a new history has set it back
		if starts, r.starts[id] = append(starts, start), start; r.afterGap {
			r.resumed[id] = start.After
		}
	}
	r.merge, r.afterGap = r.node.merge(starts), false
}

// lose notes that the reader has met a gap. It is held to the guarantees again from
// wherever its cursor then goes on.
func (r *reader) lose(id topology.RingID, forked bool) {
	current := r.world.truth[id].history == r.starts[id].History
	if current && (forked || !r.unheld) {
		r.world.Failf("a reader at slot %d of ring %d met a gap that nothing explains", r.starts[id].After, id)
	}
	r.afterGap, r.at, r.delivered = true, merge.Position{}, nil
}

func (r *reader) deliver(m group.Message) {
	w, t := r.world, r.world.truth[m.Group]
	b := r.batches[slices.IndexFunc(r.batches, func(b batch) bool { return b.at.Ring == m.Group && b.Seq >= m.Seq })]
	current := t.history == r.starts[m.Group].History
	if r.order.Compare(b.at, r.at) < 0 {
		w.Failf("order: a reader went back from %v to %v", r.at, b.at)
	}
	if current && b.Header != t.headers[b.Instance] {
		w.Failf("agreement: a reader of ring %d delivered %+v, but %+v was decided", m.Group, b.Header, t.headers[b.Instance])
	}
	if after, resumed := r.resumed[m.Group]; resumed {
		if current && t.countThrough(b.Slot) != t.countThrough(after)+1 {
			w.Failf("agreement: a reader went on after slot %d of ring %d with the batch at slot %d", after, m.Group, b.Slot)
		}
		delete(r.resumed, m.Group)
		r.seqs[m.Group] = m.Seq - 1
	}
	if r.seqs[m.Group]++; m.Seq != r.seqs[m.Group] {
		w.Failf("agreement: a reader of ring %d got message %d in place of %d", m.Group, m.Seq, r.seqs[m.Group])
	}
	w.show(b.at)
	if b.at == r.at {
		return
	}
	r.node.reveal(w.witness(len(r.rings)), b.at)
	r.at, r.delivered = b.at, append(r.delivered, b.at)
}

func (r *reader) pending() string {
	for _, id := range r.rings {
		t := r.world.truth[id]
		done := r.seqs[id] == t.last.Seq
		if after, resumed := r.resumed[id]; resumed {
			done = after >= t.last.DataSlot
		}
		if !done || r.afterGap || r.starts[id].History != t.history {
			return fmt.Sprintf("validity: a reader of rings %v on node %d has %d of ring %d's %d messages", r.rings, r.node.ID, r.seqs[id], id, t.last.Seq)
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
