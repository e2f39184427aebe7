package node

import (
	"context"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/replica"
)

// weighEvery is the least time between two looks at the size of a replica that is being written.
const weighEvery = 3 * time.Second

// A weight is the size of a replica, as last reported.
type weight struct {
	bytes int64
	at    time.Time
	// The replica's, at that time.
	writes, epoch uint64
}

// reportOwners adds what a change of partitions needs to know of a replica that serves. One that
// could still replay a command with a retiring partition takes a checkpoint, so that that can go.
func (m *member) reportOwners(r *registry.ReplicaReport, service *topology.Service, s *replica.Status) {
	r.Immovable, r.Generation, r.Settled, r.Saved = !s.Movable, s.Owners.Generation, s.Owners.Settled(), s.SavedSinceSwitch
	if s.Movable {
		r.Bytes = m.weigh(service, s)
	}
	retiring := slices.ContainsFunc(service.Partitions, func(p topology.Partition) bool { return p.Retiring })
	if retiring && r.Settled && !r.Saved {
		m.replicas.Checkpoint(s.Service, s.Partition)
	}
}

// weigh returns about how many bytes a replica holds. It leaves one that has not changed alone.
func (m *member) weigh(service *topology.Service, s *replica.Status) int64 {
	ring := service.Partitions[s.Partition].Ring
	last, known := m.weights[ring]
	unwritten := last.writes == s.Load.Writes
	if known && last.epoch == s.Owners.Epoch && (unwritten || time.Since(last.at) < weighEvery) {
		return last.bytes
	}
	bytes, known := m.replicaBytes(s.Service, s.Partition)
	if known {
		m.weights[ring] = weight{roughly(bytes), time.Now(), s.Load.Writes, s.Owners.Epoch}
	}
	return m.weights[ring].bytes
}

func (m *member) replicaBytes(service string, partition int) (bytes int64, known bool) {
	if service == topology.StoreService {
		u, known := m.usage(partition)
		return int64(u.Bytes), known
	}
	ctx, cancel := context.WithTimeout(m.node.ctx, usageWait)
	defer cancel()
	bytes, err := m.replicas.Weigh(ctx, service, partition)
	return bytes, err == nil
}

// roughly keeps the first two digits of n, so that a report seldom changes.
func roughly(n int64) int64 {
	unit := int64(1)
	for n/unit >= 100 {
		unit *= 10
	}
	return n / unit * unit
}

// reportMoves returns the progress of the services whose keys are not where they should be.
func (m *member) reportMoves(cluster *topology.Cluster, ifRoom func(problem string) string) map[string]registry.MoveReport {
	var moves map[string]registry.MoveReport
	for _, service := range cluster.Services {
		s, known := m.movers.Status(service.Name)
		if !known || s.Settled && s.Generation >= service.Generation {
			continue
		}
		if moves == nil {
			moves = map[string]registry.MoveReport{}
		}
		moves[service.Name] = registry.MoveReport{Moved: s.Moved, Left: s.Left, Problem: ifRoom(s.Problem)}
	}
	return moves
}
