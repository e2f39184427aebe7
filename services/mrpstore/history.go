package mrpstore

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
)

// A change is one write of one key.
type change struct {
	before, after string // the data of the key's records; before may be empty
	revision      uint64
	elapsed       time.Duration
	op            uint32
	keyLen        uint16
	marks         uint16 // the key's tag, and the marks above it
}

const (
	createdMark = ownership.Tags << iota
	deletedMark
)

func (c *change) created() bool { return c.marks&createdMark != 0 }
func (c *change) deleted() bool { return c.marks&deletedMark != 0 }
func (c *change) tag() uint16   { return c.marks % ownership.Tags }

func (c *change) key() string { return c.after[:c.keyLen] }

func (c *change) record(data string) record {
	if data == "" {
		return record{}
	}
	return record{data, int32(c.keyLen), c.tag()}
}

// compare orders c against a place in history.
func (c *change) compare(revision uint64, op uint32, key string) int {
	if order := cmp.Or(cmp.Compare(c.revision, revision), cmp.Compare(c.op, op)); order != 0 {
		return order
	}
	return cmp.Compare(c.key(), key)
}

func (c *change) precedes(other *change) bool {
	if c.revision != other.revision {
		return c.revision < other.revision
	}
	return c.compare(other.revision, other.op, other.key()) < 0
}

// These decide when history is dropped, so they are part of the format.
const (
	changeOverhead = 80  // a change, and the least that the allocator adds to a record
	graveOverhead  = 112 // an item in a node that is half full, and the same for its record
)

// cost returns the memory that would be free without the change. The record that it made is
// the table's or a later change's, unless it is a tombstone. An allocator rounds a size up by
// as much as a quarter.
func (c *change) cost() uint64 {
	size, overhead := 0, changeOverhead
	if !c.created() {
		size = len(c.before)
	}
	if c.deleted() {
		size, overhead = size+len(c.after), overhead+graveOverhead
	}
	return uint64(size + size/4 + overhead)
}

// A history is a queue of changes, sorted by revision, operation and key.
//
// Its clones share its chunks. Appending needs no copy, since a clone does not look beyond
// its own length. Dropping clears a change to free its records, so it first copies a chunk
// that a clone may have.
type history struct {
	chunks []*chunk
	first  int // in chunks[0]
	len    int

	shared    int  // how many of the first chunks a clone may have
	ownsFirst bool // but the very first has been copied since

	bytes   uint64 // the cost of the changes
	dropped uint64 // the revision of the last change that is gone; zero if none is
	// moved is the revision of the last change as of the last move of keys, at either end of
	// it. That change may be in another partition now, but lastChange must not go back.
	moved uint64
}

// chunkLen leaves room for the allocator's header within 14 KiB.
const chunkLen = 255

type chunk [chunkLen]change

func (h *history) clone() history {
	h.shared, h.ownsFirst = len(h.chunks), false
	view := *h
	view.chunks = slices.Clone(h.chunks)
	return view
}

// at returns the i'th oldest change.
func (h *history) at(i int) *change {
	i += h.first
	return &h.chunks[i/chunkLen][i%chunkLen]
}

func (h *history) append(c change) {
	if h.first+h.len == len(h.chunks)*chunkLen {
		h.chunks = append(h.chunks, new(chunk))
	}
	*h.at(h.len) = c
	h.len++
	h.bytes += c.cost()
}

func (h *history) dropOldest() {
	if h.shared > 0 && !h.ownsFirst {
		h.chunks[0], h.ownsFirst = new(*h.chunks[0]), true
	}
	oldest := h.at(0)
	h.bytes, h.dropped = h.bytes-oldest.cost(), oldest.revision
	*oldest = change{}
	h.first, h.len = h.first+1, h.len-1
	if h.first == chunkLen {
		h.chunks[0] = nil
		h.chunks, h.first = h.chunks[1:], 0
		h.shared, h.ownsFirst = max(h.shared-1, 0), false
	}
}

// endsBefore reports whether a change may be appended at a place.
func (h *history) endsBefore(revision uint64, op uint32, key string) bool {
	return h.len == 0 || h.at(h.len-1).compare(revision, op, key) < 0
}

// above returns the index of the first change above a revision, or len.
func (h *history) above(revision uint64) int {
	if h.len == 0 || h.at(h.len-1).revision <= revision {
		return h.len
	}
	return sort.Search(h.len, func(i int) bool { return h.at(i).revision > revision })
}

// lastChange returns the revision of the last change as of one that is not below dropped.
func (h *history) lastChange(revision uint64) uint64 {
	last := max(h.dropped, firstRevision)
	if i := h.above(revision); i > 0 {
		last = h.at(i - 1).revision
	}
	if h.moved <= revision {
		return max(last, h.moved)
	}
	return last
}

// own readies h to be rewritten in place. cloned says whether any of its clones is still in use.
func (h *history) own(cloned bool) {
	for i := 0; cloned && i < h.shared; i++ {
		h.chunks[i] = new(*h.chunks[i])
	}
	h.shared, h.ownsFirst = 0, false
}

// merge takes in the changes of another history, which are to other keys and above h.dropped.
// shift turns its count of elapsed time into h's. Call own first.
func (h *history) merge(other *history, shift time.Duration) {
	unmoved := h.len
	for j := range other.len {
		h.append(*other.at(j)) // makes room, and counts the cost
	}
	for j := other.len - 1; j >= 0; j-- {
		c := *other.at(j)
		for ; unmoved > 0 && c.precedes(h.at(unmoved-1)); unmoved-- {
			*h.at(unmoved + j) = *h.at(unmoved - 1)
		}
		c.elapsed += shift
		*h.at(unmoved + j) = c
	}
}

// forget takes out all the changes to some keys. Call own first.
func (h *history) forget(keys services.Keys) {
	h.moved = h.lastChange(latest)
	kept := 0
	for i := range h.len {
		if keys.MayHave == nil && i%warmAhead == 0 {
			warm(min(warmAhead, h.len-i), func(j int) string { return h.at(i + j).key() })
		}
		if c := h.at(i); mayHave(&keys, c.tag()) && keys.Has(c.key()) {
			h.bytes -= c.cost()
		} else {
			*h.at(kept) = *c
			kept++
		}
	}
	for ; h.len > kept; h.len-- {
		*h.at(h.len - 1) = change{}
	}
	used := (h.first + h.len + chunkLen - 1) / chunkLen
	h.chunks = slices.Delete(h.chunks, used, len(h.chunks))
}

// find returns the index of the change that made a record, which must be below end.
func (h *history) find(r record, end int) int {
	e, op := r.open()
	return sort.Search(end, func(i int) bool { return h.at(i).compare(e.Revision, op, e.Key) >= 0 })
}
