package ring

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

// A Start is where a Reader begins in one ring.
type Start struct {
	Ring    topology.RingID
	After   merge.Slot
	History paxos.Ballot // the history in which After was reached
}

// A GapError says that a Reader cannot go on in a ring.
type GapError struct {
	Ring topology.RingID
	// Trimmed is the slot of the last batch that is gone, if the next one is.
	// If it is zero, the ring has left the Reader's history.
	Trimmed merge.Slot
	Fork    paxos.Fork
}

func (e *GapError) Error() string {
	if e.Trimmed != 0 {
		return fmt.Sprintf("ring %d has been trimmed through slot %d", e.Ring, e.Trimmed)
	}
	return fmt.Sprintf("ring %d has started history %v", e.Ring, e.Fork.History)
}

// A Reader delivers the batches of some rings in the merged order. It pulls, and
// holds at most a page of each ring, so a slow one costs the rings nothing. It is
// for one goroutine.
type Reader struct {
	host      *Host
	sources   []source
	merger    *merge.Merger[paxos.Entry]
	pageBytes int
	wake      chan struct{}
	waits     atomic.Pointer[[]merge.Wait]
}

type source struct {
	*Ring
	history paxos.Ballot
}

// NewReader returns a Reader, which the caller must close.
func (h *Host) NewReader(starts []Start, pageBytes int) (*Reader, error) {
	rd := &Reader{host: h, pageBytes: pageBytes, wake: make(chan struct{}, 1)}
	var ids []topology.RingID
	for _, s := range starts {
		r, err := h.Ring(s.Ring)
		if err != nil {
			return nil, err
		}
		rd.sources, ids = append(rd.sources, source{r, s.History}), append(ids, s.Ring)
	}
	rd.merger = merge.NewMerger[paxos.Entry](h.Order(), ids)
	for i, s := range rd.sources {
		rd.merger.Skip(s.id, starts[i].After)
		s.watch(rd.wake)
	}
	rd.pair(1)
	h.readers.Store(rd, nil)
	return rd, nil
}

// Close releases the Reader. It is called once.
func (rd *Reader) Close() {
	rd.host.readers.Delete(rd)
	rd.pair(-1)
	for _, s := range rd.sources {
		s.unwatch(rd.wake)
	}
}

func (rd *Reader) pair(change int) {
	for _, a := range rd.sources {
		for _, b := range rd.sources {
			if a.Ring != b.Ring {
				a.pair(b.Ring, change)
			}
		}
	}
}

// Wake is signalled when Next may have more.
func (rd *Reader) Wake() <-chan struct{} { return rd.wake }

// Watch has a ring that the Reader may not be reading signal Wake too, and skip for
// the Reader's batches, until stop is called. Call that only when done with the Reader.
func (rd *Reader) Watch(r *Ring) (stop func()) {
	pair := func(change int) {
		for _, s := range rd.sources {
			if s.Ring != r {
				s.pair(r, change)
			}
		}
	}
	r.watch(rd.wake)
	pair(1)
	return func() {
		pair(-1)
		r.unwatch(rd.wake)
	}
}

// Next returns the next batch that has messages, and its position. If none can be
// delivered yet it reports false, having asked the rings that hold the merge up
// to skip. After a *GapError the Reader is of no further use; other errors pass.
func (rd *Reader) Next(ctx context.Context) (at merge.Position, e paxos.Entry, ok bool, err error) {
	for {
		if at, e, ok = rd.merger.Next(); ok {
			return at, e, true, nil
		}
		moved, err := rd.pull(ctx)
		if err != nil {
			return at, e, false, err
		}
		if !moved {
			waits := rd.merger.Waits()
			rd.waits.Store(&waits)
			rd.ask(waits)
			return at, e, false, nil
		}
	}
}

// pull reads on in each ring that has nothing queued.
func (rd *Reader) pull(ctx context.Context) (moved bool, err error) {
	for _, s := range rd.sources {
		if rd.merger.Queued(s.id) > 0 {
			continue
		}
		after := rd.merger.Frontier(s.id)
		page, err := s.Read(ctx, after, rd.pageBytes)
		switch {
		case err != nil:
			return false, err
		case page.Fork.History < s.history:
			continue // this node has yet to catch up with the reader
		case page.Fork.History > s.history:
			return false, &GapError{Ring: s.id, Fork: page.Fork}
		case page.Trimmed != 0:
			return false, &GapError{s.id, page.Trimmed, page.Fork}
		}
		for _, e := range page.Entries {
			rd.merger.Add(s.id, e.Slot, e)
		}
		rd.merger.Skip(s.id, page.Through)
		moved = moved || page.Through > after
	}
	return moved, nil
}

func (rd *Reader) ask(waits []merge.Wait) {
	for _, w := range waits {
		for _, s := range rd.sources {
			if s.id == w.Ring {
				s.Ask(w)
			}
		}
	}
}

// Passed reports whether Next has returned every batch at or before p.
func (rd *Reader) Passed(p merge.Position) bool { return rd.merger.Passed(p) }

// Reach asks the rings to skip to p, a position that one of them has reached.
func (rd *Reader) Reach(p merge.Position) { rd.ask(rd.merger.WaitsFor(p)) }

// Blocked reports whether a batch is waiting for another ring.
func (rd *Reader) Blocked() bool { return len(rd.merger.Waits()) > 0 }

// Reachable returns the error of the first ring that cannot decide.
func (rd *Reader) Reachable() error {
	for _, s := range rd.sources {
		if err := s.Reachable(); err != nil {
			return err
		}
	}
	return nil
}
