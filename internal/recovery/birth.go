package recovery

import "github.com/mrpd/mrpd/internal/cluster/topology"

// A partition that is added to a running service has no log from the service's start. Its first
// checkpoint is a seed, which an older partition makes at one point of the shared ring and keeps
// in its image. Every replica that finds its folder empty takes a peer's checkpoint, or the seed.
// A seed that the log has left behind does no harm: the replica meets the gap, and fetches.

// Unborn reports whether the replica waits for its first checkpoint.
func (c *Core) Unborn() bool { return c.state == unborn || c.state == seeding }

// MajoritySaved reports whether a majority of the partition's replicas have lately reported a checkpoint.
func (c *Core) MajoritySaved() bool {
	saved := 0
	for _, id := range c.peers.replicas {
		if r, fresh := c.peers.Last(c.now, id); fresh && r.Checkpoint.Exists() {
			saved++
		}
	}
	return saved >= c.peers.majority()
}

// awaitSeed gives up the empty image that a Load has made.
func (c *Core) awaitSeed() {
	c.hasImage = true
	c.unload()
	c.move(foundEmpty)
	c.own, c.histories = ownCheckpoint{}, Histories{}
	c.search = search{since: c.now, why: "it has just started"}
}

// seekSeed asks the next node, and rests once it has asked them all.
func (c *Core) seekSeed() {
	s := &c.search
	var from topology.NodeID
	if nodes := c.cfg.Seeders(); s.asked < len(nodes) {
		from = nodes[s.asked]
	}
	if from == 0 {
		s.asked, s.retryAt = 0, c.now+c.cfg.Retry
		return
	}
	s.asked++
	c.move(seedSought)
	c.start(Job{Kind: Seed, From: from})
}

func (c *Core) endSeed(err error) {
	if err == nil {
		c.cfg.Logger.Info("the replica has taken its partition's seed as its first checkpoint")
		c.load(fetched, false)
		return
	}
	c.move(fetchFailed)
	c.search.why = err.Error()
}
