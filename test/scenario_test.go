package test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// Cluster files, from the root of the source.
const (
	threeNodes    = "configs/three-nodes.yaml"
	separateRoles = "configs/separate-roles.yaml"
	fiveAcceptors = "test/testdata/five-acceptors.yaml"
)

// A trial is a load on some nodes, and the steps taken meanwhile.
type trial struct {
	t    testing.TB
	ctx  context.Context
	load *harness.Load
}

func (tr *trial) must(err error) {
	tr.t.Helper()
	must(tr.t, err)
}

func (tr *trial) startLoad(nodes harness.Endpoints, groups ...uint32) {
	tr.t.Helper()
	var err error
	tr.load, err = harness.StartLoad(nodes, groups...)
	tr.must(err)
	tr.t.Cleanup(tr.load.Close)
}

// step does something between two runs of acknowledgements.
func (tr *trial) step(what string, do func() error) {
	tr.t.Helper()
	tr.must(tr.load.Progress(tr.ctx))
	began := time.Now()
	err := do()
	if err == nil {
		err = tr.load.Progress(tr.ctx)
	}
	if err != nil {
		tr.t.Fatalf("%s: %v", what, err)
	}
	tr.t.Logf("%s: %v", what, time.Since(began).Round(time.Millisecond))
}

// check ends the load, and checks what each of learners delivers.
func (tr *trial) check(learners harness.Endpoints) {
	tr.t.Helper()
	messages, err := tr.load.Stop(tr.ctx)
	tr.must(err)
	tr.must(tr.load.Check(tr.ctx, learners))
	tr.t.Logf("checked %d messages on %d nodes", messages, len(learners))
}

func (tr *trial) coordinator(among harness.Endpoints) uint32 {
	tr.t.Helper()
	id, err := among.Coordinator(tr.ctx, 1)
	tr.must(err)
	return id
}

// newClient returns a client that is closed with the test.
func (tr *trial) newClient(cfg client.Config) *client.Client {
	tr.t.Helper()
	c, err := client.New(cfg)
	tr.must(err)
	tr.t.Cleanup(func() { _ = c.Close() })
	return c
}

// connect returns a client of one node alone.
func (tr *trial) connect(e harness.Endpoint, giveUpAfter time.Duration) *client.Client {
	tr.t.Helper()
	return tr.newClient(client.Config{Addrs: []string{e.ClientAddr}, GiveUpAfter: giveUpAfter})
}

// wantUnavailable checks that a node which knows that it has no majority refuses
// a message, by naming the ring. The refusal is the node's own: the client sets
// no deadline of its own and does not retry.
func (tr *trial) wantUnavailable(e harness.Endpoint, group uint32) {
	tr.t.Helper()
	_, err := tr.connect(e, time.Nanosecond).Multicast(tr.ctx, group, []byte("refused"))
	refused := errors.Is(err, client.ErrUnavailable) || errors.Is(err, client.ErrOutcomeUnknown)
	if !refused || tr.ctx.Err() != nil {
		tr.t.Fatalf("node %d answered %v, want Unavailable", e.ID, err)
	}
	wantText(tr.t, err.Error(), fmt.Sprint("ring ", group), "no majority")

	// Once no failover can explain it, a refusal also says that a retry is safe.
	tr.must(harness.Eventually(tr.ctx, func() error {
		_, err = tr.connect(e, time.Nanosecond).Multicast(tr.ctx, group, []byte("refused"))
		if errors.Is(err, client.ErrOutcomeUnknown) {
			return err
		}
		return nil
	}))
	if !errors.Is(err, client.ErrUnavailable) {
		tr.t.Fatalf("node %d answered %v, want Unavailable", e.ID, err)
	}
}

// A scenario is a trial on a cluster of processes.
type scenario struct {
	trial
	*harness.Cluster
}

// newScenario prepares a cluster under a root of its own, and starts nothing.
func newScenario(t testing.TB, zk *zktest.Server, file string, flags ...string) *scenario {
	t.Helper()
	c, err := harness.NewCluster(harness.Config{
		Binary: mrpd, File: filepath.Join(root, file), Dir: t.TempDir(), Flags: flags,
		ZooKeeper: zk.Addr() + "/" + strings.ToLower(rand.Text()),
	})
	must(t, err)
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Log("\n" + c.Report())
		}
	})
	return &scenario{trial{t: t, ctx: within(t, patience)}, c}
}

// underLoad starts a cluster whose nodes have every role in groups 1, 2 and 3.
func underLoad(t testing.TB, zk *zktest.Server, file string) *scenario {
	t.Helper()
	s := newScenario(t, zk, file)
	s.must(s.Up(s.ctx))
	s.startLoad(s.Endpoints, 1, 2, 3)
	return s
}

func (s *scenario) kill(id uint32) {
	s.t.Helper()
	s.step(fmt.Sprint("kill node ", id), s.Node(id).Kill)
}

func (s *scenario) terminate(id uint32) {
	s.t.Helper()
	s.step(fmt.Sprint("terminate node ", id), func() error { return s.Node(id).Terminate(s.ctx) })
}

// startAll starts the nodes that are down, and waits for all to join.
func (s *scenario) startAll() {
	s.t.Helper()
	s.step("start the nodes that are down", s.rejoin)
}

func (s *scenario) rejoin() error {
	if err := s.StartAll(); err != nil {
		return err
	}
	return s.WaitJoined(s.ctx)
}

// shareZooKeeper runs tests in parallel against one server, which none may stop.
func shareZooKeeper(t *testing.T, tests map[string]func(*testing.T, *zktest.Server)) {
	zk := zktest.Start(t)
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, zk)
		})
	}
}
