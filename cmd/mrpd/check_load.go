package main

import (
	"context"
	crand "crypto/rand"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/mrpd/mrpd/client"
)

// An operation makes one request for caller number caller, and returns once it is
// acknowledged. It must not change payload.
type operation func(ctx context.Context, caller int, payload []byte) error

// A load is a closed loop: each caller has one request outstanding.
type load struct {
	size, callers     int
	duration, timeout time.Duration
}

// A tally is what a load measured.
type tally struct {
	mu       sync.Mutex
	latency  *hdrhistogram.Histogram // of acknowledged requests, in microseconds
	errors   int
	firstErr error
	elapsed  time.Duration
}

// run applies the load. It stops early if ctx ends, or at an error that would only
// repeat. The requests outstanding at the end are awaited and counted.
func (l load) run(ctx context.Context, op operation) *tally {
	// Payloads are random slices of more noise than a compressor looks back over.
	noise := make([]byte, l.size+8<<20)
	_, _ = crand.Read(noise)
	t := &tally{latency: hdrhistogram.New(1, time.Hour.Microseconds(), 3)}
	finishing, cancel := withGrace(ctx)
	defer cancel()
	running, stop := context.WithTimeout(ctx, l.duration)
	defer stop()

	start := time.Now()
	var callers sync.WaitGroup
	for caller := range l.callers {
		callers.Go(func() {
			for running.Err() == nil {
				// A context for each request would cost as much as the request. One serves
				// until a tenth of its time is used.
				began := time.Now()
				renew := began.Add(l.timeout / 10)
				opCtx, cancel := context.WithTimeout(finishing, l.timeout)
				for ; running.Err() == nil && !began.After(renew); began = time.Now() {
					at := rand.N(len(noise) - l.size)
					err := op(opCtx, caller, noise[at:at+l.size])
					t.record(time.Since(began), err)
					if errors.Is(err, client.ErrInvalid) || errors.Is(err, client.ErrWrongNode) || errors.Is(err, client.ErrWrongCluster) {
						stop()
					}
				}
				cancel()
			}
		})
	}
	callers.Wait()
	t.elapsed = time.Since(start)
	return t
}

func (t *tally) record(latency time.Duration, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		_ = t.latency.RecordValue(min(latency, time.Hour).Microseconds()) // in range
		return
	}
	if t.errors++; t.firstErr == nil {
		t.firstErr = err
	}
}
