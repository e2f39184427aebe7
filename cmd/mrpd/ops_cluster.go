package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func newClusterCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cluster",
		Short:   "Create, change and repair a cluster",
		Example: "  mrpd cluster apply cluster.yaml --zookeeper 127.0.0.1:2181",
	}
	cmd.AddCommand(newApplyCommand(), newShowCommand(), newUpgradeCommand(), newRecoverCommand(), newRebuildCommand(), newReinstateCommand())
	return cmd
}

// A clusterSession is what a command that talks to ZooKeeper works with.
type clusterSession struct {
	change.Driver
	out *output
}

func zooKeeperFlags(cmd *cobra.Command, addr *string, access *registry.Access) {
	flags := cmd.Flags()
	flags.StringVar(addr, "zookeeper", "", "ZooKeeper's `HOST:PORT[,...][/ROOT]`")
	flags.StringVar(&access.AuthFile, "zookeeper-auth-file", "", "`file` that holds USER:PASSWORD for ZooKeeper's ACLs (or set MRPD_ZOOKEEPER_AUTH)")
	flags.StringVar(&access.CA, "zookeeper-tls-ca", "", "`file` of ZooKeeper's CA; it turns TLS to ZooKeeper on")
	flags.StringVar(&access.Cert, "zookeeper-tls-cert", "", "certificate `file` to show to ZooKeeper")
	flags.StringVar(&access.Key, "zookeeper-tls-key", "", "key `file` of that certificate")
}

// clusterCommand gives cmd the flags for ZooKeeper, and makes it run body with a
// session. Whatever body has printed is flushed.
func clusterCommand(cmd *cobra.Command, body func(ctx context.Context, s *clusterSession, args []string) error) *cobra.Command {
	s := new(clusterSession)
	zookeeper, opts := new(string), new(registry.Options)
	zooKeeperFlags(cmd, zookeeper, &opts.Access)
	cmd.Flags().DurationVar(&s.Patience, "timeout", 30*time.Second, "how long to wait for each answer from ZooKeeper")
	require(cmd, "zookeeper")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if s.Patience <= 0 {
			return usageError("--timeout must be above zero")
		}
		if s.Registry, err = registry.OpenZooKeeper(*zookeeper, *opts); err != nil {
			return exitError{exitUsage, err}
		}
		s.out = newOutput(cmd)
		s.Progress = func(line string) { fmt.Fprintln(cmd.ErrOrStderr(), printable(line)) }
		err = errors.Join(body(cmd.Context(), s, args), s.Registry.Close())
		if flushErr := s.out.flush(); err == nil {
			return flushErr
		}
		return withoutAdvice(err)
	}
	return cmd
}

// waitingCommand is clusterCommand for a body that waits for the nodes. It adds --wait, which
// ends body's context.
func waitingCommand(cmd *cobra.Command, body func(ctx context.Context, s *clusterSession, args []string) error) *cobra.Command {
	wait := cmd.Flags().Duration("wait", 0, "give up after this long (default: wait for as long as it takes)")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *wait < 0 {
			return usageError("--wait cannot be negative")
		}
		return nil
	}
	return clusterCommand(cmd, func(ctx context.Context, s *clusterSession, args []string) error {
		if *wait == 0 {
			return body(ctx, s, args)
		}
		ctx, cancel := context.WithTimeout(ctx, *wait)
		defer cancel()
		return body(ctx, s, args)
	})
}

func newApplyCommand() *cobra.Command {
	var (
		dryRun      bool
		withinLevel bool
		retire      string
		awaitNodes  time.Duration
	)
	cmd := &cobra.Command{
		Use:   "apply FILE --zookeeper HOST:PORT[,...][/ROOT]",
		Short: "Create a cluster from a file, or change a running one to match it",
		Long: `Create a cluster from a file, or change a running one to match it. A change prints its
plan and returns when it is complete. It is safe to interrupt: apply the same file to
finish, or another to go elsewhere. If the store's partitions change, its keys move while
it serves.`,
		Example: `  mrpd cluster apply cluster.yaml --zookeeper 127.0.0.1:2181 --dry-run
  mrpd cluster apply cluster.yaml --zookeeper 127.0.0.1:2181 --retire 3`,
		Args: takes(1, 1),
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "print the plan, and change nothing")
	cmd.Flags().StringVar(&retire, "retire", "", "`RING[,…]`: delete these rings, which the file leaves out, with their messages; a partition's keys move first")
	cmd.Flags().DurationVar(&awaitNodes, "await-nodes", 0, "give nodes that are starting this long to register, before refusing a change for want of them")
	cmd.Flags().BoolVar(&withinLevel, "within-level", false, "leave out the settings that need a higher feature level than the cluster has, and say so")
	return waitingCommand(cmd, func(ctx context.Context, s *clusterSession, args []string) (err error) {
		if awaitNodes < 0 {
			return usageError("--await-nodes cannot be negative")
		}
		var q change.Request
		if retire != "" {
			rings, err := parseGroups(retire, func(name string) (uint32, error) {
				return 0, usageError("--retire takes ids, since the file no longer names the ring %q; 'mrpd status' shows them", name)
			})
			if err != nil {
				return err
			}
			for _, id := range rings {
				q.Retire = append(q.Retire, topology.RingID(id))
			}
		}
		if q.Target, err = topology.Load(args[0]); err != nil {
			return err
		}
		if withinLevel {
			if q.Target, err = s.withinLevel(ctx, q.Target); err != nil {
				return err
			}
		}
		return s.apply(ctx, q, dryRun, awaitNodes)
	})
}

// withinLevel returns as much of file as the cluster's feature level allows, and names the rest.
func (s *clusterSession) withinLevel(ctx context.Context, file *topology.Cluster) (*topology.Cluster, error) {
	survey, err := s.Survey(ctx)
	if errors.Is(err, registry.ErrEmpty) {
		return file, nil // a new cluster has the newest level
	} else if err != nil {
		return nil, err
	}
	within := file.Within(survey.Cluster.Level)
	for _, d := range within.Differences(file) {
		s.out.printf("%s: %s is left out until `mrpd cluster upgrade`\n", printable(d.Section), d.Key)
	}
	return within, nil
}

func (s *clusterSession) apply(ctx context.Context, q change.Request, dryRun bool, awaitNodes time.Duration) error {
	if !dryRun {
		if created, err := s.create(ctx, q.Target); created || err != nil {
			return err
		}
	}
	var survey *registry.Survey
	err := s.AwaitNodes(ctx, q, awaitNodes)
	if err == nil {
		survey, err = s.Survey(ctx)
	}
	switch {
	case dryRun && errors.Is(err, registry.ErrEmpty):
		if err := q.Target.CheckRingCounts(nil); err != nil {
			return err
		}
		s.out.printf("would create a cluster with nodes %s\n", joinIDs(q.Target.Nodes()))
		return nil
	case err != nil:
		return err
	}
	plan, err := q.Plan(survey)
	switch {
	case err != nil:
		return err
	case change.Complete(survey, q.Target):
		s.out.printf("cluster %s already has this topology\n", survey.ClusterID)
		return nil
	case q.UnderWay(survey):
		plan = append(plan, "the change to this file that is under way is finished")
	case survey.Target != nil:
		plan = append(plan, "the change to another file that is under way is given up")
	}
	s.out.printf("plan for cluster %s, at revision %d:\n", survey.ClusterID, survey.Revision)
	for _, line := range plan {
		s.out.printf("  %s\n", printable(line))
	}
	if dryRun {
		return nil
	}
	_ = s.out.flush() // the change goes on even if nobody reads; the last flush reports it
	revision, err := s.Apply(ctx, q)
	switch {
	case errors.Is(err, change.ErrRefused), errors.Is(err, change.ErrOvertaken):
		return err
	case err != nil:
		return fmt.Errorf("%w\nThe change may be unfinished, which is safe. Apply this file again to finish it, or the old one to go back", err)
	}
	s.out.printf("cluster %s has this topology, at revision %d\n", survey.ClusterID, revision)
	for _, id := range survey.Cluster.Nodes() {
		if !slices.Contains(q.Target.Nodes(), id) {
			s.out.printf("node %d has no role left, and can be stopped\n", id)
		}
	}
	return nil
}

// create reports whether it made the cluster, there being none.
func (s *clusterSession) create(ctx context.Context, cluster *topology.Cluster) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, s.Patience)
	defer cancel()
	applied, err := s.Registry.Apply(ctx, cluster)
	if applied.Created {
		s.out.printf("created cluster %s with nodes %s\n", applied.ClusterID, joinIDs(cluster.Nodes()))
	}
	if errors.Is(err, registry.ErrChanged) {
		return false, nil
	}
	return applied.Created, err
}

func newShowCommand() *cobra.Command {
	var target bool
	cmd := &cobra.Command{
		Use:     "show --zookeeper HOST:PORT[,...][/ROOT]",
		Short:   "Print the cluster file in force",
		Example: "  mrpd cluster show --zookeeper 127.0.0.1:2181 > cluster.yaml",
		Args:    takes(0, 0),
	}
	cmd.Flags().BoolVar(&target, "target", false, "during a change, print the file that it leads to")
	return clusterCommand(cmd, func(ctx context.Context, s *clusterSession, _ []string) error {
		survey, err := s.Survey(ctx)
		if err != nil {
			return err
		}
		cluster := survey.Cluster
		s.out.printf("# cluster %s, revision %d\n", survey.ClusterID, survey.Revision)
		s.out.printf("# feature level %d\n", cluster.Level.Number())
		if len(cluster.Retired) > 0 {
			s.out.printf("# retired rings: %s\n", joinIDs(cluster.Retired))
		}
		if survey.Target != nil && target {
			cluster = survey.Target
		} else if survey.Target != nil {
			s.Progress("A change is under way, so old and new roles may both be listed. --target prints the file that it leads to.")
		}
		s.out.printf("%s", cluster.Declared().Marshal())
		return nil
	})
}
