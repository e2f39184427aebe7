package server

import (
	"sync"
	"time"
)

const (
	refusalGap = time.Millisecond       // between the refusals of all connections
	maxBrake   = 250 * time.Millisecond // for one connection
)

// A brake spaces out the reading of connections whose requests meet a full queue.
// Reading and refusing a request costs much of what serving it does, so without
// one the refusals would take the processor from the work that empties the queue.
type brake struct {
	mu   sync.Mutex
	next time.Time
}

// delay counts a refusal, and returns how long its connection should go unread.
func (b *brake) delay(now time.Time) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	d := min(max(b.next.Sub(now), 0), maxBrake)
	b.next = now.Add(d + refusalGap)
	return d
}
