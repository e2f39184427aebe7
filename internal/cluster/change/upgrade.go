package change

import (
	"context"
	"fmt"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Upgrade raises the cluster's feature level to level, unless it is there already, and
// waits until the running nodes have followed. It returns the level that it found. It fails
// with ErrRefused, naming each, if any node is down or cannot serve the level.
//
// A registration outlives its process by a session timeout, so Upgrade first publishes the
// topology again, unchanged, and believes only reports of that revision or a later one. A
// node that returns to an older binary after its report either registers first, which stops
// Registry.Raise, or is kept out: by the registry, and by every peer that has the level.
func (d *Driver) Upgrade(ctx context.Context, level topology.Level) (found topology.Level, err error) {
	asked := false
	err = d.repeat(ctx, func(s *registry.Survey) (done bool, err error) {
		if found == 0 {
			found = s.Cluster.Level.Number()
		}
		raised, waits := s.Cluster.Level.Number() >= level, unconfirmed(s)
		switch refusals := holdouts(s, level); {
		case raised && len(waits) == 0:
			return true, nil
		case raised:
			err = d.wait(ctx, waits)
		case len(refusals) > 0:
			return false, fault.New(ErrRefused, "cluster %s stays at feature level %d, since every node must be running an mrpd that serves level %d:\n  %s",
				s.ClusterID, found, level, strings.Join(refusals, "\n  "))
		case !asked:
			asked, err = d.publish(ctx, s, Step{Cluster: s.Cluster, Target: s.Target})
		case len(waits) > 0:
			err = d.wait(ctx, waits)
		default:
			raise := func(ctx context.Context) error { return d.Registry.Raise(ctx, s, level) }
			_, err = d.revise(ctx, s, fmt.Sprint("the feature level is ", level), raise)
		}
		return false, err
	})
	return found, err
}

// withRoles returns the nodes that have a role, or that a change under way will give one.
func withRoles(s *registry.Survey) nodes {
	if s.Target == nil {
		return s.Cluster.Nodes()
	}
	return union(s.Cluster.Nodes(), s.Target.Nodes())
}

// holdouts says what keeps the cluster from level. A node that is down does, since nothing
// tells which binary it will start with.
func holdouts(s *registry.Survey, level topology.Level) (refusals []string) {
	for _, id := range withRoles(s) {
		report := s.Reports[id]
		switch started := report.Revision > 0; {
		case !s.Alive[id]:
			refusals = append(refusals, fmt.Sprintf("node %d is not running, or cannot reach ZooKeeper; start it, or remove it with `mrpd cluster apply`", id))
		case started && report.Serves.Number() < level:
			refusals = append(refusals, fmt.Sprintf("node %d serves up to level %d; restart it with this mrpd", id, report.Serves.Number()))
		}
	}
	if len(refusals) > 0 {
		return refusals
	}
	return checkRegistry(s)
}

// unconfirmed waits for each running node that has a role to report on the revision in force.
func unconfirmed(s *registry.Survey) (waits []string) {
	for _, id := range withRoles(s) {
		if _, ok := s.Current(id); s.Alive[id] && !ok {
			waits = append(waits, awaitNode(s, id))
		}
	}
	return waits
}
