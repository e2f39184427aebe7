package mrpstore

import (
	"cmp"
	"time"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// floorCount is part of the format: it decides the versions of new keys.
const floorCount = 4096

// firstRevision is that of an empty store, and of every write before feature level 2.
const firstRevision = 1

// A table is a partition's state.
//
// A key's newest record is in items, or in graves if it is a tombstone. A record above
// history.dropped has its change in history, and that holds the record before it. So a key's
// past is a chain, and the state at any revision from history.dropped on can be read.
type table struct {
	items  *btree.BTreeG[item]
	graves *btree.BTreeG[item] // until their changes are dropped
	hint   btree.PathHint      // lets a write retrace the read before it
	bytes  uint64              // the cost of all items

	// floors holds the highest version ever deleted in each of a fixed number of
	// hash classes. A new key starts above its floor, so it never repeats a
	// version, and a delete leaves most other new keys starting at 1.
	floors [floorCount]uint64

	// format2 says that the table has been written at feature level 2. Until then
	// a snapshot of format 1 holds all of it.
	format2   bool
	history   history
	compacted uint64 // the highest revision that Compact was given
	config    storecmd.Config
	leases    leases
	home      bool // the partition keeps the leases' time

	now moment // of the write under way; no part of the state
}

// A moment is where a write stands in the order.
type moment struct {
	revision uint64
	op       uint32
	elapsed  time.Duration
}

func newTable() *table {
	options := btree.Options{NoLocks: true}
	return &table{
		items: btree.NewBTreeGOptions(less, options), graves: btree.NewBTreeGOptions(less, options),
		config: storecmd.Config{}.WithDefaults(), leases: newLeases(),
	}
}

// clone returns a view to save or to keep. It shares memory with t until one of them is written,
// and only one may go on being written.
func (t *table) clone() *table {
	view := *t
	view.items, view.graves, view.history, view.leases = t.items.Copy(), t.graves.Copy(), t.history.clone(), t.leases.clone()
	return &view
}

// cost returns what an entry counts towards the quota.
func cost(e *storecmd.Entry) uint64 {
	if e.Version == 0 {
		return 0
	}
	return uint64(len(e.Key) + len(e.Value) + storecmd.KeyOverhead)
}

func (t *table) floor(key string) *uint64 {
	return &t.floors[wire.Checksum([]byte(key))%floorCount]
}

// get returns a key's entry, which is zero if the key is absent.
func (t *table) get(key string) storecmd.Entry {
	it, _ := t.items.GetHint(probe(key), &t.hint)
	return it.entry()
}

// put replaces old, which get returned for key, and returns the new entry.
func (t *table) put(old *storecmd.Entry, key string, value []byte, lease uint64) storecmd.Entry {
	e := storecmd.Entry{Key: key, Version: old.Version + 1, Value: value, Meta: storecmd.Meta{
		Revision: t.now.revision, CreateRevision: cmp.Or(old.CreateRevision, t.now.revision), Writes: old.Writes + 1, Lease: lease,
	}}
	if old.Version == 0 {
		e.Version = *t.floor(key) + 1
	}
	if e.Revision == firstRevision {
		e.Writes = 1 // all that came before feature level 2 counts as one write
	}
	t.write(old, &e)
	return e
}

// remove deletes an entry that get returned for a key that is present.
func (t *table) remove(old *storecmd.Entry) {
	t.raiseFloor(old)
	t.write(old, &storecmd.Entry{Key: old.Key, Meta: storecmd.Meta{Revision: t.now.revision, CreateRevision: t.now.revision}})
}

func (t *table) raiseFloor(deleted *storecmd.Entry) {
	floor := t.floor(deleted.Key)
	*floor = max(*floor, deleted.Version)
}

func (t *table) write(old, e *storecmd.Entry) {
	t.bytes += cost(e) - cost(old)
	if old.Lease != e.Lease {
		t.leases.move(e.Key, old.Lease, e.Lease)
	}
	if e.Revision > firstRevision {
		if h := &t.history; !h.endsBefore(e.Revision, t.now.op, e.Key) {
			t.now.op = h.at(h.len-1).op + 1 // history stays sorted in whatever order a command takes its keys
		}
		t.change(e, t.now)
		return
	}
	// A write before feature level 2 has no history.
	if e.Version == 0 {
		t.items.DeleteHint(probe(e.Key), &t.hint)
	} else {
		t.items.SetHint(newItem(newRecord(e, 0), firstRevision), &t.hint)
	}
	t.startHistory()
}

// startHistory accounts for the keys from before feature level 2. Their writes cannot be
// reported, but an empty table can be watched from the first revision.
func (t *table) startHistory() {
	t.history.dropped = 0
	if t.items.Len() > 0 {
		t.history.dropped = firstRevision
	}
}

// change makes e its key's newest record, and adds that to history.
func (t *table) change(e *storecmd.Entry, at moment) {
	after := newItem(newRecord(e, at.op), at.revision)
	var before item
	var present bool
	if e.Version == 0 {
		before, _ = t.items.DeleteHint(after, &t.hint)
		t.graves.Set(after)
	} else if before, present = t.items.SetHint(after, &t.hint); !present {
		before, _ = t.graves.Delete(after)
	}
	marks := after.tag
	if e.Version == 0 {
		marks |= deletedMark
	} else if !present {
		marks |= createdMark
	}
	t.history.append(change{
		before: before.data, after: after.data, revision: at.revision, elapsed: at.elapsed,
		op: at.op, keyLen: uint16(after.keyLen), marks: marks,
	})
}

// trim drops the revisions that the bounds on history leave no room for, oldest first.
func (t *table) trim() {
	t.dropWhile(func(oldest *change) bool {
		return t.history.bytes > t.config.HistoryBytes || t.now.elapsed-oldest.elapsed > t.config.HistoryTime
	})
}

// compact drops the changes before a revision, and refuses reads there from now on.
func (t *table) compact(revision uint64) {
	t.compacted = revision
	t.dropWhile(func(oldest *change) bool { return oldest.revision < revision })
}

// dropThrough makes history start at a revision, unless it starts later.
func (t *table) dropThrough(revision uint64) {
	t.dropWhile(func(oldest *change) bool { return oldest.revision <= revision })
	t.history.dropped = max(t.history.dropped, revision)
}

// dropWhile drops the oldest revision, whole, for as long as its first change is due.
func (t *table) dropWhile(due func(oldest *change) bool) {
	for h := &t.history; h.len > 0; h.dropOldest() {
		oldest := h.at(0)
		if oldest.revision != h.dropped && !due(oldest) {
			return
		}
		if !oldest.deleted() {
			continue
		}
		// The key may have come back since, and been deleted again.
		if grave, _ := t.graves.Get(probe(oldest.key())); grave.data == oldest.after {
			t.graves.Delete(grave)
		}
	}
}
