package server

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
)

const (
	// stride is how many bytes count as progress in a request or a reply.
	stride = 128 << 10
	// squeezedStall replaces Limits.Stall for a connection that holds memory which
	// other clients are asking for.
	squeezedStall = time.Second
)

// A progressTime is when a connection last made progress at something, as time since the
// server started. It is zero while the connection is not at it.
type progressTime struct{ at atomic.Int64 }

func (t *progressTime) set(s *Server) { t.at.Store(int64(time.Since(s.started)) + 1) }
func (t *progressTime) clear()        { t.at.Store(0) }

func (t *progressTime) older(s *Server, d time.Duration) bool {
	at := t.at.Load()
	return at != 0 && time.Since(s.started)-time.Duration(at) > d
}

// watch closes connections that are idle or stalled, until ctx ends. One sweep
// costs less than a deadline on every read and write, and can tighten a timeout
// that is already running.
func (s *Server) watch(ctx context.Context) {
	limits := s.cfg.Limits
	for base.Sleep(ctx, min(squeezedStall, limits.Idle, limits.Stall)/2) == nil {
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
			case c.mayIdle.Load() && !c.excess:
				return
			case c.calls.Load() == 0 && c.reading.at.Load() == 0 && c.active.older(s, idle):
			default:
				return
			}
			c.abort()
		})
	}
}
