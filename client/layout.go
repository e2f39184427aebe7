package client

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// layoutLife is how long a layout is trusted for what no node would correct: the feature
// level, and the answer to PartitionOf. A command that it routes wrongly is refused instead.
const layoutLife = time.Second

// A question is a call whose answer several goroutines wait for.
type question struct {
	done chan struct{}
	err  error
}

// describe returns a layout of at least some epoch. One caller asks a node for it, and the others wait.
func (s *Service) describe(ctx context.Context, epoch uint64) (*command.Layout, error) {
	for {
		if l := s.layout.Load(); l != nil && l.Epoch() >= epoch {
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
			q.err = s.ask(ctx, epoch)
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

func (s *Service) ask(ctx context.Context, epoch uint64) error {
	var d mrpd.DescribeResponse
	if err := s.c.call(ctx, "Replicas:describe", &mrpd.DescribeRequest{ServiceName: s.name, MinEpoch: int64(epoch)}, &d, false); err != nil {
		return err
	}
	l := &command.Layout{
		Level:  topology.Level(min(max(d.Level, 1), int32(topology.NewestLevel))),
		Limits: topology.Limits{Message: int(d.MessageLimit)},
		Service: &topology.Service{
			Name: s.name, Range: d.ByRange, SharedRing: topology.RingID(d.SharedRing),
			Partitions: thriftio.Each(d.Partitions, describedPartition), Owners: describedOwners(d.Placement),
		},
	}
	if len(l.Partitions) == 0 || l.Epoch() < epoch || l.Owners != nil && len(l.Owners.Map.Spans) == 0 {
		return fault.New(ErrUnavailable, "a node has not said where the keys of service %q are", s.name)
	}
	s.askAgain.Store(new(time.Now().Add(layoutLife)))
	s.keep(l)
	return nil
}

func describedPartition(p *mrpd.PartitionInfo) topology.Partition {
	logs := append(p.Logs, thriftio.Each(p.BinaryLogs, func(name []byte) string { return string(name) })...)
	slices.Sort(logs)
	return topology.Partition{From: string(p.FromKey), Logs: logs}
}

// describedOwners returns as much of a table as routing takes, or nil if no key has moved.
func describedOwners(p *mrpd.Placement) *ownership.Table {
	if p == nil {
		return nil
	}
	spans := thriftio.Each(p.Spans, func(s *mrpd.Span) ownership.Span {
		return ownership.Span{From: string(s.FromPoint), Owner: int(s.Partition)}
	})
	return &ownership.Table{Epoch: uint64(p.Epoch), Map: ownership.Map{FirstCount: int(p.FirstCount), Spans: spans}}
}

// keep stores what is news in a layout. The node that gave it may be behind in other things.
func (s *Service) keep(l *command.Layout) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.layout.Load(); known != nil {
		l.Level, l.SharedRing = max(l.Level, known.Level), max(l.SharedRing, known.SharedRing)
		if l.Epoch() < known.Epoch() {
			l.Owners = known.Owners
		}
	}
	s.layout.Store(l)
	for _, d := range [...]*dispatcher{&s.reads, &s.writes} {
		for _, lane := range d.lanes {
			lane.forgetIfIdle()
		}
	}
}

// refreshIfDue has one caller ask for a layout that has passed its life. The others go on
// meanwhile with what is known.
func (s *Service) refreshIfDue(ctx context.Context) {
	if due := s.askAgain.Load(); time.Now().After(*due) && s.askAgain.CompareAndSwap(due, new(time.Now().Add(layoutLife))) {
		carrier{s}.Refresh(ctx)
	}
}

func (s carrier) Layout(ctx context.Context) (command.Layout, error) {
	l, err := s.describe(ctx, 0)
	if err != nil {
		return command.Layout{}, err
	}
	if l.Level < topology.NewestLevel {
		s.refreshIfDue(ctx)
	}
	return *s.layout.Load(), nil
}

// Refresh leaves it to the call that follows to report a failure.
func (s carrier) Refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, layoutLife)
	defer cancel()
	_ = s.ask(ctx, 0)
}

// CatchUp follows only fault.ErrMoved, since nodes wait out a switch themselves.
func (s carrier) CatchUp(ctx context.Context, refused command.Refused) error {
	_, err := s.describe(ctx, refused.Epoch+1)
	return err
}
