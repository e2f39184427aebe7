package paxos

import (
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// OrderAfter has the runs that are proposed from now on ordered after p, a position in any
// ring. The caller must know that some ring has got there, since this one jumps to it.
// It takes effect from the second feature level on.
func (c *Core) OrderAfter(p merge.Position) {
	if c.mergeOrder().Compare(p, c.after) > 0 {
		c.after = p
	}
}

func (c *Core) mergeOrder() merge.Order { return merge.Order{M: c.cfg.Merge.M} }

// afterToSend returns the After of a Propose, which is zero only at the first feature level.
func (c *Core) afterToSend() merge.Position {
	switch {
	case c.cfg.Level < topology.Level2:
		return merge.Position{}
	case c.after == merge.Position{}:
		return merge.Position{Ring: c.cfg.Ring.ID} // still before every batch
	}
	return c.after
}

// placeAfter has the coordinator's next entry follow the After of a Propose. Its proposer
// is at the second feature level, and so may its commands be, so the entry is too.
func (c *Core) placeAfter(p merge.Position) {
	if p != (merge.Position{}) {
		c.Raise(topology.Level2)
		c.coordinating.leveler.Follow(c.clock, c.mergeOrder(), c.cfg.Ring.ID, p)
	}
}
