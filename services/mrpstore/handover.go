package mrpstore

import (
	"cmp"
	"errors"
	"runtime"
	"slices"
	"sort"
	"strings"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

var _ services.Mover = (*machine)(nil)

// Adopt takes time for each key that comes, and for each change in both histories.
func (m *machine) Adopt(keys services.Keys) error {
	if m.staged == nil || !m.staged.complete {
		return errors.New("mrpstore: told to adopt keys whose copy is not complete")
	}
	t, come := m.table, m.staged.table

	// One history must serve all the keys, so it starts where both reach.
	dropped := max(t.history.dropped, come.history.dropped)
	t.dropThrough(dropped)
	come.dropThrough(dropped)
	t.history.moved = max(t.history.lastChange(latest), come.history.lastChange(latest))
	t.history.own(m.snapshots.Load() > 0)
	t.history.merge(&come.history, m.staged.shift)
	t.compacted = max(t.compacted, come.compacted)

	come.items.Scan(func(it item) bool {
		t.items.SetHint(it, &t.hint)
		if e := it.entry(); e.Lease != 0 {
			t.leases.move(e.Key, 0, e.Lease)
		}
		return true
	})
	come.graves.Scan(func(it item) bool {
		t.graves.Set(it)
		return true
	})
	t.bytes += come.bytes
	for class, floor := range come.floors {
		t.floors[class] = max(t.floors[class], floor)
	}

	// Any owner has the same leases as the source, but only the home has their renewals.
	if keys.First || keys.Home {
		t.leases.byID, t.leases.byRenewal, t.home = come.leases.byID, come.leases.byRenewal, keys.Home
	}
	if keys.First {
		t.config = come.config
	}
	return m.Discard()
}

// Forget takes time for each key that goes, and a little for each other key between keys.From and
// keys.To and each change in history. The floors stay, since other keys share them.
func (m *machine) Forget(keys services.Keys) error {
	t := m.table
	t.format2, t.home = true, t.home && !keys.Home
	t.history.own(m.snapshots.Load() > 0)
	t.history.forget(keys)
	removeItems(t.graves, keys, func(item) {})
	removeItems(t.items, keys, func(it item) {
		e := it.entry()
		t.bytes -= cost(&e)
		t.leases.move(e.Key, e.Lease, 0)
	})
	return nil
}

// mayHave reports whether a key with a tag is worth reading, which costs a miss of the CPU's cache.
func mayHave(keys *services.Keys, tag uint16) bool { return keys.MayHave == nil || keys.MayHave(tag) }

func removeItems(tree *btree.BTreeG[item], keys services.Keys, removed func(item)) {
	var doomed []item
	batch := make([]item, 0, warmAhead)
	sift := func() {
		warm(len(batch), func(i int) string { return batch[i].key() })
		for _, it := range batch {
			if keys.Has(it.key()) {
				removed(it)
				doomed = append(doomed, it)
			}
		}
		batch = batch[:0]
	}
	eachItem(tree, storecmd.Span{From: keys.From, End: keys.To}, func(it item) bool {
		if !mayHave(&keys, it.tag) {
			return true
		}
		if batch = append(batch, it); len(batch) == warmAhead {
			sift()
		}
		return true
	})
	sift()
	var hint btree.PathHint
	for _, it := range doomed {
		tree.DeleteHint(it, &hint)
	}
}

// warmAhead is how many keys to warm at a time.
const warmAhead = 128

// warm brings n keys into the CPU's cache. Its reads overlap, where hashing the keys one by one
// would wait for memory at each.
func warm(n int, key func(i int) string) {
	var sum byte
	for i := range n {
		k := key(i)
		sum += k[0] + k[len(k)-1]
	}
	runtime.KeepAlive(sum) // or the reads would be compiled away
}

// eachItem calls f with a span's items, in order, while it returns true.
func eachItem(tree *btree.BTreeG[item], span storecmd.Span, f func(item) bool) {
	if end := probe(span.End); span.End != "" {
		tree.Ascend(probe(span.From), func(it item) bool { return less(it, end) && f(it) })
	} else {
		tree.Ascend(probe(span.From), f)
	}
}

// maxSamples bounds the keys that Measure looks at, and likewise the changes.
const maxSamples = 4096

// Measure goes by evenly spaced samples.
func (m *machine) Measure(keys services.Keys, limit int64) (bytes int64, split string, _ error) {
	type sample struct {
		key   string
		bytes int64
	}
	var samples []sample
	// A key's records are its newest, and the one before each of its changes.
	take := func(from, to int, at func(i int) (key string, size int)) {
		const entryOverhead = 3
		stride := (to-from)/maxSamples + 1
		for i := from; i < to; i += stride {
			// An odd step within the stride keeps clear of any rhythm in the keys or the writes.
			n := min(stride, to-i)
			if key, size := at(i + int(uint32(i)*2654435761>>8)%n); size > 0 && keys.Has(key) {
				samples = append(samples, sample{key, int64(size+entryOverhead) * int64(n)})
				bytes += samples[len(samples)-1].bytes
			}
		}
	}
	t, end := m.table, m.table.items.Len()
	if keys.To != "" {
		end = t.rank(keys.To)
	}
	take(t.rank(keys.From), end, func(i int) (string, int) {
		it, _ := t.items.GetAt(i)
		return it.key(), len(it.data)
	})
	take(0, t.history.len, func(i int) (key string, size int) {
		c := t.history.at(i)
		if !c.created() {
			size = len(c.before)
		}
		if c.deleted() {
			size += len(c.after)
		}
		return c.key(), size
	})
	if bytes <= limit {
		return bytes, "", nil
	}
	slices.SortFunc(samples, func(a, b sample) int { return cmp.Compare(a.key, b.key) })
	below := int64(0)
	for _, s := range samples {
		if below += s.bytes; below > limit && s.key > samples[0].key {
			return bytes, strings.Clone(s.key), nil
		}
	}
	return bytes, "", nil
}

// rank returns how many keys are below one.
func (t *table) rank(key string) int {
	return sort.Search(t.items.Len(), func(i int) bool {
		it, _ := t.items.GetAt(i)
		return it.key() >= key
	})
}
