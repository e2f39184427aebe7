package merge

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A revision is one number for a command's place among all the rings of its service.
//
// Revisions cannot be dense. A batch of the shared ring may fall between any two slots, and
// a partition must number its own batches without knowing what the others have ordered. So
// slots are grouped into ticks. A ring of a service has at most one batch in a tick: a
// partition's own ring at the tick's first slot, and the shared ring at its middle. Each
// has a lane of revisions there:
//
//	revision = (tick × 65 + lane) × 4096 + the command's index in its batch + 2
//
// The partitions' lanes rise with their rings' ids, as the merge has it, and the shared ring's is the last.
const (
	// FirstRevision is that of an empty service, and of all that was written below feature level 2.
	FirstRevision uint64 = 1
	// BatchCommands bounds the commands in one batch of a service's ring.
	BatchCommands = 4096
	// SharedLane is the shared ring's lane.
	SharedLane = topology.MaxPartitions

	lanes    = SharedLane + 1
	tickTime = 64 * time.Microsecond // the least, with which 63 bits last 70 years
	// lastTick keeps revisions below 2⁶³, with room for the commands of any later ticks.
	lastTick = (1<<63 - 1<<56) / (lanes * BatchCommands)
)

// A Grid is the slots that a ring may give to batches. The zero Grid has them all.
type Grid struct{ tick, offset Slot }

// GridOf returns a ring's Grid.
func GridOf(c *topology.Cluster, ring *topology.Ring) Grid {
	if ring.Service == "" {
		return Grid{}
	}
	g := Grid{tick: tickSlots(c.Merge)}
	if s := c.Service(ring.Service); s != nil && s.SharedRing == ring.ID {
		g.offset = g.tick / 2
	}
	return g
}

// tickSlots returns the length of a tick. Each half of it is whole rounds of the merge, so
// the order within a tick does not depend on the rings' ids.
func tickSlots(m topology.Merge) Slot {
	twoRounds := Slot(2 * m.M)
	return (Slots(m.Lambda, tickTime-1)/twoRounds + 1) * twoRounds
}

// ticksThrough counts the slots of a ring of a service that are at or below slot.
func (g Grid) ticksThrough(slot Slot) uint64 { return uint64((slot + g.tick - g.offset) / g.tick) }

// Place returns the slot for a batch that must be above floor: the last that the clock has
// reached, or else the first that is free. Rounding up would drive other rings' clocks on.
func (g Grid) Place(floor, clock Slot) Slot {
	if g.tick == 0 {
		return max(floor+1, clock)
	}
	tick := max(g.ticksThrough(floor)+1, g.ticksThrough(clock)) - 1
	return Slot(tick)*g.tick + g.offset
}

// Revisions converts between one partition's positions and its service's revisions.
type Revisions struct {
	tick        Slot
	lane        uint64
	own, shared topology.RingID
}

// RevisionsOf returns the Revisions of a service's partition.
func RevisionsOf(m topology.Merge, s *topology.Service, partition int) Revisions {
	r := Revisions{tick: tickSlots(m), own: s.Partitions[partition].Ring, shared: s.SharedRing}
	for _, p := range s.Partitions {
		if p.Ring < r.own {
			r.lane++
		}
	}
	return r
}

func firstIn(tick, lane uint64) uint64 {
	return (min(tick, lastTick)*lanes+lane)*BatchCommands + FirstRevision + 1
}

// First returns the revision of the first command in the batch at a position.
func (r Revisions) First(at Position) uint64 {
	if at.Ring == r.shared {
		return firstIn(uint64(at.Slot/r.tick), SharedLane)
	}
	return firstIn(uint64(at.Slot/r.tick), r.lane)
}

// Position returns a position after which the partition has no batch at or below a revision.
// It is in the same half of a tick as the batch of that revision, in whichever partition.
func (r Revisions) Position(revision uint64) Position {
	if revision <= FirstRevision {
		return Position{}
	}
	batch := (revision - FirstRevision - 1) / BatchCommands
	start := Slot(batch/lanes) * r.tick
	if batch%lanes == SharedLane && r.shared != 0 {
		return Position{start + r.tick/2, r.shared}
	}
	return Position{start, r.own}
}
