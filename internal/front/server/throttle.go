package server

import (
	"log/slog"
	"sync"
	"time"
)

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
