package base

import (
	"math"
	"sync"
	"testing"
)

func TestHighWaterComparesAsItsType(t *testing.T) {
	var signed HighWater[int64]
	if signed.Raise(-1); signed.Load() != 0 {
		t.Errorf("-1 raised zero to %d", signed.Load())
	}
	var unsigned HighWater[uint64]
	unsigned.Raise(math.MaxUint64)
	if unsigned.Raise(1); unsigned.Load() != math.MaxUint64 {
		t.Errorf("the highest value fell to %d", unsigned.Load())
	}
}

func TestHighWaterNeverFalls(t *testing.T) {
	const writers, limit = 4, 100_000
	var w HighWater[int64]
	var all sync.WaitGroup
	for first := range int64(writers) {
		all.Go(func() {
			for v := first; v < limit; v += writers {
				if w.Raise(v); w.Load() < v {
					t.Errorf("it is below %d, to which it was raised", v)
					return
				}
			}
		})
	}
	all.Wait()
	if got := w.Load(); got != limit-1 {
		t.Errorf("it ends at %d, want %d", got, limit-1)
	}
}
