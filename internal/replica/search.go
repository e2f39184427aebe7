package replica

import (
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// RanBefore is the answer to a write that has run once already, routed otherwise than this
// attempt. To a caller that cannot use those results it is ErrResultGone.
type RanBefore struct {
	Partitions []int // that the run named
	Rerouted   bool
	Results    []Results // of each of them
}

func (*RanBefore) Error() string { return "the request has run, before its keys moved" }
func (*RanBefore) Unwrap() error { return ErrResultGone }

var errCannotTell = fault.New(ErrSessionExpired, "a partition that may have run requests of the session has been removed; open another")

// A Search looks for an earlier attempt at a write, in the rings where this one would not meet
// it. See ownership.Table.Earlier. It has no I/O: its owner puts each Question that Next
// returns to a replica, gives the answer to Hear, and at the end goes by Verdict.
type Search struct {
	service *topology.Service
	table   *ownership.Table
	request *Request

	ask []int      // the partitions that have yet to answer
	run *RanBefore // once one is found; ask is then those whose results it lacks
	err error
}

// NewSearch returns nil, and no error, if a request can be ordered at once. Its session was
// opened in an epoch. The table must be of the request's epoch or a later one, and must give no
// keys to a partition that the request names and the service lacks.
func NewSearch(s *topology.Service, t *ownership.Table, r *Request, opened uint64) (*Search, error) {
	stale := t.Admit(r.Epoch, r.Partitions) == ownership.Stale
	if r.ReadOnly || r.Session == (Session{}) {
		if stale {
			return nil, fault.ErrMoved
		}
		return nil, nil
	}
	// A stale write is ordered all the same, since only its ring can tell whether it has run.
	// That will not do if it was meant for a partition that is gone.
	if stale {
		removedSince := func(m ownership.Member) bool { return m.Orphaned > max(opened, r.Epoch) }
		if slices.ContainsFunc(t.Members, removedSince) {
			return nil, errCannotTell
		}
		if err := checkLeavers(s, t, r.Partitions, opened); err != nil {
			return nil, err
		}
	}
	ask, known := t.Earlier(opened, r.Partitions)
	switch {
	case !known:
		return nil, errCannotTell
	case len(ask) == 0:
		return nil, nil
	}
	search := &Search{service: s, table: t, request: r, ask: ask}
	return search, search.checkAskable(errCannotTell)
}

// checkLeavers answers a stale write that names a partition which does not run.
func checkLeavers(s *topology.Service, t *ownership.Table, partitions []int, opened uint64) (err error) {
	for _, p := range partitions {
		switch m := t.Member(p); {
		case runs(s, t, p) && !m.Newborn:
		case m != nil && m.Changed > opened:
			return errCannotTell
		default: // it has had no keys since the session was opened
			err = fault.ErrMoved
		}
	}
	return err
}

// runs reports whether a partition is in both the table and the topology.
func runs(s *topology.Service, t *ownership.Table, partition int) bool {
	m := t.Member(partition)
	return m != nil && s.Has(partition) && m.Ring == uint32(s.Partitions[partition].Ring)
}

// checkAskable returns ifGone if a partition that has yet to answer has been removed.
func (s *Search) checkAskable(ifGone error) error {
	for _, p := range s.ask {
		switch {
		case runs(s.service, s.table, p):
		case s.table.Generation > s.service.Generation, s.table.Member(p) == nil: // the topology, or the table, is behind
			return fault.ErrSwitching
		default:
			return ifGone
		}
	}
	return nil
}

// Next returns the partition to ask, unless the search is over.
func (s *Search) Next() (partition int, _ Question, ok bool) {
	if s.err != nil || len(s.ask) == 0 {
		return 0, Question{}, false
	}
	key := Key{Session: s.request.Session, Number: s.request.Number}
	return s.ask[0], Question{s.table.Member(s.ask[0]).Ring, s.table.Epoch, key}, true
}

// Hear takes the outcome of the Question that Next has returned.
func (s *Search) Hear(answer Results, err error) {
	var past executor.Past
	if err == nil {
		past, err = decodePast(answer)
	}
	switch s.ask = s.ask[1:]; {
	case errors.Is(err, fault.ErrMoved):
		// The partition is gone, and this node has yet to hear. To a writer that error would say
		// that no attempt has run.
		s.err = fault.ErrSwitching
	case err != nil && (s.run == nil || !errors.Is(err, ErrSessionExpired)):
		s.err = err
	case s.run != nil && err == nil && !past.Ran: // this replica has yet to get to the run
		s.err = fault.ErrSwitching
	case s.run != nil && past.Results == nil:
		s.err = executor.ErrDropped
	case s.run != nil:
		s.run.Results = append(s.run.Results, past.Results)
	case !past.Ran:
	case s.routedAs(past):
		s.ask = nil // this attempt will meet its record
	case len(past.Partitions) == 0: // there is no telling who has the results
		s.err = executor.ErrDropped
	default:
		s.run, s.ask = &RanBefore{Partitions: past.Partitions, Rerouted: past.Rerouted}, past.Partitions
		s.err = s.checkAskable(executor.ErrDropped)
	}
}

// routedAs reports whether this attempt is routed as an earlier run was. One that does not say how
// is from before any move, so it went by the first table, through the shared ring.
func (s *Search) routedAs(past executor.Past) bool {
	r := s.request
	if len(past.Partitions) == 0 {
		return r.Epoch == 0 && !r.Rerouted && len(r.Partitions) > 1
	}
	return slices.Equal(past.Partitions, r.Partitions) && past.Rerouted == r.Rerouted
}

// Verdict returns nil if the request may be ordered. Otherwise it is the request's answer,
// which may be a *RanBefore, and this attempt has had no effect.
func (s *Search) Verdict() error {
	if s.err == nil && s.run != nil {
		return s.run
	}
	return s.err
}
