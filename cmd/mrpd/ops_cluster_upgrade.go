package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func newUpgradeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "upgrade --zookeeper HOST:PORT[,...][/ROOT]",
		Short: "Raise the feature level, once every node runs this mrpd",
		Long: `Raise the cluster's feature level to the newest that this mrpd serves. First restart
each node with the new binary, one at a time. It refuses, and names them, while any node
is down or runs an older one. It is safe to interrupt and repeat.

Until it has run, a node can go back to the old binary. Afterwards none can.`,
		Example: "  mrpd cluster upgrade --zookeeper 127.0.0.1:2181",
		Args:    takes(0, 0),
	}
	return waitingCommand(cmd, func(ctx context.Context, s *clusterSession, _ []string) error {
		found, err := s.Upgrade(ctx, topology.NewestLevel)
		switch id := s.Registry.View().ClusterID; {
		case errors.Is(err, change.ErrRefused), err != nil && found == 0:
			return err
		case err != nil:
			return fmt.Errorf("%w\nThe level may or may not have been raised, which is safe. Run this command again to finish", err)
		case found == topology.NewestLevel:
			s.out.printf("cluster %s is already at feature level %d\n", id, found)
		default:
			s.out.printf("raised cluster %s from feature level %d to %d\n", id, found, topology.NewestLevel)
		}
		return nil
	})
}
