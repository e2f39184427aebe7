package admin

import (
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
)

// collectUsage gives what the store's partitions hold, for those that this node has a replica of.
func collectUsage(node scope, s *State) {
	store := s.Cluster.Service(topology.StoreService)
	here := func(p topology.Partition) bool { return slices.Contains(p.Replicas, s.Node) }
	if store == nil || !slices.ContainsFunc(store.Partitions, here) {
		return
	}
	all, silent := s.StoreUsage(s.Cluster)
	for _, u := range all {
		if !here(store.Partitions[u.Partition]) {
			continue
		}
		m := node.with("partition", u.Partition)
		if silent == 0 {
			m.gauge("store_keys_ratio", "A partition's share of the store's keys.", shareOf(u, all))
		}
		m.gauge("store_keys", "Keys in a partition of the store.", float64(u.Keys))
		m.gauge("store_bytes", "What a partition's keys and values count towards its quota.", float64(u.Bytes))
		m.gauge("store_history_bytes", "What a partition's past changes count towards the size of its history.", float64(u.HistoryBytes))
		if u.Quota > 0 {
			m.gauge("store_quota_bytes", "A partition's quota, if it has one.", float64(u.Quota))
		}
	}
}

func collectMoves(node scope, moves []server.Move) {
	for _, move := range moves {
		m := node.with("service", move.Service)
		m.gauge("move_copied_bytes", "What a move of keys between partitions has copied so far.", float64(move.Moved))
		m.gauge("move_left_bytes", "About what it has yet to copy, or 0 until that has been measured.", float64(move.Left))
		m.flag("move_blocked", "Whether a problem keeps the keys from moving.", move.Problem != "")
	}
}
