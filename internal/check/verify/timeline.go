package verify

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/client"
)

// A timeline is what one round has written and read, by revision.
type timeline struct {
	writes    map[string]*write // by value; all that may have taken effect
	snapshots []snapshot
	shown     []uint64 // the revisions of both
}

// A write puts one value under some keys.
type write struct {
	span
	keys     []string
	value    string
	revision uint64 // 0 while its outcome is unknown, and no read has shown it
}

func (w *write) String() string {
	return fmt.Sprintf("client %d's write of %s to %q at revision %d", w.client, w.value, w.keys, w.revision)
}

// A snapshot is some keys as they were at a revision.
type snapshot struct {
	span
	keys     []string
	revision uint64
	latest   bool           // the store chose the revision
	entries  []client.Entry // of the keys that were present
}

// check returns the first way in which the timeline breaks G9 or G10.
func (t *timeline) check(strict bool) error {
	if err := t.learn(); err != nil {
		return err
	}
	order := slices.DeleteFunc(slices.Collect(maps.Values(t.writes)), func(w *write) bool { return w.revision == 0 })
	slices.SortFunc(order, func(a, b *write) int { return cmp.Compare(a.revision, b.revision) })
	for i, w := range order {
		for _, above := range order[i+1:] {
			if above.revision == w.revision {
				return fmt.Errorf("one revision for two writes: %v, and %v", w, above)
			}
			if why := above.whyFirst(w.span, strict); why != "" {
				return fmt.Errorf("%s: %v was sent after %v had been acknowledged", why, w, above)
			}
		}
	}
	for _, s := range t.snapshots {
		if err := s.check(order); err != nil {
			return err
		}
	}
	return nil
}

// learn takes the revisions of writes of unknown outcome from the reads that have shown them.
func (t *timeline) learn() error {
	for _, s := range t.snapshots {
		for _, e := range s.entries {
			w := t.writes[string(e.Value)]
			if w == nil || !slices.Contains(w.keys, e.Key) {
				return fmt.Errorf("%q holds %.40q, which nobody wrote there", e.Key, e.Value)
			}
			if w.revision = cmp.Or(w.revision, e.Revision); w.revision != e.Revision {
				return fmt.Errorf("two revisions for one write: a read gave %d for %v", e.Revision, w)
			}
		}
	}
	return nil
}

// check compares a snapshot with the writes, in the order of their revisions. So two snapshots
// at one revision must agree, and no write may land at or below one that has been read.
func (s *snapshot) check(order []*write) error {
	want, got := map[string]string{}, map[string]string{}
	for _, w := range order {
		switch {
		case w.revision > s.revision && s.latest && w.before(s.span):
			return fmt.Errorf("a stale snapshot: it is at revision %d, and began after %v had been acknowledged", s.revision, w)
		case w.revision > s.revision:
			continue
		}
		for _, key := range w.keys {
			if slices.Contains(s.keys, key) {
				want[key] = w.value
			}
		}
	}
	for _, e := range s.entries {
		got[e.Key] = string(e.Value)
	}
	if !maps.Equal(got, want) {
		return fmt.Errorf("a wrong snapshot: client %d read %v at revision %d, and the writes up to there leave %v", s.client, got, s.revision, want)
	}
	return nil
}
