package server

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// allowance is what each connection may hold outside the budgets, so that
	// small requests and replies get through whatever other clients do.
	allowance = 32 << 10
	// stride is how many bytes count as progress in a request or a reply.
	stride = 128 << 10
	// squeezedStall replaces Limits.Stall for a connection that holds memory which
	// other clients are asking for.
	squeezedStall = time.Second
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

// A mark is when a connection last made progress at something, as time since the
// server started. It is zero while the connection is not at it.
type mark struct{ at atomic.Int64 }

func (m *mark) set(s *Server) { m.at.Store(int64(time.Since(s.started)) + 1) }
func (m *mark) clear()        { m.at.Store(0) }

func (m *mark) older(s *Server, d time.Duration) bool {
	at := m.at.Load()
	return at != 0 && time.Since(s.started)-time.Duration(at) > d
}

// watch closes connections that are idle or stalled, until ctx ends. One sweep
// costs less than a deadline on every read and write, and can tighten a timeout
// that is already running.
func (s *Server) watch(ctx context.Context) {
	limits := s.cfg.Limits
	for pause(ctx, min(squeezedStall, limits.Idle, limits.Stall)/2) {
		requests, replies := s.requests.squeezed(), s.replies.squeezed()
		s.eachConn(func(c *conn) {
			idle, read, write := limits.Idle, limits.Stall, limits.Stall
			if c.excess {
				idle, read = squeezedStall, squeezedStall
			}
			if requests && c.budgeted.Load() > 0 {
				read = min(read, squeezedStall)
			}
			if replies {
				write = min(write, squeezedStall)
			}
			switch {
			case c.reading.older(s, read):
				c.warn("closing a connection: its request has stalled")
			case c.writing.older(s, write):
				c.warn("closing a connection: it does not read its replies")
			case c.calls.Load() == 0 && c.reading.at.Load() == 0 && c.active.older(s, idle):
			default:
				return
			}
			c.abort()
		})
	}
}

// A throttledLog keeps clients from flooding the log.
type throttledLog struct {
	log *slog.Logger

	mu      sync.Mutex
	window  time.Time
	lines   int
	dropped int
}

func (t *throttledLog) warn(msg string, args ...any) {
	const window, linesPerWindow = 10 * time.Second, 10
	t.mu.Lock()
	if now := time.Now(); now.Sub(t.window) > window {
		t.window, t.lines = now, 0
	}
	if t.lines == linesPerWindow {
		t.dropped++
		t.mu.Unlock()
		return
	}
	t.lines++
	if t.dropped > 0 {
		args = append(args, "suppressed", t.dropped)
		t.dropped = 0
	}
	t.mu.Unlock()
	t.log.Warn(msg, args...)
}
