package merge

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Merger is the deterministic merge for one subscription. It holds what it is
// given, so its caller bounds it by adding to a ring only when Queued is zero.
type Merger[T any] struct {
	order Order
	lanes []lane[T]
}

type lane[T any] struct {
	ring     topology.RingID
	frontier Slot // every batch at or below it has been added
	queue    []slotted[T]
}

type slotted[T any] struct {
	slot  Slot
	batch T
}

// A Wait names a ring that holds the merge up, and the slot it must reach.
type Wait struct {
	Ring topology.RingID
	Slot Slot
	For  topology.RingID // the ring whose batch is waiting
}

// NewMerger returns a Merger of the given rings.
func NewMerger[T any](order Order, rings []topology.RingID) *Merger[T] {
	m := &Merger[T]{order: order}
	for _, r := range rings {
		m.lanes = append(m.lanes, lane[T]{ring: r})
	}
	return m
}

func (m *Merger[T]) lane(ring topology.RingID) *lane[T] {
	for i := range m.lanes {
		if m.lanes[i].ring == ring {
			return &m.lanes[i]
		}
	}
	panic(fmt.Sprintf("merge: ring %d is not in the subscription", ring))
}

// Add queues ring's next batch, whose slot must be above the ring's Frontier.
func (m *Merger[T]) Add(ring topology.RingID, slot Slot, batch T) {
	l := m.lane(ring)
	if slot <= l.frontier {
		panic(fmt.Sprintf("merge: ring %d has a batch at slot %d after reaching slot %d", ring, slot, l.frontier))
	}
	l.frontier = slot
	l.queue = append(l.queue, slotted[T]{slot, batch})
}

// Skip records that ring has no further batch at or below slot.
func (m *Merger[T]) Skip(ring topology.RingID, slot Slot) {
	l := m.lane(ring)
	l.frontier = max(l.frontier, slot)
}

// Frontier returns the highest slot given to Add or Skip for ring.
func (m *Merger[T]) Frontier(ring topology.RingID) Slot { return m.lane(ring).frontier }

// Queued returns how many of ring's batches Next has yet to return.
func (m *Merger[T]) Queued(ring topology.RingID) int { return len(m.lane(ring).queue) }

// First returns the earliest of the queued batches, or nil. It is valid until the next change.
func (m *Merger[T]) First() (Position, *T) {
	if first := m.first(); first != nil {
		return first.head(), &first.queue[0].batch
	}
	return Position{}, nil
}

// Next removes and returns the next batch in the total order. It reports false
// if there is none, or if some ring might still produce an earlier one.
func (m *Merger[T]) Next() (at Position, batch T, ok bool) {
	first := m.first()
	if first == nil {
		return at, batch, false
	}
	at = first.head()
	for i := range m.lanes {
		if l := &m.lanes[i]; l.frontier < m.order.Through(at, l.ring) {
			return Position{}, batch, false
		}
	}
	batch = first.queue[0].batch
	first.queue[0] = slotted[T]{}
	first.queue = first.queue[1:]
	return at, batch, true
}

// Waits returns how far each ring must advance for Next to return every queued
// batch, so that one announcement per ring releases them all.
func (m *Merger[T]) Waits() []Wait {
	var last Position
	for _, l := range m.lanes {
		if n := len(l.queue); n > 0 {
			if p := (Position{l.queue[n-1].slot, l.ring}); m.order.Compare(p, last) > 0 {
				last = p
			}
		}
	}
	return m.WaitsFor(last)
}

// WaitsFor returns the rings that have not reached p.
func (m *Merger[T]) WaitsFor(p Position) []Wait {
	var waits []Wait
	for _, l := range m.lanes {
		if need := m.order.Through(p, l.ring); l.frontier < need {
			waits = append(waits, Wait{l.ring, need, p.Ring})
		}
	}
	return waits
}

// Passed reports whether Next has returned every batch at or before p.
func (m *Merger[T]) Passed(p Position) bool {
	if first := m.first(); first != nil && m.order.Compare(first.head(), p) <= 0 {
		return false
	}
	return len(m.WaitsFor(p)) == 0
}

// first returns the lane with the earliest queued batch, or nil.
func (m *Merger[T]) first() *lane[T] {
	var first *lane[T]
	for i := range m.lanes {
		if l := &m.lanes[i]; len(l.queue) > 0 && (first == nil || m.order.Compare(l.head(), first.head()) < 0) {
			first = l
		}
	}
	return first
}

func (l *lane[T]) head() Position { return Position{l.queue[0].slot, l.ring} }
