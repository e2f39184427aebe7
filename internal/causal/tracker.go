// Package causal puts causes before their effects in the merged order. It has no I/O,
// goroutine or clock of its own.
//
// A node keeps one mark: the latest position that it has learned as decided, applied, or
// been told of. Every reply carries the mark, a request may bring a later one from another
// node, and every proposal asks its coordinator for a place after it.
//
// A ring with a lead orders its batches early. If the mark took such a position at once,
// other rings would jump to it, their readers would push the first ring a lead further,
// and so on without end. So an early batch enters the mark only once its time has come,
// and is not shown before that.
package causal

import (
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A Tracker is one node's mark, and its estimate of slot time. It is safe for concurrent
// use. Times are readings of one monotonic clock.
type Tracker struct {
	order  merge.Order
	lambda uint64
	mark   atomic.Pointer[merge.Position]
	start  base.HighWater[int64] // the slot time when the monotonic clock read zero
}

// NewTracker returns a Tracker that knows of nothing yet.
func NewTracker(m topology.Merge) *Tracker {
	t := &Tracker{order: merge.Order{M: m.M}, lambda: m.Lambda}
	t.mark.Store(new(merge.Position))
	return t
}

// Mark returns a position at or after all that the node has shown.
func (t *Tracker) Mark() merge.Position { return *t.mark.Load() }

// Raise moves the mark on to p, which some node has shown or is about to.
func (t *Tracker) Raise(p merge.Position) {
	for was := t.mark.Load(); t.order.Compare(p, *was) > 0; was = t.mark.Load() {
		t.mark.CompareAndSwap(was, new(p))
	}
}

// Decided takes the slot of a ring's last decided batch, before anyone hears of that batch.
func (t *Tracker) Decided(ring *topology.Ring, slot merge.Slot) {
	if ring.Lead == 0 {
		t.Raise(merge.Position{Slot: slot, Ring: ring.ID})
	}
}

// Reached takes a slot that a ring with the given lead has got to.
func (t *Tracker) Reached(now time.Duration, slot merge.Slot, lead time.Duration) {
	t.start.Raise(int64(slot) - int64(merge.Slots(t.lambda, lead)) - int64(merge.Slots(t.lambda, now)))
}

// Clock returns a slot that the clock of some ring has reached, not counting its lead. No
// wall clock has a say in it. A jump to it puts no ring ahead of the furthest, so a
// client's position needs no proof if it is at or below this.
func (t *Tracker) Clock(now time.Duration) merge.Slot {
	return max(merge.Slot(t.start.Load())+merge.Slots(t.lambda, now), t.Mark().Slot)
}

// Early returns how long to wait before a decided batch of a ring with the given lead is
// shown. The caller then calls Raise.
func (t *Tracker) Early(now time.Duration, slot merge.Slot, lead time.Duration) time.Duration {
	clock := t.Clock(now)
	if slot <= clock {
		return 0
	}
	return merge.Duration(t.lambda, min(slot-clock, merge.Slots(t.lambda, lead)))
}
