package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

const (
	// A lane sends whatever it has while fewer than eagerBatches are unanswered, and
	// then only full batches, up to maxBatches. So batches grow with the load.
	eagerBatches = 3
	maxBatches   = 32
	// maxCommands closes a batch. One that expects a datagram closes at datagramCommands,
	// the most whose results are likely to fit.
	maxCommands      = 1024
	datagramCommands = 112
	// maxPages closes a batch of scans, and so bounds its reply.
	maxPages = 16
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
	first int
	rest  string
	epoch uint64 // of the layout that gave the partitions
	pages bool   // the lane is for commands that are a command.Plan.Page
}

// A lane queues the reads, or the writes, for one set of partitions.
type lane struct {
	*dispatcher
	key      laneKey
	parts    []int
	maxBytes int // of a batch
	queue    []*call
	bytes    int   // in the queue
	listed   bool  // in dispatcher.queued
	busy     int   // unanswered batches
	cause    error // why batches are not getting through

	// A lane that is apart sends each batch by itself, and not in a bundle.
	apart  bool
	rejoin time.Time // when it stops being apart; zero for never
}

// do runs commands, whose bytes must not change unless it has succeeded. The service must
// be described.
func (s *Service) do(ctx context.Context, plan command.Plan, commands ...[]byte) (answer, error) {
	k := calls.Get().(*call)
	k.commands, k.large, k.alone = append(k.commands, commands...), plan.Large, plan.Large && !plan.Page
	for _, command := range commands {
		k.bytes += len(command)
	}
	key := laneKey{first: plan.Partitions[0], epoch: plan.Epoch, pages: plan.Page}
	if len(plan.Partitions) > 1 {
		key.rest = fmt.Sprint(plan.Partitions[1:])
	}

	s.mu.Lock()
	if why := s.c.interruption(ctx); why != nil {
		s.mu.Unlock()
		return answer{}, why
	}
	d := &s.writes
	if plan.ReadOnly {
		d = &s.reads
	}
	l := d.lane(key, plan.Partitions)
	l.queue, l.bytes = append(l.queue, k), l.bytes+k.bytes
	d.enlist(l)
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
		b.desert()
	}
	return ended(why, cause, b != nil && b.exposed)
}

// shut follows the end of the Client's context. No call is queued afterwards, and the
// lanes' goroutines fail those that are.
func (s *Service) shut() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sessions = nil
}

// The methods below need s.mu.

// maxLength bounds the commands of a batch.
func (l *lane) maxLength() int {
	if l.key.pages {
		return maxPages
	}
	if l.apart && !l.readOnly && l.s.c.cfg.Reply != ReplyThrift {
		return datagramCommands
	}
	return maxCommands
}

// due reports whether another batch should leave now.
func (l *lane) due() bool {
	if len(l.queue) == 0 || l.busy >= maxBatches {
		return false
	}
	full := l.bytes >= l.maxBytes || len(l.queue) >= l.maxLength() || l.queue[0].alone
	hasRide := l.apart || l.bundles < eagerBundles && l.bundled < eagerParts
	return full || l.busy < eagerBatches && hasRide
}

// mayBundle reports whether the next batch of a lane that is due may be part of a bundle.
func (l *lane) mayBundle() bool {
	return !l.apart && !l.queue[0].alone && max(l.queue[0].bytes, min(l.bytes, l.maxBytes)) <= bundleBytes
}

// keepApart takes the lane out of bundles for a while.
func (l *lane) keepApart(d time.Duration) { l.apart, l.rejoin = true, time.Now().Add(d) }

// cut takes the next batch off the queue.
func (l *lane) cut() *commandBatch {
	n, bytes, length, most := 1, l.queue[0].bytes, len(l.queue[0].commands), l.maxLength()
	for ; n < len(l.queue) && !l.queue[0].alone; n++ {
		k := l.queue[n]
		if k.alone || bytes+k.bytes > l.maxBytes || length+len(k.commands) > most {
			break
		}
		bytes, length = bytes+k.bytes, length+len(k.commands)
	}
	b := &commandBatch{lane: l, calls: slices.Clone(l.queue[:n]), waiting: n, large: l.queue[0].large}
	for _, k := range b.calls {
		k.batch = b
	}
	l.queue, l.bytes = slices.Delete(l.queue, 0, n), l.bytes-bytes
	l.busy++
	return b
}

// land notes that a batch needs no more attempts.
func (l *lane) land() {
	l.busy--
	l.forgetIfIdle()
}

// forgetIfIdle drops a lane that spans partitions, since there are too many sets of them to keep,
// and one of an earlier epoch.
func (l *lane) forgetIfIdle() {
	outdated := l.key.epoch < l.s.layout.Load().Epoch()
	if (len(l.parts) > 1 || outdated) && l.busy == 0 && !l.listed {
		delete(l.lanes, l.key)
	}
}
