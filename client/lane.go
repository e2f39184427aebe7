package client

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

const (
	// A lane sends whatever it has while fewer than eagerBatches are unanswered, and
	// then only full batches, up to maxBatches. So batches grow with the load.
	eagerBatches = 4
	maxBatches   = 32
	// maxCommands closes a batch. One that expects a datagram closes at datagramCommands,
	// the most whose results are likely to fit.
	maxCommands      = 1024
	datagramCommands = 112
)

// A call is one caller's commands, which stay together and in order. The caller
// waits, so the callers themselves bound what a lane holds.
type call struct {
	done chan struct{} // gets one token, when answer and err are final

	commands [][]byte
	bytes    int
	large    bool          // see command.Plan
	alone    bool          // it shares no batch
	batch    *commandBatch // nil while it is queued
	settled  bool
	left     bool // its caller waits no longer
	answer   answer
	err      error
}

var calls = sync.Pool{New: func() any { return &call{done: make(chan struct{}, 1)} }}

// An answer is a call's share of a batch's results.
type answer struct {
	partitions [][][]byte
	first      int
}

// results returns each partition's result for the call's command i.
func (a answer) results(i int) [][]byte {
	if i += a.first; len(a.partitions) == 1 {
		return a.partitions[0][i : i+1]
	}
	return thriftio.Each(a.partitions, func(results [][]byte) []byte { return results[i] })
}

type laneKey struct {
	first    int
	rest     string
	readOnly bool
}

// A lane batches the reads, or the writes, for one set of partitions. Each batch has
// a goroutine, which goes on to the next or ends. Close waits for them.
type lane struct {
	s                   *Service
	parts               []int
	readOnly            bool
	key                 laneKey
	maxBytes, maxLength int // of a batch
	queue               []*call
	bytes               int // in the queue
	busy, free          int // goroutines that have a batch, and that are about to look for one
	crowded             bool
	cause               error // why batches are not getting through
}

// do runs commands, whose bytes must never change. The service must be described.
func (s *Service) do(ctx context.Context, plan command.Plan, commands ...[]byte) (answer, error) {
	k := calls.Get().(*call)
	k.commands, k.large, k.alone = append(k.commands, commands...), plan.Large, plan.Large
	for _, command := range commands {
		k.bytes += len(command)
	}
	key := laneKey{first: plan.Partitions[0], readOnly: plan.ReadOnly}
	if len(plan.Partitions) > 1 {
		key.rest = fmt.Sprint(plan.Partitions[1:])
	}

	s.mu.Lock()
	if why := s.c.interruption(ctx); why != nil {
		s.mu.Unlock()
		return answer{}, why
	}
	l := s.lane(key, plan.Partitions)
	l.queue, l.bytes = append(l.queue, k), l.bytes+k.bytes
	l.staff()
	s.mu.Unlock()

	select {
	case <-k.done:
	case <-ctx.Done():
		if err := l.leave(k, ctx.Err()); err != nil {
			return answer{}, err
		}
		<-k.done
	}
	a, err := k.answer, k.err
	clear(k.commands)
	*k = call{done: k.done, commands: k.commands[:0]}
	calls.Put(k)
	return a, err
}

// leave takes a caller out of its call and returns its error, unless it has an answer.
func (l *lane) leave(k *call, why error) error {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	if k.settled {
		return nil
	}
	cause := l.cause
	if cause == nil && errors.Is(why, context.DeadlineExceeded) {
		cause = fault.New(ErrUnavailable, "no answer yet")
	}
	k.left = true
	b := k.batch
	if b == nil {
		l.queue, l.bytes = slices.DeleteFunc(l.queue, func(other *call) bool { return other == k }), l.bytes-k.bytes
	} else if b.waiting--; b.waiting == 0 {
		b.cancel()
	}
	return ended(why, cause, b != nil && b.exposed)
}

func (l *lane) work(crowded bool) {
	for {
		if crowded {
			runtime.Gosched() // callers that are ready to run can join the batch
		}
		b := l.take()
		if b == nil {
			return
		}
		b.run()
		l.s.mu.Lock()
		l.busy, l.free = l.busy-1, l.free+1
		crowded = l.crowded
		l.s.mu.Unlock()
	}
}

// take returns the next batch, or nil if the goroutine is to end.
func (l *lane) take() *commandBatch {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	if l.free--; !l.due() {
		if l.busy+l.free == 0 && len(l.parts) > 1 {
			delete(l.s.lanes, l.key) // there are too many sets of partitions to keep
		}
		return nil
	}
	n, bytes, length := 1, l.queue[0].bytes, len(l.queue[0].commands)
	for ; n < len(l.queue) && !l.queue[0].alone; n++ {
		k := l.queue[n]
		if k.alone || bytes+k.bytes > l.maxBytes || length+len(k.commands) > l.maxLength {
			break
		}
		bytes, length = bytes+k.bytes, length+len(k.commands)
	}
	b := &commandBatch{lane: l, calls: slices.Clone(l.queue[:n]), waiting: n, large: l.queue[0].large}
	b.ctx, b.cancel = context.WithCancel(l.s.c.ctx)
	for _, k := range b.calls {
		k.batch = b
	}
	l.queue, l.bytes = slices.Delete(l.queue, 0, n), l.bytes-bytes
	l.crowded = n > 1 || l.busy > 0
	l.busy++
	l.staff()
	return b
}

// shut follows the end of the Client's context. No call is queued afterwards, and the
// lanes' goroutines fail those that are.
func (s *Service) shut() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sessions = nil
}

// The methods below need s.mu.

func (s *Service) lane(key laneKey, parts []int) *lane {
	l := s.lanes[key]
	if l == nil {
		l = &lane{
			s: s, key: key, parts: slices.Clone(parts), readOnly: key.readOnly,
			maxBytes: min(s.c.cfg.BatchBytes, s.layout.Load().Limits.Message), maxLength: maxCommands,
		}
		if !key.readOnly && s.c.cfg.Reply != ReplyThrift {
			l.maxLength = datagramCommands
		}
		s.lanes[key] = l
	}
	return l
}

// due reports whether another batch should leave now.
func (l *lane) due() bool {
	if len(l.queue) == 0 || l.busy >= maxBatches {
		return false
	}
	return l.busy < eagerBatches || l.bytes >= l.maxBytes || len(l.queue) >= l.maxLength || l.queue[0].alone
}

// staff starts a goroutine if a batch is due and none is about to take it.
func (l *lane) staff() {
	if l.free == 0 && l.due() {
		l.free++
		crowded := l.crowded
		l.s.c.work.Go(func() { l.work(crowded) })
	}
}
