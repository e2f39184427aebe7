package topology

import "slices"

// IDOf returns the id of the partition that has a ring, or -1.
func (s *Service) IDOf(ring RingID) int {
	return slices.IndexFunc(s.Partitions, func(p Partition) bool { return p.Ring == ring && ring != 0 })
}

// Put gives an id to a partition, in a Service that is being built or belongs to a Clone.
func (s *Service) Put(id int, p Partition) {
	for len(s.Partitions) <= id {
		s.Partitions = append(s.Partitions, Partition{})
	}
	s.Partitions[id] = p
}

// Aligned returns a Clone of file whose partitions have the ids that they have, or would get, in c.
// Each is known by its ring. A new one takes the lowest id that c does not use, which may be
// beyond MaxPartitions.
func (c *Cluster) Aligned(file *Cluster) *Cluster {
	aligned := file.Clone()
	for i, listed := range file.Services {
		was, s := c.Service(listed.Name), &aligned.Services[i]
		if was == nil {
			continue
		}
		s.Partitions = nil
		free := 0
		for _, place := range listed.IDs() {
			id := was.IDOf(listed.Partitions[place].Ring)
			if id < 0 {
				for was.Has(free) {
					free++
				}
				id, free = free, free+1
			}
			s.Put(id, listed.Partitions[place])
		}
	}
	return aligned
}

// RemovePartitions takes the partitions of a service that match out of a Clone, and returns their
// rings, which go with them. The others keep their ids.
func (c *Cluster) RemovePartitions(service string, matches func(Partition) bool) (rings []RingID) {
	s := c.Service(service)
	all := s.Partitions
	s.Partitions = nil
	var replicas []NodeID
	for id, p := range all {
		switch {
		case p.Ring == 0:
		case matches(p):
			rings = append(rings, p.Ring)
		default:
			s.Put(id, p)
			replicas = union(replicas, p.Replicas)
		}
	}
	c.Rings = slices.DeleteFunc(c.Rings, func(r Ring) bool { return slices.Contains(rings, r.ID) })
	if shared := c.Ring(s.SharedRing); shared != nil && len(rings) > 0 {
		shared.Learners = replicas
	}
	return rings
}

// KeepPartitions gives s, which has the rings and ids of was, all that was says of where keys belong.
func (s *Service) KeepPartitions(was *Service) {
	s.Generation, s.Owners, s.StoredLanes = was.Generation, was.Owners, was.StoredLanes
	for _, id := range was.IDs() {
		p, now := &s.Partitions[id], was.Partitions[id]
		p.Standby, p.Retiring, p.From = now.Standby, now.Retiring, now.From
	}
}
