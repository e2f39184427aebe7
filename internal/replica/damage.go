package replica

import "github.com/mrpd/mrpd/internal/recovery"

// Rewrite takes back the durable checkpoint, which a peer or a scrub has found damaged, and
// writes another. The Folder refuses one that names a damaged file.
func (c *Core) Rewrite() {
	c.cfg.Logger.Error("this replica's checkpoint may be damaged, so it checks its files and writes another")
	if c.stream != nil {
		c.doubted = true
		c.cutNow()
	}
}

// trusted returns the durable checkpoint, or none while that is in doubt.
func (c *Core) trusted() recovery.Checkpoint {
	if c.doubted {
		return recovery.Checkpoint{}
	}
	return c.durable
}

// yieldTo gives up a state whose folder has lost something, if a report that has just
// come shows a peer that can replace it. An earlier report may be from one that has
// died since. Until then this may be the best copy there is, so the replica goes on,
// and keeps trying to save it.
func (c *Core) yieldTo(r recovery.Report) {
	need := recovery.Need{Position: c.durable.Position, Histories: c.histories}
	if err := c.schedule.err; c.stream != nil && recovery.IsLoss(err) && r.Phase == recovery.Serving && need.MetBy(c.order, r.Checkpoint) {
		c.breakDown(err)
	}
}
