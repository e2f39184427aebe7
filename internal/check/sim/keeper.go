package sim

import (
	"iter"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/keeper"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
)

// keeperPatience bounds a keeper's call.
const keeperPatience = 1500 * time.Millisecond

// A keeperStore is the keeper.Store of one core, which runs in a coroutine beside a replica. It
// stands still while that replica's node is frozen, and for ever once the replica has stopped.
type keeperStore struct {
	leases  *leaseLoad
	runner  *runner
	next    func() (struct{}, bool)
	yield   func(struct{}) bool
	table   *ownership.Table // that this round goes by
	keeps   string
	failure error // of its last round
	idle    bool  // at its last round
}

// startKeepers gives each replica that has none its keepers, now and from time to time.
func (l *leaseLoad) startKeepers() {
	for _, n := range l.world.Nodes {
		for p := range l.load.partitions {
			r := l.load.runner(n.ID, p)
			if r == nil || l.kept[r] {
				continue
			}
			l.kept[r] = true
			history := keeper.NewHistory(n.ID, clusterID, p)
			l.startKeeper(r, "history", keeper.HistoryEvery, func(s keeper.Store) (bool, error) {
				_, idle, err := history.Round(s)
				return idle || l.history.Time == 0, err // by default history outlasts a run
			})
			leases := keeper.NewLeases(n.ID, p)
			l.startKeeper(r, "leases", keeper.LeasesEvery, func(s keeper.Store) (bool, error) {
				err := leases.Round(s)
				_, idle := leases.Idle()
				return idle && err == nil, err
			})
		}
	}
	l.world.After(100*time.Millisecond, l.startKeepers)
}

func (l *leaseLoad) startKeeper(r *runner, keeps string, pause time.Duration, round func(keeper.Store) (idle bool, _ error)) {
	s := &keeperStore{leases: l, runner: r, keeps: keeps}
	var stop func()
	s.next, stop = iter.Pull(func(yield func(struct{}) bool) {
		for s.yield = yield; ; {
			r.after(pause, func() { s.next() })
			if !yield(struct{}{}) {
				return
			}
			s.table = r.table
			s.idle, s.failure = round(s)
		}
	})
	l.keepers, l.stops = append(l.keepers, s), append(l.stops, stop)
	s.next()
}

// await starts a call, and waits for its end or for the keeper's patience to run out.
func (s *keeperStore) await(start func(done func([][]byte, error))) ([][]byte, error) {
	var results [][]byte
	err, over := errGone, false
	done := func(answer [][]byte, failure error) {
		if !over {
			over, results, err = true, answer, failure
			s.runner.after(0, func() { s.next() })
		}
	}
	s.runner.after(0, func() { start(done) })
	s.runner.after(keeperPatience, func() { done(nil, errGone) })
	s.yield(struct{}{})
	return results, err
}

func (s *keeperStore) Now() time.Duration { return s.runner.node.Clock() }

func (s *keeperStore) Service() (*topology.Service, uint64) {
	service := *s.runner.service().Routed(s.table)
	service.History = s.leases.history
	return &service, s.runner.node.revision
}

func (s *keeperStore) Glance(partition int, query []byte) ([]byte, error) {
	results, err := s.read(partition, [][]byte{query}, replica.When{Wait: time.Nanosecond})
	if err != nil {
		return nil, err
	}
	return results[0], nil
}

func (s *keeperStore) Read(partition int, queries [][]byte) ([][]byte, error) {
	return s.read(partition, queries, replica.When{})
}

// read asks the keeper's own replica, or any of another partition.
func (s *keeperStore) read(partition int, queries [][]byte, when replica.When) ([][]byte, error) {
	return s.await(func(done func([][]byte, error)) {
		r := s.runner
		if p := r.load.partitions[partition]; p == nil {
			r = nil
		} else if partition != r.partition.index {
			r = r.load.runner(Pick(r.world.Rand, p.replicas()...), partition)
		}
		if r == nil {
			done(nil, errGone)
			return
		}
		r.after(0, func() {
			if !r.serves() {
				done(nil, errGone)
				return
			}
			r.step(func(c *replica.Core) {
				c.Read(&replica.Read{Commands: queries, When: when, RoutedBy: s.table.Epoch, Token: func(read *replica.Read) { done(read.Results, read.Err) }})
			})
		})
	})
}

func (s *keeperStore) Probe(partitions []int, query []byte) error {
	for _, p := range partitions {
		if _, err := s.Read(p, [][]byte{query}); err != nil {
			return err
		}
	}
	return nil
}

func (s *keeperStore) Refusal(partition int) error {
	if !s.runner.service().Has(partition) {
		return errGone
	}
	return s.runner.node.gate.Refusal(s.runner.service().Partitions[partition].Ring).Err(errGone)
}

// Write may be held up on its way for longer than the keeper waits, or lives.
func (s *keeperStore) Write(partitions []int, commands [][]byte) ([][]byte, error) {
	r, w := s.runner, s.runner.world
	e := replica.Envelope{
		Request: replica.Request{Partitions: partitions, Epoch: s.table.Epoch, Commands: commands},
		Ticket:  replica.Ticket{Origin: r.origin, Serial: w.Rand.Uint64()}, Keep: true,
	}
	return s.await(func(done func([][]byte, error)) {
		delay, lost := s.leases.holdUp(commands)
		if lost {
			done(nil, errInjected)
			return
		}
		s.leases.ordersDue = max(s.leases.ordersDue, w.now+delay)
		ring := e.Ring(r.service())
		w.After(delay, func() { r.propose(ring, e.Encode(), func(paxos.Verdict, error) {}) })
		var poll func()
		giveUp := w.now + keeperPatience
		poll = func() {
			if found, results, err := r.core.Lookup(e.Ticket.Key()); found {
				done(results, err)
			} else if w.now < giveUp {
				r.after(5*time.Millisecond, poll)
			}
		}
		poll()
	})
}

// Full is false, since simulated disks never fill.
func (s *keeperStore) Full(int) bool { return false }
