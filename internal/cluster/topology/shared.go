package topology

import "cmp"

// A running service gains a shared ring in two revisions, and the ring has no batch before the second.
//
// The first makes it the PendingRing, and makes the service's rings a set that is switching (strict.go).
// So each ring writes that revision into its log, and a replica that does not merge the pending ring
// stops there. The second revision makes it the SharedRing, once the set has switched: every partition
// then has such a mark, and the shared ring has promised to be past them all.
//
// Replicas that merge the ring and those that do not yet thus agree on all that comes before their mark.

// MergedRing returns the ring that every partition merges with its own, or zero. Requests go by SharedRing.
func (s *Service) MergedRing() RingID { return cmp.Or(s.SharedRing, s.PendingRing) }

// Merging returns the service as its replicas see it, to whom a pending ring is the shared ring already.
func (s *Service) Merging() *Service {
	if s.PendingRing == 0 {
		return s
	}
	merging := *s
	merging.SharedRing, merging.PendingRing = s.PendingRing, 0
	return &merging
}
