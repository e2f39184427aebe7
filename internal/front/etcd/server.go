// Package etcd is a node's second front: etcd's API, over gRPC and JSON on one port. It keeps
// no state of the store's, and only translates calls into storecmd's commands and watches of
// the node's hub. docs/etcd.md lists what differs from etcd.
package etcd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/replica"
)

const (
	// maxRequest is etcd's default bound on a request. gRPC reads a little more, so that
	// one just above it gets etcd's own error.
	maxRequest = 1536 << 10
	maxMessage = 2 << 20
	// maxConnCalls bounds the calls and streams of one connection. A client's further ones wait.
	maxConnCalls = 4096
	// workers is how many goroutines are kept for calls, so that their stacks stay grown.
	// A call that finds none free gets its own.
	workers = 512
)

// A Node is what the front needs of its node, besides the Thrift front. Until the node has
// joined its cluster, only ClusterID is called.
type Node interface {
	ClusterID() string
	// Heads is that of replica.Host.
	Heads(ctx context.Context, service string, epoch uint64, parts []replica.Part) (replica.Heads, error)
	// Stalled returns why the store cannot decide, if the node has seen that for longer than
	// a failover takes. It sends nothing.
	Stalled() error
	// Members returns the cluster's nodes.
	Members(ctx context.Context) []Member
	// Coordinator returns that of the store's first partition, or zero if the node knows none.
	Coordinator() topology.NodeID
	// DiskFull reports whether the store refuses writes for want of disk space.
	DiskFull() bool
}

// A Member is a node of the cluster.
type Member struct {
	ID  topology.NodeID
	URL string // where it serves etcd's API; empty if it does not, or is down
}

// Config is what a Server needs.
type Config struct {
	NodeID topology.NodeID
	Node   Node
	// Front carries the commands, and counts the connections and bytes among its own.
	Front *server.Server
	// TLS, if set, admits only clients with a certificate.
	TLS    *pki.Credentials
	Limits Limits
	Logger *slog.Logger
}

// Limits bounds what clients can cost, beyond the Thrift front's limits.
type Limits struct {
	Calls   int   // under way over all connections, streams included
	Transit int64 // bytes of requests that are still arriving, and of replies not yet sent
}

// DefaultLimits returns those of a node that has memory to spare.
func DefaultLimits() Limits { return Limits{Calls: 1 << 16, Transit: 512 << 20} }

// A Server serves etcd's clients on one listener.
//
// It owns the goroutines of its gRPC and HTTP servers, and one for each connection that has yet
// to show which of the two it is for. Shutdown stops them all.
type Server struct {
	cfg     Config
	grpc    *grpc.Server
	http    *http.Server
	methods map[string]*method // by gRPC's full name
	heads   heads
	checked atomic.Pointer[checkedCluster]

	calls   atomic.Int64
	transit atomic.Int64 // the sum of the connections'

	listener       net.Listener
	toGRPC, toHTTP *handoff
	stopping       context.Context // ends when Shutdown begins
	stop           context.CancelFunc
	work           sync.WaitGroup

	mu    sync.Mutex
	conns map[*conn]struct{}
}

// Start serves on l until Shutdown, which closes it. It calls failed if l stops working.
func Start(l net.Listener, cfg Config, failed func(error)) *Server {
	s := &Server{cfg: cfg, listener: l, toGRPC: newHandoff(l), toHTTP: newHandoff(l), conns: map[*conn]struct{}{}}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.heads.node, s.heads.turns = cfg.Node, make(chan struct{}, eagerRounds)
	s.grpc = grpc.NewServer(
		grpc.UnaryInterceptor(s.interceptCall), grpc.StreamInterceptor(s.interceptStream), grpc.InTapHandle(s.tap),
		grpc.UnknownServiceHandler(unknownService),
		grpc.MaxRecvMsgSize(maxMessage), grpc.MaxConcurrentStreams(maxConnCalls), grpc.MaxHeaderListSize(maxHeader),
		grpc.ConnectionTimeout(handshakeTimeout), grpc.NumStreamWorkers(workers), grpc.WaitForHandlers(true),
		// Windows of a fixed size spare the ping with which gRPC would measure each burst.
		grpc.StaticStreamWindowSize(1<<20), grpc.StaticConnWindowSize(8<<20),
		grpc.ReadBufferSize(32<<10), grpc.WriteBufferSize(64<<10),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: idleTimeout, Time: time.Minute, Timeout: stallTimeout}),
	)
	s.register(map[*grpc.ServiceDesc]any{
		&pb.KV_ServiceDesc:          kvService{},
		&pb.Watch_ServiceDesc:       watchService{s: s},
		&pb.Lease_ServiceDesc:       leaseService{s: s},
		&pb.Cluster_ServiceDesc:     clusterService{},
		&pb.Maintenance_ServiceDesc: maintenanceService{},
		&pb.Auth_ServiceDesc:        pb.UnimplementedAuthServer{},
	})
	s.http = s.newHTTP()
	// Each of these two ends only when Shutdown closes its handoff.
	s.work.Go(func() { _ = s.grpc.Serve(s.toGRPC) })
	s.work.Go(func() { _ = s.http.Serve(s.toHTTP) })
	s.work.Go(func() {
		if err := s.accept(); err != nil {
			failed(err)
		}
	})
	return s
}

func (s *Server) accept() error {
	for {
		nc, err := s.listener.Accept()
		switch {
		case err == nil:
			s.admit(nc)
		case s.stopping.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("serve etcd's clients on %s: %w", s.listener.Addr(), err)
		default: // out of file descriptors, say, which passes
			s.cfg.Front.Warn("cannot accept a client", "addr", s.listener.Addr().String(), "error", err)
			_ = base.Sleep(s.stopping, 50*time.Millisecond)
		}
	}
}

// Shutdown stops accepting connections, ends the streams, and lets the calls in flight finish.
// If ctx ends first, it closes the connections at once.
func (s *Server) Shutdown(ctx context.Context) {
	s.stop()
	_ = s.listener.Close() // accept may have found it broken
	defer context.AfterFunc(ctx, s.closeConns)()
	s.work.Go(func() { _ = s.http.Shutdown(ctx) }) // it fails only at the deadline
	s.grpc.GracefulStop()
	s.work.Wait()
	s.closeConns()
}

// Stats is what a Server is doing, and has done.
type Stats struct {
	Conns, Calls int
	Answered     []Answered
}

// Answered counts the calls of a method that have ended with a gRPC code.
type Answered struct {
	Method, Code string
	Calls        uint64
}

// Stats returns the present ones.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	stats := Stats{Conns: len(s.conns), Calls: int(s.calls.Load())}
	s.mu.Unlock()
	for _, m := range s.methods {
		stats.Answered = m.appendAnswered(stats.Answered)
	}
	return stats
}
