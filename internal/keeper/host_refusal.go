package keeper

import "github.com/mrpd/mrpd/internal/cluster/topology"

func (s nodeStore) Refusal(partition int) error {
	return s.host.replicas.StrictRefusal(topology.StoreService, partition)
}
