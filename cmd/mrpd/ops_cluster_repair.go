package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func newRecoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover --zookeeper HOST:PORT[,...][/ROOT]",
		Short: "Go on from the survivors after a majority is lost for good",
		Long: `Go on from the survivors after a majority of a ring's acceptors has lost its data for
good. First start each lost node under its old id, on an empty folder.

Without --accept-loss it says what may be lost, and exits with 3 if anything may. With
it, those rings begin a new history. The permission ends when this command does.`,
		Example: `  mrpd cluster recover --zookeeper 127.0.0.1:2181
  mrpd cluster recover --zookeeper 127.0.0.1:2181 --accept-loss`,
		Args: takes(0, 0),
	}
	accept := cmd.Flags().Bool("accept-loss", false, "go on, although acknowledged messages may be lost")
	return waitingCommand(cmd, func(ctx context.Context, s *clusterSession, _ []string) error {
		losses, err := s.Losses(ctx)
		if err != nil {
			return err
		}
		for _, loss := range losses {
			s.out.printf("%v\n", loss)
		}
		switch {
		case len(losses) == 0:
			s.out.printf("no ring has lost its majority\n")
			return nil
		case !*accept:
			return exitError{exitNotFound, errors.New("nothing was done; if the lost folders cannot be put back, repeat with --accept-loss")}
		}
		_ = s.out.flush() // the last flush reports a failure
		if err := s.Recover(ctx, losses); err != nil {
			return err
		}
		s.out.printf("these rings have gone on, in a new history\n")
		return nil
	})
}

func newRebuildCommand() *cobra.Command {
	var without []string
	cmd := &cobra.Command{
		Use:   "rebuild RECORD... --zookeeper HOST:PORT[,...][/ROOT]",
		Short: "Rebuild a lost ZooKeeper from the nodes' own records",
		Long: `Put a cluster back into a ZooKeeper that has lost it, or that was restored from an old
backup. Each RECORD is a node's data folder, or a copy of the file named "cluster" in
it. Give every node's. The nodes may be running, and the cluster keeps its id.`,
		Example: "  mrpd cluster rebuild data/1 data/2 --without 3 --zookeeper 127.0.0.1:2181",
		Args:    cobra.MinimumNArgs(1),
	}
	cmd.Flags().StringSliceVar(&without, "without", nil, "`NODE[,…]`: nodes whose records are lost for good")
	return clusterCommand(cmd, func(ctx context.Context, s *clusterSession, args []string) (err error) {
		lost := make([]topology.NodeID, len(without))
		for i, text := range without {
			if lost[i], err = parseNode(text); err != nil {
				return err
			}
		}
		copies := make([]*registry.Copy, len(args))
		for i, path := range args {
			if info, err := os.Stat(path); err == nil && info.IsDir() {
				path = filepath.Join(path, registry.CopyName)
			}
			if copies[i], err = registry.ReadCopy(path); err != nil {
				return err
			}
		}
		merged, err := registry.MergeCopies(copies, lost)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, s.Patience)
		defer cancel()
		switch rebuilt, err := s.Registry.Rebuild(ctx, merged); {
		case err != nil:
			return err
		case rebuilt:
			s.out.printf("rebuilt cluster %s with nodes %s, from revision %d\n", merged.ClusterID, joinIDs(merged.Cluster.Nodes()), merged.Revision)
		default:
			s.out.printf("ZooKeeper already holds cluster %s, and is not behind these records\n", merged.ClusterID)
		}
		return nil
	})
}

func newReinstateCommand() *cobra.Command {
	return clusterCommand(&cobra.Command{
		Use:   "reinstate NODE FOLDER-ID --zookeeper HOST:PORT[,...][/ROOT]",
		Short: "Take back a data folder that an empty one superseded by mistake",
		Long: `Let a superseded data folder join again. The node's refusal to start gives its id.

This is safe only if no later folder of that node has voted: for example when most nodes
started without their volumes, and every ring has had no majority since. If the cluster
kept working, do not reinstate; keep the new folder, which has rebuilt from the others.`,
		Example: "  mrpd cluster reinstate 2 N5XW4ZJAMZXWYZDFOIQGSZBAEE --zookeeper 127.0.0.1:2181",
		Args:    takes(2, 2),
	}, func(ctx context.Context, s *clusterSession, args []string) error {
		id, err := parseNode(args[0])
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, s.Patience)
		defer cancel()
		if err := s.Registry.Reinstate(ctx, id, args[1]); err != nil {
			return err
		}
		s.out.printf("node %d may start on folder %s\n", id, printable(args[1]))
		return nil
	})
}
