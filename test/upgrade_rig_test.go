package test

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// An upgrade is a cluster that the released binary has made and filled.
type upgrade struct {
	*scenario
	old     harness.Binary
	words   []string // in each of contents
	nowhere string   // a ZooKeeper that is down
}

// startReleased starts the cluster, of which node 2 uses Badger.
func startReleased(t *testing.T, zk *zktest.Server) *upgrade {
	old := releasedBinary(t)
	u := &upgrade{scenario: newScenario(t, zk, "test/testdata/upgrade.yaml"), old: old}
	unused, err := harness.ReservePorts()
	u.must(err)
	t.Cleanup(unused.Release)
	u.nowhere = unused.Addr(0)

	u.Node(2).Flags = []string{"--engine", "badger"}
	for _, e := range u.Endpoints {
		u.Node(e.ID).Binary = old
	}
	_, err = u.cluster(old, "apply", u.file())
	u.must(err)
	u.must(u.rejoin())
	u.add(old, 1)
	return u
}

func (u *upgrade) file() string { return filepath.Join(root, "test/testdata/upgrade.yaml") }

func (u *upgrade) cluster(binary harness.Binary, args ...string) (string, error) {
	return binary.Run(u.ctx, nil, slices.Concat([]string{"cluster"}, args, []string{"--zookeeper", u.ZooKeeper()})...)
}

func (u *upgrade) user(binary harness.Binary, via uint32) user {
	return user{&u.trial, binary, u.Node(via).ClientAddr}
}

func (u *upgrade) add(binary harness.Binary, via uint32) {
	u.t.Helper()
	u.words = u.user(binary, via).add(u.words)
}

// checkAll reads everything from each of the nodes, with both binaries' clients.
func (u *upgrade) checkAll(ids ...uint32) {
	u.t.Helper()
	for _, id := range ids {
		u.user(u.old, id).check(u.words)
		u.user(mrpd, id).check(u.words)
	}
}

// launch starts a stopped node with a binary, and with flags for this run alone.
func (u *upgrade) launch(id uint32, binary harness.Binary, flags ...string) *harness.Node {
	u.t.Helper()
	n := u.Node(id)
	usual := n.Flags
	n.Binary, n.Flags = binary, slices.Concat(usual, flags)
	u.must(n.Start())
	n.Flags = usual
	return n
}

// replace restarts a node with a binary, as the manual says to.
func (u *upgrade) replace(id uint32, binary harness.Binary, flags ...string) {
	u.t.Helper()
	u.must(u.Node(id).Terminate(u.ctx))
	u.wantNoMisreading()
	u.resume(id, binary, flags...)
}

// resume starts a stopped node, and checks that it could read all that its folder held.
func (u *upgrade) resume(id uint32, binary harness.Binary, flags ...string) {
	u.t.Helper()
	u.launch(id, binary, flags...)
	u.must(u.WaitJoined(u.ctx))
	u.wantNoMisreading()
}

// wantNoMisreading fails if any node has met bytes that it could not decode.
func (u *upgrade) wantNoMisreading() {
	u.t.Helper()
	for _, e := range u.Endpoints {
		for line := range strings.Lines(u.Node(e.ID).Stderr()) {
			for _, sign := range []string{"damaged", "cannot be decoded", "bad frame", "bad handshake", "cannot use"} {
				if strings.Contains(line, sign) {
					u.t.Fatalf("node %d logged: %s", e.ID, line)
				}
			}
		}
	}
}

// awaitCheckpoints waits until each replica has a checkpoint of all that it has applied
// by now, and rings have been trimmed behind one.
func (u *upgrade) awaitCheckpoints() {
	u.t.Helper()
	applied := map[string]uint64{}
	u.must(u.WaitStatus(u.ctx, func(s *client.Status) error {
		for _, r := range s.Replicas {
			name := fmt.Sprint(s.Node, r.Service, r.Partition)
			if applied[name] == 0 {
				applied[name] = r.Applied.Slot
			}
			trimmed := slices.ContainsFunc(r.TrimPoints, func(p client.RingSlot) bool { return p.Slot > 0 })
			if r.Checkpoint.Slot < applied[name] || !trimmed {
				return fmt.Errorf("no checkpoint or no trim: %+v", r)
			}
		}
		return nil
	}))
}

// awaitLevels waits until each of nodes shows the cluster's level, and the highest that each node serves.
func (u *upgrade) awaitLevels(nodes harness.Endpoints, level int, serves ...int) {
	u.t.Helper()
	u.must(nodes.WaitStatus(u.ctx, func(s *client.Status) error {
		if s.Level != level || !slices.EqualFunc(s.Nodes, serves, func(n client.NodeStatus, most int) bool { return n.MaxLevel == most }) {
			return fmt.Errorf("it is at level %d with nodes %+v", s.Level, s.Nodes)
		}
		return nil
	}))
}

// wantHeldUp checks that `cluster upgrade` refuses, and names those nodes and no others.
func (u *upgrade) wantHeldUp(causes ...string) {
	u.t.Helper()
	_, err := u.cluster(mrpd, "upgrade")
	wantFailure(u.t, err, append(causes, "stays at feature level 1")...)
	_, named, _ := strings.Cut(err.Error(), "stays at")
	if strings.Count(named, "\n  node ") != len(causes) {
		u.t.Fatalf("want only %q in: %v", causes, err)
	}
}

// awaitLog waits for a running process to log a text.
func (tr *trial) awaitLog(p *harness.Process, text string) {
	tr.t.Helper()
	tr.must(harness.Eventually(tr.ctx, func() error {
		if !strings.Contains(p.Stderr(), text) {
			return fmt.Errorf("no %q from %s", text, p.Report())
		}
		return nil
	}))
}

// wantUntouched checks that do leaves every name and byte under dir as it was.
func wantUntouched(t testing.TB, dir string, do func()) {
	t.Helper()
	digests := func() map[string][sha256.Size]byte {
		all := map[string][sha256.Size]byte{}
		must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			var data []byte
			if err == nil && !entry.IsDir() {
				data, err = os.ReadFile(path)
			}
			all[path] = sha256.Sum256(data)
			return err
		}))
		return all
	}
	before := digests()
	do()
	if after := digests(); !maps.Equal(before, after) {
		t.Fatalf("%s was changed from\n%x\nto\n%x", dir, before, after)
	}
}
