package topology

import (
	"cmp"
	"slices"

	"github.com/mrpd/mrpd/internal/ownership"
)

// IDs returns the ids of the service's partitions, rising. An id is an index in Partitions, and
// stays with its partition. A partition that is removed leaves an entry with no ring.
func (s *Service) IDs() []int {
	ids := make([]int, 0, len(s.Partitions))
	for id := range s.Partitions {
		if s.Has(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// Has reports whether a partition has this id.
func (s *Service) Has(id int) bool {
	return id >= 0 && id < len(s.Partitions) && s.Partitions[id].Ring != 0
}

// FirstOwners returns the Table that the service began with. It leaves out pinned logs.
func (s *Service) FirstOwners() *ownership.Table {
	if s.Owners != nil {
		return s.Owners
	}
	if s.Range {
		return ownership.First(s.rangeMap(), s.ringsByID())
	}
	return ownership.First(ownership.ByHash(len(s.Partitions)), s.ringsByID())
}

// BeganWith reports whether the service began with a partition. Any other starts from a seed, never empty.
func (s *Service) BeganWith(id int) bool {
	if s.Owners == nil {
		return true
	}
	first := s.Owners.Member(id)
	return first != nil && RingID(first.Ring) == s.Partitions[id].Ring
}

// Routed returns a copy of the service that places keys by a later Table. It is for routing alone.
func (s *Service) Routed(t *ownership.Table) *Service {
	if t == nil || t.Serial == 0 {
		return s
	}
	routed := *s
	routed.Owners = t
	return &routed
}

// Epoch returns that of the Table by which s places keys.
func (s *Service) Epoch() uint64 {
	if s.Owners == nil {
		return 0
	}
	return s.Owners.Epoch
}

// Home returns the partition that keeps what belongs to no key.
func (s *Service) Home() int {
	if s.Owners == nil {
		return 0
	}
	return s.Owners.Map.Home()
}

// Aim returns the Step that turns a Table towards the service's list of partitions.
func (s *Service) Aim(t *ownership.Table) *ownership.Step {
	step := &ownership.Step{Kind: ownership.Aim, Serial: t.Serial, Generation: s.Generation, Rings: s.ringsByID()}
	if s.Range {
		step.Goal = s.rangeMap()
	} else {
		step.Goal = t.Map.Balanced(s.Keepers())
	}
	return step
}

// Keepers returns the partitions that are to own keys, by rising id.
func (s *Service) Keepers() []int {
	return slices.DeleteFunc(s.IDs(), func(id int) bool { return s.Partitions[id].Standby || s.Partitions[id].Retiring })
}

func (s *Service) rangeMap() (m ownership.Map) {
	for _, id := range s.Keepers() {
		m.Spans = append(m.Spans, ownership.Span{From: s.Partitions[id].From, Owner: id})
	}
	slices.SortFunc(m.Spans, func(a, b ownership.Span) int { return cmp.Compare(a.From, b.From) })
	return m
}

func (s *Service) ringsByID() []uint32 {
	rings := make([]uint32, len(s.Partitions))
	for id := range s.Partitions {
		rings[id] = uint32(s.Partitions[id].Ring)
	}
	return rings
}
