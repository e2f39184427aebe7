package replica

import (
	"time"

	"github.com/mrpd/mrpd/internal/base"
)

// tick is the one timer of all the node's replicas. Those that rest get a tick only twice in
// a period of reports, and all at once, so that their reports to a node travel together.
func (h *Host) tick() {
	ticks := time.Tick(TickEvery)
	restingEvery := max(int(h.cfg.Tuning.Report/2/TickEvery), 1)
	for n := 1; base.Woken(h.ctx, ticks); n++ {
		for _, r := range *h.runners.Load() {
			if n%restingEvery == 0 || !r.resting.Load() {
				r.tickDue.Store(true)
				r.nudge()
			}
		}
	}
}

// Resting reports whether the replica serves and has nothing under way, so that a Tick
// would only repeat its report and look at its rings' health.
func (c *Core) Resting() bool {
	if c.feed == nil || c.problem() != "" || !c.recovery.Resting() {
		return false
	}
	p := c.feed.period
	cutIsDue := p != period{} && c.now >= p.endAt || len(c.captures) > 0
	return c.executor.Queued() == 0 && c.reads.idle() && len(c.reads.held) == 0 && c.feed.readErr == nil && !cutIsDue && !c.room.Full && !c.outdated()
}
