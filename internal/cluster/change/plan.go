// Package change changes a running cluster, through the registry alone: it publishes
// revisions of the topology, and reads what the nodes report.
//
// A change is a target, stored beside the topology. Each step follows from those two
// and the reports, and is published only over the revision that it was worked out
// from. So anyone may carry a change on, or give it another target, at any point.
package change

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/subscription"
)

// ErrRefused is the kind of error for a change that cannot be made.
var ErrRefused = errors.New("change refused")

// live is the keys that a running cluster can change at any feature level that has them.
var live = []string{"name", "acceptors", "proposers", "learners", "replicas", "retention", "batch", "checkpoint_every", "strict", "history"}

const (
	movesData = "it decides which partition holds what"
	fixed     = "nodes fix it when they first run a ring or a replica"
)

// reasons says why other keys cannot change.
var reasons = map[string]string{
	"m":            "M defines the merged order, which cursors and checkpoints rest on",
	"lambda":       "λ defines slot time, which cursors, sessions and checkpoints rest on",
	"message":      "replicas replay old commands under the limit, and would disagree",
	"storage":      "every acceptor would have to drop its log",
	"disk":         "every acceptor would have to drop its log; to move a disk, stop the node, move its folder and change --disk",
	"partitioning": movesData,
	"from":         movesData,
	"logs":         movesData,
	"ring":         "the partition's commands are in that ring's log",
	"shared_ring":  "every replica would have to change the rings that it merges, at one point of its log",
}

// A Request is a cluster file to change to.
type Request struct {
	Target *topology.Cluster
	Retire []topology.RingID // the rings whose messages may be deleted
}

// Plan describes the change from what is in force, a line for each difference. It
// fails with ErrRefused, giving every reason, if the change cannot be made.
func (q Request) Plan(s *registry.Survey) ([]string, error) {
	if Complete(s, q.Target) {
		return nil, nil
	}
	var plan, refusals []string
	for _, d := range s.Cluster.Differences(q.Target) {
		switch {
		case d.Key == "": // checkRings and checkServices see to these
		case slices.Contains(live, d.Key):
		case d.Key == "quota":
			if err := s.Cluster.Level.Require(topology.Level2, "a change of the store's quota"); err != nil {
				refusals = append(refusals, err.Error())
			}
		default:
			refusals = append(refusals, fmt.Sprintf("%v: %s", d, cmp.Or(reasons[d.Key], fixed)))
		}
		plan = append(plan, d.String()+consequence(d, s.Cluster))
	}
	refusals = slices.Concat(refusals, q.checkRings(s.Cluster), q.checkServices(s.Cluster))
	if err := q.Target.CheckRingCounts(s.Cluster); err != nil {
		refusals = append(refusals, err.Error())
	}
	if err := q.Target.CheckLevel(s.Cluster.Level); err != nil {
		refusals = append(refusals, err.Error())
	}
	// A change that is being carried on waits for its nodes instead.
	if len(refusals) == 0 && !q.Target.Equal(s.Target) {
		if refusals = checkRegistry(s); refusals == nil {
			refusals = append(q.checkMajorities(s), q.checkSwitch(s)...)
		}
		if _, err := topology.Parse("old and new together", grow(s.Cluster, q.Target, s.Revision).Marshal()); err != nil {
			refusals = append(refusals, fmt.Sprintf("%v; change fewer nodes at once", err))
		}
	}
	if len(refusals) > 0 {
		return nil, fault.New(ErrRefused, "cluster %s cannot be changed in this way, and is as it was:\n  %s", s.ClusterID, strings.Join(refusals, "\n  "))
	}
	return plan, nil
}

func consequence(d topology.Difference, current *topology.Cluster) string {
	switch {
	case d.Key == "" && d.Section == fmt.Sprint("ring ", subscription.Home(current)):
		return ", and its messages are deleted, with every subscription"
	case d.Key == "" && !d.Added:
		return ", and its messages are deleted"
	case d.Key == "retention":
		return ", and messages beyond that are deleted"
	}
	return ""
}

func (q Request) checkRings(current *topology.Cluster) (refusals []string) {
	for _, r := range current.Rings {
		if r.Service == "" && q.Target.Ring(r.ID) == nil && !slices.Contains(q.Retire, r.ID) {
			refusals = append(refusals, fmt.Sprintf("ring %d is not in the file, and retiring it deletes its messages for good; "+
				"put it back, or confirm with `mrpd cluster apply --retire %[1]d`", r.ID))
		}
	}
	for _, r := range q.Target.Rings {
		switch {
		case slices.Contains(current.Retired, r.ID):
			refusals = append(refusals, fmt.Sprintf("ring %d was retired, and old cursors and logs would pass for the new ring's; choose another id", r.ID))
		case r.Service == "" && r.ID < subscription.Home(current):
			refusals = append(refusals, fmt.Sprintf("ring %d would become the lowest plain ring in place of ring %d, which keeps the subscriptions; choose a higher id",
				r.ID, subscription.Home(current)))
		case slices.Contains(q.Retire, r.ID):
			refusals = append(refusals, fmt.Sprintf("ring %d is to be retired, but is still in the file", r.ID))
		}
	}
	return refusals
}

// checkServices lets a service be added, on rings of its own, and no partition come or go.
func (q Request) checkServices(current *topology.Cluster) (refusals []string) {
	for _, was := range current.Services {
		if want := q.Target.Service(was.Name); want == nil {
			refusals = append(refusals, fmt.Sprintf("service %s is removed: its state would be lost; put it back", was.Name))
		} else if len(want.Partitions) != len(was.Partitions) {
			refusals = append(refusals, fmt.Sprintf("service %s would have %d partitions in place of %d: what they hold would have to move between them",
				was.Name, len(want.Partitions), len(was.Partitions)))
		}
	}
	for _, want := range q.Target.Services {
		if current.Service(want.Name) != nil {
			continue
		}
		if err := current.Level.Require(topology.Level2, "adding service "+want.Name); err != nil {
			refusals = append(refusals, err.Error())
		}
		for _, r := range current.Rings {
			if taken := q.Target.Ring(r.ID); taken != nil && taken.Service == want.Name {
				refusals = append(refusals, fmt.Sprintf("service %s would take the log of ring %d for its commands; give it new rings", want.Name, r.ID))
			}
		}
	}
	return refusals
}

// checkRegistry guards against a registry restored from an old backup. Its revisions
// would in time overtake the nodes', and take their newer roles and data away. A node
// that sees it go back does not register, and one that restarts reports its own revision.
func checkRegistry(s *registry.Survey) (refusals []string) {
	if len(s.Alive) == 0 {
		return []string{"no node is running and registered; start the nodes, and check `mrpd status`"}
	}
	for _, id := range slices.Sorted(maps.Keys(s.Reports)) {
		if r := s.Reports[id]; r.Revision > s.Revision {
			refusals = append(refusals, fmt.Sprintf("node %d is at revision %d, and ZooKeeper at %d; if that was restored from a backup, run `mrpd cluster rebuild`",
				id, r.Revision, s.Revision))
		}
	}
	return refusals
}

// checkMajorities takes newcomers to be running, since the change waits for them.
func (q Request) checkMajorities(s *registry.Survey) (refusals []string) {
	down := func(ids nodes) nodes { return filter(ids, func(id topology.NodeID) bool { return !s.Alive[id] }) }
	for _, want := range q.Target.Rings {
		r := s.Cluster.Ring(want.ID)
		if r == nil || sameSet(r.Acceptors, want.Acceptors) {
			continue
		}
		if out := down(r.Acceptors); len(r.Former) == 0 && !leavesMajority(r.Acceptors, out) {
			refusals = append(refusals, fmt.Sprintf("ring %d must itself decide on its acceptors, and has no majority: nodes %v are not running; "+
				"start them, or see `mrpd cluster recover --help`", r.ID, out))
		} else if out := down(filter(want.Acceptors, r.IsAcceptor)); !leavesMajority(want.Acceptors, out) {
			refusals = append(refusals, fmt.Sprintf("ring %d would have no majority of acceptors %v: nodes %v are not running", r.ID, want.Acceptors, out))
		}
	}
	for p := range partitions(s.Cluster, q.Target) {
		if sameSet(p.now.Replicas, p.want.Replicas) {
			continue
		}
		if out := down(p.now.Replicas); len(out) == len(p.now.Replicas) {
			refusals = append(refusals, fmt.Sprintf("%s could lose its state: none of its replicas %v is running", p.name, out))
		} else if out = filter(out, in(p.want.Replicas)); !leavesMajority(p.want.Replicas, out) {
			refusals = append(refusals, fmt.Sprintf("%s would have no majority of replicas %v: nodes %v are not running", p.name, p.want.Replicas, out))
		}
	}
	return refusals
}
