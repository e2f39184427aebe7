package paxos

import "time"

// A pause keeps a coordinator from ordering batches, while a backup brings every ring to its
// cut. Skips, reads and elections go on. No guarantee rests on it: a coordinator may miss
// it or outlast it, so the backup checks afterwards that nothing was ordered.
type pause struct {
	id    uint64
	until time.Duration
}

// Pause has this member order no batch for a while, or until Resume is given the same id.
func (c *Core) Pause(id uint64, lasts time.Duration) { c.pause = pause{id, c.clock + lasts} }

// Resume ends a Pause, unless another has replaced it.
func (c *Core) Resume(id uint64) {
	if c.pause.id == id {
		c.pause = pause{}
	}
}

func (c *Core) paused() bool { return c.clock < c.pause.until }
