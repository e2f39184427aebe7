package main

import (
	"io"
	"log/slog"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/node"
)

func newServeCommand() *cobra.Command {
	var (
		cfg  node.Config
		logs logFlags
		set  uint32
	)
	cmd := &cobra.Command{
		Use:   "serve --id N --zookeeper HOST:PORT[,...][/ROOT] --data DIR",
		Short: "Run one node of a cluster",
		Long: `Run one node of a cluster. It takes its roles from ZooKeeper, and waits if it has
none yet. On SIGTERM it finishes the requests in flight and hands over its rings.`,
		Example: `  mrpd serve --id 1 --zookeeper 127.0.0.1:2181 --data /var/lib/mrpd
  MRPD_ID=2 MRPD_ZOOKEEPER=zk1:2181,zk2:2181/prod mrpd serve --data data --log-format json`,
		Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Logger, err = logs.logger(cmd.ErrOrStderr()); err != nil {
				return err
			}
			if cmd.Flags().Changed("uringpaxos-group") {
				cfg.URingPaxosGroup = &set
			}
			syscall.Umask(0o077) // Badger's files take their mode from it
			n, err := node.Start(cfg)
			if err != nil {
				return usageIfInvalid(err)
			}
			select {
			case <-cmd.Context().Done():
				cfg.Logger.Info("stopping", "node", cfg.ID)
			case <-n.Done():
			}
			return n.Close()
		},
	}
	flags := cmd.Flags()
	flags.Uint32Var(&cfg.ID, "id", 0, "this node's id in the cluster file")
	zooKeeperFlags(cmd, &cfg.ZooKeeper, &cfg.ZooKeeperAccess)
	flags.StringVar(&cfg.Dir, "data", "", "this node's data `folder`")
	flags.StringToStringVar(&cfg.Disks, "disk", nil, "`NAME=DIR`: where to keep the rings that name this disk")
	flags.StringVar(&cfg.Engine, "engine", "segments", "`segments|badger`: what stores new rings' votes at feature level 1; it has no effect at a higher level")
	flags.StringVar(&cfg.PeerAddr, "peer-addr", "127.0.0.1:7101", "`address` to listen on for other nodes")
	flags.StringVar(&cfg.ClientAddr, "client-addr", "127.0.0.1:7201", "`address` to listen on for clients")
	flags.StringVar(&cfg.HTTPAddr, "http-addr", defaultHTTPAddr, "`address` to listen on for HTTP")
	flags.StringVar(&cfg.EtcdAddr, "etcd-addr", "", "`address` to listen on for etcd's clients, which needs a strict store (default: none)")
	flags.StringVar(&cfg.Advertise, "advertise", "", "`host` at which others reach this node (default: the one listened on)")
	flags.BoolVar(&cfg.URingPaxos, "uringpaxos", false, "also serve clients on URingPaxos's ports, 9080 + id and 9090 + id")
	flags.Uint32Var(&set, "uringpaxos-group", 0, "join set `N` of learners, whose rings URingPaxos's controls change")
	flags.BoolVar(&cfg.Pprof, "pprof", false, pprofUsage)
	tlsFlags(cmd, &cfg.TLS)
	flags.BoolVar(&cfg.Insecure, "insecure", false, "listen beyond loopback without TLS")
	logs.add(cmd, "info")
	require(cmd, "id", "zookeeper", "data")
	return cmd
}

const (
	pprofUsage      = "serve Go's profiles under /debug/pprof/ on the HTTP port"
	defaultHTTPAddr = "127.0.0.1:7301"
)

// logFlags are the flags of the commands that run nodes.
type logFlags struct{ format, level string }

func (f *logFlags) add(cmd *cobra.Command, level string) {
	cmd.Flags().StringVar(&f.format, "log-format", "text", "text or json")
	cmd.Flags().StringVar(&f.level, "log-level", level, "debug, info, warn or error")
}

func (f *logFlags) logger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(f.level)) != nil {
		return nil, usageError("--log-level is debug, info, warn or error, not %q", f.level)
	}
	switch opts := (&slog.HandlerOptions{Level: level}); f.format {
	case "text":
		return slog.New(slog.NewTextHandler(w, opts)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, opts)), nil
	}
	return nil, usageError("--log-format is text or json, not %q", f.format)
}
