package base

import "sync/atomic"

// A HighWater is the highest of zero and the values that it has been given. It is safe
// for concurrent use, and its zero value is ready.
type HighWater[T ~int64 | ~uint64] struct{ bits atomic.Uint64 }

// Load returns the highest value so far.
func (w *HighWater[T]) Load() T { return T(w.bits.Load()) }

// Raise takes v, unless a higher value is there. It writes only if v is higher.
func (w *HighWater[T]) Raise(v T) {
	for was := w.Load(); v > was; was = w.Load() {
		w.bits.CompareAndSwap(uint64(was), uint64(v))
	}
}
