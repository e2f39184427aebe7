package paxos

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A stopwatch ties the ring's count of elapsed time to this member's monotonic clock:
// the entry with that count had been ordered by the time that the clock read at.
//
// A coordinator counts on from its stopwatch. Time that nobody watched, as when every
// acceptor is down, is left out, so what ages by the count lasts longer, never less.
type stopwatch struct {
	elapsed merge.Slot
	at      time.Duration
}

// resetStopwatch is called when the log gets a last entry that this member has not
// timed itself.
func (c *Core) resetStopwatch() { c.stopwatch = stopwatch{c.log.last().Elapsed(), c.clock} }

// Raise tells the core of the cluster's feature level. It takes effect in the ring at
// the next entry of a coordinator that has been told.
func (c *Core) Raise(level topology.Level) { c.cfg.Level = max(c.cfg.Level, level) }

// levelToOrder returns the Level of the coordinator's next entry.
func (c *Core) levelToOrder() topology.Level {
	if level := max(c.log.last().Level, c.cfg.Level); level >= topology.Level2 {
		return level
	}
	return 0
}

// owesStamp reports whether the coordinator knows of something that belongs in the log, and
// should not wait for a batch to put it there.
func (c *Core) owesStamp() bool {
	level, last := c.levelToOrder(), c.log.last()
	return level > last.Level || level != 0 && c.cfg.Ring.StrictSince > last.StrictSince
}

// stamp sets the Level, Drift and StrictSince of the coordinator's next entry, which has its Slot.
func (c *Core) stamp(h *Header) {
	h.Level = c.levelToOrder()
	if h.Level == 0 {
		c.stopwatch = stopwatch{h.Slot, c.clock}
		return
	}
	h.StrictSince = max(c.log.last().StrictSince, c.cfg.Ring.StrictSince)
	elapsed := c.stopwatch.elapsed + merge.Slots(c.cfg.Merge.Lambda, c.clock-c.stopwatch.at)
	if elapsed > h.Slot {
		// The count may not make up for this later, or it would outrun real time then.
		elapsed, c.stopwatch = h.Slot, stopwatch{h.Slot, c.clock}
	}
	h.Drift = h.Slot - elapsed
}
