package transport

import (
	"log/slog"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	quietPeriod = 10 * time.Second
	quietLines  = 64
)

// A quietLog writes each message once per peer and period, since whatever is
// refused comes back several times a second.
type quietLog struct {
	logger *slog.Logger

	mu    sync.Mutex
	since time.Time
	seen  map[quietKey]bool
}

type quietKey struct {
	msg  string
	peer topology.NodeID
}

// warn takes zero for a peer that is not known.
func (q *quietLog) warn(msg string, peer topology.NodeID, args ...any) {
	key := quietKey{msg, peer}
	q.mu.Lock()
	if time.Since(q.since) > quietPeriod {
		q.since, q.seen = time.Now(), map[quietKey]bool{}
	}
	fresh := !q.seen[key] && len(q.seen) < quietLines
	if fresh {
		q.seen[key] = true
	}
	q.mu.Unlock()
	if !fresh {
		return
	}
	if peer != 0 {
		args = append([]any{"peer", peer}, args...)
	}
	q.logger.Warn(msg, args...)
}
