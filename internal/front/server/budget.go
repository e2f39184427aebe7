package server

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/mrpd/mrpd/internal/base/fault"
)

const (
	// allowance is what each connection may hold outside the budgets, so that
	// small requests and replies get through whatever other clients do.
	allowance = 32 << 10
	// budgetWait is how long a request waits for memory before it is refused.
	budgetWait = 3 * time.Second
)

// A budget bounds bytes held over all connections.
type budget struct {
	size   int64
	sem    *semaphore.Weighted
	wanted atomic.Int32 // callers of take that are waiting
	missed atomic.Bool  // a tryTake has failed since the last look
}

func newBudget(size int64) *budget {
	return &budget{size: size, sem: semaphore.NewWeighted(size)}
}

// tryTake and take reserve n bytes, or the whole budget if n is more.
func (b *budget) tryTake(n int) bool {
	ok := b.sem.TryAcquire(min(int64(n), b.size))
	if !ok {
		b.missed.Store(true)
	}
	return ok
}

func (b *budget) take(ctx context.Context, n int) bool {
	if b.tryTake(n) {
		return true
	}
	b.wanted.Add(1)
	defer b.wanted.Add(-1)
	ctx, cancel := context.WithTimeout(ctx, budgetWait)
	defer cancel()
	return b.sem.Acquire(ctx, min(int64(n), b.size)) == nil
}

func (b *budget) give(n int) {
	if n > 0 {
		b.sem.Release(min(int64(n), b.size))
	}
}

// squeezed reports whether anyone has lacked memory since it was last called.
func (b *budget) squeezed() bool { return b.missed.Swap(false) || b.wanted.Load() > 0 }

// noRoomForReply returns the error, of a kind, for a reply that its budget cannot hold.
func (s *Server) noRoomForReply(kind error) error {
	return fault.New(kind, "node %d holds its limit of %d bytes of replies", s.cfg.NodeID, s.replies.size)
}
