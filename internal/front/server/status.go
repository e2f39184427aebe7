package server

import (
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

// Status is one node's view of the cluster.
type Status struct {
	Node      topology.NodeID
	ClusterID string
	Version   string
	Level     topology.Level // zero until the node has joined
	Nodes     []NodeStatus
	Rings     []ring.Status    // those that the node is a member of
	Replicas  []replica.Status // those that the node runs
	Problems  []string         // in plain words
	Moves     []Move           // under way, in the services that the node has a replica of

	// Rate returns the recent load of one of the Replicas.
	Rate func(*replica.Status) Rate
	// Usage asks a partition of the store what it holds, and gives up soon.
	Usage func(partition int) (_ storecmd.PartitionUsage, known bool)
}

// A Rate is a replica's commands a second.
type Rate struct{ Writes, Reads float64 }

// A Move is the keys of a service that are on their way to other partitions.
type Move struct {
	Service string
	Part    *ownership.Move // that is being copied; nil between two
	// Moved is the bytes copied so far. Left is an estimate, and zero until one has been made.
	Moved, Left int64
	Problem     string
}

// StoreUsage asks all the store's partitions at once what they hold, and returns the answers by
// rising id, and how many have given none.
func (s *Status) StoreUsage(cluster *topology.Cluster) (answers []storecmd.PartitionUsage, silent int) {
	store := cluster.Service(topology.StoreService)
	if store == nil || s.Usage == nil {
		return nil, 0
	}
	all := make([]*storecmd.PartitionUsage, len(store.Partitions))
	var asking sync.WaitGroup
	for id, p := range store.Partitions {
		if slices.ContainsFunc(p.Replicas, s.Alive) {
			asking.Go(func() {
				if u, known := s.Usage(id); known {
					all[id] = &u
				}
			})
		}
	}
	asking.Wait()
	for _, u := range all {
		if u != nil {
			answers = append(answers, *u)
		}
	}
	return answers, len(store.IDs()) - len(answers)
}

// Alive reports whether the node takes another to be running.
func (s *Status) Alive(id topology.NodeID) bool {
	return slices.ContainsFunc(s.Nodes, func(n NodeStatus) bool { return n.ID == id && n.Alive })
}

// NodeStatus says where a node is, whether it is running, and what it last connected with.
type NodeStatus struct {
	ID         topology.NodeID
	ClientAddr string
	HTTPAddr   string
	Alive      bool
	Version    string         // empty if unknown, as it is for a build that serves only the first level
	MaxLevel   topology.Level // zero if the node has not been heard from
}
