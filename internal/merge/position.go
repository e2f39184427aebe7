// Package merge orders the batches of several rings into one sequence, and
// keeps slow rings from holding the others up. It has no I/O, goroutine or
// clock of its own.
//
// The paper's learner takes M instances from each ring in turn, and slow rings
// fill their turns with skips. Here each batch has a slot, unused slots are the
// skips, and the same order is computed in closed form: by slot ÷ M, then ring,
// then slot.
package merge

import (
	"cmp"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Slot is a place in one ring's sequence of batches and skips. Batches have
// slots from 1.
type Slot uint64

// A Position is a place in the total order over all rings. The zero Position
// precedes every batch.
type Position struct {
	Slot Slot
	Ring topology.RingID
}

// An Order is the total order for one value of M.
type Order struct{ M uint64 }

func (o Order) round(s Slot) uint64 { return uint64(s) / o.M }

// Compare returns -1, 0 or 1 as a comes before, at or after b.
func (o Order) Compare(a, b Position) int {
	return cmp.Or(
		cmp.Compare(o.round(a.Slot), o.round(b.Slot)),
		cmp.Compare(a.Ring, b.Ring),
		cmp.Compare(a.Slot, b.Slot),
	)
}

// Through returns the highest slot of ring that is at or before p: the entry
// for ring in the paper's checkpoint tuple. It is 0 if there is none.
func (o Order) Through(p Position, ring topology.RingID) Slot {
	first := Slot(o.round(p.Slot) * o.M)
	switch {
	case ring == p.Ring:
		return p.Slot
	case ring < p.Ring:
		return first + Slot(o.M) - 1
	default:
		return max(first, 1) - 1
	}
}
