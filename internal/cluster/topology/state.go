package topology

import (
	"cmp"
	"slices"
)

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

// Declared returns a Clone without the state of changes, as a user's file has it. That lists the
// partitions that are to own keys, so their places in it need not be their ids.
func (c *Cluster) Declared() *Cluster {
	declared := c.Clone()
	for i := range declared.Services {
		s := &declared.Services[i]
		declared.RemovePartitions(s.Name, func(p Partition) bool { return p.Standby || p.Retiring })
		s.Partitions = slices.DeleteFunc(s.Partitions, func(p Partition) bool { return p.Ring == 0 })
		slices.SortStableFunc(s.Partitions, func(a, b Partition) int { return cmp.Compare(a.From, b.From) })
	}
	return declared.Stateless()
}

// Stateless is Declared for a cluster whose partitions must all stay, with their ids.
func (c *Cluster) Stateless() *Cluster {
	declared := c.Clone()
	declared.Retired, declared.Level = nil, 0
	for i := range declared.Rings {
		r := &declared.Rings[i]
		r.Since, r.Former, r.AcceptLoss = 0, nil, false
		r.StrictSince, r.Switching, r.Widening = 0, false, false
	}
	for i := range declared.Services {
		s := &declared.Services[i]
		s.QuotaSince, s.FirstQuota = 0, 0
		s.Generation, s.Owners = 0, nil
		s.SharedRing, s.PendingRing, s.StoredLanes = s.MergedRing(), 0, nil
		for j := range s.Partitions {
			p := &s.Partitions[j]
			p.Joining, p.Leaving, p.Standby, p.Retiring = nil, nil, false, false
		}
	}
	return declared
}

// StartingQuota returns the quota that a partition has until its log sets another. It never
// changes, so a replica that replays old commands judges them as they were judged at first.
func (s *Service) StartingQuota() int64 {
	if s.QuotaSince == 0 {
		return s.Quota
	}
	return s.FirstQuota
}

// SetQuota gives the store a quota, as of a revision.
func (s *Service) SetQuota(quota int64, revision uint64) {
	if quota != s.Quota {
		s.FirstQuota = s.StartingQuota()
		s.Quota, s.QuotaSince = quota, revision
	}
}
