package main

import (
	"context"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

type jsonPartition struct {
	Partition int      `json:"partition"`
	Keys      uint64   `json:"keys"`
	Bytes     uint64   `json:"bytes"`
	Share     *float64 `json:"share,omitempty"` // only if all the partitions have answered
	Quota     uint64   `json:"quota,omitempty"`
	// The load is known only if the node that was asked has a replica of it.
	Writes *float64           `json:"writes_per_second,omitempty"`
	Reads  *float64           `json:"reads_per_second,omitempty"`
	Move   *client.MoveStatus `json:"move,omitempty"` // the store's
}

func newStorePartitionsCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "partitions [KEY]",
		Short: "Print what each partition holds, or the one that owns a key",
		Long: `Prints each partition's keys, its bytes as the quota counts them, and its share of
the store's keys. With KEY it asks only the partition that owns that, present or
not, and prints no share. The load, and any move of keys under way, are as the
replicas of one node see them.`,
		Example: "  mrpd store partitions\n  mrpd store partitions colour --json",
		Args:    takes(0, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		found, err := request(ctx, s, func(ctx context.Context) ([]client.StorePartition, error) {
			if len(args) == 0 {
				return s.Store().Partitions(ctx)
			}
			p, err := s.Store().Partition(ctx, args[0])
			return []client.StorePartition{p}, err
		})
		if err != nil {
			return err
		}
		st, err := request(ctx, s, s.Status)
		if err != nil {
			return err
		}
		partitions := describePartitions(found, len(args) == 0, st)
		if s.json {
			return showAll(ctx, s, partitions, func(p jsonPartition) { s.out.object(p) })
		}
		s.out.table(partitionTable("PARTITION", partitions))
		if m := storeMove(st); m != nil {
			s.out.printf("\n%s\n", printable(describeMove(*m)))
		}
		return nil
	})
}

// describePartitions adds what a status says of some of the store's partitions. If they are all
// that it has, each gets its part of the keys, from 0 to 1. In an empty store that is 0.
func describePartitions(some []client.StorePartition, areAll bool, st *client.Status) (described []jsonPartition) {
	var keys uint64
	for _, p := range some {
		keys += p.Keys
	}
	for _, p := range some {
		j := jsonPartition{Partition: p.Index, Keys: p.Keys, Bytes: p.Bytes, Quota: p.Quota, Move: storeMove(st)}
		if areAll {
			j.Share = new(math.Round(1e4*float64(p.Keys)/float64(max(keys, 1))) / 1e4)
		}
		for _, r := range st.Replicas {
			if r.Service == topology.StoreService && r.Partition == p.Index {
				j.Writes, j.Reads = new(math.Round(10*r.WritesPerSecond)/10), new(math.Round(10*r.ReadsPerSecond)/10)
			}
		}
		described = append(described, j)
	}
	return described
}

func partitionTable(title string, partitions []jsonPartition) [][]any {
	rows := [][]any{{title, "KEYS", "BYTES", "SHARE", "QUOTA", "WRITES/S", "READS/S"}}
	for _, p := range partitions {
		share, quota, writes, reads := "", "none", "", ""
		if p.Share != nil {
			share = fmt.Sprintf("%.1f%%", 100**p.Share)
		}
		if p.Quota > 0 {
			quota = formatBytes(p.Quota)
		}
		if p.Writes != nil {
			writes, reads = fmt.Sprintf("%.1f", *p.Writes), fmt.Sprintf("%.1f", *p.Reads)
		}
		rows = append(rows, []any{p.Partition, p.Keys, formatBytes(p.Bytes), share, quota, writes, reads})
	}
	return rows
}

// storeMove returns the store's move under way, or nil.
func storeMove(st *client.Status) *client.MoveStatus {
	for i, m := range st.Moves {
		if m.Service == topology.StoreService {
			return &st.Moves[i]
		}
	}
	return nil
}

func describeMove(m client.MoveStatus) string {
	text := fmt.Sprintf("Keys of %s are moving: %s copied", m.Service, formatBytes(m.MovedBytes))
	if m.LeftBytes > 0 {
		text += fmt.Sprintf(", about %s left", formatBytes(m.LeftBytes))
	}
	if m.Source >= 0 {
		text += fmt.Sprintf("; now from partition %d to %d", m.Source, m.Destination)
	}
	if m.Problem != "" {
		text += "; held up: " + m.Problem
	}
	return text
}
