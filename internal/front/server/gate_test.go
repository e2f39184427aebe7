package server

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestEveryoneWhoWaitsAtAGateGetsATurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		var inside atomic.Int32
		var callers sync.WaitGroup
		began := time.Now()
		for range 4 * maxOrdering {
			callers.Go(func() {
				if !g.enter() {
					t.Error("a caller was refused")
					return
				}
				if n := inside.Add(1); n > maxOrdering {
					t.Errorf("%d callers are inside", n)
				}
				time.Sleep(time.Millisecond)
				inside.Add(-1)
				g.leave()
			})
		}
		callers.Wait()
		if time.Since(began) >= gateWait || g.inside != 0 || g.invited != 0 {
			t.Errorf("after %v of simulated time, %d are inside and %d invited", time.Since(began), g.inside, g.invited)
		}
	})
}
