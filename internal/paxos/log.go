package paxos

import (
	"slices"
	"sort"

	"github.com/mrpd/mrpd/internal/merge"
)

// An EntryID identifies an entry, and with it the whole log up to that entry,
// since an entry is accepted only on top of the one that it names.
type EntryID struct {
	Ballot   Ballot
	Instance Instance
}

// after reports whether a log that ends at m is more advanced than one that
// ends at o. The ballot counts first: a later coordinator began with every value that may
// have been chosen, so what a longer log of an earlier ballot has beyond those was not.
func (m EntryID) after(o EntryID) bool {
	return m.Ballot > o.Ballot || m.Ballot == o.Ballot && m.Instance > o.Instance
}

func (h *Header) entryID() EntryID { return EntryID{h.Ballot, h.Instance} }

// log is the part of a member's log that is in memory: everything undecided or
// not yet stored, and a cache of what came before.
//
//	base ≤ before ≤ decided, stored ≤ last
type log struct {
	base    Header // storage has dropped everything through this entry
	before  Header // the entry before entries[0]
	entries []Entry
	decided Instance
	stored  Instance // on a member that is no acceptor, always the last
}

// at returns the header of instance i, which is from before to last.
func (l *log) at(i Instance) *Header {
	if i == l.before.Instance {
		return &l.before
	}
	return &l.entry(i).Header
}

func (l *log) entry(i Instance) *Entry { return &l.entries[i-l.before.Instance-1] }

func (l *log) last() *Header { return l.at(l.before.Instance + Instance(len(l.entries))) }

func (l *log) lastDecided() *Header { return l.at(l.decided) }

// holds reports whether the entry m is in memory.
func (l *log) holds(m EntryID) bool {
	return m.Instance >= l.before.Instance && m.Instance <= l.last().Instance && l.at(m.Instance).Ballot == m.Ballot
}

// bytesAfter returns the size of the entries after i.
func (l *log) bytesAfter(i Instance) int { return int(l.last().Bytes - l.at(i).Bytes) }

// slice copies entries from..to, at least one, until they reach maxBytes.
func (l *log) slice(from, to Instance, maxBytes int) []Entry {
	end := from
	for size := 0; end <= to && size < maxBytes; end++ {
		size += l.entry(end).Size()
	}
	if end == from {
		return nil
	}
	first := l.before.Instance + 1
	return slices.Clone(l.entries[from-first : end-first])
}

// firstAbove returns the first instance in memory whose slot is above slot.
func (l *log) firstAbove(slot merge.Slot) Instance {
	n := sort.Search(len(l.entries), func(i int) bool { return l.entries[i].Slot > slot })
	return l.before.Instance + 1 + Instance(n)
}

// truncate drops the entries after i.
func (l *log) truncate(i Instance) {
	assert(i >= l.decided, "a decided entry is replaced")
	n := i - l.before.Instance
	clear(l.entries[n:])
	l.entries = l.entries[:n]
	l.stored = min(l.stored, i)
}

// evictable returns the last entry that may leave memory. An undecided one may have to be
// sent again, and one that is not stored could not be read back.
func (l *log) evictable() Instance { return min(l.decided, l.stored) }

// cached returns the size of the entries in memory that may leave it.
func (l *log) cached() int { return int(l.at(l.evictable()).Bytes - l.before.Bytes) }

// evict drops from memory what is trimmed, and the oldest entries that are
// decided and stored until those left fit the cache.
func (l *log) evict(cache int) {
	for l.before.Instance < l.evictable() {
		if l.before.Instance >= l.base.Instance && l.cached() <= cache {
			return
		}
		l.before = l.entries[0].Header
		l.entries[0] = Entry{}
		l.entries = l.entries[1:]
	}
}
