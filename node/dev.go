package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/services"
)

// A Dev's folder holds its registry's, and one for each node.
const registryName = "registry"

func devFolder(dir string, id topology.NodeID) string {
	return filepath.Join(dir, fmt.Sprint("node-", id))
}

// DevConfig configures a cluster in one process.
type DevConfig struct {
	// Dir holds the cluster's data. It is required.
	Dir string
	// File is the path of a cluster file. Without one, the cluster is the one that
	// Dir holds, or else nodes 1 to 3 in every role, with plain groups 1, 2 and 3,
	// a store and a log. If Dir holds another cluster than File's, it is changed to match.
	// A cluster that an earlier mrpd made is raised to the newest feature level, for good.
	File string
	// Port is where node 1 serves clients. Node n serves them on Port + n − 1, and
	// HTTP on Port + 100 + n − 1. With 0, every node gets free ports.
	Port int
	// EtcdAddrs are where nodes 1, 2 and so on serve etcd's API, on loopback. The store must be strict.
	EtcdAddrs []string
	// Pprof is every node's Config.Pprof.
	Pprof bool
	// Services is every node's Config.Services.
	Services map[string]services.Factory
	// Logger defaults to one that discards.
	Logger *slog.Logger
}

// A Dev is a whole cluster in one process. Its nodes talk over TCP on loopback,
// and need no ZooKeeper.
type Dev struct {
	unlock func() error
	nodes  []*Node
	once   sync.Once
	err    error
}

// StartDev starts a cluster and waits, as long as ctx allows, until every ring
// can decide. The caller must call Close.
func StartDev(ctx context.Context, cfg DevConfig) (*Dev, error) {
	if cfg.Dir == "" {
		return nil, invalid("a cluster needs a data folder")
	}
	if _, err := cfg.node(1); err != nil {
		return nil, err
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	d := new(Dev)
	if err := d.start(ctx, cfg); err != nil {
		_ = d.Close() // it could only repeat err
		return nil, err
	}
	return d, nil
}

func (d *Dev) start(ctx context.Context, cfg DevConfig) (err error) {
	var cluster *topology.Cluster
	if cfg.File != "" {
		if cluster, err = topology.Load(cfg.File); err != nil {
			return err
		}
	}
	if d.unlock, err = fsutil.LockDir(cfg.Dir); err != nil {
		return err
	}
	local, err := registry.NewLocal(filepath.Join(cfg.Dir, registryName))
	if err != nil {
		return err
	}
	plan, err := planDev(ctx, local, cluster)
	if err != nil {
		return err
	}
	if err := cfg.checkEtcd(plan.nodes()); err != nil {
		return err
	}
	for _, id := range plan.nodes() {
		nodeCfg, err := cfg.node(id)
		if err != nil {
			return err
		}
		nodeCfg.siblings = len(plan.nodes()) - 1
		n, err := start(nodeCfg, func(registry.Options) (registry.Registry, error) { return local.Open(), nil })
		if err != nil {
			return err
		}
		d.nodes = append(d.nodes, n)
	}
	if err := d.change(ctx, plan, cfg.Logger); err != nil {
		return err
	}
	ready, ctx := errgroup.WithContext(ctx)
	for _, n := range d.nodes {
		ready.Go(func() error { return d.waitReady(ctx, n) })
	}
	if err := ready.Wait(); err != nil {
		return err
	}
	for _, n := range d.nodes {
		if err := n.checkEtcd(n.cluster()); err != nil {
			return err
		}
	}
	return nil
}

// waitReady also waits until n is connected to the other nodes. It can be ready before that
// if it shares no ring with one, and would then fail the calls that it has to forward there.
func (d *Dev) waitReady(ctx context.Context, n *Node) error {
	err := n.WaitReady(ctx)
	reaches := func(id topology.NodeID) bool {
		t := n.member.Load().transport
		return id == n.id || t.Connected(id) && t.CanCall(id)
	}
	for _, other := range d.nodes {
		for err == nil && !reaches(other.id) {
			err = base.Sleep(ctx, 5*time.Millisecond)
		}
	}
	return err
}

// checkEtcd refuses an address for etcd's API that is for no node, or that others could reach.
func (cfg *DevConfig) checkEtcd(nodes []topology.NodeID) error {
	for i, addr := range cfg.EtcdAddrs {
		if !slices.Contains(nodes, topology.NodeID(i+1)) {
			return invalid("address %q for etcd's API is for node %d, and the cluster's nodes are %v", addr, i+1, nodes)
		}
		if beyondLoopback(addr) {
			return invalid("a cluster in one process listens only on loopback, such as 127.0.0.1:2379, and not on %s", addr)
		}
	}
	return nil
}

func (cfg *DevConfig) node(id topology.NodeID) (Config, error) {
	client, http := 0, 0
	if cfg.Port != 0 {
		client = cfg.Port + int(id) - 1
		if http = client + 100; cfg.Port < 0 || cfg.Port > math.MaxUint16 || http > math.MaxUint16 {
			return Config{}, invalid("node %d would need ports %d and %d, which do not both exist", id, client, http)
		}
	}
	etcd := ""
	if int(id) <= len(cfg.EtcdAddrs) {
		etcd = cfg.EtcdAddrs[id-1]
	}
	return Config{
		ID:         uint32(id),
		Dir:        devFolder(cfg.Dir, id),
		PeerAddr:   "127.0.0.1:0",
		ClientAddr: fmt.Sprint("127.0.0.1:", client),
		HTTPAddr:   fmt.Sprint("127.0.0.1:", http),
		EtcdAddr:   etcd,
		Pprof:      cfg.Pprof,
		Services:   cfg.Services,
		Logger:     cfg.Logger,
	}, nil
}

// Nodes returns the cluster's nodes, by rising id.
func (d *Dev) Nodes() []*Node { return append([]*Node(nil), d.nodes...) }

// ClientAddrs returns the nodes' client addresses, by rising id.
func (d *Dev) ClientAddrs() []string {
	var addrs []string
	for _, n := range d.nodes {
		addrs = append(addrs, n.ClientAddr())
	}
	return addrs
}

// Close stops every node, and returns why any had failed. It may be called more than once.
func (d *Dev) Close() error {
	d.once.Do(func() {
		for _, n := range d.nodes {
			n.stop(errClosed)
		}
		for _, n := range d.nodes {
			d.err = errors.Join(d.err, n.Close())
		}
		if d.unlock != nil {
			d.err = errors.Join(d.err, d.unlock())
		}
	})
	return d.err
}
