package merge

import (
	"sort"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A revision is one number for a command's place among all the rings of its service.
//
// Revisions cannot be dense. A batch of the shared ring may fall between any two slots, and
// a partition must number its own batches without knowing what the others have ordered. Nor
// is there room in 63 bits for a batch in every slot of every ring.
//
// So a service's rings put their batches only at the starts of ticks, which last at least
// 64 µs. A lap is one tick of whole rounds of the merge, or one round of several ticks if M
// is that large. Either way the merge takes a lap's batches by ring, and then by tick:
//
//	revision = ((lap × 65 + lane) × ticks in a lap + tick) × 4096 + index in the batch + 2
//
// A ring's lane never changes, and lanes rise with ring ids: see topology.Lanes.
const (
	// FirstRevision is that of an empty service, and of all that was written below feature level 2.
	FirstRevision uint64 = 1
	// BatchCommands bounds the commands in one batch of a service's ring.
	BatchCommands = 4096

	lanes    = topology.Lanes
	tickTime = 64 * time.Microsecond // the least, with which 63 bits last 70 years
	// maxTicks keeps revisions below 2⁶³, with room for the commands of any later ticks.
	maxTicks = (1<<63 - 1<<56) / (lanes * BatchCommands)
)

// A Grid is the slots that a ring may give to batches. The zero Grid has them all.
//
// A tick is under twice tickTime, or one slot, whatever M is. Longer ones would drive a busy
// ring's clock on, and below feature level 2 that ends sessions early.
type Grid struct {
	lap, tick Slot   // their lengths; a lap's last tick also has the slots that are left over
	perLap    uint64 // ticks
}

// GridOf returns a ring's Grid.
func GridOf(m topology.Merge, ring *topology.Ring) Grid {
	if ring.Service == "" {
		return Grid{}
	}
	return serviceGrid(m)
}

func serviceGrid(m topology.Merge) Grid {
	tick, round := Slots(m.Lambda, tickTime-1)+1, Slot(m.M)
	lap := (tick + round - 1) / round * round
	return Grid{lap: lap, tick: tick, perLap: uint64(lap / tick)}
}

// Lap returns the slots in a lap.
func (g Grid) Lap() Slot { return g.lap }

// tickOf numbers the tick that a slot is in, counting through all laps.
func (g Grid) tickOf(slot Slot) uint64 {
	return uint64(slot/g.lap)*g.perLap + min(uint64(slot%g.lap/g.tick), g.perLap-1)
}

// start returns the first slot of a tick that tickOf has numbered.
func (g Grid) start(tick uint64) Slot { return Slot(tick/g.perLap)*g.lap + Slot(tick%g.perLap)*g.tick }

// Place returns the slot for a batch that must be above floor: the last that the clock has
// reached, or else the first that is free. Rounding up would drive other rings' clocks on.
func (g Grid) Place(floor, clock Slot) Slot {
	if g.tick == 0 {
		return max(floor+1, clock)
	}
	return g.start(max(g.tickOf(floor)+1, g.tickOf(clock)))
}

// Revisions converts between a service's positions and its revisions. It stays right for the
// rings that it knows, whichever others have come or gone since it was made.
type Revisions struct {
	grid  Grid
	lanes []topology.Lane
}

// RevisionsOf returns the Revisions of a service.
func RevisionsOf(m topology.Merge, s *topology.Service) Revisions {
	return Revisions{serviceGrid(m), s.Lanes()}
}

// First returns the revision of the first command in the batch at a position in a known ring.
func (r Revisions) First(at Position) uint64 {
	tick, perLap := min(r.grid.tickOf(at.Slot), maxTicks), r.grid.perLap
	i := sort.Search(len(r.lanes)-1, func(i int) bool { return r.lanes[i].Ring >= at.Ring })
	batch := (tick/perLap*lanes+uint64(r.lanes[i].Number))*perLap + tick%perLap
	return batch*BatchCommands + FirstRevision + 1
}

// Position returns the last place on the grid, in a known ring, whose batch would begin at or
// below a revision. So those rings have nothing at or below that revision after it.
func (r Revisions) Position(revision uint64) Position {
	if revision <= FirstRevision {
		return Position{}
	}
	batch, perLap := (revision-FirstRevision-1)/BatchCommands, r.grid.perLap
	lap, lane, tick := batch/perLap/lanes, int(batch/perLap%lanes), batch%perLap
	i := sort.Search(len(r.lanes), func(i int) bool { return r.lanes[i].Number > lane }) - 1
	switch {
	case i < 0 && lap == 0:
		return Position{}
	case i < 0:
		lap, i = lap-1, len(r.lanes)-1
	}
	if r.lanes[i].Number != lane {
		tick = perLap - 1
	}
	return Position{r.grid.start(lap*perLap + tick), r.lanes[i].Ring}
}
