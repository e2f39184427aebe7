package client

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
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
	// askAgain is when the layout has passed its life.
	askAgain atomic.Pointer[time.Time]

	mu            sync.Mutex // also guards the dispatchers, their lanes, their batches and their calls
	asking        *question  // for the layout
	reads, writes dispatcher
	sessions      []*commandSession // unused ones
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

// PartitionOf returns the id of the partition that owns key. While keys move, it may be a second behind.
func (s *Service) PartitionOf(ctx context.Context, key string) (int, error) {
	if _, err := s.describe(ctx, 0); err != nil {
		return 0, err
	}
	s.refreshIfDue(ctx)
	return s.layout.Load().PartitionOf(key), nil
}

func (s *Service) byKeys(ctx context.Context, readOnly bool, cmd []byte, keys []string) ([][]byte, error) {
	plan := func(l command.Layout) (command.Plan, error) {
		if len(cmd) > l.Limits.Message {
			return command.Plan{}, fault.New(ErrInvalid, "a command of %d bytes is over the cluster's limit of %d bytes", len(cmd), l.Limits.Message)
		}
		parts := thriftio.Each(keys, l.PartitionOf)
		if slices.Sort(parts); len(parts) == 0 {
			parts = l.PartitionsOfRange("", "", false)
		}
		return command.Plan{Partitions: slices.Compact(parts), ReadOnly: readOnly}, nil
	}
	return command.Route(ctx, carrier{s}, plan, func(plan command.Plan) ([][]byte, error) {
		a, err := s.do(ctx, plan, bytes.Clone(cmd))
		if err != nil {
			return nil, err
		}
		return thriftio.Each(a.results(0), unshared), nil
	})
}

// unshared returns a result that does not keep its whole batch in memory.
func unshared(b []byte) []byte {
	if len(b) < 64<<10 {
		return bytes.Clone(b)
	}
	return b
}

// A carrier is a Service as a command.Carrier, whose methods are not for users.
type carrier struct{ *Service }

func (s carrier) Carry(ctx context.Context, plan command.Plan, cmd []byte) ([][]byte, error) {
	if plan.Separately {
		each, err := command.AskEach(ctx, plan.Partitions, func(ctx context.Context, p int) ([][]byte, error) {
			return s.Carry(ctx, plan.Only(p), cmd)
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
