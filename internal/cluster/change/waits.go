package change

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// The functions here say what a step must wait for, each thing in words that follow
// "waiting for". They believe only reports of the revision in force: those show that
// a node was running after it was published.

// beforeGrowing waits for the newcomers. A ring must also have decided on its present
// acceptors, or its members would take Former for its first voters.
func beforeGrowing(s *registry.Survey, grown *topology.Cluster) (waits []string) {
	var newcomers nodes
	for _, r := range grown.Rings {
		was := cmp.Or(s.Cluster.Ring(r.ID), new(topology.Ring))
		newcomers = union(newcomers, minus(minus(r.Acceptors, was.Acceptors), was.Former), minus(r.Proposers, was.Proposers), minus(r.Learners, was.Learners))
		if len(was.Former) == 0 && len(r.Former) > 0 {
			waits = append(waits, unsettled(s, was)...)
		}
	}
	var absent []string
	for _, id := range newcomers {
		if report, ok := s.Current(id); !ok {
			absent = append(absent, awaitNode(s, id))
		} else if report.Objection != "" {
			absent = append(absent, fmt.Sprintf("node %d, which %s", id, report.Objection))
		}
	}
	return append(absent, waits...)
}

func awaitNode(s *registry.Survey, id topology.NodeID) string {
	if s.Alive[id] {
		return fmt.Sprintf("node %d to take up revision %d", id, s.Revision)
	}
	return fmt.Sprintf("node %d, which is not running; start it with `mrpd serve --id %[1]d`", id)
}

// beforeShrinking waits until those who stay no longer need those who go.
func beforeShrinking(s *registry.Survey) (waits []string) {
	for _, r := range s.Cluster.Rings {
		if len(r.Former) > 0 {
			waits = append(waits, unsettled(s, &r)...)
		}
	}
	waits = append(waits, unswitched(s)...)
	for p := range partitions(s.Cluster, s.Target) {
		if len(p.now.Joining)+len(p.now.Leaving) == 0 {
			continue
		}
		behind := undurable(s, p)
		if len(behind) == 0 && len(p.now.Leaving) > 0 {
			behind = uncovered(s, p)
		}
		waits = append(waits, behind...)
	}
	if len(waits) > 0 {
		return waits
	}
	return unready(s)
}

// unsettled waits until a majority of a ring's acceptors know that they are its voters;
// a deposed coordinator alone could be wrong. Nor may any member that is up still go by
// an older revision, towards which it would move the voters if it came to coordinate.
func unsettled(s *registry.Survey, r *topology.Ring) (waits []string) {
	var unsure nodes
	led, problem := false, ""
	for _, id := range r.Acceptors {
		report, _ := s.Current(id)
		seen := report.Rings[r.ID]
		if problem = cmp.Or(problem, seen.Problem); !seen.Settled || !seen.Ready {
			unsure = append(unsure, id)
		} else if seen.Coordinator == id {
			led = true
			for _, member := range seen.Hears {
				if _, ok := s.Current(member); !ok && r.IsAcceptor(member) {
					waits = append(waits, fmt.Sprintf("node %d to take up revision %d", member, s.Revision))
				}
			}
		}
	}
	if led && leavesMajority(r.Acceptors, unsure) {
		return waits
	}
	for _, id := range minus(r.Acceptors, r.Former) {
		if len(r.Former) > 0 && !s.Alive[id] {
			waits = append(waits, awaitNode(s, id))
		}
	}
	return append(waits, because(fmt.Sprintf("ring %d to decide on acceptors %v", r.ID, r.Acceptors), problem))
}

// undurable waits until each new replica of a partition, and a majority of all that
// stay, could restart with no help from those that go.
func undurable(s *registry.Survey, p partition) (waits []string) {
	behind := filter(p.want.Replicas, func(id topology.NodeID) bool {
		report, _ := s.Current(id)
		return !report.Replicas[p.now.Ring].Serving || !report.Replicas[p.now.Ring].Durable
	})
	if leavesMajority(p.want.Replicas, behind) {
		behind = filter(behind, in(p.now.Joining))
	}
	for _, id := range behind {
		if report, ok := s.Current(id); ok {
			waits = append(waits, because(fmt.Sprintf("node %d to serve %s and hold a checkpoint", id, p.name), report.Replicas[p.now.Ring].Problem))
		} else {
			waits = append(waits, awaitNode(s, id))
		}
	}
	return waits
}

// uncovered waits until the replicas that stay hold all that the running acceptors of a
// partition's rings may trim. From then on those trim only what the former hold.
func uncovered(s *registry.Survey, p partition) (waits []string) {
	for _, ring := range p.rings {
		r := s.Cluster.Ring(ring)
		unsure := filter(r.Acceptors, func(id topology.NodeID) bool {
			report, _ := s.Current(id)
			return !report.Rings[ring].Covered
		})
		for _, id := range unsure {
			if _, ok := s.Current(id); ok {
				waits = append(waits, fmt.Sprintf("node %d to hear that replicas %v of %s hold what it has trimmed of ring %d", id, p.want.Replicas, p.name, ring))
			} else if !s.Alive[id] && heard(s, r, id) {
				waits = append(waits, fmt.Sprintf("node %d, which runs without ZooKeeper; let it reach that, or stop it", id))
			} else if s.Alive[id] || !leavesMajority(r.Acceptors, unsure) {
				waits = append(waits, awaitNode(s, id))
			}
		}
	}
	return waits
}

// heard reports whether a ring's coordinator hears a node, which may run without ZooKeeper.
func heard(s *registry.Survey, r *topology.Ring, id topology.NodeID) bool {
	return slices.ContainsFunc(r.Acceptors, func(by topology.NodeID) bool {
		report, _ := s.Current(by)
		seen := report.Rings[r.ID]
		return seen.Coordinator == id || slices.Contains(seen.Hears, id)
	})
}

// unready waits for running nodes to do their part in the rings that the target keeps
// them in. It passes over a ring whose acceptors are mostly down.
func unready(s *registry.Survey) (waits []string) {
	for _, r := range s.Target.Rings {
		if !leavesMajority(r.Acceptors, filter(r.Acceptors, func(id topology.NodeID) bool { return !s.Alive[id] })) {
			continue
		}
		for _, id := range r.Members() {
			if report, ok := s.Current(id); ok && !report.Rings[r.ID].Ready {
				waits = append(waits, because(fmt.Sprintf("node %d to catch up in ring %d", id, r.ID), report.Rings[r.ID].Problem))
			}
		}
	}
	return waits
}

// underOldQuota waits for the replicas that serve to have the store's quota from their logs.
func underOldQuota(s *registry.Survey) (waits []string) {
	for p := range partitions(s.Cluster, s.Target) {
		for _, id := range p.now.Replicas {
			if report, _ := s.Current(id); report.Replicas[p.now.Ring].OldQuota {
				waits = append(waits, p.name+" to take up the quota")
			}
		}
	}
	return waits
}

// laggards waits for the running nodes to go by the revision in force.
func laggards(s *registry.Survey) (waits []string) {
	for _, id := range slices.Sorted(maps.Keys(s.Alive)) {
		if _, ok := s.Current(id); !ok {
			waits = append(waits, awaitNode(s, id))
		}
	}
	return waits
}

func because(what, problem string) string {
	if problem == "" {
		return what
	}
	return what + " (" + problem + ")"
}
