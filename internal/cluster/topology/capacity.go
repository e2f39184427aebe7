package topology

import "github.com/mrpd/mrpd/internal/base/fault"

// MaxRings is how many rings a node may be a member of.
const MaxRings = 1024

// CheckRingCounts returns fault.ErrInvalid if c gives a node more than MaxRings, and more than
// it has in current, which is nil for a new cluster. Parse does not check this, since the first
// release had no such limit, and its clusters must still start and be able to change.
func (c *Cluster) CheckRingCounts(current *Cluster) error {
	counts, was := c.ringCounts(), current.ringCounts()
	for _, id := range c.Nodes() {
		if counts[id] > max(MaxRings, was[id]) {
			return fault.New(fault.ErrInvalid, "node %d would be a member of %d rings, and the limit is %d; spread the rings over more nodes",
				id, counts[id], MaxRings)
		}
	}
	return nil
}

func (c *Cluster) ringCounts() map[NodeID]int {
	if c == nil {
		return nil
	}
	counts := map[NodeID]int{}
	for i := range c.Rings {
		for _, id := range c.Rings[i].Members() {
			counts[id]++
		}
	}
	return counts
}
