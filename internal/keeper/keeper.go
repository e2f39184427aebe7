// Package keeper does for the store what needs a clock: it ends leases, and keeps each
// partition's history within the bounds of the cluster file.
//
// Every replica has a keeper, and none is elected. A keeper's orders say what it has seen, as
// in "expire this lease, unless it has been renewed since revision r". So an order that is
// late, repeated or another keeper's does no harm, and one keeper that runs is enough.
//
// Leases and History are the cores. They have no I/O, goroutine or clock but what a Store
// gives them, so the simulator runs them too. A Host runs them on a node.
package keeper

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Store is a keeper's way to the store. Its calls wait, for a bounded time, and return
// one result for each command.
type Store interface {
	// Now reads a monotonic clock.
	Now() time.Duration
	// Service describes the store, as of the given revision of the topology, and places keys by the
	// latest owners that the node knows. It stays the same throughout a round. The other calls
	// carry its epoch, so they fail if a partition that they name has gained or lost keys since.
	Service() (_ *topology.Service, revision uint64)

	// Glance runs a query on a partition as some replica has it now, and wakes no ring.
	Glance(partition int, query []byte) ([]byte, error)
	// Read runs queries linearizably, which shows that the partition serves.
	Read(partition int, queries [][]byte) ([][]byte, error)
	// Probe is Read of one query on several partitions at once, for its error alone.
	Probe(partitions []int, query []byte) error
	// Refusal says why a partition takes no writes though it may serve reads, if this node
	// knows of a reason. It sends nothing.
	Refusal(partition int) error
	// Full reports whether this node refuses writes to a partition because a disk is full.
	Full(partition int) bool
	// Write orders commands, and returns the results of the first of the partitions. After an
	// error they may still run, at any later time.
	Write(partitions []int, commands [][]byte) ([][]byte, error)
}

// stagger is how much longer each of a partition's keepers waits than the one before it, so
// that as a rule only the first has anything to order.
const stagger = 250 * time.Millisecond

// turn returns how long a node's keeper leaves a partition's work to the others.
func turn(s Store, partition int, self topology.NodeID) time.Duration {
	service, _ := s.Service()
	if !service.Has(partition) {
		return 0
	}
	return stagger * time.Duration(max(slices.Index(service.Partitions[partition].Replicas, self), 0))
}
