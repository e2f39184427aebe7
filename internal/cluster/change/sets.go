package change

import (
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// nodes is a list without repeats. These functions change none that they are given.
type nodes = []topology.NodeID

func union(lists ...nodes) nodes {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(lists...))))
}

func filter(ids nodes, keep func(topology.NodeID) bool) nodes {
	return slices.DeleteFunc(slices.Clone(ids), func(id topology.NodeID) bool { return !keep(id) })
}

func in(ids nodes) func(topology.NodeID) bool {
	return func(id topology.NodeID) bool { return slices.Contains(ids, id) }
}

func minus(ids, others nodes) nodes {
	return filter(ids, func(id topology.NodeID) bool { return !slices.Contains(others, id) })
}

func sameSet(a, b nodes) bool { return slices.Equal(union(a), union(b)) }

// leavesMajority reports whether a majority of all is not in out.
func leavesMajority(all, out nodes) bool { return len(minus(all, out)) > len(all)/2 }
