// Package load drives a system with callers that each have one request outstanding,
// and sums up what was acknowledged.
package load

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// timeout is how long a request may take before it counts as failed.
const timeout = 20 * time.Second

// An Op makes one request, and returns once it is acknowledged. Calls for one
// caller never overlap.
type Op func(ctx context.Context, caller int) error

// errUncounted is what an Op returns for a request that succeeded, and is not of the kind measured.
var errUncounted = errors.New("the request is not counted")

// A Run is a load in progress. Its goroutines end at Stop.
type Run struct {
	began   time.Time
	stopped atomic.Bool
	acked   atomic.Int64
	callers sync.WaitGroup

	mu     sync.Mutex
	record Record
}

// Start starts the callers. With a rate, they make no more than that many requests
// a second between them; with 0, as many as they can.
func Start(ctx context.Context, callers int, rate float64, op Op) *Run {
	r := &Run{began: time.Now()}
	for caller := range callers {
		var pace pacer
		if rate > 0 {
			gap := time.Duration(float64(time.Second) / rate)
			pace = pacer{due: time.Duration(caller) * gap, every: time.Duration(callers) * gap}
		}
		r.callers.Go(func() { r.call(ctx, caller, pace, op) })
	}
	return r
}

func (r *Run) call(ctx context.Context, caller int, pace pacer, op Op) {
	var own Record
	for !r.stopped.Load() && ctx.Err() == nil {
		// A context for each request would cost as much as some requests do.
		opCtx, cancel := context.WithTimeout(ctx, timeout)
		for renew := r.Now() + timeout/10; !r.stopped.Load() && ctx.Err() == nil; {
			began := r.Now()
			if began > renew {
				break
			}
			if wait := pace.next(began); wait > 0 {
				time.Sleep(wait)
				began = r.Now()
			}
			if err := op(opCtx, caller); errors.Is(err, errUncounted) {
				continue
			} else if err != nil {
				own.add(Record{Failed: 1, FirstErr: err})
				time.Sleep(10 * time.Millisecond) // a refusal must not become a busy loop
				continue
			}
			done := r.Now()
			own.Samples = append(own.Samples, Sample{Done: done, Took: done - began})
			r.acked.Add(1)
		}
		cancel()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.record.add(own)
}

// Now returns the time since the start.
func (r *Run) Now() time.Duration { return time.Since(r.began) }

// Acked returns the number of requests acknowledged so far.
func (r *Run) Acked() int64 { return r.acked.Load() }

// Stop waits for the requests that are outstanding. It may be called again.
func (r *Run) Stop() Record {
	r.stopped.Store(true)
	r.callers.Wait()
	return r.record
}

// maxBacklog is how much lost time a paced caller makes up for. More would let a
// burst hide a stall.
const maxBacklog = 100 * time.Millisecond

// A pacer spaces one caller's requests. The zero pacer never waits.
type pacer struct{ due, every time.Duration }

// next returns how long to wait before the next request.
func (p *pacer) next(now time.Duration) time.Duration {
	at := max(p.due, now-maxBacklog)
	p.due = at + p.every
	return at - now
}

// Each calls do for 0 to n − 1 from several callers, and stops at the first error.
func Each(ctx context.Context, callers, n int, do func(ctx context.Context, caller, i int) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var all sync.WaitGroup
	for caller := range callers {
		all.Go(func() {
			for i := caller; i < n && ctx.Err() == nil; i += callers {
				if err := do(ctx, caller, i); err != nil {
					fail(err)
				}
			}
		})
	}
	all.Wait()
	return context.Cause(ctx)
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}
