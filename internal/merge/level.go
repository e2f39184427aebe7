package merge

import (
	"slices"
	"time"
)

// Epoch is the time of slot 0. It is the same for every cluster.
var Epoch = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// Slots returns the number of slots in d at the rate lambda, or 0 if d is
// negative.
func Slots(lambda uint64, d time.Duration) Slot {
	d = max(d, 0)
	return Slot(lambda*uint64(d/time.Second) + lambda*uint64(d%time.Second)/uint64(time.Second))
}

// farFuture is how long after the Epoch a wall clock is believed. Slots never go back, so one
// that was further ahead would use up most of the revisions.
const farFuture = 30 * 365 * 24 * time.Hour

// SlotAt returns the slot of a wall clock's reading, or 0 if that is not to be believed.
func SlotAt(lambda uint64, wall time.Time) Slot {
	if since := wall.Sub(Epoch); since < farFuture {
		return Slots(lambda, since)
	}
	return 0
}

// Duration returns the time in which n slots pass at the rate lambda.
func Duration(lambda uint64, n Slot) time.Duration {
	return time.Duration(uint64(n)/lambda)*time.Second + time.Duration(uint64(n)%lambda*uint64(time.Second)/lambda)
}

// A Leveler is a coordinator's rate leveling: a slot clock that runs at λ and
// can be set forward but never back. Times are readings of a monotonic clock.
type Leveler struct {
	lambda uint64
	lead   Slot
	grid   Grid
	anchor Slot          // the clock's reading, without the lead,
	at     time.Duration // at this time
	floor  Slot          // no later batch may use a slot at or below it
}

// NewLeveler returns a Leveler whose slots are all above the given one. The
// wall clock is consulted only here, so a later jump in it changes nothing.
func NewLeveler(lambda uint64, lead, now time.Duration, wall time.Time, above Slot) Leveler {
	return Leveler{
		lambda: lambda,
		lead:   Slots(lambda, lead),
		anchor: max(SlotAt(lambda, wall), above),
		at:     now,
		floor:  above,
	}
}

// On returns a Leveler that puts batches on a grid.
func (l Leveler) On(grid Grid) Leveler {
	l.grid = grid
	return l
}

func (l *Leveler) base(now time.Duration) Slot { return l.anchor + Slots(l.lambda, now-l.at) }

// Clock returns the slot that the ring is due to have reached.
func (l *Leveler) Clock(now time.Duration) Slot { return l.base(now) + l.lead }

// Jump sets the clock forward to slot, if it is behind. It runs on from there,
// so a ring that was behind another stays level with it. It returns how far.
func (l *Leveler) Jump(now time.Duration, slot Slot) Slot {
	was := l.base(now)
	if was >= slot {
		return 0
	}
	l.anchor, l.at = slot, now
	return slot - was
}

// Next returns the slot for a new batch.
func (l *Leveler) Next(now time.Duration) Slot {
	l.floor = l.grid.Place(l.floor, l.Clock(now))
	return l.floor
}

// Skip gives up the slots through the clock's reading at a time, and returns
// how far that may be announced: no further than the decided horizon, above which
// a later coordinator starts.
func (l *Leveler) Skip(at time.Duration, horizon Slot) Slot {
	l.floor = max(l.floor, min(l.Clock(at), horizon))
	return min(l.floor, horizon)
}

// An Announcement says that no instance after After has a slot at or below Slot.
type Announcement struct {
	After uint64
	Slot  Slot
}

// maxAnnouncements bounds those that a Frontier holds for later.
const maxAnnouncements = 16

// A Frontier is how far a learner has got in one ring: it holds every batch at
// or below Slot.
type Frontier struct {
	slot     Slot
	instance uint64
	early    []Announcement // about instances not yet learned; both fields rise
}

// Slot returns the frontier.
func (f *Frontier) Slot() Slot { return f.slot }

// Promised returns where the frontier will be once the learner has caught up.
func (f *Frontier) Promised() Slot {
	if n := len(f.early); n > 0 {
		return max(f.slot, f.early[n-1].Slot)
	}
	return f.slot
}

// Learn records that every instance through this one, at this slot, is held.
func (f *Frontier) Learn(instance uint64, slot Slot) {
	f.instance, f.slot = instance, max(f.slot, slot)
	for len(f.early) > 0 && f.early[0].After <= instance {
		f.slot = max(f.slot, f.early[0].Slot)
		f.early = f.early[1:]
	}
}

// Announce records a skip. It takes effect once its instance has been learned.
func (f *Frontier) Announce(a Announcement) {
	if a.After <= f.instance {
		f.slot = max(f.slot, a.Slot)
		return
	}
	if a.Slot <= f.Promised() {
		return
	}
	f.early = slices.DeleteFunc(f.early, func(e Announcement) bool { return e.After >= a.After })
	f.early = append(f.early[:min(len(f.early), maxAnnouncements-1)], a)
}
