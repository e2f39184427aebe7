package topology

import "slices"

// Clone returns a copy whose rings, services and partitions may be changed. The
// lists inside them are shared: replace one, never alter it.
func (c *Cluster) Clone() *Cluster {
	clone := *c
	clone.Rings, clone.Services = slices.Clone(c.Rings), slices.Clone(c.Services)
	for i := range clone.Services {
		clone.Services[i].Partitions = slices.Clone(clone.Services[i].Partitions)
	}
	return &clone
}

// Declared returns a Clone without the state of changes, as a user's file has it.
func (c *Cluster) Declared() *Cluster {
	declared := c.Clone()
	declared.Retired, declared.Level = nil, 0
	for i := range declared.Rings {
		r := &declared.Rings[i]
		r.Since, r.Former, r.AcceptLoss = 0, nil, false
		r.StrictSince, r.Switching = 0, false
	}
	for _, s := range declared.Services {
		for i := range s.Partitions {
			s.Partitions[i].Joining, s.Partitions[i].Leaving = nil, nil
		}
	}
	return declared
}
