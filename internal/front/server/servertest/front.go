package servertest

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/ring"
)

// Config returns the configuration of node 1 over g. Ring 1 has no majority in
// its status, and it has no view of any other.
func (g *Groups) Config() server.Config {
	return server.Config{
		NodeID: 1, Logger: slog.New(slog.DiscardHandler),
		ClusterID: func() string { return g.ClusterID },
		Cluster:   func() *topology.Cluster { return g.Cluster },
		Roles:     func() (server.Roles, error) { return server.Roles{Groups: g}, nil },
		Status: func() server.Status {
			return server.Status{
				Node: 1, ClusterID: g.ClusterID, Version: "v0",
				Nodes: []server.NodeStatus{{ID: 1, ClientAddr: "a:7201", HTTPAddr: "a:7301", Alive: true}, {ID: 2}},
				Rings: []ring.Status{{
					ID: 1, Coordinator: 1, Seq: 7, Problem: "no majority",
					Members:     []ring.MemberStatus{{ID: 1, Up: true}, {ID: 2, Lag: 5}},
					Subscribers: []ring.SubscriberStatus{{Name: "bill\x1bing", Cursor: "c3"}},
					Waits:       []ring.WaitStatus{{For: 2, Slot: 9}},
				}},
			}
		},
	}
}

// Listen returns a listener on a free loopback port, closed when the test ends.
func Listen(t testing.TB) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

// Start serves cfg on a free loopback port until the test ends.
func Start(t testing.TB, cfg server.Config) (s *server.Server, addr string) {
	t.Helper()
	l := Listen(t)
	return Serve(t, cfg, l), l.Addr().String()
}

// Serve serves cfg on l until the test ends.
func Serve(t testing.TB, cfg server.Config, l net.Listener) *server.Server {
	s, served := server.New(cfg), make(chan error, 1)
	go func() { served <- s.Serve(l) }()
	t.Cleanup(func() {
		Kill(s)
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return s
}

// Kill stops s without waiting for its requests.
func Kill(s *server.Server) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = s.Shutdown(ctx)
}

// Eventually waits until cond holds.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	tick, timeout := time.NewTicker(time.Millisecond), time.After(time.Minute)
	defer tick.Stop()
	for !cond() {
		select {
		case <-tick.C:
		case <-timeout:
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
