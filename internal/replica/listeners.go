package replica

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A replica needs a signal or a vote from just one replica of another partition. Where the two
// partitions share a node, its neighbour there will do, and nothing need cross the network. One
// whose neighbour is of no help asks at its next tick, and is then told by all for a while.

const (
	askAfter = 10 * time.Millisecond // of a wait, so that a tick does not take a short one for a loss
	tellFor  = 3 * time.Second       // after a replica has asked
)

type replicaID struct {
	partition int
	node      topology.NodeID
}

// askers has the time at which each replica of another partition last asked for something.
type askers map[replicaID]time.Duration

// listeners returns the replicas of another partition that this one tells without being asked.
func (c *Core) listeners(q int) (nodes []topology.NodeID) {
	if c.cfg.Cluster.Level < topology.Level2 {
		return c.layout.replicas(q) // an older build counts on hearing from all
	}
	for _, id := range c.layout.replicas(q) {
		hasNeighbour := slices.Contains(c.layout.replicas(c.cfg.Partition), id)
		askedAt, asked := c.feed.asked[replicaID{q, id}]
		if id == c.cfg.Self || !hasNeighbour || asked && c.now-askedAt < tellFor {
			nodes = append(nodes, id)
		}
	}
	return nodes
}
