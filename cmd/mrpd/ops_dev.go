package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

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
	addrs, flag := dev.ClientAddrs(), ""
	if addrs[0] != fmt.Sprint("127.0.0.1:", defaultDevPort) {
		flag = " --addr " + addrs[0]
	}
	// One write, so that a script that reads only the first line breaks no pipe.
	fmt.Fprintf(cmd.OutOrStdout(), `ready: clients on %s

Try, in another terminal:
  mrpd multicast%[2]s 1 hello
  mrpd deliver%[2]s 1
  mrpd store put%[2]s colour blue
  mrpd store read%[2]s colour
  mrpd log append%[2]s events started
  mrpd log tail%[2]s events
  mrpd status%[2]s
%[3]s`, strings.Join(addrs, ","), flag, etcdHint(dev))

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
