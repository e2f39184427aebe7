package replica

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base"
)

// maxReplyBytes bounds the replies that wait for the front.
const maxReplyBytes = 64 << 20

// A replyQueue keeps a slow front from holding up the replicas.
type replyQueue struct {
	send atomic.Pointer[func([]Reply)]
	wake chan struct{}

	mu      sync.Mutex
	waiting []Reply
	bytes   int
}

// add queues a Reply for each outcome that wants one, if there is room.
func (q *replyQueue) add(partition int, outcomes []Outcome) {
	if q.send.Load() == nil {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := range outcomes {
		if o := &outcomes[i]; o.ReplyTo != nil && q.bytes < maxReplyBytes {
			q.waiting = append(q.waiting, Reply{bytes.Clone(o.ReplyTo), partition, o.Results, o.Err})
			q.bytes += 2*MaxReplyTo + o.Results.Size()
		}
	}
	if len(q.waiting) > 0 {
		base.Nudge(q.wake)
	}
}

func (q *replyQueue) run(ctx context.Context) {
	var replies []Reply
	for base.Woken(ctx, q.wake) {
		q.mu.Lock()
		replies, q.waiting, q.bytes = q.waiting, replies[:0], 0
		q.mu.Unlock()
		if len(replies) > 0 {
			(*q.send.Load())(replies)
		}
		clear(replies)
	}
}
