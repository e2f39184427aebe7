package client

import (
	"context"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// A StorePartition is what one of the store's partitions holds.
type StorePartition struct {
	// Index is its id, which it keeps. The first partitions count from 0, in the order of the cluster file.
	Index int    `json:"partition"`
	Keys  uint64 `json:"keys"`
	Bytes uint64 `json:"bytes"` // what counts towards the quota: keys, values and 64 for each key
	Quota uint64 `json:"quota"` // the one in force; 0 for no limit
}

// Partitions describes each partition. They are asked in turn, so this is no snapshot.
func (s *Store) Partitions(ctx context.Context) ([]StorePartition, error) {
	all, err := storecmd.ReadUsage(ctx, s.via, nil)
	return thriftio.Each(all, partitionOf), err
}

// Partition describes the one that owns a key, present or not. It needs no other to be up.
func (s *Store) Partition(ctx context.Context, key string) (StorePartition, error) {
	all, err := storecmd.ReadUsage(ctx, s.via, &key)
	if err != nil {
		return StorePartition{}, err
	}
	return partitionOf(all[0]), nil
}

func partitionOf(u storecmd.PartitionUsage) StorePartition {
	return StorePartition{Index: u.Partition, Keys: u.Keys, Bytes: u.Bytes, Quota: u.Quota}
}
