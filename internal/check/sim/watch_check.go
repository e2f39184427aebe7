package sim

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// completeThrough reports whether the owners of the watcher's keys, by some table, have all been
// complete through a revision. The ledger sees to it that nothing lands there afterwards.
func (x *watcher) completeThrough(revision uint64) bool {
	for _, t := range slices.Backward(x.load.owners.tables) {
		behind := func(id int) bool {
			return x.load.byRing[topology.RingID(t.Member(id).Ring)].account.complete < revision
		}
		if !slices.ContainsFunc(x.spec.Partitions(t.Map), behind) {
			return true
		}
	}
	return false
}

// A write is what one revision did to a key.
type write struct {
	revision uint64
	key      string
}

// A transition is a key before and after a write. Nil is for one that is absent.
type transition struct{ before, after *storecmd.Entry }

func (t transition) String() string { return fmt.Sprint(t.before, " > ", t.after) }

// writes returns those of the watcher's keys, from one revision up to another.
func (x *watcher) writes(from, end uint64) map[write]transition {
	found := map[write]transition{}
	for key, versions := range x.load.ledger.holdings.versions {
		var before *storecmd.Entry
		for _, v := range versions {
			if x.spec.Keys.Has(key) && from <= v.revision && v.revision < end {
				found[write{v.revision, key}] = transition{before, v.entry}
			}
			before = v.entry
		}
	}
	return found
}

// lastChange returns the last revision at which any replica has changed one of the watcher's keys.
func (x *watcher) lastChange() (revision uint64) {
	h := &x.load.ledger.holdings
	for _, key := range h.keys {
		if x.spec.Keys.Has(key) {
			revision = max(revision, h.last(key).revision)
		}
	}
	return revision
}

// check requires what the watcher has been given to be in order, and to be all the writes
// from its first revision up to its cursor.
func (x *watcher) check() {
	got, end := map[write]transition{}, x.spec.From.Revision
	for i, c := range x.given {
		if i > 0 && storecmd.CompareChanges(*x.given[i-1], *c) >= 0 {
			x.world.Failf("watch: %+v came after %+v", c, x.given[i-1])
		}
		w := write{c.Revision, c.Key}
		t, again := got[w]
		if !again { // a txn may write a key twice, and the ledger has the sum
			t.before = c.Previous
		}
		if t.after = &c.Entry; c.Deleted() {
			t.after = nil
		}
		got[w] = t
	}
	maps.DeleteFunc(got, func(w write, t transition) bool {
		comesLater := w.revision == end && x.spec.From.Skip > 0
		return comesLater || t == transition{}
	})
	same := func(a, b transition) bool { return sameEntry(a.before, b.before) && sameEntry(a.after, b.after) }
	if want := x.writes(x.first, end); !maps.EqualFunc(got, want, same) {
		x.world.Failf("watch: of %q from %d up to %d, one was given\n%v\nand the writes are\n%v", x.spec.Keys, x.first, end, got, want)
	}
}
