package change

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A service's partitions change in three steps, each of which raises its Generation. The nodes
// move the keys by themselves, towards the list in force.
//
//  1. grow adds the new partitions as Standby. They get no keys, so their rings take no write.
//  2. aim says which partitions are to own which keys, and marks the others as Retiring. In a
//     strict service it comes only once every ring has taken up the larger set.
//  3. retire removes those, once they own nothing and no replica will ask them anything.

// retireGrace is for the requests that were under way at the last switch of keys. Only the
// partition that had the keys can tell whether it ran them.
const retireGrace = 3 * time.Second

// stage returns what a cluster must become before any partition is removed: the file, with the
// cluster's ids, and with each partition that it leaves out as Retiring, on its present ring.
func stage(current, file *topology.Cluster) *topology.Cluster {
	staged := current.Aligned(file)
	for _, was := range current.Services {
		s := staged.Service(was.Name)
		for _, id := range was.IDs() {
			if s != nil && !s.Has(id) {
				keepRetiring(staged, s, id, was.Partitions[id], *current.Ring(was.Partitions[id].Ring))
			}
		}
	}
	return staged
}

// keepRetiring gives up any replicas that were joining the partition, since it will not need them.
func keepRetiring(staged *topology.Cluster, s *topology.Service, id int, p topology.Partition, own topology.Ring) {
	replicas := minus(p.Replicas, p.Joining)
	s.Put(id, topology.Partition{Ring: p.Ring, Replicas: replicas, From: p.From, Retiring: true})
	if shared := staged.Ring(s.SharedRing); shared != nil {
		shared.Learners, shared.Proposers = union(shared.Learners, replicas), union(shared.Proposers, replicas)
	}
	own.Learners, own.Former, own.Switching, own.Widening = replicas, nil, false, false
	staged.Rings = append(staged.Rings, own)
	sortRings(staged)
}

// revised notes that the partitions of s, which follows was, have changed.
func revised(s, was *topology.Service) {
	s.Generation, s.Owners = was.Generation+1, was.FirstOwners()
	_ = s.KeepLanes(was) // Plan has refused rings for which there are none
}

// addPartitions gives s, which is a copy of was, the partitions that want adds.
func addPartitions(s, was, want *topology.Service) {
	added := slices.DeleteFunc(want.IDs(), was.Has)
	for _, id := range added {
		s.Put(id, topology.Partition{Ring: want.Partitions[id].Ring, Replicas: want.Partitions[id].Replicas, Standby: true})
	}
	if len(added) > 0 {
		revised(s, was)
	}
}

// aim returns current, which has grown to staged, with the keys meant for staged's partitions.
func aim(current, staged *topology.Cluster) *topology.Cluster {
	aimed := current.Clone()
	for i, was := range current.Services {
		if slices.ContainsFunc(current.Rings, func(r topology.Ring) bool { return r.Service == was.Name && r.Switching }) {
			continue
		}
		s, wanted := &aimed.Services[i], staged.Service(was.Name)
		for _, id := range was.IDs() {
			p, want := &s.Partitions[id], wanted.Partitions[id]
			if p.Standby || p.Retiring != want.Retiring || p.From != want.From {
				p.Standby, p.Retiring, p.From = false, want.Retiring, want.From
				revised(s, &was)
			}
		}
	}
	return aimed
}

// remove returns current without the partitions that match, or nil if none does.
func remove(current *topology.Cluster, matches func(topology.Partition) bool) *topology.Cluster {
	next := current.Clone()
	for i, was := range current.Services {
		if rings := next.RemovePartitions(was.Name, matches); len(rings) > 0 {
			next.Retired = slices.Sorted(slices.Values(slices.Concat(next.Retired, rings)))
			revised(&next.Services[i], &was)
		}
	}
	if len(next.Rings) == len(current.Rings) {
		return nil
	}
	return next
}

// withoutStandbys removes the partitions that a file leaves out, and that no key can have reached.
// That waits for nothing, so a ring that never started cannot hold a strict service up.
func withoutStandbys(current, file *topology.Cluster) *topology.Cluster {
	return remove(current, func(p topology.Partition) bool { return p.Standby && file.Ring(p.Ring) == nil })
}

func isRetiring(p topology.Partition) bool { return p.Retiring }

// inTransit reports whether a service has partitions that have yet to come or go.
func inTransit(s topology.Service) bool { return len(s.Keepers()) < len(s.IDs()) }

// replicaReports returns what a partition's replicas have reported, at any revision.
func replicaReports(s *registry.Survey, p topology.Partition) (reports []registry.ReplicaReport) {
	for _, id := range p.Replicas {
		reports = append(reports, s.Reports[id].Replicas[p.Ring])
	}
	return reports
}

// settled reports whether a service's keys are where its list of partitions wants them. One
// replica's word is enough, since all go through the same tables.
func settled(s *registry.Survey, service *topology.Service) bool {
	return service.Generation == 0 || slices.ContainsFunc(service.Partitions, func(p topology.Partition) bool {
		return slices.ContainsFunc(replicaReports(s, p), func(r registry.ReplicaReport) bool {
			return r.Settled && r.Generation == service.Generation
		})
	})
}

// unmoved waits for the keys of every service.
func unmoved(s *registry.Survey) (waits []string) {
	for _, service := range s.Cluster.Services {
		if !settled(s, &service) {
			waits = append(waits, because(fmt.Sprintf("the keys of %s to move", service.Name), moveOf(s, service.Name).Problem))
		}
	}
	return waits
}

// beforeRetiring waits until no partition that stays will replay a command together with one that
// goes. So a majority of each must have a checkpoint from after the last switch of keys. So must every
// replica that serves, or it would have to fetch one.
func beforeRetiring(s *registry.Survey) (waits []string) {
	if waits = unmoved(s); len(waits) > 0 {
		return waits
	}
	for _, service := range s.Cluster.Services {
		if !inTransit(service) {
			continue
		}
		for _, i := range service.Keepers() {
			waits = append(waits, unsaved(s, &service, i)...)
		}
	}
	return waits
}

func unsaved(s *registry.Survey, service *topology.Service, partition int) (waits []string) {
	p := service.Partitions[partition]
	replica := func(id topology.NodeID) registry.ReplicaReport {
		report, _ := s.Current(id)
		return report.Replicas[p.Ring]
	}
	behind := filter(p.Replicas, func(id topology.NodeID) bool {
		r := replica(id)
		return r.Generation != service.Generation || !r.Settled || !r.Saved
	})
	if leavesMajority(p.Replicas, behind) {
		behind = filter(behind, func(id topology.NodeID) bool { return replica(id).Serving })
	}
	for _, id := range behind {
		if _, ok := s.Current(id); ok {
			what := fmt.Sprintf("node %d to save a checkpoint of %s partition %d with the keys in place", id, service.Name, partition)
			waits = append(waits, because(what, replica(id).Problem))
		} else {
			waits = append(waits, awaitNode(s, id))
		}
	}
	return waits
}
