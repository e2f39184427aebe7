package change

import (
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// switchStrict gives grown, which is on its way from current to target, the target's sets.
//
// The rings of a set that gains one are marked as switching, until each has that in its log.
// A plain ring leaves its set at once, since a node that has not heard only waits for more
// than it must. But such a node would read a service's partitions as if they were still in
// order. So a service stays strict until its rings' logs say otherwise.
func switchStrict(grown, current, target *topology.Cluster, revision uint64) {
	switches := map[string]bool{} // by service, or "" for the plain rings
	widens := map[string]bool{}   // the service is in order, and is to stay so
	for _, s := range current.Services {
		widens[s.Name] = inOrder(current, &s) && target.Service(s.Name).Strict
	}
	for i := range target.Rings {
		want := &target.Rings[i]
		was := current.Ring(want.ID)
		wasStrict := was != nil && current.IsStrict(was)
		joins := !wasStrict && target.IsStrict(want)
		beginsToLeave := wasStrict && !target.IsStrict(want) && want.Service != "" && (!was.Switching || was.Widening)
		switches[want.Service] = switches[want.Service] || joins || beginsToLeave
		grown.Ring(want.ID).Strict = want.Strict
	}
	for _, want := range target.Services {
		s := grown.Service(want.Name)
		s.Strict = s.Strict || want.Strict
	}
	for i := range grown.Rings {
		switch r := &grown.Rings[i]; {
		case !grown.IsStrict(r):
			r.Switching, r.Widening = false, false
		case switches[r.Service]:
			r.StrictSince, r.Switching, r.Widening = revision, true, widens[r.Service]
		}
	}
}

// inOrder reports whether a service's rings are known to be in real-time order.
func inOrder(c *topology.Cluster, s *topology.Service) bool {
	unsure := func(r topology.Ring) bool { return r.Service == s.Name && r.Switching && !r.Widening }
	return s.Strict && !slices.ContainsFunc(c.Rings, unsure)
}

// unswitched waits until some member of each switching ring vouches that it has switched.
func unswitched(s *registry.Survey) (waits []string) {
	for _, r := range s.Cluster.Rings {
		switched := func(id topology.NodeID) bool {
			report, _ := s.Current(id)
			return report.Rings[r.ID].Switched
		}
		if r.Switching && !slices.ContainsFunc(r.Members(), switched) {
			waits = append(waits, because(fmt.Sprintf("ring %d and the others of its set to record the change to that set", r.ID), outdatedCoordinator(s, &r)))
		}
	}
	return waits
}

// outdatedCoordinator names a ring's coordinator, if that is not known to have the revision in force.
func outdatedCoordinator(s *registry.Survey, r *topology.Ring) string {
	for _, id := range r.Members() {
		report, _ := s.Current(id)
		coordinator := report.Rings[r.ID].Coordinator
		if _, ok := s.Current(coordinator); coordinator != 0 && !ok {
			return fmt.Sprintf("its coordinator, node %d, has not reported revision %d", coordinator, s.Revision)
		}
	}
	return ""
}

// checkSwitch refuses a switch that could not finish, and might stop the writes of a whole set.
func (q Request) checkSwitch(s *registry.Survey) (refusals []string) {
	for _, r := range grow(s.Cluster, q.Target, s.Revision+1).Rings {
		was := s.Cluster.Ring(r.ID)
		if was == nil || r.StrictSince == was.StrictSince {
			continue
		}
		if out := filter(was.Acceptors, func(id topology.NodeID) bool { return !s.Alive[id] }); !leavesMajority(was.Acceptors, out) {
			refusals = append(refusals, fmt.Sprintf("ring %d must record the change of strict, and has no majority: nodes %v are not running", r.ID, out))
		}
	}
	return refusals
}
