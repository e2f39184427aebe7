package main

import (
	"context"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

type jsonPartition struct {
	Partition int      `json:"partition"`
	Keys      uint64   `json:"keys"`
	Bytes     uint64   `json:"bytes"`
	Share     *float64 `json:"share,omitempty"` // only if all the partitions were asked
	Quota     uint64   `json:"quota,omitempty"`
}

func newStorePartitionsCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "partitions [KEY]",
		Short: "Print what each partition holds, or the one that owns a key",
		Long: `Prints each partition's keys, its bytes as the quota counts them, and its share of
the store's keys. With KEY it asks only the partition that owns that, present or
not, and prints no share.`,
		Example: "  mrpd store partitions\n  mrpd store partitions colour --json",
		Args:    takes(0, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		partitions, err := request(ctx, s, func(ctx context.Context) ([]jsonPartition, error) {
			if len(args) == 0 {
				all, err := s.Store().Partitions(ctx)
				return withShares(all), err
			}
			p, err := s.Store().Partition(ctx, args[0])
			return []jsonPartition{partitionOf(p)}, err
		})
		switch {
		case err != nil:
			return err
		case s.json:
			return showAll(ctx, s, partitions, func(p jsonPartition) { s.out.object(p) })
		}
		rows := [][]any{{"PARTITION", "KEYS", "BYTES", "SHARE", "QUOTA"}}
		for _, p := range partitions {
			rows = append(rows, p.row())
		}
		s.out.table(rows)
		return nil
	})
}

func partitionOf(p client.StorePartition) jsonPartition {
	return jsonPartition{Partition: p.Index, Keys: p.Keys, Bytes: p.Bytes, Quota: p.Quota}
}

// withShares gives each partition its part of all the keys, from 0 to 1. In an empty store that is 0.
func withShares(all []client.StorePartition) (shared []jsonPartition) {
	var keys uint64
	for _, p := range all {
		keys += p.Keys
	}
	for _, p := range all {
		j := partitionOf(p)
		j.Share = new(math.Round(1e4*float64(p.Keys)/float64(max(keys, 1))) / 1e4)
		shared = append(shared, j)
	}
	return shared
}

func (p jsonPartition) row() []any {
	share, quota := "", "none"
	if p.Share != nil {
		share = fmt.Sprintf("%.1f%%", 100**p.Share)
	}
	if p.Quota > 0 {
		quota = formatBytes(p.Quota)
	}
	return []any{p.Partition, p.Keys, formatBytes(p.Bytes), share, quota}
}
