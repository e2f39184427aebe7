package sim

import (
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/topology"
)

// A stream is a replica.Stream over a simulated node's rings, as ring.Reader is over
// a real one's.
type stream struct {
	*merge.Merger[paxos.Entry]
	runner *runner
	starts []ring.Start
}

// openStream checks the paper's last predicate, KT ≤ KR: a replica that has met a trim
// point goes on from beyond it.
func (r *runner) openStream(starts []ring.Start) (replica.Stream, error) {
	s := &stream{merge.NewMerger[paxos.Entry](r.load.order, r.service().RingsOf(r.partition.index)), r, starts}
	for _, start := range starts {
		if start.Ring == r.gapRing && start.After < r.gapPoint && !r.world.forked {
			r.world.Failf("recovery: node %d met trim point %d of ring %d, and recovered only slot %d", r.node.ID, r.gapPoint, start.Ring, start.After)
		}
		s.Skip(start.Ring, start.After)
		r.node.Ring(start.Ring).Ask(merge.Wait{Ring: start.Ring, Slot: start.After})
	}
	r.gapRing, r.refetch = 0, false
	return s, nil
}

func (s *stream) Next() (at merge.Position, e paxos.Entry, ok bool, err error) {
	for moved := true; moved && err == nil; moved, err = s.pull() {
		if at, e, ok = s.Merger.Next(); ok {
			return at, e, true, nil
		}
	}
	if err == nil {
		s.ask(s.Waits())
	}
	return at, e, false, err
}

func (s *stream) pull() (moved bool, _ error) {
	r := s.runner
	for _, start := range s.starts {
		id, m := start.Ring, r.node.Ring(start.Ring)
		if fork := m.progress.Fork; s.Queued(id) > 0 || fork.History < start.History {
			continue
		} else if fork.History > start.History {
			return false, &ring.GapError{Ring: id, Fork: fork}
		}
		after := s.Frontier(id)
		entries, through, trimmed := m.Read(after)
		if trimmed != 0 {
			r.world.Count("replica behind the trim point")
			r.gapRing, r.gapPoint = id, trimmed
			return false, &ring.GapError{Ring: id, Trimmed: trimmed, Fork: m.progress.Fork}
		}
		for _, e := range entries {
			s.Add(id, e.Slot, e)
		}
		s.Skip(id, through)
		moved = moved || through > after
	}
	return moved, nil
}

func (s *stream) Reach(p merge.Position) { s.ask(s.WaitsFor(p)) }

func (s *stream) ask(waits []merge.Wait) {
	for _, wait := range waits {
		s.runner.node.Ring(wait.Ring).Ask(wait)
	}
}

func (s *stream) Close() {}

func (s *stream) Trouble() (topology.RingID, string) {
	for _, start := range s.starts {
		if core := s.runner.node.Ring(start.Ring).core; core.Reachable() != nil {
			return start.Ring, core.Problem()
		}
	}
	return 0, ""
}
