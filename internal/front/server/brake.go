package server

import (
	"errors"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
)

const (
	refusalGap   = time.Millisecond // between the refusals of all connections
	refusalBytes = 32 << 10         // a larger request counts as several
	maxGaps      = 250              // that one connection waits for
	maxBrake     = 2 * time.Second
)

// A brake spaces out the reading of connections whose requests meet a full queue.
// Reading and refusing a request costs much of what serving it does, so without
// one the refusals would take the processor from the work that empties the queue.
type brake struct {
	mu   sync.Mutex
	next time.Time
}

// delay counts a refusal of size bytes, and returns how long its connection should go unread.
func (b *brake) delay(now time.Time, size int) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	gap := refusalGap * time.Duration(max(1, size/refusalBytes))
	d := min(max(b.next.Sub(now), 0), maxGaps*gap, maxBrake)
	b.next = now.Add(d + gap)
	return d
}

// brakeAt applies the brake if err says that a queue is full.
func (k *call) brakeAt(err error) {
	if errors.Is(err, fault.ErrOverloaded) && !command.Misrouted(err) {
		k.conn.rest.Store(int64(k.conn.s.brake.delay(time.Now(), k.allowed+k.budgeted)))
	}
}
