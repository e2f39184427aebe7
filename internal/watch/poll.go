package watch

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// maxBehind bounds the Updates of one Round that need partitions' history to be read.
const maxBehind = 32

// A Round is one Poll. Its owner carries out the Reads, and then calls Finish in place of Answer.
//
// Only its first cohort that is behind may read more than a share of the limit, and there is
// always room for that one's Update. Another that gets nowhere is first in line for the next Round.
type Round struct {
	Reads []*Read

	set     *Set
	limit   int
	bytes   int // of the updates
	updates []Update
	behind  []*cohort
}

// A cohort is some watchers of a Round that are due the same Update.
type cohort struct {
	need
	watchers []*watcher
	reads    []*Read // of each partition, if the windows do not reach back far enough
	update   int     // otherwise, its index in Round.updates
}

// A need is all that the changes of an Update depend on.
type need struct {
	keys     storecmd.Span
	previous bool
	from     Cursor
}

// need returns where the watcher's next changes start. It passes over the revisions that are
// known not to concern it, so a quiet watcher never falls behind.
func (w *watcher) need() need {
	n := need{w.keys, w.previous, w.next}
	quietUntil := w.complete() + 1
	if w.first != 0 {
		quietUntil = min(quietUntil, w.first)
	}
	if quietUntil > n.from.Revision {
		n.from.Revision, n.from.Skip = quietUntil, 0
	}
	return n
}

// Poll serves the watchers of a Set that have news, in turn, until their Updates have limit
// bytes. No Update has more than that, unless it is a single change. A Set has one Round at a time.
func (c *Core) Poll(s *Set, limit int) *Round {
	r := &Round{set: s, limit: limit}
	cohorts := map[need]*cohort{}
	line := s.ready
	s.ready = nil
	var passed []*watcher
	full := false
	for _, w := range line {
		if w.state == removed {
			continue
		}
		if w.err != nil {
			c.giveError(r, w)
			continue
		}
		n := w.need()
		if cohorts[n] == nil && !full {
			cohorts[n] = r.serve(w, n)
			full = cohorts[n] == nil || r.bytes >= limit || len(r.behind) == maxBehind
		}
		switch k := cohorts[n]; {
		case k == nil:
			passed = append(passed, w)
		case k.reads != nil:
			k.watchers = append(k.watchers, w)
		default:
			c.give(&r.updates[k.update], w)
		}
	}
	s.ready = append(passed, s.ready...)
	for i, k := range r.behind {
		share := limit / len(r.Reads)
		if i == 0 {
			share = limit / len(k.reads)
		}
		for _, read := range k.reads {
			read.maxBytes, read.onlyIfFits = max(min(c.limits.PageBytes, share), 1), i > 0
		}
	}
	return r
}

// serve makes the Update that a watcher needs from the windows, or else plans reads for it.
// It returns nil if the Update would leave no room for a cohort that is behind.
func (r *Round) serve(w *watcher, n need) *cohort {
	k, complete := &cohort{need: n}, w.complete()
	mayHaveChanges := n.from.Revision <= min(complete, w.last)
	if mayHaveChanges && slices.ContainsFunc(w.partitions, func(p *partition) bool { return p.from >= n.from.Revision }) {
		for _, p := range w.partitions {
			k.reads = append(k.reads, &Read{
				Kind: Reach, Partition: p.index, RoutedBy: p.routedBy, After: n.from.Revision - 1, Through: complete,
				keys: n.keys, previous: n.previous, of: p,
			})
		}
		r.Reads, r.behind = append(r.Reads, k.reads...), append(r.behind, k)
		return k
	}
	var changes []*storecmd.Change
	for _, p := range w.partitions {
		for _, change := range p.window[firstFrom(p.window, n.from.Revision):] {
			if change.Revision > min(complete, w.last) {
				break
			}
			if n.keys.Has(change.Key) {
				changes = append(changes, change)
			}
		}
	}
	before := r.bytes
	k.update = r.add(n, changes, complete)
	if len(r.behind) > 0 && r.bytes >= r.limit {
		r.updates, r.bytes = r.updates[:k.update], before
		return nil
	}
	return k
}

// Finish ends a Round whose Reads are over, and returns its Updates.
func (c *Core) Finish(r *Round) []Update {
	var putOff []*watcher
	for _, k := range r.behind {
		changes, through, err := k.merge()
		gotNowhere := through < k.from.Revision
		var update *Update
		for _, w := range k.watchers {
			switch {
			case w.state == removed:
			case err != nil || w.err != nil:
				w.err = cmp.Or(w.err, err)
				c.giveError(r, w)
			case update == nil && (r.bytes >= r.limit || gotNowhere):
				putOff = append(putOff, w)
			default:
				if update == nil {
					update = &r.updates[r.add(k.need, changes, through)]
				}
				c.give(update, w)
			}
		}
	}
	r.set.ready = append(putOff, r.set.ready...)
	if len(r.set.ready) > 0 {
		r.set.Wake()
	}
	return r.updates
}

// merge returns what the cohort's reads have found, as far as all of them are complete.
func (k *cohort) merge() (changes []*storecmd.Change, through uint64, err error) {
	through = k.reads[0].page.through
	for _, read := range k.reads {
		if failure := read.of.check(read); startOfHistory(failure) > startOfHistory(err) {
			err = failure
		}
		through = min(through, read.page.through)
	}
	if err != nil {
		return nil, 0, err
	}
	for _, read := range k.reads {
		changes = append(changes, read.page.changes[:firstFrom(read.page.changes, through+1)]...)
	}
	return changes, through, nil
}

// startOfHistory returns the first revision that can be watched, given how a Read has ended. A
// watcher must be told the latest among its partitions, which is not known while one is unavailable.
func startOfHistory(err error) uint64 {
	if refusal, ok := errors.AsType[*fault.Refusal](err); ok {
		return max(refusal.Oldest, 1)
	}
	if err != nil {
		return math.MaxUint64
	}
	return 0
}

// add makes an Update from all the changes that meet a need, through a revision, and returns
// its index. They come partition by partition.
func (r *Round) add(n need, changes []*storecmd.Change, through uint64) int {
	// The order is the same on every node, which Cursor.Skip relies on.
	slices.SortFunc(changes, func(a, b *storecmd.Change) int {
		if a.Revision != b.Revision { // as nearly always, so this is quick
			return cmp.Compare(a.Revision, b.Revision)
		}
		return storecmd.CompareChanges(*a, *b)
	})
	changes = changes[min(n.from.Skip, firstFrom(changes, n.from.Revision+1)):]

	fit, bytes := 0, 0
	for ; fit < len(changes); fit++ {
		size := Size(changes[fit], n.previous)
		if fit > 0 && bytes+size > r.limit {
			break
		}
		bytes += size
	}
	next := n.from
	switch {
	case fit < len(changes):
		cut := changes[fit].Revision
		if cut != next.Revision {
			next.Revision, next.Skip = cut, 0
		}
		if whole := firstFrom(changes, cut); whole > 0 {
			fit = whole
		} else { // one revision is larger than a page
			next.Skip += fit
		}
		changes = slices.Clone(changes[:fit]) // so that the Update does not keep the rest alive
	case through >= next.Revision:
		next.Revision, next.Skip = through+1, 0
	}
	r.bytes += bytes
	r.updates = append(r.updates, Update{Changes: changes, Previous: n.previous, Next: next})
	return len(r.updates) - 1
}

// give moves a watcher past an Update.
func (c *Core) give(u *Update, w *watcher) {
	u.IDs = append(u.IDs, w.id)
	w.next, w.state, w.fromNow = u.Next, idle, false
	if w.first = max(w.first, w.next.Revision); w.first > w.last {
		w.first, w.last = 0, 0
	}
	if w.report < w.next.Revision {
		w.report = 0
	}
	c.review(w)
}

func (c *Core) giveError(r *Round, w *watcher) {
	r.updates = append(r.updates, Update{IDs: []uint64{w.id}, Err: w.err})
	c.Remove(r.set, w.id)
}
