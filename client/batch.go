package client

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// maxRenewals bounds the sessions that one batch tries.
const maxRenewals = 3

// A commandBatch is calls on their way to a service as one request.
type commandBatch struct {
	*lane
	ctx    context.Context // ends when no caller waits, or at Close; nil while it is part of a bundle
	cancel context.CancelFunc

	// Guarded by s.mu.
	calls   []*call // nil once they are settled or queued again
	bundle  *bundle // that it waits for, or nil
	waiting int
	exposed bool // it may take effect

	large bool // its one call may have more results than a replica keeps for a fetch

	// These belong to the batch's goroutine.
	commands [][]byte
	size     int
	session  *commandSession
	number   int64
	doubtful bool // an earlier attempt may take effect, so commands and session are fixed
}

// run sends the batch until it has an answer, or must fail.
func (b *commandBatch) run() {
	defer b.cancel()
	defer func() {
		b.s.mu.Lock()
		defer b.s.mu.Unlock()
		b.releaseSession()
	}()
	r := b.s.c.newRoute()
	for renewals := 0; ; {
		if why := b.s.c.interruption(b.ctx); why != nil {
			b.settle(nil, ended(why, r.cause, b.doubtful))
			return
		}
		results, err := b.attempt(r.node(), r.patience())
		if err == nil {
			b.settle(results, nil)
			return
		}
		if errors.Is(err, fault.ErrMoved) { // no attempt has run, so each caller routes its command again
			b.settle(nil, err)
			return
		}
		b.s.c.rediscover(b.ctx, err)
		expired, gone := errors.Is(err, fault.ErrSessionExpired), errors.Is(err, fault.ErrResultGone)
		if b.doubtful = b.doubtful || gone && !b.readOnly; expired {
			b.dropSessions()
			renewals++
		}
		switch {
		case b.ctx.Err() != nil:
		case expired && !b.doubtful && renewals < maxRenewals:
		case !b.doubtful && (gone || errors.Is(err, ErrInvalid) || errors.Is(err, ErrFull)) && b.split():
			return
		case expired || gone:
			b.settle(nil, ended(nil, fault.New(ErrUnavailable, "%v", err), b.doubtful))
			return
		case !r.retry(err):
			b.settle(nil, ended(nil, r.cause, b.doubtful))
			return
		case !b.stall(r.cause):
			return
		default:
			r.pause(b.ctx, err)
		}
	}
}

// attempt sends the batch to one node, and returns each partition's results.
func (b *commandBatch) attempt(node *endpoint, patience time.Duration) (_ [][][]byte, err error) {
	var via *channel
	if !b.readOnly && b.session == nil {
		if err := b.s.number(b.ctx, node, patience, b); err != nil {
			return nil, err
		}
	}
	if !b.readOnly && !b.doubtful && !b.large {
		if via, err = node.replies(b.ctx, patience); err != nil {
			return nil, err
		}
	}
	c, err := node.get(b.ctx, patience)
	if err != nil {
		return nil, err
	}
	if !b.expose() {
		node.put(b.ctx, c, nil)
		return nil, context.Canceled
	}
	req := &mrpd.SubmitRequest{
		ServiceName: b.s.name, Commands: b.commands, ReadOnly: b.readOnly, ID: b.id(),
		Partitions: thriftio.Each(b.parts, func(p int) int32 { return int32(p) }),
		Epoch:      new(int64(b.key.epoch)), FirstAttempt: !b.doubtful,
	}
	if via != nil {
		req.ReplyTo = via.address()
	}
	// The frame comes first: once a datagram has answered the callers, they reuse their commands.
	frame := b.s.c.encoder(b.size).Call("Replicas:submit", req, b.size)
	var want *expectation
	if via != nil {
		want = via.expect(b, uint64(req.ReplyTo.Tag))
		defer via.forget(want)
	}
	var resp mrpd.SubmitResponse
	err = c.exchange(b.ctx, frame, &resp)
	if node.put(b.ctx, c, err); err != nil {
		b.doubtful = b.doubtful || !b.readOnly && ambiguous(err)
		return nil, err
	}
	results := thriftio.Each(resp.Partitions, (*mrpd.Results).GetResults)
	if via != nil && len(results) > 0 {
		via.close(reopenSoon) // the node has restarted
	} else if via != nil {
		results, err = b.collect(node, patience, via, want)
	}
	if err == nil && (len(results) != len(b.parts) || slices.ContainsFunc(results, func(r [][]byte) bool { return len(r) != len(b.commands) })) {
		err = fault.New(ErrOutcomeUnknown, "%s: the results do not match the commands", node.addr)
	}
	// The request has its place in the order. Only an expired session keeps it from running.
	b.doubtful = b.doubtful || !b.readOnly && !errors.Is(err, fault.ErrSessionExpired)
	return results, err
}

// collect waits for an ordered request's datagrams, and fetches what they do not bring.
func (b *commandBatch) collect(node *endpoint, patience time.Duration, via *channel, want *expectation) ([][][]byte, error) {
	results, lost := via.await(want)
	for i, partition := range b.parts {
		if results[i] != nil {
			continue
		}
		var resp mrpd.Results
		req := &mrpd.FetchRequest{ServiceName: b.s.name, Partition: int32(partition), ID: b.id()}
		if err := node.call(b.ctx, patience, "Replicas:fetch", req, &resp); err != nil {
			return nil, err
		}
		results[i] = resp.Results
	}
	if lost {
		via.missed()
	}
	return results, nil
}

// expose is prepare for a caller that does not hold s.mu.
func (b *commandBatch) expose() bool {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	return b.prepare()
}

// prepare readies the commands to be sent, and reports whether there are any. Until an
// attempt may have taken effect, it leaves out those whose callers have gone: they
// were told that it had none.
func (b *commandBatch) prepare() bool {
	if !b.doubtful {
		b.calls = slices.DeleteFunc(b.calls, func(k *call) bool { return k.left })
		b.commands, b.size = make([][]byte, 0, len(b.calls)), 128
		for _, k := range b.calls {
			b.commands, b.size = append(b.commands, k.commands...), b.size+k.bytes+4*len(k.commands)
		}
	}
	b.exposed = !b.readOnly
	return len(b.calls) > 0
}

// stall notes a failed attempt, and reports whether the batch still lacks an answer.
func (b *commandBatch) stall(cause error) bool {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	b.exposed, b.cause = b.doubtful, cause
	return b.calls != nil
}

// split queues the calls of a refused batch again, each by itself, so that none fails
// for another's fault. It reports whether there were several.
func (b *commandBatch) split() bool {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	if len(b.calls) < 2 {
		return false
	}
	b.calls = slices.DeleteFunc(b.calls, func(k *call) bool { return k.left })
	for _, k := range b.calls {
		k.batch, k.alone = nil, true
		b.bytes += k.bytes
	}
	b.queue, b.calls = append(b.calls, b.queue...), nil
	b.enlist(b.lane)
	return true
}

// desert follows the leaving of the last caller. It needs s.mu.
func (b *commandBatch) desert() {
	if b.bundle != nil {
		b.bundle.endIfDeserted()
	} else {
		b.cancel()
	}
}

// settle answers the callers, unless that has been done.
func (b *commandBatch) settle(results [][][]byte, err error) {
	b.s.mu.Lock()
	answered := b.answer(results, err)
	b.s.mu.Unlock()
	wake(answered)
}

// answer is settle under s.mu. It returns the calls to wake.
func (b *commandBatch) answer(results [][][]byte, err error) []*call {
	answered, first := b.calls, 0
	for _, k := range answered {
		k.settled, k.answer, k.err = true, answer{results, first}, err
		first += len(k.commands)
	}
	b.calls = nil
	if err == nil {
		b.cause = nil
	}
	return answered
}

func wake(answered []*call) {
	for _, k := range answered {
		k.done <- struct{}{}
	}
}
