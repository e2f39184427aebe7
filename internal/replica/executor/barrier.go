package executor

import (
	"cmp"
	"slices"

	"github.com/mrpd/mrpd/internal/merge"
)

// A Place names a message of the shared ring.
type Place struct {
	Slot merge.Slot
	Seq  uint64
}

func (p Place) before(o Place) bool {
	return cmp.Or(cmp.Compare(p.Slot, o.Slot), cmp.Compare(p.Seq, o.Seq)) < 0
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
	heard, told []Place    // by partition
	news        []int      // the partitions whose told has risen since takeNews
	open        []int      // scratch
	changed     bool

	passed Place // this replica or a peer has cleared every request through here
	fenced Place // the reads through here may be abandoned
}

type crossing struct {
	Place
	partitions []int
	mayAbandon bool
}

func newBarrier(self, partitions int) barrier {
	return barrier{self: self, heard: make([]Place, partitions), told: make([]Place, partitions)}
}

// add takes the next request that the merge has delivered and that names this partition.
func (b *barrier) add(at Place, partitions []int, mayAbandon bool) {
	if n := len(b.waiting); n > 0 && slices.Equal(b.waiting[n-1].partitions, partitions) {
		partitions = b.waiting[n-1].partitions
	} else {
		partitions = slices.Clone(partitions)
	}
	b.waiting, b.changed = append(b.waiting, crossing{at, partitions, mayAbandon}), true
}

// hear records that another partition has reached a place, or that its own has passed it.
func (b *barrier) hear(partition int, reached Place) (news bool) {
	if partition == b.self {
		return b.raise(&b.passed, reached)
	}
	return b.raise(&b.heard[partition], reached)
}

// raise never lowers a place, since signals can overtake each other.
func (b *barrier) raise(p *Place, to Place) (rose bool) {
	if rose = p.before(to); rose {
		*p, b.changed = to, true
	}
	return rose
}

// advance clears what it can, and reports whether that was anything.
func (b *barrier) advance() (cleared bool) {
	if !b.changed {
		return false
	}
	b.changed = false
	for len(b.waiting) > 0 && !slices.ContainsFunc(b.waiting[0].partitions, b.awaits) {
		if b.passed.before(b.waiting[0].Place) {
			b.passed = b.waiting[0].Place
		}
		b.tell(b.waiting[0].Place, b.waiting[0].partitions)
		b.waiting, cleared = b.waiting[1:], true
	}
	for i, c := range b.waiting {
		if i == 0 {
			b.open = append(b.open[:0], c.partitions...)
		}
		b.open = slices.DeleteFunc(b.open, func(q int) bool { return !slices.Contains(c.partitions, q) })
		b.tell(c.Place, b.open)
	}
	return cleared
}

// awaits reports whether the first waiting request needs word from a partition.
func (b *barrier) awaits(q int) bool {
	first := &b.waiting[0]
	passed, abandoned := !b.passed.before(first.Place), first.mayAbandon && !b.fenced.before(first.Place)
	return q != b.self && !passed && !abandoned && b.heard[q].before(first.Place)
}

// missing returns the partitions that hold the first waiting request up.
func (b *barrier) missing() []int {
	if len(b.waiting) == 0 {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(b.waiting[0].partitions), func(q int) bool { return !b.awaits(q) })
}

func (b *barrier) tell(reached Place, partitions []int) {
	for _, q := range partitions {
		if q != b.self && b.told[q].before(reached) {
			if b.told[q] = reached; !slices.Contains(b.news, q) {
				b.news = append(b.news, q)
			}
		}
	}
}

// takeNews returns the partitions that have yet to be sent their told place. The list
// lasts until the next advance.
func (b *barrier) takeNews() []int {
	news := b.news
	b.news = b.news[:0]
	return news
}

// holds reports whether the shared ring's batch at slot has a request that must wait.
func (b *barrier) holds(slot merge.Slot) bool {
	return len(b.waiting) > 0 && b.waiting[0].Slot <= slot
}
