package client

import (
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// senderMemory is how long a ring is trusted to recall a sender.
const senderMemory = 45 * time.Second

// run is the stream's goroutine. It ends when the stream has nothing to send and
// no connection, or at Close; enqueue starts it again.
func (s *stream) run() {
	for {
		err := s.session()
		s.c.rediscover(s.c.ctx, err) // without the lock, which callers need in order to give up

		s.mu.Lock()
		again := s.recover(err)
		s.running = len(s.queue)+len(s.flight) > 0
		s.spare = nil
		running, r := s.running, s.route
		s.mu.Unlock()
		if !running {
			return
		}
		if again {
			r.pause(s.c.ctx, err)
		}
	}
}

// session sends over one connection until something fails. It returns nil if the
// stream has gone idle. Only this goroutine and its receiver change s.route.
func (s *stream) session() error {
	ctx := s.c.ctx
	c, err := s.route.node().get(ctx, s.route.patience())
	if err != nil {
		return err
	}
	defer c.close()
	// With the limit known, no message can spoil a batch for its neighbours. And
	// no batch is put in doubt by a node that was frozen all along.
	hello, err := c.ping(ctx)
	if err != nil {
		return err
	}

	var failure error // the receiver's, once it has stopped
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		failure = s.receive(c)
		c.close() // in case a send is blocked
	}()
	idle := time.NewTicker(maxIdle / 2)
	defer idle.Stop()
	for busy := true; ; {
		frame, empty := s.next(hello.MessageLimit)
		if frame != nil {
			if busy = true; c.send(frame) != nil {
				<-stopped
				return failure
			}
			continue
		}
		select {
		case <-s.wake:
		case <-stopped:
			return failure
		case <-idle.C:
			if empty && !busy {
				c.close()
				<-stopped
				return nil
			}
			busy = false
		}
	}
}

// next returns the next frame to send, if there is one and the window allows.
func (s *stream) next(limit int64) (frame []byte, empty bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sent == 0 && len(s.flight) > 0 {
		// To a ring that has forgotten the sender, its first batch looks new.
		if b := s.flight[0]; b.number == 1 && b.doubtful && time.Since(b.formed) > senderMemory {
			s.startOver(nil, s.cause())
		}
	}
	if s.sent >= s.window || s.sent == len(s.flight) && (len(s.queue) == 0 || !s.form(limit)) {
		return nil, len(s.flight) == 0
	}
	b := s.flight[s.sent]
	b.alone = s.sent == 0
	s.sent++
	return b.frame, false
}

// receive settles batches until the oldest one fails, or the connection does.
func (s *stream) receive(c *conn) error {
	for {
		var resp mrpd.MulticastResponse
		if err := c.receive(&resp); err != nil {
			return err
		}
		s.mu.Lock()
		if s.sent == 0 {
			s.mu.Unlock()
			return c.fail(errors.New("the node answered a request that was not made"))
		}
		s.sent--
		s.land(uint64(resp.Seq), nil)
		s.window = min(s.window+1, maxFlight)
		s.route.reset()
		more := len(s.queue) > 0 || s.sent < len(s.flight)
		s.mu.Unlock()
		if more {
			base.Nudge(s.wake)
		}
	}
}

// recover decides what follows a session that ended with err, and reports whether
// that is another try at the same thing. It needs s.mu.
func (s *stream) recover(err error) (again bool) {
	// err is the oldest batch's answer. The answers to the others were never read.
	answered := s.sent > 0
	for i, b := range s.flight[:s.sent] {
		b.doubtful = b.doubtful || i > 0 || ambiguous(err)
	}
	s.sent = 0

	_, outOfOrder := errors.AsType[*fault.OutOfOrder](err)
	switch {
	case s.c.ctx.Err() != nil:
		s.startOver(ErrClosed, nil)
		s.failQueue(ErrClosed)
		return false
	case err == nil:
		s.newSender()
		return false
	case answered && outOfOrder:
		s.outOfOrder(err)
		return false
	case answered && errors.Is(err, ErrInvalid):
		if !s.flight[0].doubtful {
			s.land(0, err)
			for _, b := range s.flight {
				b.doubtful = false
			}
		}
		s.startOver(nil, err)
		return false
	}
	s.window = 1
	if s.route.retry(err) {
		return true
	}
	s.startOver(nil, s.route.cause)
	s.failQueue(ended(nil, s.route.cause, false))
	s.route.reset()
	return false
}

// outOfOrder deals with a ring that does not expect the oldest batch.
func (s *stream) outOfOrder(err error) {
	o, _ := errors.AsType[*fault.OutOfOrder](err)
	b := s.flight[0]
	if !b.alone {
		// It may only have overtaken an attempt at the batch before. Ask again.
		s.window = 1
		return
	}
	// The ring has forgotten the sender, or a memory ring has lost its tail. A ring
	// that claims to be further on than that may hold the batch.
	b.doubtful = b.doubtful || o.Expected >= b.number
	s.startOver(nil, fault.New(ErrOutcomeUnknown, "group %d no longer recalls this client's last messages", s.group))
}
