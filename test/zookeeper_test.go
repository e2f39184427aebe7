package test

import (
	"errors"
	"fmt"
	"regexp"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
)

func (s *scenario) waitNoProblems() error {
	return s.WaitStatus(s.ctx, func(status *client.Status) error {
		if len(status.Problems) > 0 {
			return fmt.Errorf("it has problems: %q", status.Problems)
		}
		return nil
	})
}

func TestZooKeeperStopped(t *testing.T) {
	t.Parallel()
	zk := zktest.Start(t)
	s := underLoad(t, zk, threeNodes)
	s.step("stop ZooKeeper", func() error {
		zk.Stop()
		return s.WaitProblem(s.ctx, "ZooKeeper", zk.Addr())
	})
	s.must(s.WaitReady(s.ctx))

	first := s.coordinator(s.Endpoints)
	s.kill(first)
	second := s.coordinator(s.Without(first))
	s.startAll()
	s.kill(second) // so that the vote of the node that started without ZooKeeper is needed

	s.step("restart ZooKeeper", func() error {
		zk.Restart()
		return nil
	})
	s.startAll()
	s.must(s.waitNoProblems())
	s.check(s.Endpoints)
}

func TestZooKeeperWiped(t *testing.T) {
	t.Parallel()
	zk := zktest.Start(t)
	s := underLoad(t, zk, threeNodes)
	clusterID := regexp.MustCompile(`[0-9a-f]{32}`).FindString
	ours := clusterID(s.apply())
	backup := zk.Backup()

	s.step("wipe ZooKeeper", func() error {
		zk.Wipe()
		return s.WaitProblem(s.ctx, "is empty", ours)
	})
	s.kill(s.coordinator(s.Endpoints))
	s.startAll()

	other := clusterID(s.apply())
	if ours == "" || other == "" || other == ours {
		t.Fatalf("applying to an empty ZooKeeper made cluster %q, after %q", other, ours)
	}
	s.step("see another cluster", func() error { return s.WaitProblem(s.ctx, ours, other) })

	n := s.Node(3)
	s.terminate(n.ID)
	s.must(n.Start())
	wantFailure(t, n.Wait(s.ctx), ours, other)

	// With an empty folder it joins the new cluster, at an address that the old
	// nodes and their clients still use. They must give it no majority.
	folder := n.Dir
	s.step("start node 3 in the new cluster", func() error {
		n.Dir = t.TempDir()
		return n.Start()
	})
	s.wantNotReady(n.ID, "no majority")
	s.wantUnavailable(n.Endpoint, 1)
	s.terminate(n.ID)

	s.step("restore ZooKeeper and node 3", func() error {
		zk.Restore(backup)
		n.Dir = folder
		return errors.Join(s.rejoin(), s.waitNoProblems())
	})
	s.check(s.Endpoints)
}
