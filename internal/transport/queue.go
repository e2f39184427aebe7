package transport

import (
	"context"
	"io"
	"net"
	"sync"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// whenFull says what push does at the bound.
type whenFull uint8

const (
	dropIfFull whenFull = iota
	waitIfFull
	exceedIfFull // for frames whose number is bounded otherwise
)

// A queue passes frames from any goroutine to a connection's one writer.
type queue struct {
	limit int // bytes that wait behind the write in progress

	mu      sync.Mutex
	filled  sync.Cond // the writer waits here
	drained sync.Cond // everyone else waits here
	next    batch
	writing bool
	closed  bool
}

func newQueue(limit int) *queue {
	q := &queue{limit: limit}
	q.filled.L, q.drained.L = &q.mu, &q.mu
	return q
}

// push reports whether the frame was queued. Any frame fits an empty queue.
func (q *queue) push(policy whenFull, h header, parts ...[]byte) bool {
	size := headerSize + totalLen(parts)
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.closed && q.next.size > 0 && q.next.size+size > q.limit && policy != exceedIfFull {
		if policy == dropIfFull {
			return false
		}
		q.drained.Wait()
	}
	if q.closed {
		return false
	}
	q.next.add(h, parts)
	q.filled.Signal()
	return true
}

// writeTo writes all that is queued at once, again and again, until the queue
// closes or a write fails. It asks for the feature level after it has taken the frames,
// so that none goes out under a lower level than it was made at.
func (q *queue) writeTo(w io.Writer, currentLevel func() (topology.Level, error)) error {
	var (
		b       batch
		buffers net.Buffers
	)
	for q.take(&b) {
		level, err := currentLevel()
		if err != nil {
			return err
		}
		buffers = b.seal(level)
		if _, err := buffers.WriteTo(w); err != nil {
			return err
		}
		b.reset()
	}
	return nil
}

// take waits for frames, and swaps them for the empty batch b.
func (q *queue) take(b *batch) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.writing = false
	q.drained.Broadcast()
	for q.next.size == 0 && !q.closed {
		q.filled.Wait()
	}
	if q.closed {
		return false
	}
	*b, q.next = q.next, *b
	q.writing = true
	q.drained.Broadcast()
	return true
}

// awaitEmpty returns when all is written or the queue is closed. It closes the
// queue if ctx ends first.
func (q *queue) awaitEmpty(ctx context.Context) {
	defer context.AfterFunc(ctx, q.close)()
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.closed && (q.writing || q.next.size > 0) {
		q.drained.Wait()
	}
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed, q.next = true, batch{}
	q.filled.Signal()
	q.drained.Broadcast()
}
