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

const fixed = "nodes fix it when they first run a ring or a replica"

// reasons says why other keys cannot change.
var reasons = map[string]string{
	"m":            "M defines the merged order, which cursors and checkpoints rest on",
	"lambda":       "λ defines slot time, which cursors, sessions and checkpoints rest on",
	"message":      "replicas replay old commands under the limit, and would disagree",
	"storage":      "every acceptor would have to drop its log",
	"disk":         "every acceptor would have to drop its log; to move a disk, stop the node, move its folder and change --disk",
	"partitioning": "keys move by hash or by range, never from one to the other; copy them to a new cluster",
	"logs":         "a log's files stay with the partition that it was created in",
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
		case d.Key == "", d.Key == "from": // the checks below see to these
		case slices.Contains(live, d.Key):
		case d.Key == "shared_ring":
			refusals = append(refusals, checkSharedRing(d, s.Cluster.Level)...)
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
	moves := q.repartitions(s)
	for _, r := range moves {
		refusals = append(refusals, r.refusals()...)
	}
	if err := q.Target.CheckRingCounts(s.Cluster); err != nil {
		refusals = append(refusals, err.Error())
	}
	if err := q.Target.CheckLevel(s.Cluster.Level); err != nil {
		refusals = append(refusals, err.Error())
	}
	// A change that is being carried on waits for its nodes instead.
	if len(refusals) == 0 && !q.UnderWay(s) {
		refusals = q.checkSteps(*s)
	}
	if len(refusals) > 0 {
		return nil, fault.New(ErrRefused, "cluster %s cannot be changed in this way, and is as it was:\n  %s", s.ClusterID, strings.Join(refusals, "\n  "))
	}
	for _, r := range moves {
		plan = append(plan, r.describe()...)
	}
	return plan, nil
}

// UnderWay reports whether the cluster is being changed to q's target, in whatever order that lists partitions.
func (q Request) UnderWay(s *registry.Survey) bool {
	return s.Target != nil && len(s.Target.Differences(q.Target)) == 0
}

// unreported waits for the reports that Plan needs to tell whether keys can move.
func (q Request) unreported(s *registry.Survey) (waits []string) {
	for _, r := range q.repartitions(s) {
		waits = append(waits, r.unreported()...)
	}
	return waits
}

// checkSteps refuses a change that is allowed, but could not be carried out now.
func (q Request) checkSteps(s registry.Survey) (refusals []string) {
	if s.Cluster, refusals = q.afterSharedRings(&s); refusals != nil {
		return refusals
	}
	s.Cluster = cmp.Or(withoutStandbys(s.Cluster, q.Target), s.Cluster)
	q.Target = stage(s.Cluster, q.Target)
	if refusals = checkRegistry(&s); refusals == nil {
		refusals = append(q.checkMajorities(&s), q.checkSwitch(&s)...)
	}
	for _, was := range s.Cluster.Services {
		together := *q.Target.Service(was.Name)
		if err := together.KeepLanes(&was); err != nil {
			return append(refusals, err.Error())
		}
	}
	if _, err := topology.Parse("old and new together", grow(s.Cluster, q.Target, s.Revision).Marshal()); err != nil {
		refusals = append(refusals, fmt.Sprintf("%v; change fewer nodes at once", err))
	}
	return refusals
}

func consequence(d topology.Difference, current *topology.Cluster) string {
	ofService := func(r topology.Ring) bool { return r.Service != "" && d.Section == fmt.Sprint("ring ", r.ID) }
	switch {
	case d.Key == "" && d.Section == fmt.Sprint("ring ", subscription.Home(current)):
		return ", and its messages are deleted, with every subscription"
	case d.Key == "" && !d.Added && !strings.HasPrefix(d.Section, "ring "):
		return ", once its keys have moved"
	case d.Key == "" && slices.ContainsFunc(current.Rings, ofService):
		return ", with its partition"
	case d.Key == "" && !d.Added:
		return ", and its messages are deleted"
	case d.Key == "retention":
		return ", and messages beyond that are deleted"
	}
	return ""
}

func (q Request) checkRings(current *topology.Cluster) (refusals []string) {
	for _, r := range current.Rings {
		switch want := q.Target.Ring(r.ID); {
		case want != nil && useOf(q.Target, want) != useOf(current, &r):
			refusals = append(refusals, fmt.Sprintf("ring %d is %s, and would take its log along to be %s; use a new ring", r.ID, useOf(current, &r), useOf(q.Target, want)))
		case want != nil || slices.Contains(q.Retire, r.ID):
		case r.Service == "":
			refusals = append(refusals, fmt.Sprintf("ring %d is not in the file, and retiring it deletes its messages for good; "+
				"put it back, or confirm with `mrpd cluster apply --retire %[1]d`", r.ID))
		case slices.Contains(q.Emptied(current), r.ID):
			refusals = append(refusals, fmt.Sprintf("ring %d is not in the file, so its partition of %s would hand its keys over and be removed; "+
				"put it back, or confirm with `mrpd cluster apply --retire %[1]d`", r.ID, r.Service))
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

// useOf says in words what a ring is for. That can never change.
func useOf(c *topology.Cluster, r *topology.Ring) string {
	switch {
	case r.Service == "":
		return "a plain group"
	case c.Service(r.Service).IDOf(r.ID) >= 0:
		return "a partition of " + r.Service
	}
	return "the shared ring of " + r.Service
}

// Emptied returns the rings of the partitions that the file leaves out, of services whose keys can move.
func (q Request) Emptied(current *topology.Cluster) (rings []topology.RingID) {
	for _, was := range current.Services {
		for _, id := range was.IDs() {
			ring := was.Partitions[id].Ring
			if was.Name != topology.LogService && q.Target.Service(was.Name) != nil && q.Target.Ring(ring) == nil {
				rings = append(rings, ring)
			}
		}
	}
	return rings
}

// checkServices lets a service be added, and none be removed.
func (q Request) checkServices(current *topology.Cluster) (refusals []string) {
	for _, was := range current.Services {
		if q.Target.Service(was.Name) == nil {
			refusals = append(refusals, fmt.Sprintf("service %s is removed: its state would be lost; put it back", was.Name))
		}
	}
	for _, want := range q.Target.Services {
		if current.Service(want.Name) != nil {
			continue
		}
		if err := current.Level.Require(topology.Level2, "adding service "+want.Name); err != nil {
			refusals = append(refusals, err.Error())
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
