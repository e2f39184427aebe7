// Package node runs an mrpd node inside your own program: the paper's library
// mode. The node takes its roles from ZooKeeper and serves Thrift clients just as
// `mrpd serve` does, and the program can also multicast and deliver directly.
// StartDev runs a whole cluster in one process, for tests and for trying it out.
//
// A node sizes its queues, caches and ports from the process's limits on open files and
// memory: the cgroup's, or Go's soft limit if that is lower. It changes neither, so in a
// container the program should set GOMEMLIMIT itself.
//
// Errors match those of package client under errors.Is and errors.As.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/capacity"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/etcd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/store"
)

// How long each step of an orderly stop may take.
const (
	drainTimeout = 2 * time.Second
	leaveTimeout = time.Second
)

// A Node is a running node. It is safe for concurrent use.
//
// Its goroutine, run, joins the cluster, follows the registry, and takes
// everything down again once Close is called or the node fails.
type Node struct {
	cfg      Config
	id       topology.NodeID
	log      *slog.Logger
	bounds   bounds
	folder   *store.Folder
	ports    *listeners
	tls      *pki.Credentials // nil without TLS
	registry registry.Registry
	thrift   *server.Server
	etcd     *etcd.Server // nil without its port
	http     *http.Server
	member   atomic.Pointer[member] // nil until the node has its roles

	zooKeeperCertificates atomic.Pointer[[]pki.Expiry] // as watchCertificates last found them

	ctx  context.Context // ends, with the reason as its cause, when the node is to stop
	stop context.CancelCauseFunc
	wg   sync.WaitGroup // the servers, watchCertificates, and a registration in the background
	done chan struct{}
	err  error // set before done is closed
}

var errClosed = errors.New("closed")

// Start opens the node's folder and ports and returns. The node then joins its
// cluster, waiting for ZooKeeper and a topology if need be; see WaitReady. The
// caller must call Close. A value that cfg cannot have is client.ErrInvalid.
func Start(cfg Config) (*Node, error) {
	if cfg.ZooKeeper == "" {
		return nil, errNoZooKeeper
	}
	return start(cfg, func(opts registry.Options) (registry.Registry, error) {
		opts.Access = cfg.ZooKeeperAccess
		return registry.OpenZooKeeper(cfg.ZooKeeper, opts)
	})
}

func start(cfg Config, openRegistry func(registry.Options) (registry.Registry, error)) (_ *Node, err error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	n := &Node{cfg: cfg, id: topology.NodeID(cfg.ID), done: make(chan struct{})}
	n.log = cmp.Or(cfg.Logger, slog.Default()).With("node", cfg.ID)
	if n.tls, err = cfg.credentials(n.log); err != nil {
		return nil, err
	}
	if n.folder, err = store.OpenFolder(cfg.Dir, n.id); err != nil {
		return nil, err
	}
	if n.ports, err = listen(&cfg); err != nil {
		return nil, errors.Join(err, n.folder.Close())
	}
	if n.registry, err = openRegistry(registry.Options{Logger: n.log, ClusterID: n.folder.Identity().ClusterID}); err != nil {
		n.ports.close()
		return nil, errors.Join(err, n.folder.Close())
	}
	process, err := capacity.Detect()
	if err != nil {
		n.log.Warn("cannot tell what this process may use; set GOMEMLIMIT if its memory is limited", "err", err)
	}
	n.bounds = newBounds(process, 1+cfg.siblings)
	n.bounds.announce(n.log)
	n.ctx, n.stop = context.WithCancelCause(context.Background())
	n.serve()
	go n.run()
	return n, nil
}

func (n *Node) serve() {
	n.serveClients()
	n.serveEtcd()
	n.serveHTTP()
	if n.tls != nil || n.cfg.ZooKeeperAccess.CA != "" {
		n.wg.Go(n.watchCertificates)
	}
	n.log.Info("listening", "peers", n.ports.peer.Addr(), "clients", n.ports.client.Addr(), "http", n.ports.http.Addr())
}

// failOn stops the node if err is not nil.
func (n *Node) failOn(err error) {
	if err != nil {
		n.stop(err)
	}
}

func (n *Node) run() {
	defer close(n.done)
	n.failOn(n.join())
	n.follow()
	if cause := context.Cause(n.ctx); !errors.Is(cause, errClosed) {
		n.err = fmt.Errorf("node %d: %w", n.id, cause)
	}

	// Clients leave first, while the rings still decide what they have sent.
	n.stopEtcd()
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	_ = n.thrift.Shutdown(ctx) // at the deadline it drops the rest, who then retry elsewhere
	if m := n.member.Load(); m != nil {
		n.err = errors.Join(n.err, m.close())
	}
	n.err = errors.Join(n.err, n.http.Close(), n.registry.Close())
	n.wg.Wait()
	n.ports.close()
	n.err = errors.Join(n.err, n.folder.Close())
}

// running returns the node's member, or why there is none.
func (n *Node) running() (*member, error) {
	if m := n.member.Load(); m != nil {
		return m, nil
	}
	return nil, fault.New(fault.ErrUnavailable, "node %d has not joined its cluster: %s", n.id, n.whyWaiting())
}

func (n *Node) ready() error {
	m, err := n.running()
	switch {
	case n.ctx.Err() != nil:
		return fault.New(fault.ErrUnavailable, "node %d is stopping", n.id)
	case err != nil:
		return err
	}
	if n.tls != nil {
		if lapsed := n.tls.Lapsed(); lapsed != nil {
			return fault.New(fault.ErrUnavailable, "node %d can take no new connections: %v", n.id, lapsed)
		}
	}
	return m.ready()
}

// WaitReady waits until each of the node's rings can decide and the node does its
// part in them. If ctx ends first, the error says what the node is waiting for.
func (n *Node) WaitReady(ctx context.Context) error {
	for {
		err := n.ready()
		if err == nil {
			return nil
		}
		select {
		case <-n.done:
			return cmp.Or(n.err, err)
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// ClientAddr returns the address on which the node serves clients.
func (n *Node) ClientAddr() string { return n.ports.client.Addr().String() }

// HTTPAddr returns the address on which the node serves health checks, metrics and its
// status page.
func (n *Node) HTTPAddr() string { return n.ports.http.Addr().String() }

// Done is closed once the node has stopped, by Close or because it failed. Close
// then returns the reason.
func (n *Node) Done() <-chan struct{} { return n.done }

// Close finishes the requests in flight, hands over the rings that the node
// coordinates, and stops it. It may be called more than once.
func (n *Node) Close() error {
	n.stop(errClosed)
	<-n.done
	return n.err
}
