package client

import (
	"bytes"
	"context"
	"math"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// Multicast orders msg in a group and returns its seq: its place in the group,
// from 1. Concurrent calls share batches. The caller may reuse msg once the call
// returns.
//
// If ctx ends after msg has been sent, the error matches ErrOutcomeUnknown. Such
// a message is still delivered once at most.
func (c *Client) Multicast(ctx context.Context, group uint32, msg []byte) (seq uint64, err error) {
	p, err := c.enqueue(ctx, group, msg, nil)
	if err != nil {
		return 0, err
	}
	return p.Wait(ctx)
}

// A Pipeline multicasts messages to one group in the order given, without
// waiting for each. Once one of them fails, the Pipeline sends no more, so that
// the group never has a later message without an earlier one. The exception is a
// message that fails with ErrInvalid, which affects no other.
//
// It is safe for concurrent use, but Sends that overlap have no order.
type Pipeline struct {
	c     *Client
	group uint32
	err   error // guarded by the mutex of the group's stream
}

// Pipeline returns a new Pipeline. It needs no closing.
func (c *Client) Pipeline(group uint32) *Pipeline {
	return &Pipeline{c: c, group: group}
}

// Send queues a copy of msg. It waits only for room in the queue, and ctx bounds
// only that wait: if it ends, msg is not queued, and the Pipeline stays usable.
func (p *Pipeline) Send(ctx context.Context, msg []byte) (*Pending, error) {
	return p.c.enqueue(ctx, p.group, bytes.Clone(msg), p)
}

// A Pending is a queued message.
type Pending struct {
	s    *stream
	pipe *Pipeline // or nil
	cost int64     // against the queue's bound
	done chan struct{}

	// Guarded by s.mu. seq and err are final once done is closed.
	data    []byte // nil while it is in a batch
	batched bool
	settled bool
	seq     uint64
	err     error
}

// Done is closed once Wait would return at once.
func (p *Pending) Done() <-chan struct{} { return p.done }

// Wait returns the message's seq once it is ordered. If ctx ends first, the
// message fails for good: it is withdrawn if it has not been sent, and otherwise
// the error matches ErrOutcomeUnknown.
func (p *Pending) Wait(ctx context.Context) (seq uint64, err error) {
	select {
	case <-p.done:
	case <-ctx.Done():
		p.s.withdraw(p, ctx.Err())
	}
	return p.seq, p.err
}

func (c *Client) enqueue(ctx context.Context, group uint32, msg []byte, pipe *Pipeline) (*Pending, error) {
	if err := checkGroups(group); err != nil {
		return nil, err
	}
	if err := c.interruption(ctx); err != nil {
		return nil, err
	}
	c.mu.RLock()
	s := c.streams[group]
	c.mu.RUnlock()
	if s == nil {
		c.mu.Lock()
		if s = c.streams[group]; s == nil {
			s = newStream(c, group)
			c.streams[group] = s
		}
		c.mu.Unlock()
	}
	return s.enqueue(ctx, msg, pipe)
}

// checkGroups refuses ids that Thrift's signed type would disguise.
func checkGroups(groups ...uint32) error {
	for _, g := range groups {
		if g > math.MaxInt32 {
			return fault.New(ErrInvalid, "unknown group %d", g)
		}
	}
	return nil
}
