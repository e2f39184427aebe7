package replica

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A call from one node to another is
//
//	format (1) | op | service | partition | body
//
//	op          body                               reply
//	opPropose   ring | n | n × envelope            n × error
//	opFetch     session | number                   answer
//	opRead      n | n × command | [routed by]      answer
//	opFollow    command | stale | nanoseconds |    answer
//	            [routed by]
//	opClock     [slot, from feature level 2]       slot
//	opTransfer  see recovery.Folder.Lend
//	opReadWhen  through | after | nanoseconds |    applied | strict | epoch | answer
//	            n | n × command | [routed by]      (from feature level 2)
//	opQuestion  see Question                       answer (from feature level 2)
//	opOwners    serial                             answer: a table (from feature level 2)
//	opMove      see MoveQuestion                   answer: a MoveAnswer (from feature level 2)
//	opSeed      the new partition's ring           see Seed (from feature level 2)
//
//	answer  error | n | n × result
//	epoch   own ring's history | shared ring's | since
//	error   0, or 1 + index in errorKinds | text
const callFormat = 1

type op uint8

const (
	opPropose op = iota
	opFetch
	opRead
	opFollow
	opClock
	opTransfer
	opReadWhen
	opQuestion
	opOwners
	opMove
	opSeed
	ops
)

// errorKinds starts with the kind that is safe to give any error. One that is a kind of another
// comes after it.
var errorKinds = []error{
	fault.ErrOutcomeUnknown, fault.ErrInvalid, fault.ErrWrongNode, fault.ErrUnavailable, fault.ErrOverloaded,
	ErrSessionExpired, ErrResultGone, fault.ErrMoved, fault.ErrSwitching, ErrRerouted,
}

type call struct {
	op        op
	service   string
	partition int
	ring      topology.RingID
	key       Key
	list      [][]byte // envelopes; commands; a command and its stale result; a transfer's request
	wait      time.Duration
	when      When
	reached   merge.Slot // by another ring, or zero
	routedBy  uint64
	question  Question
	serial    uint64
	move      MoveQuestion
}

func newCall(op op, service string, partition int) []byte {
	return wire.AppendUint(wire.AppendBytes([]byte{callFormat, byte(op)}, service), partition)
}

// appendEpoch ends a read's call with the epoch that it was routed by, unless that is the first.
func (h *Host) appendEpoch(call []byte, epoch uint64) []byte {
	if epoch == 0 || h.cfg.Rings.Cluster().Level < topology.Level2 && epoch == AnyEpoch {
		return call
	}
	return wire.AppendUint(call, epoch)
}

func decodeCall(request []byte) (call, error) {
	r := wire.NewReader(request)
	if err := executor.ReadFormat(r, "a call", callFormat); err != nil {
		return call{}, err
	}
	c := call{op: op(r.Uint8()), service: string(r.Bytes()), partition: executor.ReadPartition(r)}
	switch c.op {
	case opPropose:
		c.ring, c.list = topology.RingID(r.Uint32()), executor.ReadList(r, nil)
	case opFetch:
		c.key = executor.ReadKey(r)
	case opRead:
		c.list = executor.ReadList(r, nil)
	case opFollow:
		c.list, c.wait = [][]byte{r.Bytes(), r.Bytes()}, time.Duration(r.Uint())
	case opReadWhen:
		c.when, c.list = When{r.Uint(), r.Uint(), time.Duration(r.Uint())}, executor.ReadList(r, nil)
	case opClock:
		if r.Len() > 0 {
			c.reached = merge.Slot(r.Uint())
		}
	case opTransfer:
		c.list = [][]byte{r.Rest()}
	case opQuestion:
		c.question = readQuestion(r)
	case opOwners:
		c.serial = r.Uint()
	case opMove:
		c.move = readMoveQuestion(r)
	case opSeed:
		c.ring = topology.RingID(r.Uint32())
	}
	if reads := c.op == opRead || c.op == opFollow || c.op == opReadWhen; reads && r.Len() > 0 {
		c.routedBy = r.Uint()
	}
	if c.op >= ops {
		r.Fail("a call of kind %d", c.op)
	}
	return c, r.Close()
}

func appendError(b []byte, err error) []byte {
	if err == nil {
		return append(b, 0)
	}
	kind := max(slices.IndexFunc(errorKinds, func(kind error) bool { return errors.Is(err, kind) }), 0)
	for i := kind + 1; i < len(errorKinds); i++ {
		if errors.Is(errorKinds[i], errorKinds[kind]) && errors.Is(err, errorKinds[i]) {
			kind = i
		}
	}
	return wire.AppendBytes(wire.AppendUint(b, 1+kind), err.Error())
}

func readError(r *wire.Reader) error {
	switch code := int(r.Uint8()); {
	case code > len(errorKinds):
		r.Fail("an error of kind %d", code)
	case code > 0:
		return fault.New(errorKinds[code-1], "%s", r.Bytes())
	}
	return nil
}

func (a answer) encode() ([]byte, error) { return a.append(nil) }

func (a answer) append(b []byte) ([]byte, error) {
	if a.failure != nil {
		return nil, a.failure
	}
	return executor.AppendList(appendError(slices.Grow(b, a.results.Size()), a.err), a.results), nil
}

func decodeAnswer(reply []byte) answer {
	r := wire.NewReader(reply)
	if a := (answer{err: readError(r), results: executor.ReadList(r, nil)}); r.Close() == nil {
		return a
	}
	return answer{failure: r.Err()}
}

// serve answers a call from this node's own replica or ring, and never passes it on. level is
// the caller's.
func (h *Host) serve(ctx context.Context, from topology.NodeID, level topology.Level, request []byte) ([]byte, error) {
	c, err := decodeCall(request)
	if err != nil {
		return nil, because(fault.ErrUnavailable, err)
	}
	r := h.runner(c.service, c.partition)
	switch {
	case c.op == opPropose:
		return h.servePropose(c.ring, level, c.list)
	case c.op == opClock:
		return h.serveClock(ctx, c)
	case c.op == opSeed:
		return h.serveSeed(ctx, c.service, c.partition, c.ring)
	case r == nil:
		return nil, h.noReplica(c.service, c.partition)
	case c.op == opFetch:
		return r.fetch(ctx, c.key).encode()
	case c.op == opRead:
		return r.read(ctx, &Read{Commands: c.list, RoutedBy: c.routedBy}).encode()
	case c.op == opQuestion:
		return r.read(ctx, c.question.Read()).encode()
	case c.op == opMove:
		return r.read(ctx, c.move.Read()).encode()
	case c.op == opOwners:
		return r.serveOwners(ctx, c.serial)
	case c.op == opReadWhen:
		return r.serveReadWhen(ctx, c)
	case c.op == opFollow:
		return r.follow(ctx, c.routedBy, c.list[0], c.list[1], c.wait).encode()
	}
	return r.lend(from, c.list[0])
}

func (h *Host) servePropose(id topology.RingID, level topology.Level, messages [][]byte) ([]byte, error) {
	r, err := h.cfg.Rings.Ring(id)
	if err != nil {
		return nil, because(fault.ErrUnavailable, err)
	}
	if err := r.Reachable(); err != nil {
		return nil, err
	}
	// This node may not have heard of the level yet, and the commands may need a batch at it.
	r.Raise(level)
	var deciding sync.WaitGroup
	deciding.Add(len(messages))
	errs := make([]error, len(messages))
	for i := range messages {
		done := func(_ paxos.Verdict, err error) { errs[i] = err; deciding.Done() }
		if err := h.order(r, messages[i], done); err != nil {
			done(paxos.Verdict{}, err)
		}
	}
	deciding.Wait()
	var reply []byte
	for _, err := range errs {
		reply = appendError(reply, err)
	}
	return reply, nil
}
