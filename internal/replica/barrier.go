package replica

import (
	"cmp"
	"slices"

	"github.com/mrpd/mrpd/internal/merge"
)

// A mark is a message's place in the shared ring.
type mark struct {
	slot merge.Slot
	seq  uint64
}

func (m mark) before(o mark) bool {
	return cmp.Or(cmp.Compare(m.slot, o.slot), cmp.Compare(m.seq, o.seq)) < 0
}

// A barrier holds a cross-partition request back until its whole past is settled:
// every request that any partition runs before it, and so on from those. Nothing that
// starts after it has run can then be ordered before it.
//
// A partition has reached a request once its merge has delivered it. It may say so to
// partition q ahead of its own waiting, as long as q is itself named by each earlier
// request that is still waiting here, since q then waits for their pasts too. So a
// run of requests over the same partitions costs one exchange.
type barrier struct {
	self        int
	waiting     []crossing // the requests that name this partition, until they are clear
	heard, told []mark     // by partition
	news        []int      // the partitions whose told has risen since takeNews
	open        []int      // scratch
	changed     bool
}

type crossing struct {
	mark
	partitions []int
}

func newBarrier(self, partitions int) barrier {
	return barrier{self: self, heard: make([]mark, partitions), told: make([]mark, partitions)}
}

// add takes the next request that the merge has delivered and that names this partition.
func (b *barrier) add(at mark, partitions []int) {
	if n := len(b.waiting); n > 0 && slices.Equal(b.waiting[n-1].partitions, partitions) {
		partitions = b.waiting[n-1].partitions
	} else {
		partitions = slices.Clone(partitions)
	}
	b.waiting, b.changed = append(b.waiting, crossing{at, partitions}), true
}

// hear records that a partition has reached a mark.
func (b *barrier) hear(partition int, reached mark) {
	if b.heard[partition].before(reached) {
		b.heard[partition], b.changed = reached, true
	}
}

// advance clears what it can, and reports whether that was anything.
func (b *barrier) advance() (cleared bool) {
	if !b.changed {
		return false
	}
	b.changed = false
	for len(b.waiting) > 0 && !slices.ContainsFunc(b.waiting[0].partitions, b.awaits) {
		b.tell(b.waiting[0].mark, b.waiting[0].partitions)
		b.waiting, cleared = b.waiting[1:], true
	}
	for i, c := range b.waiting {
		if i == 0 {
			b.open = append(b.open[:0], c.partitions...)
		}
		b.open = slices.DeleteFunc(b.open, func(q int) bool { return !slices.Contains(c.partitions, q) })
		b.tell(c.mark, b.open)
	}
	return cleared
}

// awaits reports whether the first waiting request needs word from a partition.
func (b *barrier) awaits(q int) bool { return q != b.self && b.heard[q].before(b.waiting[0].mark) }

// missing returns the partitions that hold the first waiting request up.
func (b *barrier) missing() []int {
	if len(b.waiting) == 0 {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(b.waiting[0].partitions), func(q int) bool { return !b.awaits(q) })
}

func (b *barrier) tell(reached mark, partitions []int) {
	for _, q := range partitions {
		if q != b.self && b.told[q].before(reached) {
			if b.told[q] = reached; !slices.Contains(b.news, q) {
				b.news = append(b.news, q)
			}
		}
	}
}

// takeNews returns the partitions that have yet to be sent their told mark. The list
// lasts until the next advance.
func (b *barrier) takeNews() []int {
	news := b.news
	b.news = b.news[:0]
	return news
}

// holds reports whether the shared ring's batch at slot has a request that must wait.
func (b *barrier) holds(slot merge.Slot) bool {
	return len(b.waiting) > 0 && b.waiting[0].slot <= slot
}
