package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func newConfigCommand() *cobra.Command {
	const example = "  mrpd config check cluster.yaml"
	cmd := &cobra.Command{Use: "config", Short: "Work with cluster files", Example: example}
	cmd.AddCommand(&cobra.Command{
		Use:     "check FILE",
		Short:   "Check a cluster file and show what it declares",
		Example: example,
		Args:    takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cluster, err := topology.Load(args[0])
			if err != nil {
				return err
			}
			if err := cluster.CheckRingCounts(nil); err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			out := newOutput(cmd)
			out.printf("%s is valid: nodes %s; messages up to %s\n\n", printable(args[0]), joinIDs(cluster.Nodes()), formatBytes(cluster.Limits.Message))
			rows := [][]any{{"RING", "KIND", "STORAGE", "PROPOSERS", "ACCEPTORS", "LEARNERS", "FAILURES TOLERATED"}}
			for _, r := range cluster.Rings {
				rows = append(rows, []any{
					r.ID, cmp.Or(r.Service, "plain"), r.Storage,
					joinIDs(r.Proposers), joinIDs(r.Acceptors), joinIDs(r.Learners), (len(r.Acceptors) - 1) / 2,
				})
			}
			out.table(rows)
			if log := cluster.Service(topology.LogService); log != nil && log.SyncSegments {
				out.printf("\nnote: `segments: sync` costs a sync and keeps no more appends after a crash; only the rings' `storage` decides that\n")
			}
			return out.flush()
		},
	})
	return cmd
}
