package sim

import (
	"context"
	"errors"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

// A stream is a replica.Stream over a simulated node's rings.
type stream struct {
	*ring.Merge
	runner *runner
}

// openStream checks the paper's last predicate, KT ≤ KR: a replica that has met a trim
// point goes on from beyond it.
func (r *runner) openStream(starts []ring.Start) (replica.Stream, error) {
	for _, start := range starts {
		if start.Ring == r.gapRing && start.After < r.gapPoint && !r.world.forked {
			r.world.Failf("recovery: node %d met trim point %d of ring %d, and recovered only slot %d", r.node.ID, r.gapPoint, start.Ring, start.After)
		}
		r.node.causal.Raise(merge.Position{Slot: start.After, Ring: start.Ring})
		r.node.Ring(start.Ring).Ask(merge.Wait{Ring: start.Ring, Slot: start.After})
	}
	r.gapRing, r.refetch = 0, false
	return &stream{r.node.merge(starts), r}, nil
}

func (s *stream) Next() (merge.Position, paxos.Entry, bool, error) {
	at, e, ok, err := s.Merge.Next(context.Background())
	if gap, isGap := errors.AsType[*ring.GapError](err); isGap && gap.Trimmed != 0 {
		s.runner.world.Count("replica behind the trim point")
		s.runner.gapRing, s.runner.gapPoint = gap.Ring, gap.Trimmed
	}
	if ok {
		s.runner.world.show(at)
		s.runner.node.causal.Raise(at)
	}
	return at, e, ok, err
}

func (s *stream) Close() {}

func (s *stream) Fork(id topology.RingID) paxos.Fork { return s.runner.node.Ring(id).Progress().Fork }

func (s *stream) Decided(id topology.RingID) paxos.Header {
	return s.runner.node.Ring(id).Progress().Decided
}

func (s *stream) Trimmed(id topology.RingID) merge.Slot {
	return s.runner.node.Ring(id).Progress().Base.DataSlot
}

func (s *stream) Trouble() (topology.RingID, string) {
	for _, id := range s.runner.service().RingsOf(s.runner.partition.index) {
		if core := s.runner.node.Ring(id).core; core.Reachable() != nil {
			return id, core.Problem()
		}
	}
	holdup := s.Holdup()
	return holdup.Ring, holdup.Why
}
