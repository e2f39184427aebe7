package change

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Step is the next revision of a change, and what must happen before it.
type Step struct {
	Cluster, Target *topology.Cluster
	Does            string
	Waits           []string
	Grace           time.Duration // how long to let pass once there is nothing more to wait for
}

// Next returns the next step of a change: services gain shared rings, newcomers get their roles, keys are
// sent on their way, the old holders lose their roles, emptied partitions go, and the target is cleared.
// Most changes need only some of these.
func Next(s *registry.Survey) Step {
	if step, ok := nextForSharedRings(s); ok {
		return step
	}
	file, staged := s.Target, *s
	step := func(next *topology.Cluster, does string, waits []string) Step {
		return Step{Cluster: next, Target: file, Does: does, Waits: waits}
	}
	if next := withoutStandbys(s.Cluster, file); next != nil {
		return step(next, "new partitions that are no longer wanted are gone", nil)
	}
	staged.Target = stage(s.Cluster, file)
	if grown := grow(s.Cluster, staged.Target, s.Revision+1); !grown.Equal(s.Cluster) {
		return step(grown, "new roles and settings are in force", beforeGrowing(&staged, grown))
	}
	if aimed := aim(s.Cluster, staged.Target); !aimed.Equal(s.Cluster) {
		return step(aimed, "keys are moving to their new partitions", nil)
	}
	if shrunk := shrink(s.Cluster, staged.Target); !shrunk.Equal(s.Cluster) {
		return step(shrunk, "newcomers have caught up, and old roles have ended", beforeShrinking(&staged))
	}
	if next := remove(s.Cluster, isRetiring); next != nil {
		return Step{Cluster: next, Target: file, Does: "the emptied partitions are gone", Waits: beforeRetiring(s), Grace: retireGrace}
	}
	return Step{Cluster: s.Cluster, Does: "every running node has followed", Waits: slices.Concat(laggards(s), unready(s), underOldQuota(&staged), unmoved(s))}
}

// grow returns current with all that target adds, as a revision. It takes no role away.
// Here and below, a target is staged, so its partitions have current's ids.
func grow(current, target *topology.Cluster, revision uint64) *topology.Cluster {
	grown := current.Clone()
	var added []topology.Ring
	for _, want := range target.Rings {
		r := grown.Ring(want.ID)
		if r == nil {
			want.Since = revision
			added = append(added, want)
			continue
		}
		// If a change is already under way, any of its acceptors may be voting.
		if !sameSet(r.Acceptors, want.Acceptors) {
			r.Former = union(r.Former, r.Acceptors)
		}
		r.Acceptors, r.Retention, r.Batch = want.Acceptors, want.Retention, want.Batch
		r.Proposers, r.Learners = union(r.Proposers, want.Proposers), union(r.Learners, want.Learners)
	}
	grown.Rings = append(grown.Rings, added...)
	// A ring that is being retired gives its name up at once, since another may be taking it.
	for i := range grown.Rings {
		r := &grown.Rings[i]
		if r.Name = ""; target.Ring(r.ID) != nil {
			r.Name = target.Ring(r.ID).Name
		}
	}
	sortRings(grown)
	for _, want := range target.Clone().Services {
		s := grown.Service(want.Name)
		if s == nil {
			grown.Services = append(grown.Services, want)
			continue
		}
		s.CheckpointEvery, s.History = want.CheckpointEvery, want.History
		s.SetQuota(want.Quota, revision)
		addPartitions(s, current.Service(want.Name), &want)
	}
	slices.SortFunc(grown.Services, func(a, b topology.Service) int { return cmp.Compare(a.Name, b.Name) })
	switchStrict(grown, current, target, revision)
	for p := range partitions(grown, target) {
		p.now.Joining = union(p.now.Joining, minus(p.want.Replicas, p.now.Replicas))
		p.now.Replicas = union(p.now.Replicas, p.want.Replicas)
		p.now.Leaving = minus(p.now.Replicas, p.want.Replicas)
	}
	return grown
}

func sortRings(c *topology.Cluster) {
	slices.SortFunc(c.Rings, func(a, b topology.Ring) int { return cmp.Compare(a.ID, b.ID) })
}

// shrink returns target, with what must be remembered of a cluster that has grown to it.
func shrink(current, target *topology.Cluster) *topology.Cluster {
	shrunk := target.Raised(current.Level)
	shrunk.Retired = slices.Clone(current.Retired)
	for _, r := range current.Rings {
		if kept := shrunk.Ring(r.ID); kept != nil {
			kept.Since, kept.StrictSince = r.Since, r.StrictSince
		} else {
			shrunk.Retired = append(shrunk.Retired, r.ID)
		}
	}
	slices.Sort(shrunk.Retired)
	for _, s := range current.Services {
		if kept := shrunk.Service(s.Name); kept != nil {
			kept.QuotaSince, kept.FirstQuota = s.QuotaSince, s.FirstQuota
			kept.KeepPartitions(&s)
		}
	}
	return shrunk
}

// A partition is one partition in a cluster and in its target, which has all of the cluster's.
type partition struct {
	name      string
	rings     []topology.RingID
	now, want *topology.Partition
}

func partitions(current, target *topology.Cluster) iter.Seq[partition] {
	return func(yield func(partition) bool) {
		for _, service := range current.Services {
			want := target.Service(service.Name)
			for _, j := range service.IDs() {
				if !yield(partition{fmt.Sprintf("%s partition %d", service.Name, j), service.RingsOf(j), &service.Partitions[j], &want.Partitions[j]}) {
					return
				}
			}
		}
	}
}
