package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/registry"
	"github.com/mrpd/mrpd/internal/topology"
)

func newClusterCommand() *cobra.Command {
	const example = "  mrpd cluster apply cluster.yaml --zookeeper 127.0.0.1:2181"
	var (
		zookeeper string
		timeout   time.Duration
	)
	apply := &cobra.Command{
		Use:     "apply FILE --zookeeper HOST:PORT[,...][/ROOT]",
		Short:   "Store a cluster file in ZooKeeper; safe to repeat",
		Example: example,
		Args:    takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			cluster, err := topology.Load(args[0])
			if err != nil {
				return err
			}
			reg, err := registry.OpenZooKeeper(zookeeper, registry.Options{})
			if err != nil {
				return exitError{exitUsage, err}
			}
			defer func() { err = errors.Join(err, reg.Close()) }()
			ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
			defer cancel()
			applied, err := reg.Apply(ctx, cluster)
			if err != nil {
				return errors.New(err.Error()) // advice about nodes would mislead
			}
			out := newOutput(cmd)
			if applied.Created {
				out.printf("created cluster %s with nodes %s\n", applied.ClusterID, joinIDs(cluster.Nodes()))
			} else {
				out.printf("cluster %s already has this topology\n", applied.ClusterID)
			}
			return out.flush()
		},
	}
	apply.Flags().StringVar(&zookeeper, "zookeeper", "", zooKeeperUsage)
	apply.Flags().DurationVar(&timeout, "timeout", 30*time.Second, "how long to wait for ZooKeeper")
	require(apply, "zookeeper")
	cmd := &cobra.Command{Use: "cluster", Short: "Manage a cluster's topology", Example: example}
	cmd.AddCommand(apply)
	return cmd
}
