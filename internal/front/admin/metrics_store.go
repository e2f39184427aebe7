package admin

import (
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// collectUsage gives what the store's partitions hold, for those that this node has a replica of.
func collectUsage(node scope, s *State) {
	here := func(p topology.Partition) bool { return slices.Contains(p.Replicas, s.Node) }
	for i, u := range s.storeUsage(here) {
		if u == nil {
			continue
		}
		m := node.with("partition", i)
		m.gauge("store_keys", "Keys in a partition of the store.", float64(u.Keys))
		m.gauge("store_bytes", "What a partition's keys and values count towards its quota.", float64(u.Bytes))
		m.gauge("store_history_bytes", "What a partition's past changes count towards the size of its history.", float64(u.HistoryBytes))
		if u.Quota > 0 {
			m.gauge("store_quota_bytes", "A partition's quota, if it has one.", float64(u.Quota))
		}
	}
}
