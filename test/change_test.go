package test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/test/harness"
)

func TestChange(t *testing.T) {
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"ReplaceEveryNode": replaceEveryNode,
		"Interrupted":      interruptedChange,
		"RingsComeAndGo":   ringsComeAndGo,
	})
}

// layout is a cluster file with plain groups 1 and 2 and a store, all on some nodes.
// Its replicas take no checkpoint unless a change asks for one, or every is short.
func layout(nodes, every string, moreRings ...string) string {
	return fmt.Sprintf(`store:
  shared_ring: 10
  checkpoint_every: %[2]s
  partitions: [{ring: 11, replicas: [%[1]s]}, {ring: 12, replicas: [%[1]s]}]
rings:
  - {id: 1, acceptors: [%[1]s]}
  - {id: 2, acceptors: [%[1]s]}
  - {id: 10, acceptors: [%[1]s]}
  - {id: 11, acceptors: [%[1]s]}
  - {id: 12, acceptors: [%[1]s]}
%[3]s`, nodes, every, strings.Join(moreRings, "\n"))
}

// A changing is a scenario whose cluster file changes.
type changing struct{ *scenario }

// newChanging starts a cluster from the text of its file.
func newChanging(t *testing.T, zk *zktest.Server, text string) *changing {
	t.Helper()
	c := prepareChanging(t, zk, text)
	c.must(c.Up(c.ctx))
	return c
}

// prepareChanging is newChanging, but starts nothing.
func prepareChanging(t *testing.T, zk *zktest.Server, text string) *changing {
	t.Helper()
	file, err := filepath.Rel(root, writeFile(t, text))
	must(t, err)
	return &changing{newScenario(t, zk, file)}
}

func writeFile(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (c *changing) endpoints(ids ...uint32) (es harness.Endpoints) {
	for _, id := range ids {
		es = append(es, c.Node(id).Endpoint)
	}
	return es
}

// cluster runs a subcommand of `mrpd cluster`.
func (c *changing) cluster(args ...string) (string, error) {
	return mrpd.Run(c.ctx, nil, append([]string{"cluster", "--zookeeper", c.ZooKeeper()}, args...)...)
}

func (c *changing) mustRun(args ...string) string {
	c.t.Helper()
	out, err := c.cluster(args...)
	c.must(err)
	return out
}

func (c *changing) change(text string, flags ...string) string {
	c.t.Helper()
	return c.mustRun(append([]string{"apply", writeFile(c.t, text)}, flags...)...)
}

// begin starts a subcommand of `mrpd cluster`, and waits until it has said something.
func (c *changing) begin(says string, args ...string) *harness.Process {
	c.t.Helper()
	p, err := mrpd.Start(c.t.TempDir(), append([]string{"cluster", "--zookeeper", c.ZooKeeper()}, args...)...)
	c.must(err)
	c.t.Cleanup(func() { _ = p.Kill() }) // it may have exited
	c.awaitLog(p, says)
	return p
}

// applyOneStep publishes a file's target and its first step, and is then interrupted.
func (c *changing) applyOneStep(file string) {
	c.t.Helper()
	target, err := topology.Load(file)
	c.must(err)
	reg, err := registry.OpenZooKeeper(c.ZooKeeper(), registry.Options{})
	c.must(err)
	defer reg.Close()
	ctx, interrupt := context.WithCancel(c.ctx)
	defer interrupt()
	driver := change.Driver{Registry: reg, Patience: patience, Progress: func(line string) {
		if strings.Contains(line, "new roles") {
			interrupt()
		}
	}}
	if _, err := driver.Apply(ctx, change.Request{Target: target}); !errors.Is(err, context.Canceled) {
		c.t.Fatalf("got %v, want an interruption", err)
	}
}

func (c *changing) awaitLog(p *harness.Process, text string) {
	c.t.Helper()
	c.must(harness.Eventually(c.ctx, func() error {
		if !strings.Contains(p.Stderr(), text) {
			return fmt.Errorf("no %q from %s", text, p.Report())
		}
		return nil
	}))
}

// awaitFreed waits until what a node keeps under some paths is next to nothing.
func (c *changing) awaitFreed(id uint32, paths ...string) {
	c.t.Helper()
	c.must(harness.Eventually(c.ctx, func() error {
		for _, path := range paths {
			if n := bytesIn(filepath.Join(c.Node(id).Dir, path)); n > 1024 {
				return fmt.Errorf("node %d still has %d bytes in %s", id, n, path)
			}
		}
		return nil
	}))
}

// anyFileHas reports whether any file under dir has the text.
func anyFileHas(dir, text string) (found bool) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		data, _ := os.ReadFile(path) // a folder, or a file that has just gone, has none
		found = found || strings.Contains(string(data), text)
		return nil
	})
	return found
}

// bytesIn counts the bytes that are not zero, since files may be preallocated.
func bytesIn(dir string) (n int) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		data, _ := os.ReadFile(path) // a folder, or a file that has just gone, has none
		n += len(data) - strings.Count(string(data), "\x00")
		return nil
	})
	return n
}

func replaceEveryNode(t *testing.T, zk *zktest.Server) {
	c := newChanging(t, zk, layout("1, 2, 3", "200ms"))
	everyone := c.endpoints(1, 2, 3, 4, 5, 6)
	c.startLoad(everyone, 1, 2)
	witness := c.witnessStore(c.Endpoints)
	for i, nodes := range []string{"2, 3, 4", "3, 4, 5", "4, 5, 6"} {
		old, fresh := c.Node(uint32(i+1)), c.Node(uint32(i+4))
		c.step(fmt.Sprint("replace node ", old.ID), func() error {
			c.must(fresh.Start())
			wantText(t, c.change(layout(nodes, "1h")), "ring 1: acceptors changes", fmt.Sprintf("node %d has no role left", old.ID))
			return nil
		})
		c.wantNotReady(old.ID, "has no role")
		c.awaitFreed(old.ID, "replicas", "disk")
		witness.progress()
		c.must(errors.Join(old.Terminate(c.ctx), old.Wipe()))
	}
	wantText(t, c.mustRun("show"), "acceptors: [4, 5, 6]", "replicas: [4, 5, 6]")
	wantText(t, c.change(c.mustRun("show")), "already has this topology")

	// The newcomers must hold it all on their own disks.
	c.Endpoints = everyone.Only(4, 5, 6)
	c.step("kill and restart them all", func() error { return errors.Join(c.KillAll(), c.rejoin()) })
	witness.check()
	c.check(c.Endpoints)
}

// F15: kills strike a change at each of its steps.
func interruptedChange(t *testing.T, zk *zktest.Server) {
	c := newChanging(t, zk, layout("1, 2, 3", "1h"))
	c.startLoad(c.endpoints(1, 2, 3, 4, 5), 1, 2)
	witness := c.witnessStore(c.Endpoints)
	toFour, toFive := writeFile(t, layout("2, 3, 4", "1h")), writeFile(t, layout("2, 3, 5", "1h"))

	first := c.begin("waiting for node 4, which is not running", "apply", toFour)
	c.step("kill apply and a newcomer that has its roles", func() error {
		c.must(errors.Join(first.Kill(), c.Node(4).Start()))
		c.wantNotReady(4, "has no role")
		c.applyOneStep(toFour)
		c.awaitLog(c.Node(4).Process, "the topology has changed")
		return c.Node(4).Kill()
	})
	wantText(t, c.mustRun("show"), "replicas: [1, 2, 3, 4]")
	wantText(t, c.mustRun("show", "--target"), "replicas: [2, 3, 4]")

	c.must(c.begin("waiting for", "apply", toFour).Kill())
	overtaken := c.begin("waiting for", "apply", toFour)
	c.step("change course, and kill an acceptor that stays", func() error {
		c.must(c.Node(5).Start())
		c.applyOneStep(toFive)
		return errors.Join(c.Node(2).Kill(), c.Node(2).Start())
	})
	wantFailure(t, overtaken.Wait(c.ctx), "a different file")

	c.step("finish, twice at once", func() error {
		other := c.begin("", "apply", toFive)
		c.mustRun("apply", toFive)
		return other.Wait(c.ctx)
	})
	wantText(t, c.mustRun("show"), "acceptors: [2, 3, 5]", "replicas: [2, 3, 5]")

	// Node 4 has missed several revisions, and node 5's vote is needed.
	c.must(c.Node(4).Start())
	c.wantNotReady(4, "has no role")
	c.awaitFreed(4, "replicas", "disk")
	witness.progress()
	c.kill(1)
	c.kill(3)
	witness.check()
	c.check(c.endpoints(2, 5))
}

func ringsComeAndGo(t *testing.T, zk *zktest.Server) {
	const seven = "  - {id: 7, acceptors: [1, 2, 3]}"
	base := layout("1, 2, 3", "1h")
	c := newChanging(t, zk, base)
	c.startLoad(c.Endpoints, 1, 2)

	// With most folders replacements, a new ring that took them to have forgotten would never start.
	original := c.Node(3).Dir
	for _, id := range []uint32{2, 3} {
		c.terminate(id)
		c.Node(id).Dir = t.TempDir()
		c.startAll()
	}
	wantText(t, c.change(base+seven, "--dry-run"), "ring 7 is added")
	if out := c.mustRun("show"); strings.Contains(out, "id: 7") {
		t.Fatalf("a dry run made this:\n%s", out)
	}
	c.step("add a ring", func() error { c.change(base + seven); return nil })
	_, err := c.connect(c.Node(3).Endpoint, patience).Multicast(c.ctx, 7, []byte(strings.Repeat("x", 64<<10)))
	c.must(err)

	// This client knows only a node that is about to stop being a learner.
	reader := c.discovering(c.Node(1).Endpoint)
	c.step("give it a learner, and less retention", func() error {
		c.must(c.Node(4).Start())
		c.change(base + "  - {id: 7, acceptors: [3, 2, 1], learners: [4], batch: off, retention: {size: 100KiB}}")
		return nil
	})
	learner := c.connect(c.Node(4).Endpoint, patience)
	for range 2 {
		_, err = learner.Multicast(c.ctx, 7, []byte(strings.Repeat("y", 64<<10)))
		c.must(err)
	}
	c.must(c.Only(3).WaitStatus(c.ctx, func(s *client.Status) error {
		if r := s.Rings[2]; r.ID != 7 || r.OldestSeq != 2 {
			return fmt.Errorf("the ring is %+v", r)
		}
		return nil
	}))

	var last uint64
	for m, err := range reader.Deliver(client.Subscription{Groups: []uint32{7}}).All(c.ctx) {
		c.must(err)
		last = m.Seq
	}
	if last != 3 {
		t.Fatalf("the reader got through seq %d, want 3", last)
	}

	_, err = c.cluster("apply", writeFile(t, base+"merge: {m: 2}"))
	wantFailure(t, err, "m changes from 1 to 2", "--retire 7")
	holdsRing7 := func(id uint32) bool {
		return anyFileHas(filepath.Join(c.Node(id).Dir, "disk"), strings.Repeat("y", 1<<10))
	}
	if !holdsRing7(3) {
		t.Fatal("the test does not know where the ring is kept")
	}
	c.terminate(3)
	wantText(t, c.change(base, "--retire", "7"), "ring 7 is removed, and its messages are deleted")
	_, err = c.cluster("apply", writeFile(t, base+seven))
	wantFailure(t, err, "ring 7 was retired")

	n := c.Node(3)
	current := n.Dir
	n.Dir = original
	c.must(n.Start())
	wantFailure(t, n.Wait(c.ctx), "has been superseded")
	n.Flags = []string{"--zookeeper", c.ZooKeeper() + "-empty"} // now only its peers can tell
	c.must(n.Start())
	c.awaitLog(n.Process, "has been superseded")
	c.must(n.Terminate(c.ctx))
	n.Dir, n.Flags = current, nil
	c.startAll()
	for _, e := range c.Endpoints {
		c.must(harness.Eventually(c.ctx, func() error {
			if holdsRing7(e.ID) {
				return fmt.Errorf("node %d still has the ring's messages", e.ID)
			}
			return nil
		}))
	}
	c.check(c.Endpoints)
}

func TestDevFollowsItsFile(t *testing.T) {
	t.Parallel()
	ctx, data := within(t, patience), t.TempDir()
	args := func(text string) []string {
		return []string{"dev", "--port", "0", "--data", data, "--config", writeFile(t, text)}
	}
	run := func(text string, command ...string) string {
		p, err := mrpd.Start(t.TempDir(), args(text)...)
		must(t, err)
		t.Cleanup(func() { _ = p.Kill() }) // it has exited, unless the test failed
		out, err := mrpd.Run(ctx, nil, append(command, "--addr", awaitDev(ctx, t, p))...)
		must(t, errors.Join(err, p.Terminate(ctx)))
		return out
	}
	run(layout("1, 2, 3", "1h"), "multicast", "1", "kept")
	wantText(t, run(layout("4", "1h"), "deliver", "1"), "kept")
	_, err := mrpd.Run(ctx, nil, args(layout("4", "1h")+"merge: {lambda: 5}")...)
	wantFailure(t, err, "lambda changes", "another data folder")
}
