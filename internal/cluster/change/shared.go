package change

import (
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A service gains its shared ring in two steps, which topology/shared.go explains. They come before
// all others, so those may take the ring for granted.

// nextForSharedRings returns the next of those steps, if one is left.
func nextForSharedRings(s *registry.Survey) (_ Step, ok bool) {
	if next := pend(s.Cluster, s.Target, s.Revision+1); next != nil {
		return Step{Cluster: next, Target: s.Target, Does: "replicas begin to merge a new shared ring", Waits: beforePending(s, next)}, true
	}
	if next := expose(s.Cluster); next != nil {
		return Step{Cluster: next, Target: s.Target, Does: "requests may use the new shared ring", Waits: unswitched(s)}, true
	}
	return Step{}, false
}

// pend returns current with the shared rings that a file adds as pending, or nil if it adds none.
func pend(current, file *topology.Cluster, revision uint64) *topology.Cluster {
	next := current.Clone()
	for i, was := range current.Services {
		want := file.Service(was.Name)
		if was.MergedRing() != 0 || want == nil || want.SharedRing == 0 {
			continue
		}
		s, shared := &next.Services[i], *file.Ring(want.SharedRing)
		s.PendingRing = shared.ID
		_ = s.KeepLanes(&was) // Plan has refused a ring for which there is none
		shared.Since, shared.Name, shared.Learners = revision, "", nil
		for _, p := range s.Partitions {
			shared.Learners = union(shared.Learners, p.Replicas)
		}
		shared.Proposers = union(shared.Proposers, shared.Learners)
		next.Rings = append(next.Rings, shared)
		sortRings(next)
		for _, id := range s.Rings() {
			r := next.Ring(id)
			r.StrictSince, r.Switching, r.Widening = revision, true, inOrder(current, &was)
		}
	}
	if len(next.Rings) == len(current.Rings) {
		return nil
	}
	return next
}

// beforePending waits for the members of the new rings, since writes will soon wait for those rings.
// It passes over a replica that the file removes, which may be dead.
func beforePending(s *registry.Survey, next *topology.Cluster) []string {
	awaited := next.Clone()
	for i := range awaited.Rings {
		if r := &awaited.Rings[i]; s.Cluster.Ring(r.ID) == nil {
			*r = *s.Target.Ring(r.ID)
		}
	}
	return beforeGrowing(s, awaited)
}

// expose returns current with its pending rings open to requests, or nil if it has none.
func expose(current *topology.Cluster) *topology.Cluster {
	if !slices.ContainsFunc(current.Services, func(s topology.Service) bool { return s.PendingRing != 0 }) {
		return nil
	}
	next := current.Clone()
	for i := range next.Services {
		next.Services[i] = *next.Services[i].Merging()
	}
	// A strict service goes on switching until a later step, in case it is ceasing to be strict.
	for i := range next.Rings {
		r := &next.Rings[i]
		r.Switching = r.Switching && next.IsStrict(r)
	}
	return next
}

// checkSharedRing refuses any change of a service's shared ring but to give it one.
func checkSharedRing(d topology.Difference, level topology.Level) (refusals []string) {
	if d.From != "" {
		return []string{fmt.Sprintf("%v: replicas merge that ring with their own, and their checkpoints rest on it; put it back", d)}
	}
	if err := level.Require(topology.Level2, "adding a shared ring to "+d.Section); err != nil {
		return []string{err.Error()}
	}
	return nil
}

// afterSharedRings returns the cluster as it will be once those steps are over, and the reasons why
// they could not be taken now.
func (q Request) afterSharedRings(s *registry.Survey) (_ *topology.Cluster, refusals []string) {
	next := pend(s.Cluster, q.Target, s.Revision)
	if next == nil {
		next = s.Cluster
	}
	for i, was := range s.Cluster.Services {
		with := next.Services[i]
		if with.MergedRing() == was.MergedRing() {
			continue
		}
		if err := with.KeepLanes(&was); err != nil {
			refusals = append(refusals, err.Error())
		}
		for _, id := range was.Rings() {
			acceptors := s.Cluster.Ring(id).Acceptors
			if out := filter(acceptors, func(id topology.NodeID) bool { return !s.Alive[id] }); !leavesMajority(acceptors, out) {
				refusals = append(refusals, fmt.Sprintf("ring %d must record the new shared ring, and has no majority: nodes %v are not running", id, out))
			}
		}
	}
	if exposed := expose(next); exposed != nil {
		next = exposed
	}
	return next, refusals
}
