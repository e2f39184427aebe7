package mrpstore

import (
	"strings"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// leases is a partition's table of leases. Every partition has the same ones, and under each
// the keys that it owns. A snapshot holds only byID and ended, from which and the keys the rest follows.
type leases struct {
	byID      *btree.BTreeG[storecmd.Lease]
	byRenewal *btree.BTreeG[renewal] // so that a keeper reads only what is new to it
	keys      *btree.BTreeG[leasedKey]
	keyCounts map[uint64]int

	// ended has the ids of the last leases to be revoked, oldest first, so that a copy of the table
	// can keep up. endedEver counts all that have been.
	ended     []uint64
	endedEver uint64
}

// maxEnded bounds leases.ended. It is part of the format.
const maxEnded = 1 << 14

type renewal struct{ revision, lease uint64 }

type leasedKey struct {
	lease uint64
	key   string
}

func newLeases() leases {
	options := btree.Options{NoLocks: true}
	return leases{
		byID: btree.NewBTreeGOptions(func(a, b storecmd.Lease) bool { return a.ID < b.ID }, options),
		byRenewal: btree.NewBTreeGOptions(func(a, b renewal) bool {
			return a.revision < b.revision || a.revision == b.revision && a.lease < b.lease
		}, options),
		keys: btree.NewBTreeGOptions(func(a, b leasedKey) bool {
			return a.lease < b.lease || a.lease == b.lease && a.key < b.key
		}, options),
		keyCounts: map[uint64]int{},
	}
}

func (ls *leases) get(id uint64) (storecmd.Lease, bool) { return ls.byID.Get(storecmd.Lease{ID: id}) }

func (ls *leases) set(l storecmd.Lease) {
	if old, replaced := ls.byID.Set(l); replaced {
		ls.byRenewal.Delete(renewal{old.Renewed, old.ID})
	}
	ls.byRenewal.Set(renewal{l.Renewed, l.ID})
}

// remove takes out a lease that get has returned, and that has no keys.
func (ls *leases) remove(l storecmd.Lease) {
	ls.byID.Delete(l)
	ls.byRenewal.Delete(renewal{l.Renewed, l.ID})
	ls.ended = append(ls.ended[max(len(ls.ended)+1-maxEnded, 0):], l.ID)
	ls.endedEver++
}

// admit says whether so many more keys may be put under a lease. One that has expired takes
// them until it is revoked, since only its home partition knows of that.
func (ls *leases) admit(id uint64, keys int) storecmd.Status {
	if _, ok := ls.get(id); !ok {
		return storecmd.NoLease
	}
	if ls.keyCounts[id]+keys > storecmd.MaxLeaseKeys {
		return storecmd.LeaseFull
	}
	return storecmd.OK
}

// move takes a key from under one lease to under another. Either may be zero.
func (ls *leases) move(key string, from, to uint64) {
	if from != 0 {
		ls.keys.Delete(leasedKey{from, key})
		ls.keyCounts[from]--
		if ls.keyCounts[from] == 0 {
			delete(ls.keyCounts, from)
		}
	}
	if to != 0 {
		ls.keys.Set(leasedKey{to, strings.Clone(key)}) // key may share its memory with a value
		ls.keyCounts[to]++
	}
}

// keysAfter calls f with a lease's keys that follow a key, in order, while it returns true.
func (ls *leases) keysAfter(id uint64, after string, f func(key string) bool) {
	ls.keys.Ascend(leasedKey{id, after + "\x00"}, func(k leasedKey) bool { return k.lease == id && f(k.key) })
}

// clone is part of table.clone, but leaves out the index of keys.
func (ls *leases) clone() leases {
	return leases{byID: ls.byID.Copy(), byRenewal: ls.byRenewal.Copy(), ended: ls.ended, endedEver: ls.endedEver}
}

// save writes the leases' part of a snapshot: their number, then each by rising id, then those that ended.
func (ls *leases) save(w *blockWriter) {
	w.body = wire.AppendUint(w.body, ls.byID.Len())
	ls.byID.Scan(func(l storecmd.Lease) bool {
		w.body = l.Append(w.body)
		return w.next()
	})
	w.body = wire.AppendUints(wire.AppendUint(wire.AppendUint(w.body, ls.endedEver), len(ls.ended)), ls.ended...)
	w.next()
}

func (ls *leases) load(from *blockReader) {
	last := uint64(0)
	for n := from.next().Uint(); n > 0 && from.err() == nil; n-- {
		r := from.next()
		l := storecmd.ReadLease(r)
		if l.ID <= last {
			r.Fail("lease %d follows lease %d", l.ID, last)
		}
		ls.set(l)
		last = l.ID
	}
	r := from.next()
	ls.endedEver, ls.ended = r.Uint(), wire.List(r, (*wire.Reader).Uint)
	if len(ls.ended) > maxEnded || uint64(len(ls.ended)) > ls.endedEver {
		r.Fail("%d of %d leases that have ended", len(ls.ended), ls.endedEver)
	}
}
