package client

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

const (
	// maxFlight bounds unanswered batches. A ring recalls a sender's last 32.
	maxFlight = 8
	// A batch closes at either of these, both well within a node's limits.
	batchBytes    = 256 << 10
	batchMessages = 4096
	// pendingCost approximates what a message costs beyond its bytes.
	pendingCost = 224
)

// A stream is one group's messages, from the callers' queue to their
// acknowledgement. This file has its state; stream_send.go moves it over the network.
//
// Batches carry consecutive numbers under a random sender id, and the ring orders
// a batch only after the one before it, and once. So after any failure it is safe
// to resend the flight as it is. And if a batch cannot have been ordered and is
// never resent, no later one can be either: their messages may go back to the
// queue and start over under a new sender.
type stream struct {
	c     *Client
	group uint32
	room  *semaphore.Weighted
	wake  chan struct{} // there may be something to send

	mu      sync.Mutex
	running bool       // the goroutine in run exists
	queue   []*Pending // not yet in a batch; settled ones are passed over
	dead    int        // about how many of those there are
	flight  []*batch   // unanswered, oldest first
	sent    int        // how many of those the present connection has carried
	window  int        // how many it may: one after a failure, up to maxFlight
	sender  string
	number  uint64 // of the next message
	route   *route
	spare   []*thriftio.Encoder // of acknowledged batches, for new ones
}

// A batch is messages as they were first sent.
type batch struct {
	frame    []byte            // not changed until the batch is acknowledged
	encoder  *thriftio.Encoder // which holds frame
	number   uint64
	messages []*Pending
	formed   time.Time
	alone    bool // last sent when every earlier batch had been acknowledged
	doubtful bool // some attempt may have been ordered
}

func newStream(c *Client, group uint32) *stream {
	return &stream{c: c, group: group, room: semaphore.NewWeighted(int64(c.cfg.QueueBytes)), wake: make(chan struct{}, 1)}
}

func (s *stream) enqueue(ctx context.Context, msg []byte, pipe *Pipeline) (*Pending, error) {
	p := &Pending{s: s, pipe: pipe, data: msg, done: make(chan struct{})}
	p.cost = int64(min(len(msg)+pendingCost, s.c.cfg.QueueBytes))
	waited := s.room.Acquire(ctx, p.cost)

	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	switch {
	case waited != nil:
		return nil, ended(waited, s.cause(), false)
	case s.c.ctx.Err() != nil:
		err = ErrClosed
	case pipe != nil:
		err = pipe.err
	}
	if err != nil {
		s.room.Release(p.cost)
		return nil, err
	}
	s.queue = append(s.queue, p)
	if !s.running {
		s.running, s.route, s.window = true, s.c.newRoute(), maxFlight
		s.newSender()
		s.c.work.Go(s.run)
	}
	base.Nudge(s.wake)
	return p, nil
}

// withdraw fails p for a caller that waits no longer. If it is in a batch, it
// stays there, since the batch may have to be resent.
func (s *stream) withdraw(p *Pending, why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.settled {
		return
	}
	var cause error
	if errors.Is(why, context.DeadlineExceeded) || s.route.cause != nil {
		cause = s.cause()
	}
	s.settle(p, 0, ended(why, cause, p.batched))
	if p.batched {
		return
	}
	if s.dead++; s.dead > len(s.queue)/2 {
		s.queue, s.dead = slices.DeleteFunc(s.queue, func(p *Pending) bool { return p.settled }), 0
	}
}

// shut fails what is queued, after the Client's context has ended. Nothing is
// queued afterwards, and no goroutine starts.
func (s *stream) shut() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failQueue(ErrClosed)
}

// The methods below need s.mu.

func (s *stream) newSender() { s.sender, s.number = rand.Text(), 1 }

// cause says why the stream is not moving.
func (s *stream) cause() error {
	switch {
	case s.route == nil:
		return nil
	case s.route.cause != nil:
		return s.route.cause
	}
	return &linkError{addr: s.route.node().addr, err: errors.New("no answer yet")}
}

// settle gives p its result, unless it has one. A batch frees its own room.
func (s *stream) settle(p *Pending, seq uint64, err error) {
	if p.settled {
		return
	}
	p.settled, p.seq, p.err, p.data = true, seq, err, nil
	close(p.done)
	if !p.batched {
		s.room.Release(p.cost)
	}
	if err != nil && p.pipe != nil && p.pipe.err == nil && !errors.Is(err, ErrInvalid) {
		p.pipe.err = &failure{"not sent, because another message of the pipeline failed: " + err.Error(), []error{ErrUnavailable}}
	}
}

// form moves messages from the queue to a new batch in the flight, if there are
// any to send. limit is the cluster's limit on a message.
func (s *stream) form(limit int64) bool {
	b := &batch{number: s.number, formed: time.Now()}
	data := make([][]byte, 0, min(len(s.queue), batchMessages))
	b.messages = make([]*Pending, 0, cap(data))
	size, taken := 0, 0
	for _, p := range s.queue {
		if len(data) == batchMessages || len(data) > 0 && size+len(p.data) > batchBytes {
			break
		}
		taken++
		switch {
		case p.settled:
		case p.pipe != nil && p.pipe.err != nil:
			s.settle(p, 0, p.pipe.err)
		case int64(len(p.data)) > limit:
			s.settle(p, 0, fault.New(ErrInvalid, "a message of %d bytes is over the cluster's limit of %d bytes", len(p.data), limit))
		default:
			data, b.messages = append(data, p.data), append(b.messages, p)
			size += 4 + len(p.data)
			p.data, p.batched = nil, true
		}
	}
	clear(s.queue[:taken])
	if taken == len(s.queue) {
		s.queue = s.queue[:0]
	} else {
		s.queue = s.queue[taken:]
	}
	if len(data) == 0 {
		return false
	}
	// The one copy of the callers' bytes, made before any of them can return.
	b.encoder = s.encoder(size)
	b.frame = b.encoder.Call("Multicast:multicast", &mrpd.MulticastRequest{
		Group: int32(s.group), Messages: data, Sender: s.sender, Number: int64(b.number),
	}, size)
	s.number += uint64(len(data))
	s.flight = append(s.flight, b)
	return true
}

// encoder returns a spare one if it can. Only the goroutine that sends frames calls it, so
// the last write of a spare one's frame has returned.
func (s *stream) encoder(size int) *thriftio.Encoder {
	n := len(s.spare) - 1
	if n < 0 {
		return s.c.encoder(size)
	}
	e := s.spare[n]
	s.spare = slices.Delete(s.spare, n, n+1)
	return e
}

// land ends the oldest batch. seq is that of its first message, or zero.
func (s *stream) land(seq uint64, err error) {
	var cost int64
	for _, p := range s.flight[0].messages {
		s.settle(p, seq, err)
		cost += p.cost
		if seq != 0 {
			seq++
		}
	}
	s.room.Release(cost)
	if b := s.flight[0]; err == nil && cap(b.frame) <= 2*batchBytes {
		s.spare = append(s.spare, b.encoder)
	}
	s.flight = slices.Delete(s.flight, 0, 1)
}

// startOver gives up the sender. The batches that may have been ordered fail, for
// why and cause, and the messages of the others go back to the queue.
func (s *stream) startOver(why, cause error) {
	for len(s.flight) > 0 && s.flight[0].doubtful {
		s.land(0, ended(why, cause, true))
	}
	var back []*Pending
	for _, b := range s.flight {
		for i, data := range b.data() {
			p := b.messages[i]
			if p.batched = false; p.settled {
				s.room.Release(p.cost)
			} else {
				p.data, back = data, append(back, p)
			}
		}
	}
	s.flight, s.queue = nil, append(back, s.queue...)
	s.newSender()
}

func (s *stream) failQueue(err error) {
	for _, p := range s.queue {
		s.settle(p, 0, err)
	}
	s.queue, s.dead = nil, 0
}

// data returns the batch's messages, which only its frame has kept.
func (b *batch) data() [][]byte {
	ctx, args := context.Background(), new(mrpd.MulticastMulticastArgs)
	in := thriftio.NewDecoder(thriftio.Binary, b.frame[thriftio.FrameHeader:])
	_, err := thriftio.ReadHeader(ctx, in)
	if err = errors.Join(err, args.Read(ctx, in)); err != nil {
		panic("client: cannot decode its own request: " + err.Error())
	}
	return args.Request.Messages
}
