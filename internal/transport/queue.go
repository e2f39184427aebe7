package transport

import (
	"context"
	"net"
	"sync"

	"github.com/mrpd/mrpd/internal/base/socket"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// whenFull says what push does at the bound.
type whenFull uint8

const (
	dropIfFull whenFull = iota
	waitIfFull
	exceedIfFull // for frames whose number is bounded otherwise
)

// maxDirect is the most that flush writes itself. More is worth the time of another processor.
const maxDirect = 128 << 10

// A queue passes frames from any goroutine to a connection, a batch at a time. A batch is
// written by the connection's writer, which may wait for the socket, or by a caller of
// flush, who never does and leaves the writer what the socket has no room for.
type queue struct {
	limit int // bytes that wait behind the write in progress

	mu       sync.Mutex
	filled   sync.Cond // the writer waits here
	drained  sync.Cond // everyone else waits here
	out      outlet    // zero until the writer has started
	next     batch
	writing  bool // current is on its way
	leftover bool // and flush has left it to the writer
	closed   bool

	// These belong to whoever is writing.
	current batch
	unsent  net.Buffers // of current; nil until it is sealed
}

// An outlet is where a queue's frames go.
type outlet struct {
	socket net.Conn
	level  func() (topology.Level, error)
}

func newQueue(limit int) *queue {
	q := &queue{limit: limit}
	q.filled.L, q.drained.L = &q.mu, &q.mu
	return q
}

// push is add, and wakes the writer.
func (q *queue) push(policy whenFull, h header, parts ...[]byte) bool {
	defer q.filled.Signal()
	return q.add(policy, h, parts...)
}

// add reports whether the frame was queued. Any frame fits an empty queue.
func (q *queue) add(policy whenFull, h header, parts ...[]byte) bool {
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
	return true
}

// flush sends what is queued on its way, and never waits. It writes to the socket itself if
// it can, which spares a message the time that it takes to wake the writer.
func (q *queue) flush() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.next.size == 0 || q.writing { // whoever is writing looks again afterwards
		return
	}
	// Only plain TCP can be written without waiting: TLS cannot stop within a record.
	if direct, ok := q.out.socket.(*socket.Conn); ok && q.next.size <= maxDirect {
		q.begin()
		q.mu.Unlock()
		// The writer tries again after any error, and reports it.
		done := q.seal() == nil && direct.TryWrite(&q.unsent)
		q.mu.Lock()
		if done {
			q.finish()
		} else {
			q.leftover = true
		}
	}
	if q.leftover || q.next.size > 0 {
		q.filled.Signal()
	}
}

// writeTo is the writer. It writes all that is queued at once, again and again, until the
// queue closes or a write fails.
func (q *queue) writeTo(out outlet) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.out = out
	for q.awaitTurn() {
		q.mu.Unlock()
		err := q.seal()
		if err == nil {
			_, err = q.unsent.WriteTo(out.socket)
		}
		q.mu.Lock()
		if err != nil {
			return err
		}
		q.finish()
	}
	return nil
}

// seal makes current ready to write, unless it is. It asks for the feature level only now,
// so that no frame goes out under a lower level than it was made at.
func (q *queue) seal() error {
	if q.unsent != nil {
		return nil
	}
	level, err := q.out.level()
	if err == nil {
		q.unsent = q.current.seal(level)
	}
	return err
}

// The three methods below need q.mu.

// awaitTurn waits until current is the writer's to write. It reports false once the queue is closed.
func (q *queue) awaitTurn() bool {
	for !q.closed {
		switch {
		case q.leftover:
			q.leftover = false
			return true
		case !q.writing && q.next.size > 0:
			q.begin()
			return true
		}
		q.filled.Wait()
	}
	return false
}

func (q *queue) begin() {
	q.current, q.next, q.writing = q.next, q.current, true
	q.drained.Broadcast()
}

func (q *queue) finish() {
	q.current.reset()
	q.unsent, q.writing = nil, false
	q.drained.Broadcast()
}

// awaitEmpty returns when all is written or the queue is closed. It closes the
// queue if ctx ends first.
func (q *queue) awaitEmpty(ctx context.Context) {
	defer context.AfterFunc(ctx, q.close)()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.filled.Signal()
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
