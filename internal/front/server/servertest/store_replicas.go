package servertest

import (
	"context"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// storeReplicas is a Store as a replica.API.
type storeReplicas struct{ *Store }

type storeRun struct {
	replica.Request
	results []replica.Results
}

// Runs returns the requests that have been ordered and have run, without their commands.
func (s *Store) Runs() (all []replica.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.runs {
		all = append(all, r.Request)
	}
	return all
}

func (s storeReplicas) OpenSession(context.Context, string) (replica.Session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sessions++
	return replica.Session{ID: [16]byte{byte(s.table.Epoch), byte(s.sessions), byte(s.sessions >> 8)}, Expires: 1}, nil
}

// OpenedIn returns the epoch in which a Store opened a session.
func OpenedIn(s replica.Session) uint64 { return uint64(s.ID[0]) }

// admit needs s.mu.
func (s *Store) admit(epoch uint64, partitions ...int) error {
	verdict := s.table.Admit(epoch, partitions)
	if verdict == ownership.Admitted {
		s.stamp()
		return nil
	}
	s.Refusals.Add(1)
	if verdict == ownership.Stale {
		return fault.ErrMoved
	}
	return fault.ErrSwitching
}

type outcome struct {
	results []replica.Results
	err     error
}

func (o outcome) Wait(context.Context) ([]replica.Results, error) { return o.results, o.err }

func (s storeReplicas) Submit(r replica.Request, until replica.Stage) (replica.Pending, error) {
	cluster := s.cluster.Load()
	if err := r.Check(cluster.Service(r.Service), cluster.Limits); err != nil {
		return nil, err
	}
	results, err := s.order(r)
	if err == nil && !r.ReadOnly {
		if lose := s.Lose.Swap(nil); lose != nil {
			(*lose)()
			return outcome{err: fault.ErrOutcomeUnknown}, nil
		}
	}
	for i := 0; i < len(results) && r.ReplyTo != nil; i++ {
		s.server.SendReplies([]replica.Reply{{To: r.ReplyTo, Partition: r.Partitions[i], Results: results[i]}})
	}
	if until == replica.Decided { // which is before any refusal
		return outcome{}, nil
	}
	return outcome{results, err}, nil
}

func (s *Store) find(session replica.Session, number uint64) int {
	return slices.IndexFunc(s.runs, func(r storeRun) bool { return number > 0 && r.Session == session && r.Number == number })
}

func (s *Store) order(r replica.Request) ([]replica.Results, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	refusal := s.admit(r.Epoch, r.Partitions...)
	if i := s.find(r.Session, r.Number); i >= 0 {
		switch earlier := s.runs[i]; {
		case slices.Equal(earlier.Partitions, r.Partitions) && earlier.Rerouted == r.Rerouted:
			return earlier.results, nil
		case refusal == nil:
			return nil, &replica.RanBefore{Partitions: earlier.Partitions, Rerouted: earlier.Rerouted, Results: earlier.results}
		}
	}
	if refusal != nil {
		return nil, refusal
	}
	all := make([]replica.Results, len(r.Partitions))
	for _, command := range r.Commands {
		s.revision++
		s.stamp()
		var votes [][]byte
		for _, p := range r.Partitions {
			if m := s.machines[p]; len(r.Partitions) > 1 && !r.ReadOnly && m.VoteSize(command) > 0 {
				vote, err := m.Vote([][]byte{command})
				s.must(err)
				votes = append(votes, vote...)
			}
		}
		for i, p := range r.Partitions {
			run := s.machines[p].Query
			if !r.ReadOnly {
				run = func(command []byte) ([]byte, error) { return s.machines[p].ApplyVotes(command, votes) }
			}
			result, err := run(slices.Clone(command))
			s.must(err)
			all[i] = append(all[i], result)
		}
	}
	r.Commands = nil
	s.runs = append(s.runs, storeRun{r, all})
	return all, nil
}

func (s storeReplicas) Start(requests []replica.Request, done func(int, replica.Results, error)) (release func()) {
	for i, r := range requests {
		if all, err := s.order(r); err != nil {
			done(i, nil, err)
		} else {
			done(i, all[0], nil)
		}
	}
	return func() {}
}

func (s storeReplicas) Fetch(_ context.Context, _ string, partition int, session replica.Session, number uint64) (replica.Results, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := s.find(session, number)
	if i < 0 || !slices.Contains(s.runs[i].Partitions, partition) {
		return nil, fault.ErrOutcomeUnknown
	}
	if s.runs[i].Rerouted {
		return nil, replica.ErrRerouted
	}
	return s.runs[i].results[slices.Index(s.runs[i].Partitions, partition)], nil
}

func (s storeReplicas) Read(_ context.Context, _ string, epoch uint64, partition int, commands [][]byte) (results replica.Results, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.admit(epoch, partition); err != nil {
		return nil, err
	}
	for _, command := range commands {
		result, err := s.machines[partition].Query(command)
		s.must(err)
		results = append(results, result)
	}
	return results, nil
}

func (s storeReplicas) Follow(ctx context.Context, service string, epoch uint64, partition int, command, _ []byte, _ time.Duration) ([]byte, error) {
	results, err := s.Read(ctx, service, epoch, partition, [][]byte{command})
	return slices.Concat(results...), err
}

func (s storeReplicas) Head(_ context.Context, _ string, epoch uint64, partitions []int) (revision uint64, strict bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.revision, true, s.admit(epoch, partitions...)
}

func (s storeReplicas) ReadAt(ctx context.Context, service string, epoch, _ uint64, parts []replica.Part) (all []replica.Results, _ error) {
	for _, part := range parts {
		results, err := s.Read(ctx, service, epoch, part.Partition, part.Commands)
		if err != nil {
			return nil, err
		}
		all = append(all, results)
	}
	return all, nil
}
