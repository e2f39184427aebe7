package node

import (
	"context"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/keeper"
	"github.com/mrpd/mrpd/internal/replica"
)

// usageWait bounds a question about what a partition holds.
const usageWait = 500 * time.Millisecond

// usage returns what a partition of the store holds, as some replica has it now. It wakes no
// ring, and needs feature level 2.
func (m *member) usage(partition int) (u storecmd.PartitionUsage, known bool) {
	ctx, cancel := context.WithTimeout(m.node.ctx, usageWait)
	defer cancel()
	query := storecmd.Command{Kind: storecmd.Usage, Format2: true}
	result, _, err := m.replicas.Tail(ctx, topology.StoreService, replica.AnyEpoch, partition, query.Encode(), replica.When{Wait: time.Nanosecond})
	if err != nil {
		return u, false
	}
	r, err := query.Answer([][]byte{result})
	if err != nil || len(r.Usage) != 1 {
		return u, false
	}
	return r.Usage[0], true
}

// hasOldQuota reports whether a partition may have yet to take up a change of its service's quota.
// One that owns no keys takes no commands, and is given the quota with its first keys.
func (m *member) hasOldQuota(s *topology.Service, partition int) bool {
	if s.QuotaSince == 0 || !m.replicas.Owners(s.Name).Map.Owns(partition) {
		return false
	}
	u, known := m.usage(partition)
	return !known || !keeper.HasQuota(u, s)
}
