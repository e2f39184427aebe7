package executor

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/merge"
)

// A barrierWorld is the barriers of some partitions, which meet the same requests at
// their own pace, and whose signals overtake each other.
type barrierWorld struct {
	t        *testing.T
	requests [][]int // the partitions that each names
	barriers []barrier
	reached  []int    // by partition, how many of the requests its merge has delivered
	events   []func() // those that may happen next
	scratch  []int    // reused for each request, as a replica's envelope is
}

// requestPlace puts two requests in each batch.
func requestPlace(i int) Place { return Place{merge.Slot(1 + i/2), uint64(1 + i)} }

func (w *barrierWorld) deliver(p int) {
	i := w.reached[p]
	if i == len(w.requests) {
		return
	}
	w.reached[p]++
	if slices.Contains(w.requests[i], p) {
		w.scratch = append(w.scratch[:0], w.requests[i]...)
		w.barriers[p].add(requestPlace(i), w.scratch, false)
	}
	w.events = append(w.events, func() { w.deliver(p) })
	w.advance(p)
}

func (w *barrierWorld) advance(p int) {
	b := &w.barriers[p]
	b.advance()
	for _, q := range b.takeNews() {
		told := b.told[q]
		w.events = append(w.events, func() {
			w.barriers[q].hear(p, told)
			w.advance(q)
		})
	}
	for i, named := range w.requests[:w.reached[p]] {
		if slices.Contains(named, p) && !b.holds(requestPlace(i).Slot) {
			w.requirePast(i)
		}
	}
}

// requirePast requires that every partition of a request has reached it, and the same of
// each request that one of them runs before it.
func (w *barrierWorld) requirePast(i int) {
	for _, q := range w.requests[i] {
		if w.reached[q] <= i {
			w.t.Fatalf("of the requests %v, one may run that follows number %d, which partition %d has not reached", w.requests, i, q)
		}
		for earlier := i - 1; earlier >= 0; earlier-- {
			if slices.Contains(w.requests[earlier], q) {
				w.requirePast(earlier)
				break
			}
		}
	}
}

func TestARequestClearsTheBarrierOnlyOnceItsWholePastIsReached(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		partitions := 3 + r.IntN(3)
		w := &barrierWorld{t: t, reached: make([]int, partitions)}
		for range 2 + r.IntN(5) {
			w.requests = append(w.requests, slices.Sorted(slices.Values(r.Perm(partitions)[:2+r.IntN(2)])))
		}
		for p := range partitions {
			w.barriers = append(w.barriers, newBarrier(p, partitions))
			w.events = append(w.events, func() { w.deliver(p) })
		}
		for len(w.events) > 0 {
			// New events are the likelier, so that a partition or a signal can fall far behind.
			i := max(r.IntN(len(w.events)), r.IntN(len(w.events)))
			event := w.events[i]
			w.events = slices.Delete(w.events, i, i+1)
			event()
		}
		for p, b := range w.barriers {
			if len(b.waiting) > 0 {
				t.Fatalf("of the requests %v, some never clear at partition %d", w.requests, p)
			}
		}
	}
}
