package client

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A Service sends commands to a replicated state machine of your own; see package
// services. Commands are linearizable, and each runs once however often the Client
// has to send it. Concurrent calls share batches.
type Service struct {
	c      *Client
	name   string
	layout atomic.Pointer[command.Layout] // nil until a node has described the service
	// askAgain is when a layout below the newest feature level is next due to be refreshed.
	askAgain atomic.Pointer[time.Time]

	mu            sync.Mutex // also guards the dispatchers, their lanes, their batches and their calls
	asking        *question  // for the layout
	reads, writes dispatcher
	sessions      []*commandSession // unused ones
}

// levelEvery is how often a Service in use asks whether the feature level has been raised.
const levelEvery = time.Second

// A question is a call whose answer several goroutines wait for.
type question struct {
	done chan struct{}
	err  error
}

// Service returns the service of this name in the cluster file. If there is none, its
// calls fail with ErrInvalid.
func (c *Client) Service(name string) *Service {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.services[name] == nil {
		s := &Service{c: c, name: name}
		s.reads = dispatcher{s: s, readOnly: true, lanes: map[laneKey]*lane{}}
		s.writes = dispatcher{s: s, lanes: map[laneKey]*lane{}}
		c.services[name] = s
	}
	return c.services[name]
}

// Apply runs a command, at one point of the order, on the partitions that own keys;
// with no keys, on all. It returns their results by rising partition. Several
// partitions need the service's shared ring. The caller may reuse command once the
// call returns.
func (s *Service) Apply(ctx context.Context, command []byte, keys ...string) ([][]byte, error) {
	return s.byKeys(ctx, false, command, keys)
}

// Query is Apply for a command that only reads. On one partition it skips the log.
func (s *Service) Query(ctx context.Context, command []byte, keys ...string) ([][]byte, error) {
	return s.byKeys(ctx, true, command, keys)
}

// PartitionOf returns the index of the partition that owns key.
func (s *Service) PartitionOf(ctx context.Context, key string) (int, error) {
	l, err := s.describe(ctx)
	if err != nil {
		return 0, err
	}
	return l.PartitionOf(key), nil
}

func (s *Service) byKeys(ctx context.Context, readOnly bool, cmd []byte, keys []string) ([][]byte, error) {
	l, err := s.describe(ctx)
	if err != nil {
		return nil, err
	}
	if len(cmd) > l.Limits.Message {
		return nil, fault.New(ErrInvalid, "a command of %d bytes is over the cluster's limit of %d bytes", len(cmd), l.Limits.Message)
	}
	parts := thriftio.Each(keys, l.PartitionOf)
	if slices.Sort(parts); len(parts) == 0 {
		parts = l.PartitionsOfRange("", "", false)
	}
	a, err := s.do(ctx, command.Plan{Partitions: slices.Compact(parts), ReadOnly: readOnly}, bytes.Clone(cmd))
	if err != nil {
		return nil, err
	}
	return thriftio.Each(a.results(0), unshared), nil
}

// unshared returns a result that does not keep its whole batch in memory.
func unshared(b []byte) []byte {
	if len(b) < 64<<10 {
		return bytes.Clone(b)
	}
	return b
}

// describe returns the layout. One caller asks a node for it, and the others wait.
func (s *Service) describe(ctx context.Context) (*command.Layout, error) {
	for {
		if l := s.layout.Load(); l != nil {
			return l, nil
		}
		s.mu.Lock()
		q, mine := s.asking, s.asking == nil
		if mine {
			q = &question{done: make(chan struct{})}
			s.asking = q
		}
		s.mu.Unlock()
		if mine {
			q.err = s.ask(ctx)
			s.mu.Lock()
			s.asking = nil
			s.mu.Unlock()
			close(q.done)
			return s.layout.Load(), q.err
		}
		select {
		case <-q.done:
		case <-ctx.Done():
			return nil, ended(ctx.Err(), fault.New(ErrUnavailable, "no node has answered yet"), false)
		}
		if q.err != nil && !errors.Is(q.err, context.Canceled) && !errors.Is(q.err, context.DeadlineExceeded) {
			return nil, q.err
		}
	}
}

func (s *Service) ask(ctx context.Context) error {
	var d mrpd.DescribeResponse
	if err := s.c.call(ctx, "Replicas:describe", &mrpd.DescribeRequest{ServiceName: s.name}, &d, false); err != nil {
		return err
	}
	if len(d.Partitions) == 0 {
		return fault.New(ErrUnavailable, "a node says that service %q has no partitions", s.name)
	}
	s.askAgain.Store(new(time.Now().Add(levelEvery)))
	s.keep(&command.Layout{
		Level:  topology.Level(min(max(d.Level, 1), int32(topology.NewestLevel))),
		Limits: topology.Limits{Message: int(d.MessageLimit)},
		Service: &topology.Service{
			Name: s.name, Range: d.ByRange, SharedRing: topology.RingID(d.SharedRing),
			Partitions: thriftio.Each(d.Partitions, func(p *mrpd.PartitionInfo) topology.Partition {
				logs := append(p.Logs, thriftio.Each(p.BinaryLogs, func(name []byte) string { return string(name) })...)
				slices.Sort(logs)
				return topology.Partition{From: string(p.FromKey), Logs: logs}
			}),
		},
	})
	return nil
}

// keep stores a layout, unless it is from a node that has yet to hear of the known level.
func (s *Service) keep(l *command.Layout) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.layout.Load(); known == nil || known.Level < l.Level {
		s.layout.Store(l)
	}
}

// A carrier is a Service as a command.Carrier, whose methods are not for users.
type carrier struct{ *Service }

func (s carrier) Layout(ctx context.Context) (command.Layout, error) {
	l, err := s.describe(ctx)
	if err != nil {
		return command.Layout{}, err
	}
	if l.Level < topology.NewestLevel {
		// One caller asks, and the others go on meanwhile with what is known.
		if due := s.askAgain.Load(); time.Now().After(*due) && s.askAgain.CompareAndSwap(due, new(time.Now().Add(levelEvery))) {
			s.Refresh(ctx, l.Level)
		}
	}
	return *s.layout.Load(), nil
}

// Refresh leaves it to the call that follows to report a failure.
func (s carrier) Refresh(ctx context.Context, known topology.Level) bool {
	ctx, cancel := context.WithTimeout(ctx, levelEvery)
	defer cancel()
	return s.ask(ctx) == nil && s.layout.Load().Level > known
}

func (s carrier) Carry(ctx context.Context, plan command.Plan, cmd []byte) ([][]byte, error) {
	if plan.Separately {
		each, err := command.AskEach(ctx, plan.Partitions, func(ctx context.Context, p int) ([][]byte, error) {
			return s.Carry(ctx, command.Plan{Partitions: []int{p}, ReadOnly: true, Large: plan.Large}, cmd)
		})
		return slices.Concat(each...), err
	}
	a, err := s.do(ctx, plan, cmd)
	return a.results(0), err
}

func (s carrier) Follow(ctx context.Context, partition int, query, stale []byte, wait time.Duration) ([]byte, error) {
	var resp mrpd.Results
	err := s.c.call(ctx, "Replicas:follow", &mrpd.FollowRequest{
		ServiceName: s.name, Partition: int32(partition), Command: query, Stale: stale, WaitMs: int32(wait.Milliseconds()),
	}, &resp, false)
	if err != nil || len(resp.Results) == 0 {
		return nil, err
	}
	return resp.Results[0], nil
}
