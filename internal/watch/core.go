package watch

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"math"
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
)

// Limits bound a node's watches.
type Limits struct {
	Watchers    int
	KeyBytes    int           // of all the watchers' Keys
	WindowBytes int           // of the windows of all partitions, beyond the latest page of each
	PageBytes   int           // that one read of a partition asks for
	Linger      time.Duration // for which a partition is followed after its last watcher
}

// DefaultLimits returns those that nodes use.
func DefaultLimits() Limits {
	return Limits{Watchers: 100_000, KeyBytes: 64 << 20, WindowBytes: 16 << 20, PageBytes: 1 << 20, Linger: 2 * time.Second}
}

// A Core decides what a node's watchers are given, and what is read for them. It is not
// safe for concurrent use.
type Core struct {
	limits     Limits
	clusterID  string
	start      func(*Read)
	owners     *ownership.Table
	partitions map[int]*partition          // those that are followed
	watchers   btree.Map[uint64, *watcher] // by serial, which keeps their order the same in every run
	serial     uint64
	keyBytes   int
	index      index
	waiting    []*watcher // for a partition to answer
}

// NewCore returns a Core with no watchers. It calls start for each Read that it needs. start
// must not block or call the Core, and must see to it that Answer is called later.
func NewCore(clusterID string, limits Limits, start func(*Read)) *Core {
	return &Core{limits: limits, clusterID: clusterID, start: start, partitions: map[int]*partition{}, index: newIndex()}
}

// Watchers returns how many there are.
func (c *Core) Watchers() int { return c.watchers.Len() }

// A Set is some watchers that are polled together, each under an id of its owner's choice.
type Set struct {
	// Wake is called when Poll has something to give. It must not block or call the Core.
	Wake func()

	watchers btree.Map[uint64, *watcher] // by id
	ready    []*watcher                  // in the order in which Poll serves them
}

// A watcher is one watch.
//
// Invariant, once it has started: of the changes that the Core has heard of, those that it
// has yet to be given all lie from first to last. If first is zero there are none, and it is
// as far as its partitions are, without being told.
type watcher struct {
	set        *Set
	id, serial uint64
	keys       storecmd.Span
	previous   bool
	partitions []*partition
	place      int // in the index

	next        Cursor
	first, last uint64
	// report is a revision such that it is owed an Update once its partitions are complete
	// through that, with changes or without. It is zero if none is owed.
	report uint64

	heads   int  // how many answers it needs before it can start
	fromNow bool // and it has yet to be told when that is
	started bool
	state   state
	err     error // that it has yet to be given
}

type state uint8

const (
	idle    state = iota // nothing is due
	waiting              // in Core.waiting
	ready                // in Set.ready, or in a Round
	removed
)

// Add starts a watcher. After an error nothing has changed.
func (c *Core) Add(s *Set, id uint64, spec Spec) error {
	if _, taken := s.watchers.Get(id); taken {
		return fault.New(fault.ErrInvalid, "there is a watch with id %d already", id)
	}
	if c.watchers.Len() >= c.limits.Watchers || c.keyBytes+len(spec.Keys.From)+len(spec.Keys.End) > c.limits.KeyBytes {
		return fault.New(fault.ErrOverloaded, "the node has its limit of %d watches, or of %d bytes of their keys", c.limits.Watchers, c.limits.KeyBytes)
	}
	c.add(s, id, spec, 0)
	return nil
}

func (c *Core) add(s *Set, id uint64, spec Spec, report uint64) {
	c.serial++
	c.keyBytes += len(spec.Keys.From) + len(spec.Keys.End)
	w := &watcher{set: s, id: id, serial: c.serial, keys: spec.Keys, previous: spec.Previous, next: spec.From, report: report, fromNow: spec.From.Revision == 0}
	s.watchers.Set(id, w)
	c.watchers.Set(w.serial, w)
	c.index.add(w)
	for _, i := range spec.Partitions(c.owners.Map) {
		p := c.join(i)
		w.partitions = append(w.partitions, p)
		if w.fromNow || !p.following() {
			w.heads++
			p.needHead = append(p.needHead, w)
			c.ask(p)
		}
	}
	if w.heads == 0 {
		c.begin(w)
	}
}

// Remove ends a watcher, if there is one with this id.
func (c *Core) Remove(s *Set, id uint64) {
	w, ok := s.watchers.Delete(id)
	if !ok {
		return
	}
	c.watchers.Delete(w.serial)
	c.index.remove(w)
	c.keyBytes -= len(w.keys.From) + len(w.keys.End)
	for _, p := range w.partitions {
		p.watchers--
	}
	// Lists let go of it when they are next gone through. Until then it must keep little alive.
	w.state, w.keys, w.partitions = removed, storecmd.Span{}, nil
}

// RemoveAll ends all the watchers of a Set.
func (c *Core) RemoveAll(s *Set) {
	for _, id := range s.watchers.Keys() {
		c.Remove(s, id)
	}
	s.ready = nil
}

// Progress has each watcher of a Set given an Update that reaches a revision of the store,
// and the last change of each of its partitions. One that is there already gets none, if
// revision is zero.
//
// The owner calls it now and then. A client whose keys are quiet would otherwise hold a cursor
// that history has left behind, by the time that it has to resume.
func (c *Core) Progress(s *Set, revision uint64) {
	for _, w := range s.watchers.Values() {
		switch target := max(revision, w.lastChange()); {
		case !w.started:
			w.report = max(w.report, revision)
		case revision != 0 || target >= w.next.Revision:
			w.report = max(w.report, target)
			c.review(w)
		}
	}
}

// begin starts a watcher whose partitions are all being followed.
func (c *Core) begin(w *watcher) {
	lineage, since, oldest := c.lineageOf(w.partitions)
	fromAnother := w.next.Lineage != 0 && w.next.Lineage != lineage
	// A bare revision does not say which history it is from, so it must be in the present one.
	mayBeFromAnother := w.next.Lineage == 0 && !w.fromNow && w.next.Revision < since
	if fromAnother || mayBeFromAnother {
		oldest = max(oldest, since)
		c.end(w, &fault.Refusal{Kind: fault.ErrCompacted, Oldest: oldest, Text: fmt.Sprintf(
			"writes may have been lost since revision %d: a ring has started a new history, or the store was restored; its history starts at revision %d",
			w.next.Revision, oldest)})
		return
	}
	w.started, w.next.Lineage = true, lineage
	// It has not seen the changes so far go by, so any of them may concern it.
	w.first, w.last = w.next.Revision, w.lastChange()
	if w.first > w.last {
		w.first, w.last = 0, 0
	}
	w.report = max(w.report, w.lastChange(), 1)
	if w.fromNow {
		// A partition whose rings are behind could still put a new write before "now". So the
		// first Update waits until all have passed it.
		w.report = max(w.report, w.next.Revision-1)
	}
	c.review(w)
}

// lineageOf returns the Cursor.Lineage of some partitions, the latest Epoch.Since among them,
// and the latest start of history. Rings that are in their first history leave no trace in a
// Lineage, so it stays the same while keys move among those.
func (c *Core) lineageOf(partitions []*partition) (lineage, since, oldest uint64) {
	b := []byte(c.clusterID)
	var shared []uint64
	for _, p := range partitions {
		if own := p.epoch.Histories.Own; own != 0 {
			b = wire.AppendUints(b, uint64(p.index), uint64(own))
		}
		shared = append(shared, uint64(p.epoch.Histories.Shared))
		since, oldest = max(since, p.epoch.Since), max(oldest, p.oldest)
	}
	b = wire.AppendUints(b, slices.Min(shared), slices.Max(shared))
	h := fnv.New64a()
	_, _ = h.Write(b) // it cannot fail
	return max(h.Sum64(), 1), since, oldest
}

// end has Poll give a watcher an error, and then remove it.
func (c *Core) end(w *watcher, err error) {
	w.err = cmp.Or(w.err, err)
	c.review(w)
}

// review puts a watcher in line for Poll, or has its partitions asked for what it waits for.
func (c *Core) review(w *watcher) {
	switch {
	case w.state == ready || w.state == removed:
	case w.err != nil || w.hasNews():
		w.state = ready
		w.set.ready = append(w.set.ready, w)
		w.set.Wake()
	case w.first != 0 || w.report != 0:
		if w.state == idle {
			w.state = waiting
			c.waiting = append(c.waiting, w)
		}
		// Rings are asked to reach only changes, never each other's skips, so they come to rest.
		for _, p := range w.partitions {
			p.wanted = max(p.wanted, w.last, w.report)
			c.ask(p)
		}
	}
}

// reviewWaiting is called when a partition has moved on.
func (c *Core) reviewWaiting() {
	list := c.waiting
	c.waiting = nil
	for _, w := range list {
		if w.state == waiting {
			w.state = idle
			c.review(w)
		}
	}
}

func (w *watcher) hasNews() bool {
	complete := w.complete()
	mayHaveChanges := w.first != 0 && w.first <= complete
	isOwedProgress := w.report != 0 && w.report <= complete
	return mayHaveChanges || isOwedProgress
}

// complete returns the revision through which all its partitions are. No change can yet be
// given above it, since a partition that is behind may still have an earlier one.
func (w *watcher) complete() uint64 {
	revision := uint64(math.MaxUint64)
	for _, p := range w.partitions {
		revision = min(revision, p.through)
	}
	return revision
}

// lastChange returns the last that the Core has heard of in its partitions, to any key.
func (w *watcher) lastChange() (revision uint64) {
	for _, p := range w.partitions {
		revision = max(revision, p.changed)
	}
	return revision
}
