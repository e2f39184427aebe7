package watch

import (
	"errors"
	"slices"
	"sort"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

// A partition is what the Core knows of one that it follows.
//
// Invariant, once its first head has come: window has exactly its changes above from and
// at or below through, and it will never have another at or below through.
type partition struct {
	index    int
	routedBy uint64 // the epoch of owners in which it came to have the keys that are followed
	watchers int
	unused   time.Duration // when it was first seen to have no watchers, or zero

	epoch         replica.Epoch
	from, through uint64
	changed       uint64 // its last change at or below through
	oldest        uint64 // the first revision that could be watched, when last heard
	window        []*storecmd.Change
	bytes         int // of the window

	needHead []*watcher // that wait for a head which is yet to be asked for
	wanted   uint64     // a watcher waits for it to be complete through this
	reading  [readKinds]bool
}

func (p *partition) following() bool { return p.through != 0 }

// join returns a partition for one more watcher.
func (c *Core) join(index int) *partition {
	if c.partitions[index] == nil {
		c.partitions[index] = &partition{index: index, routedBy: c.owners.Member(index).Changed}
	}
	p := c.partitions[index]
	p.watchers, p.unused = p.watchers+1, 0
	return p
}

// ask starts the reads that a partition needs, and lacks.
func (c *Core) ask(p *partition) {
	if c.partitions[p.index] != p {
		return // it has failed, and its watchers are about to hear
	}
	start := func(r Read) {
		r.Partition, r.RoutedBy, r.of, p.reading[r.Kind] = p.index, p.routedBy, p, true
		c.start(&r)
	}
	if len(p.needHead) > 0 && !p.reading[Head] {
		// A head that was asked for before a watcher came could lack a write from before it came.
		start(Read{Kind: Head, watchers: p.needHead})
		p.needHead = nil
	}
	if p.following() && !p.reading[Await] {
		start(Read{Kind: Await, After: p.through, previous: true, maxBytes: c.limits.PageBytes})
	}
	if p.following() && p.wanted > p.through && !p.reading[Reach] {
		start(Read{Kind: Reach, After: p.through, Through: p.wanted, previous: true, maxBytes: c.limits.PageBytes})
	}
}

// Answer takes a Read that the Core has started, once it is over. now is a reading of a
// monotonic clock.
func (c *Core) Answer(r *Read, now time.Duration) {
	p := r.of
	if c.partitions[p.index] != p {
		return
	}
	p.reading[r.Kind] = false
	if err := p.check(r); err != nil {
		if errors.Is(err, fault.ErrCompacted) { // each watcher must find out whether that holds for it too
			err = fault.New(fault.ErrUnavailable, "the node has fallen behind the history of store partition %d", p.index)
		}
		c.fail(p, err)
		return
	}
	if r.Kind == Head {
		c.takeHead(p, r)
	} else {
		c.takeChanges(p, &r.page)
	}
	p.oldest = max(p.oldest, r.page.oldest)
	if p.watchers == 0 && p.unused == 0 {
		p.unused = now
	}
	if p.watchers == 0 && now-p.unused >= c.limits.Linger {
		delete(c.partitions, p.index)
	}
	c.ask(p)
}

// check returns why a Read of the partition is of no use, if it is not.
func (p *partition) check(r *Read) error {
	if r.err == nil && p.following() && r.epoch != p.epoch {
		return fault.New(fault.ErrUnavailable, "store partition %d has gone on in a new history", p.index)
	}
	return r.err
}

// fail stops following a partition, and ends the watchers that need it. The others go on.
func (c *Core) fail(p *partition, err error) {
	delete(c.partitions, p.index)
	p.window = nil // a stalled watcher may keep p alive
	for _, w := range c.watchers.Values() {
		if slices.Contains(w.partitions, p) {
			c.end(w, err)
		}
	}
	c.reviewWaiting() // to let go of them
}

func (c *Core) takeHead(p *partition, r *Read) {
	if !p.following() {
		p.epoch, p.oldest = r.epoch, r.page.oldest
		p.from, p.changed, p.through = r.page.changed, r.page.changed, r.page.through
	}
	for _, w := range r.watchers {
		if w.state == removed || w.err != nil {
			continue
		}
		if w.fromNow {
			w.next.Revision = max(w.next.Revision, r.page.changed+1)
		}
		w.heads--
		if w.heads == 0 {
			c.begin(w)
		}
	}
}

// takeChanges adds a page to the window, and tells the watchers that it concerns.
func (c *Core) takeChanges(p *partition, page *page) {
	if page.through <= p.through {
		return
	}
	fresh := page.changes[firstFrom(page.changes, p.through+1):] // an Await and a Reach may overlap
	var due []*watcher
	for _, change := range fresh {
		p.bytes += Size(change, true)
		p.changed = change.Revision
		c.index.each(change.Key, func(w *watcher) {
			if !w.started || change.Revision < w.next.Revision {
				return
			}
			if w.first == 0 && w.state == idle {
				due = append(due, w)
			}
			if w.first == 0 || change.Revision < w.first {
				w.first = change.Revision
			}
			w.last = max(w.last, change.Revision)
		})
	}
	p.window, p.through = append(p.window, fresh...), page.through
	p.trim(c.limits.WindowBytes/len(c.partitions), len(fresh))
	c.reviewWaiting()
	for _, w := range due {
		c.review(w)
	}
}

// trim drops the window's oldest revisions while it is over limit, but not its last keep changes.
func (p *partition) trim(limit, keep int) {
	for len(p.window) > keep && (p.bytes > limit || p.window[0].Revision == p.from) {
		p.from = p.window[0].Revision
		p.bytes -= Size(p.window[0], true)
		p.window[0] = nil
		p.window = p.window[1:]
	}
}

// firstFrom returns the index of the first change at or above a revision.
func firstFrom(changes []*storecmd.Change, revision uint64) int {
	return sort.Search(len(changes), func(i int) bool { return changes[i].Revision >= revision })
}
