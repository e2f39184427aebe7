package node

import (
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

// maxProblemBytes bounds the words in a report, which must fit in a znode.
const maxProblemBytes = 16 << 10

// report says how far the node has got. During a change it also has each replica
// that the change needs take a checkpoint, rather than wait for its turn.
func (m *member) report(view registry.View) registry.Report {
	rec, room := m.record.Load(), maxProblemBytes
	report := registry.Report{
		Revision: rec.Revision, Serves: topology.NewestLevel, Objection: m.node.objection(view.Target), EtcdURL: m.node.etcdURL(rec.Cluster),
		Rings: map[topology.RingID]registry.RingReport{}, Replicas: map[topology.RingID]registry.ReplicaReport{},
	}
	ifRoom := func(problem string) string {
		if room -= len(problem); room < 0 {
			return ""
		}
		return problem
	}
	for _, s := range m.host.Status() {
		r := m.ringReport(&s)
		r.Problem, r.Covered = ifRoom(s.Problem), view.Target != nil && m.replicas.Covered(s.ID)
		report.Rings[s.ID] = r
	}
	for _, s := range m.replicas.Status() {
		service := rec.Cluster.Service(s.Service)
		part := service.Partitions[s.Partition]
		r := registry.ReplicaReport{Serving: s.State == replica.Serving && s.Problem == "", Problem: ifRoom(s.Problem)}
		if view.Target != nil && view.Revision == rec.Revision {
			r.OldQuota = r.Serving && m.hasOldQuota(service, s.Partition)
			needed := len(part.Joining)+len(part.Leaving) > 0 && !slices.Contains(part.Leaving, m.node.id)
			if r.Durable = s.Durable(); needed && !r.Durable {
				m.replicas.Checkpoint(s.Service, s.Partition)
			}
		}
		if r.Serving && rec.Cluster.Level >= topology.Level2 {
			m.reportOwners(&r, service, &s)
		}
		report.Replicas[part.Ring] = r
	}
	report.Moves = m.reportMoves(rec.Cluster, ifRoom)
	return report
}

// ringReport leaves out whatever changes with each message, so that a steady node
// writes nothing to the registry.
func (m *member) ringReport(s *ring.Status) registry.RingReport {
	self := m.node.id
	r := registry.RingReport{Coordinator: s.Coordinator, Settled: s.Settled, AwaitsRecovery: s.AwaitsRecovery}
	if member, err := m.host.Ring(s.ID); err == nil {
		r.Ready, r.Switched = member.Ready(), member.Switched()
	}
	for _, peer := range s.Members {
		if peer.ID == self {
			r.Rebuilding = peer.Rebuilding
		} else if peer.Up && s.Coordinator == self {
			r.Hears = append(r.Hears, peer.ID)
		}
	}
	if s.Coordinator == 0 {
		r.Seq = s.Seq
	}
	return r
}

// objection says why the node could not take the roles that target, if any, gives it.
func (n *Node) objection(target *topology.Cluster) string {
	if target == nil {
		return ""
	}
	for _, s := range target.Services {
		if replicasOn(&s, n.id) > 0 && n.factory(&s) == nil {
			return fmt.Sprintf("has no state machine for service %q; run it from a program that sets Services", s.Name)
		}
	}
	return ""
}
