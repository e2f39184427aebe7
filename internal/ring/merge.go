package ring

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/strict"
)

// A Start is where a Merge begins in one ring.
type Start struct {
	Ring    topology.RingID
	After   merge.Slot
	History paxos.Ballot // the history in which After was reached
}

// A GapError says that a Merge cannot go on in a ring.
type GapError struct {
	Ring topology.RingID
	// Trimmed is the slot of the last batch that is gone, if the next one is.
	// If it is zero, the ring has left the Merge's history.
	Trimmed merge.Slot
	Fork    paxos.Fork
}

func (e *GapError) Error() string {
	if e.Trimmed != 0 {
		return fmt.Sprintf("ring %d has been trimmed through slot %d", e.Ring, e.Trimmed)
	}
	return fmt.Sprintf("ring %d has started history %v", e.Ring, e.Fork.History)
}

// A Source is a node's member of a ring, as a Merge uses it: a Ring, or the simulator's.
type Source interface {
	ID() topology.RingID
	Read(ctx context.Context, after merge.Slot, maxBytes int) (Page, error)
	Ask(merge.Wait)
	Reachable() error
	// Clears and Holdup are those of the node's strict.Core, for one of the ring's batches.
	Clears(strict.Batch) bool
	Holdup(strict.Batch) strict.Holdup
}

// A Merge delivers the batches of some rings in the merged order. It pulls, and holds
// at most a page of each ring, so a slow one costs the rings nothing. It is for one
// goroutine, and has no I/O but that of its sources.
type Merge struct {
	sources   []source
	merger    *merge.Merger[paxos.Entry]
	pageBytes int
	waits     atomic.Pointer[[]merge.Wait] // for Status
}

type source struct {
	Source
	history paxos.Ballot
}

// NewMerge returns a Merge of the rings that starts names, whose members are sources.
func NewMerge[S Source](order merge.Order, sources []S, starts []Start, pageBytes int) *Merge {
	m := &Merge{pageBytes: pageBytes}
	var ids []topology.RingID
	for i, s := range starts {
		m.sources, ids = append(m.sources, source{sources[i], s.History}), append(ids, s.Ring)
	}
	m.merger = merge.NewMerger[paxos.Entry](order, ids)
	for _, s := range starts {
		m.merger.Skip(s.Ring, s.After)
	}
	return m
}

// Next returns the next batch that has messages, and its position. If none can be
// delivered yet it reports false, having asked the rings that hold the merge up
// to skip. After a *GapError the Merge is of no further use; other errors pass.
func (m *Merge) Next(ctx context.Context) (at merge.Position, e paxos.Entry, ok bool, err error) {
	for {
		if source, first := m.first(); source != nil && source.Clears(first) {
			if at, e, ok = m.merger.Next(); ok {
				return at, e, true, nil
			}
		}
		moved, err := m.pull(ctx)
		if err != nil {
			return at, e, false, err
		}
		if !moved {
			m.await(m.merger.Waits())
			return at, e, false, nil
		}
	}
}

// first returns the earliest of the queued batches and its ring, or a nil Source.
func (m *Merge) first() (Source, strict.Batch) {
	if at, e := m.merger.First(); e != nil {
		for _, s := range m.sources {
			if s.ID() == at.Ring {
				return s.Source, strict.Batch{Position: at, StrictSince: e.StrictSince}
			}
		}
	}
	return nil, strict.Batch{}
}

// pull reads on in each ring that has nothing queued.
func (m *Merge) pull(ctx context.Context) (moved bool, err error) {
	for _, s := range m.sources {
		if m.merger.Queued(s.ID()) > 0 {
			continue
		}
		after := m.merger.Frontier(s.ID())
		page, err := s.Read(ctx, after, m.pageBytes)
		switch {
		case err != nil:
			return false, err
		case page.Fork.History < s.history:
			continue // this node has yet to catch up with the reader
		case page.Fork.History > s.history:
			return false, &GapError{Ring: s.ID(), Fork: page.Fork}
		case page.Trimmed != 0:
			return false, &GapError{s.ID(), page.Trimmed, page.Fork}
		}
		for _, e := range page.Entries {
			m.merger.Add(s.ID(), e.Slot, e)
		}
		m.merger.Skip(s.ID(), page.Through)
		moved = moved || page.Through > after
	}
	return moved, nil
}

// await asks for the skips that the queued batches need, and notes them for Status.
func (m *Merge) await(waits []merge.Wait) {
	if len(waits) == 0 {
		m.waits.Store(nil)
		return
	}
	m.waits.Store(new(waits))
	m.ask(waits)
}

func (m *Merge) ask(waits []merge.Wait) {
	for _, w := range waits {
		for _, s := range m.sources {
			if s.ID() == w.Ring {
				s.Ask(w)
			}
		}
	}
}

// Passed reports whether Next has returned every batch at or before p.
func (m *Merge) Passed(p merge.Position) bool { return m.merger.Passed(p) }

// Reach asks the rings to skip to p, a position that one of them has reached.
func (m *Merge) Reach(p merge.Position) { m.ask(m.merger.WaitsFor(p)) }

// Blocked reports whether a batch is waiting for another ring, once Next has reported false.
func (m *Merge) Blocked() bool {
	_, e := m.merger.First()
	return e != nil
}

// Holdup names the ring, if any, for whose promise a strict ring's batch waits in vain.
func (m *Merge) Holdup() strict.Holdup {
	if source, first := m.first(); source != nil {
		return source.Holdup(first)
	}
	return strict.Holdup{}
}

// Reachable returns the error of the first ring that cannot decide, or else that of the Holdup.
func (m *Merge) Reachable() error {
	for _, s := range m.sources {
		if err := s.Reachable(); err != nil {
			return err
		}
	}
	return m.Holdup().Err(fault.ErrUnavailable)
}
