package server

import (
	"context"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func (storeService) Partitions(ctx context.Context, req *mrpd.PartitionsRequest) (*mrpd.PartitionsResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.PartitionsResponse, error) {
		var key *string
		if req.IsSetKey() {
			key = new(string(req.Key))
		}
		all, err := storecmd.ReadUsage(ctx, c, key)
		return &mrpd.PartitionsResponse{Partitions: thriftio.Each(all, storePartition)}, err
	})
}

func storePartition(u storecmd.PartitionUsage) *mrpd.StorePartition {
	return &mrpd.StorePartition{Partition: int32(u.Partition), Keys: int64(u.Keys), Bytes: int64(u.Bytes), Quota: int64(u.Quota)}
}
