package topology

import (
	"slices"
	"sort"

	"github.com/mrpd/mrpd/internal/ownership"
)

// The names of the built-in services.
const (
	StoreService = "store"
	LogService   = "log"
)

// Ring returns the ring with this id, or nil.
func (c *Cluster) Ring(id RingID) *Ring {
	if i := sort.Search(len(c.Rings), func(i int) bool { return c.Rings[i].ID >= id }); i < len(c.Rings) && c.Rings[i].ID == id {
		return &c.Rings[i]
	}
	return nil
}

// Service returns the service with this name, or nil.
func (c *Cluster) Service(name string) *Service {
	for i := range c.Services {
		if c.Services[i].Name == name {
			return &c.Services[i]
		}
	}
	return nil
}

// Nodes returns every node that has a role, by rising id.
func (c *Cluster) Nodes() []NodeID {
	var nodes []NodeID
	for i := range c.Rings {
		nodes = append(nodes, c.Rings[i].Members()...)
	}
	return union(nodes)
}

// Members returns the nodes that have any role in the ring, by rising id.
func (r *Ring) Members() []NodeID { return union(r.Acceptors, r.Former, r.Proposers, r.Learners) }

// IsAcceptor reports whether the node keeps the ring's log. During a change, that
// is the former acceptors too, and the ring itself decides which of them vote.
func (r *Ring) IsAcceptor(id NodeID) bool {
	return slices.Contains(r.Acceptors, id) || slices.Contains(r.Former, id)
}

// IsProposer reports whether the node may multicast to the ring.
func (r *Ring) IsProposer(id NodeID) bool { return slices.Contains(r.Proposers, id) }

// IsLearner reports whether the node delivers the ring.
func (r *Ring) IsLearner(id NodeID) bool { return slices.Contains(r.Learners, id) }

// IsMember reports whether the node has any role in the ring.
func (r *Ring) IsMember(id NodeID) bool {
	return r.IsAcceptor(id) || r.IsProposer(id) || r.IsLearner(id)
}

// PartitionOf returns the index in Partitions of the one that holds key, which
// for the log service is a log's name. Stored data and clients in other
// languages depend on this function, so it must never change.
func (s *Service) PartitionOf(key string) int {
	if s.Owners != nil {
		return s.Owners.Map.Of(key)
	}
	for i := range s.Partitions {
		if slices.Contains(s.Partitions[i].Logs, key) {
			return i
		}
	}
	if s.Range {
		return s.rangeOf(key)
	}
	return int(ownership.Hash(key) % uint64(len(s.Partitions)))
}

func (s *Service) rangeOf(key string) int {
	return sort.Search(len(s.Partitions)-1, func(i int) bool { return key < s.Partitions[i+1].From })
}

// PartitionsOfRange returns, in rising order, the partitions that can hold a key
// between from and to, both included. If bounded is false, to is ignored. Under
// hash partitioning that is all of them. It is never empty: a reversed range
// gets the partition of from, which will find nothing in it.
func (s *Service) PartitionsOfRange(from, to string, bounded bool) []int {
	if s.Owners != nil {
		return s.Owners.Map.OfRange(from, to, bounded)
	}
	first, last := 0, len(s.Partitions)-1
	if s.Range {
		first = s.rangeOf(from)
		if bounded {
			last = max(first, s.rangeOf(to))
		}
	}
	inRange := func(key string) bool { return key >= from && (!bounded || key <= to) }
	var found []int
	for i := range s.Partitions {
		if first <= i && i <= last || slices.ContainsFunc(s.Partitions[i].Logs, inRange) {
			found = append(found, i)
		}
	}
	return found
}

// RingsOf returns the rings that a partition's replicas deliver, by rising id.
func (s *Service) RingsOf(partition int) []RingID {
	own, shared := s.Partitions[partition].Ring, s.MergedRing()
	if shared == 0 {
		return []RingID{own}
	}
	return []RingID{min(own, shared), max(own, shared)}
}

// Staying returns the replicas that are not leaving.
func (p *Partition) Staying() []NodeID {
	return slices.DeleteFunc(slices.Clone(p.Replicas), func(id NodeID) bool { return slices.Contains(p.Leaving, id) })
}

// union returns a new, sorted list of the nodes in any of lists.
func union(lists ...[]NodeID) []NodeID {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}
