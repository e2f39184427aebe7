package client_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
)

const bothClusters = "is a node of cluster theirs, but this client belongs to cluster ours"

// named returns the groups of a cluster, and the configuration of one of its nodes. A
// released node is like those of the first release, whose pings name no cluster.
func named(id string, released bool) (*servertest.Groups, server.Config) {
	g := servertest.NewGroups()
	g.ClusterID = id
	cfg := g.Config()
	if released {
		cfg.ClusterID = func() string { return "" }
	}
	return g, cfg
}

func serve(t *testing.T, cfg server.Config) string {
	_, addr := servertest.Start(t, cfg)
	return addr
}

// advertising returns cfg with a status that lists one node, at addr.
func advertising(cfg server.Config, addr string) server.Config {
	status := cfg.Status()
	status.Nodes = []server.NodeStatus{{ID: 2, ClientAddr: addr}}
	cfg.Status = func() server.Status { return status }
	return cfg
}

func TestAClientStaysInItsCluster(t *testing.T) {
	for _, released := range []bool{false, true} {
		ours, ourNode := named("ours", released)
		theirs, theirNode := named("theirs", released)
		run := func(name string, test func(t *testing.T, stranger string)) {
			t.Run(fmt.Sprintf("%s, released %v", name, released), func(t *testing.T) {
				test(t, serve(t, theirNode))
				wantLog(t, theirs)
			})
		}
		run("a seed that leads elsewhere", func(t *testing.T, stranger string) {
			home := serve(t, ourNode)
			seed := servertest.NewProxy(t, home)
			c, ctx := connect(t, patient, seed.Addr), t.Context()
			send(t, c, "before")
			reader := c.Deliver(client.Subscription{Groups: []uint32{1}, Follow: true})
			wantNext := func(want string) {
				t.Helper()
				if page, err := reader.Read(ctx); err != nil || len(page) != 1 || string(page[0].Data) != want {
					t.Fatalf("got %v, %v; want %q", page, err, want)
				}
			}
			wantNext("before")

			seed.Redirect(stranger)
			_, err := reader.Read(ctx)
			wantError(t, err, bothClusters, client.ErrWrongCluster)
			_, err = c.Status(ctx)
			wantError(t, err, bothClusters, client.ErrWrongCluster)
			_, err = c.Multicast(ctx, 2, []byte("astray"))
			wantError(t, err, bothClusters, client.ErrWrongCluster)

			seed.Redirect(home)
			send(t, c, "after")
			wantNext("after")
			wantLog(t, ours, "before", "after")
		})
		run("a stranger among the seeds", func(t *testing.T, stranger string) {
			send(t, connect(t, client.Config{ClusterID: "ours"}, stranger, serve(t, ourNode)), "passed over")
		})
		run("a discovered stranger", func(t *testing.T, stranger string) {
			home, addr := servertest.Start(t, advertising(ourNode, stranger))
			c := connect(t, client.Config{Discover: true, GiveUpAfter: time.Millisecond}, addr)
			servertest.Eventually(t, "the stranger is discovered", func() bool { return c.KnownNodes() == 2 })
			servertest.Kill(home)
			_, err := c.Multicast(t.Context(), 1, []byte("astray"))
			wantError(t, err, bothClusters, client.ErrWrongCluster)
		})
		run("a node that joins another cluster later", func(t *testing.T, _ string) {
			var joined atomic.Bool
			late := theirNode
			late.Roles = func() (server.Roles, error) {
				if !joined.Load() {
					return server.Roles{}, fault.New(fault.ErrUnavailable, "no topology yet")
				}
				return theirNode.Roles()
			}
			late.Status = func() server.Status {
				if !joined.Load() {
					return server.Status{}
				}
				return theirNode.Status()
			}
			c := connect(t, client.Config{ClusterID: "ours"}, serve(t, late))
			_, err := c.Status(t.Context()) // which leaves a connection open
			must(t, err)
			joined.Store(true)
			wantError(t, c.Unsubscribe(t.Context(), "s"), bothClusters, client.ErrWrongCluster)
		})
	}
}

func TestAWriteInDoubtIsNotRepeatedInAnotherCluster(t *testing.T) {
	ours, ourNode := named("ours", false)
	theirs, theirNode := named("theirs", false)
	seed, answers := servertest.NewProxy(t, serve(t, ourNode)), withhold(ours)
	pending := queue(t, connect(t, patient, seed.Addr).Pipeline(1), "once")
	answer := <-answers
	seed.Redirect(serve(t, theirNode))
	_, err := pending.Wait(t.Context())
	answer()
	wantError(t, err, bothClusters, client.ErrWrongCluster, client.ErrOutcomeUnknown)
	wantLog(t, theirs)
}

func TestServicesStayInTheirCluster(t *testing.T) {
	const file = "rings: [{id: 1, acceptors: [1], storage: memory}]\nstore: {partitions: [{ring: 1, replicas: [1]}]}"
	ours, theirs := startDev(t, file).ClientAddrs(), startDev(t, file).ClientAddrs()
	ctx := t.Context()
	for _, mode := range []client.ReplyMode{client.ReplyAuto, client.ReplyUDP, client.ReplyThrift} {
		seed := servertest.NewProxy(t, ours[0])
		c := open(t, client.Config{Addrs: []string{seed.Addr}, Reply: mode})
		_, err := c.Store().Put(ctx, "home", nil)
		must(t, err)
		seed.Redirect(theirs[0])
		_ = refused(t, client.ErrWrongCluster)(c.Store().Read(ctx, "home"))
		// Its first attempt may take a connection that has been cut, and so be in doubt.
		if _, err := c.Store().Put(ctx, "astray", nil); !errors.Is(err, client.ErrWrongCluster) {
			t.Errorf("%s: got %v, want %v", mode, err, client.ErrWrongCluster)
		}
	}
	is(t, []string{})(scanKeys(ctx, open(t, client.Config{Addrs: theirs}).Store(), client.Range{}))
}

// The node lacks every role, so each call waits for a round of discovery, which never ends.
func TestDiscoveryDoesNotOutlastADeadline(t *testing.T) {
	cfg := servertest.NewGroups().Config()
	cfg.Roles = func() (server.Roles, error) { return server.Roles{}, fault.New(fault.ErrWrongNode, "no role") }
	c := connect(t, client.Config{}, serve(t, cfg))
	c.StallDiscovery()
	for name, call := range map[string]func(context.Context) error{
		"a call":   func(ctx context.Context) error { _, err := c.End(ctx, 1); return err },
		"a stream": func(ctx context.Context) error { _, err := c.Multicast(ctx, 1, nil); return err },
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
			defer cancel()
			ended := make(chan error, 1)
			go func() { ended <- call(ctx) }() // until the Client closes, at the latest
			select {
			case err := <-ended:
				wantError(t, err, "", context.DeadlineExceeded)
			case <-time.After(30 * time.Second):
				t.Fatal("it has outlasted its deadline")
			}
		})
	}
}

func TestDiscoveryFindsAMovedRole(t *testing.T) {
	g := servertest.NewGroups()
	var moved atomic.Bool
	cfg, after := g.Config(), advertising(g.Config(), start(t, g))
	cfg.Roles = func() (server.Roles, error) {
		moved.Store(true)
		return server.Roles{}, fault.New(fault.ErrWrongNode, "no role")
	}
	cfg.Status = func() server.Status {
		if moved.Load() {
			return after.Status()
		}
		return server.Status{ClusterID: g.ClusterID}
	}
	send(t, connect(t, client.Config{Discover: true}, serve(t, cfg)), "found")
	wantLog(t, g, "found")
}
