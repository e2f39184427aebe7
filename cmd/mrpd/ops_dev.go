package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/node"
)

const (
	defaultDevPort = 7201
	maxDevPort     = 65535 - 100 // HTTP is 100 above
)

func newDevCommand() *cobra.Command {
	var (
		cfg  node.DevConfig
		logs logFlags
	)
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Run a whole cluster in this process, with no ZooKeeper",
		Long: `Run a whole cluster in this process, on loopback, with no ZooKeeper. By default it has
nodes 1 to 3 in every role, plain groups 1, 2 and 3, a store and a log.`,
		Example: `  mrpd dev
  mrpd dev --data ./data --port 8201 --config cluster.yaml`,
		Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Logger, err = logs.logger(cmd.ErrOrStderr()); err != nil {
				return err
			}
			if cfg.Port < 0 || cfg.Port > maxDevPort {
				return usageError("--port is 0 to %d, not %d", maxDevPort, cfg.Port)
			}
			if cfg.Dir == "" {
				if cfg.Dir, err = os.MkdirTemp("", "mrpd-dev-"); err != nil {
					return err
				}
				defer func() { err = errors.Join(err, os.RemoveAll(cfg.Dir)) }()
				fmt.Fprintf(cmd.ErrOrStderr(), "Data is in the temporary folder %s and is deleted on exit. Use --data to keep it.\n", cfg.Dir)
			}
			return runDev(cmd, cfg)
		},
	}
	cmd.Flags().StringVar(&cfg.Dir, "data", "", "`folder` for the cluster's data (default: a temporary one)")
	cmd.Flags().IntVar(&cfg.Port, "port", defaultDevPort, "node n serves clients on `port` + n - 1, and HTTP 100 above; 0 picks free ports")
	cmd.Flags().StringVar(&cfg.File, "config", "", "cluster `file` to use")
	cmd.Flags().StringSliceVar(&cfg.EtcdAddrs, "etcd-addr", nil, "`HOST:PORT[,...]` on which nodes 1, 2 and so on serve etcd's clients (default: none)")
	cmd.Flags().BoolVar(&cfg.Pprof, "pprof", false, pprofUsage)
	logs.add(cmd, "warn")
	return cmd
}

func runDev(cmd *cobra.Command, cfg node.DevConfig) error {
	ctx, stop := context.WithCancel(cmd.Context())
	defer stop()
	dev, err := node.StartDev(ctx, cfg)
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	hints, err := devHints(ctx, dev)
	if err != nil && ctx.Err() == nil {
		return errors.Join(err, dev.Close())
	}
	// One write, so that a script that reads only the first line breaks no pipe.
	fmt.Fprintf(cmd.OutOrStdout(), "ready: clients on %s\nStatus page: http://%s/\n\nTry, in another terminal:\n%s%s",
		strings.Join(dev.ClientAddrs(), ","), dev.Nodes()[0].HTTPAddr(), hints, etcdHint(dev))

	// The cluster stops as one if any node fails.
	for _, n := range dev.Nodes() {
		go func() {
			<-n.Done()
			stop()
		}()
	}
	<-ctx.Done()
	return dev.Close()
}

// devHints returns commands to try, for what the cluster has.
func devHints(ctx context.Context, dev *node.Dev) (string, error) {
	c, err := dev.Nodes()[0].Client()
	if err != nil {
		return "", err
	}
	defer c.Close()
	st, err := c.Status(ctx)
	if err != nil {
		return "", err
	}
	addrs, flag := dev.ClientAddrs(), ""
	lacksRole := func(r client.RingStatus) bool {
		return !slices.Contains(r.Proposers, st.Node) || !slices.Contains(r.Learners, st.Node)
	}
	if slices.ContainsFunc(st.Rings, lacksRole) {
		flag = " --addr " + strings.Join(addrs, ",")
	} else if addrs[0] != fmt.Sprint("127.0.0.1:", defaultDevPort) {
		flag = " --addr " + addrs[0]
	}
	var hints strings.Builder
	for _, try := range []struct{ kind, commands string }{
		{"plain", "  mrpd multicast%[1]s %[2]s hello\n  mrpd deliver%[1]s %[2]s\n"},
		{"store", "  mrpd store put%[1]s colour blue\n  mrpd store read%[1]s colour\n"},
		{"log", "  mrpd log append%[1]s events started\n  mrpd log tail%[1]s events\n"},
	} {
		if i := slices.IndexFunc(st.Rings, func(r client.RingStatus) bool { return r.Kind == try.kind }); i >= 0 {
			fmt.Fprintf(&hints, try.commands, flag, cmp.Or(st.Rings[i].Name, fmt.Sprint(st.Rings[i].ID)))
		}
	}
	return fmt.Sprintf("%s  mrpd status%s\n", &hints, flag), nil
}

// etcdHint returns a command to try on the nodes that serve etcd's API, if any do.
func etcdHint(dev *node.Dev) string {
	var addrs []string
	for _, n := range dev.Nodes() {
		if n.EtcdAddr() != "" {
			addrs = append(addrs, n.EtcdAddr())
		}
	}
	if len(addrs) == 0 {
		return ""
	}
	return fmt.Sprintf("  etcdctl --endpoints %s get colour\n", strings.Join(addrs, ","))
}
