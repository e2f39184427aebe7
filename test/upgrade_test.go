package test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/test/harness"
)

const newest = int(topology.NewestLevel)

// What the released binary says of formats that it does not know.
const (
	refusesZnode   = "upgrade mrpd"
	refusesFolder  = "run a newer mrpd"
	refusesArchive = "the archive has format"
)

// TestUpgrade holds today's build to two promises: the release's data and clients keep
// working, and a cluster gets from the release to today with no downtime.
func TestUpgrade(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]func(*testing.T){"Rolling": rollingUpgrade, "Stragglers": stragglersAtTheRaise, "Dev": upgradeDev} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

func rollingUpgrade(t *testing.T) {
	zk := zktest.Start(t)
	u := startReleased(t, zk)
	u.awaitCheckpoints()
	archives := []archive{u.backUp(u.old, 1)}
	verifier := u.startVerifier()
	u.wantHeldUp("node 1 serves up to level 1", "node 2 serves up to level 1", "node 3 serves up to level 1")

	t.Log("replacing the nodes")
	u.replace(1, mrpd)
	u.awaitLevels(u.Only(1), 1, newest, 1, 1)
	u.wantVersionsShown()
	u.add(mrpd, 1)
	u.must(u.Node(2).Kill())
	u.resume(2, mrpd)
	u.add(mrpd, 3)
	u.wantHeldUp("node 3 serves up to level 1")
	verifier.awaitRound()
	u.must(u.Node(3).Terminate(u.ctx))
	u.wantHeldUp("node 3 is not running")
	u.resume(3, mrpd)
	u.awaitLevels(u.Endpoints, 1, newest, newest, newest)
	wantText(t, u.user(mrpd, 1).run("", "status"), "Feature level 1", "mrpd cluster upgrade")
	status, err := u.Node(1).Status(u.ctx)
	u.must(err)
	if status.Nodes[2].Version != status.Version {
		t.Fatalf("node 1 runs %s, and shows %+v", status.Version, status.Nodes)
	}

	wantText(t, u.user(mrpd, 1).run("", "verify --duration 200ms"), "store ", "passed") // and skips the bank

	t.Log("stepping back, with each engine, onto what only new nodes have written")
	u.add(u.old, 2)
	u.awaitCheckpoints()
	archives = append(archives, u.backUp(mrpd, 1))
	u.must(u.Node(3).Terminate(u.ctx))
	u.must(u.Node(3).Wipe()) // so that it has to fetch their checkpoints and logs
	u.resume(3, u.old)
	u.replace(1, u.old)
	u.checkAll(3)
	u.changeAndUndo(mrpd, u.old)
	u.replace(3, mrpd)
	u.replace(2, u.old)
	u.add(u.old, 1)
	u.checkAll(1, 2)
	verifier.awaitRound()
	u.replace(1, mrpd)
	u.replace(2, mrpd)

	t.Log("raising the level")
	for _, says := range []string{"from feature level 1 to", "already at feature level"} {
		out, err := u.cluster(mrpd, "upgrade")
		u.must(err)
		wantText(t, out, says)
	}
	u.awaitLevels(u.Endpoints, newest, newest, newest, newest)
	u.must(u.Node(3).WaitPage(u.ctx, "/metrics", http.StatusOK, fmt.Sprintf("\nmrpd_feature_level %d\n", newest)))
	u.add(u.old, 3)
	u.changeAndUndo(mrpd, mrpd)
	u.add(mrpd, 2)
	verifier.awaitRound()
	verifier.stop()
	u.checkAll(1, 2, 3)
	u.wantNoMisreading()
	archives = append(archives, u.backUp(mrpd, newest))

	t.Log("trying the old binary on the raised cluster")
	u.oldCommandsRefuse(zk, archives[2])
	u.must(u.KillAll())
	for _, e := range u.Endpoints {
		u.oldServeRefuses(e.ID)
	}
	for _, e := range u.Endpoints {
		u.launch(e.ID, mrpd)
	}
	u.must(u.WaitJoined(u.ctx))
	u.wantNoMisreading()
	u.checkAll(2)
	for _, e := range u.Endpoints { // that start has carried both engines' rings over
		for _, pattern := range []string{"ring-*", "sync", "async"} {
			if left, _ := filepath.Glob(filepath.Join(u.Node(e.ID).Dir, "disk*", pattern)); len(left) > 0 {
				t.Fatalf("node %d still has %q", e.ID, left)
			}
		}
	}

	t.Log("restoring the backups")
	u.must(u.KillAll())
	for _, a := range archives {
		u.restore(a)
	}
}

// changeAndUndo changes the topology with one binary, and changes it back with another.
func (u *upgrade) changeAndUndo(change, undo harness.Binary) {
	u.t.Helper()
	file := writeFile(u.t, string(edited(u.t, u.file(), "checkpoint_every: 500ms", "checkpoint_every: 600ms")))
	_, err := u.cluster(change, "apply", file)
	u.must(err)
	out, err := u.cluster(undo, "apply", u.file())
	u.must(err)
	wantText(u.t, out, "from 600ms to 500ms")
}

// wantVersionsShown checks each form of status while node 1 alone is new.
func (u *upgrade) wantVersionsShown() {
	status, err := u.Node(1).Status(u.ctx)
	u.must(err)
	version := regexp.QuoteMeta(status.Version)
	for line, pattern := range map[string]string{
		"status":        fmt.Sprintf(`(?s)\nFeature level 1\n.*\n1 +up .* %s +%d\n2 +up [^\n]* unknown +1\n`, version, newest),
		"status --json": fmt.Sprintf(`"level":1,.*"version":"%s","max_level":%d}.*"version":"","max_level":1}`, version, newest),
	} {
		if got := u.user(mrpd, 1).run("", line); !regexp.MustCompile(pattern).MatchString(got) {
			u.t.Fatalf("%s does not match %s:\n%s", line, pattern, got)
		}
	}
	wantText(u.t, u.user(mrpd, 2).run("", "status"), "Feature level 1\n")
	u.must(u.Node(1).WaitPage(u.ctx, "/metrics", http.StatusOK, `mrpd_peer_max_level{peer="2",version=""} 1`))
}

// An oldVerifier is the released binary's `mrpd verify`.
type oldVerifier struct {
	*trial
	*harness.Process
	workloads []string // that the cluster lets it run
}

func (u *upgrade) startVerifier() oldVerifier {
	v := u.startOldVerifier(u.old, u.Addrs(), []string{"store", "log", "multicast"}, "--group", "3,4", "--rate", "100")
	v.awaitRound()
	return v
}

func (tr *trial) startOldVerifier(old harness.Binary, addrs, workloads []string, flags ...string) oldVerifier {
	p, err := old.Start(tr.t.TempDir(), append([]string{"verify", "--addr", strings.Join(addrs, ","), "--duration", "1h", "--progress"}, flags...)...)
	tr.must(err)
	tr.t.Cleanup(func() { _ = p.Kill() }) // it has exited, unless the test has failed
	return oldVerifier{tr, p, workloads}
}

// awaitRound waits for one more round of each workload to pass.
func (v oldVerifier) awaitRound() {
	v.t.Helper()
	before := len(v.Stdout())
	v.must(harness.Eventually(v.ctx, func() error {
		if !v.Running() {
			v.t.Fatalf("verify has stopped: %s%s", v.Stdout(), v.Report())
		}
		for _, workload := range v.workloads {
			if !strings.Contains(v.Stdout()[before:], workload+" ") {
				return fmt.Errorf("verify has finished no round of %s", workload)
			}
		}
		return nil
	}))
}

func (v oldVerifier) stop() {
	v.t.Helper()
	v.must(v.Terminate(v.ctx))
	wantText(v.t, v.Stdout(), "\npassed\n")
}

// An archive is a backup, and what it ought to hold.
type archive struct {
	path  string
	level int
	words []string
}

func (u *upgrade) backUp(binary harness.Binary, level int) archive {
	a := archive{filepath.Join(u.t.TempDir(), "backup.mrpd"), level, slices.Clone(u.words)}
	u.user(binary, 1).run("", "backup "+a.path)
	return a
}

// restore checks that today's binary makes a cluster at the archive's level, which the
// released binary can therefore run if that is the first.
func (u *upgrade) restore(a archive) {
	u.t.Helper()
	dir, first := u.t.TempDir(), mrpd
	_, err := mrpd.Run(u.ctx, nil, "restore", a.path, "--data", dir)
	u.must(err)
	if a.level == 1 {
		first = u.old
	} else {
		u.oldDevRefuses(u.old, dir)
		u.Node(1).Dir = filepath.Join(dir, "node-1")
		u.oldServeRefuses(1)
	}
	u.withDev(first, dir, func(addr string) { user{&u.trial, mrpd, addr}.check(a.words) })
}

// oldCommandsRefuse runs each of the released binary's commands that opens ZooKeeper or an archive.
func (u *upgrade) oldCommandsRefuse(zk *zktest.Server, a archive) {
	f := &fixture{T: u.t.(*testing.T)}
	conn, path := f.dial(zk), strings.TrimPrefix(u.ZooKeeper(), zk.Addr())
	before := f.znodes(conn, path)
	for _, args := range [][]string{{"apply", u.file()}, {"apply", filepath.Join(root, small)}, {"show"}, {"recover", "--accept-loss"}, {"reinstate", "1", "A"}} {
		_, err := u.cluster(u.old, args...)
		wantFailure(u.t, err, refusesZnode)
	}
	_, err := u.cluster(u.old, "rebuild", u.Node(1).Dir, u.Node(2).Dir, u.Node(3).Dir)
	wantFailure(u.t, err, "is not a usable record", "has format")

	// A node on an empty folder waits, and does not supersede the folder that has its id.
	empty := u.Node(4)
	u.launch(4, u.old, "--id", "1")
	u.awaitLog(empty.Process, refusesZnode)
	u.must(empty.Terminate(u.ctx))

	dir := u.t.TempDir()
	wantUntouched(u.t, dir, func() {
		for _, args := range [][]string{{"--check"}, {"--data", dir}, {"--data", dir, "--id", "1", "--zookeeper", u.ZooKeeper() + "/restored"}} {
			_, err = u.old.Run(u.ctx, nil, append([]string{"restore", a.path}, args...)...)
			wantFailure(u.t, err, refusesArchive)
		}
		_, err = u.user(u.old, 1).try("", "backup "+filepath.Join(dir, "backup.mrpd"))
		wantFailure(u.t, err, refusesArchive)
	})
	if after := f.znodes(conn, path); !slices.Equal(before, after) {
		u.t.Fatalf("ZooKeeper was changed from\n%v\nto\n%v", before, after)
	}
}

// oldServeRefuses tries the released binary on a stopped node's folder, with ZooKeeper and without.
func (u *upgrade) oldServeRefuses(id uint32) {
	u.t.Helper()
	wantUntouched(u.t, u.Node(id).Dir, func() {
		for _, zooKeeper := range []string{u.ZooKeeper(), u.nowhere} {
			wantFailure(u.t, u.launch(id, u.old, "--zookeeper", zooKeeper).Wait(u.ctx), refusesFolder)
		}
	})
}

// stragglersAtTheRaise has one node lose ZooKeeper, and another return to the old binary,
// just as the level rises.
func stragglersAtTheRaise(t *testing.T) {
	zk := zktest.Start(t)
	u := startReleased(t, zk)
	for _, e := range u.Endpoints {
		u.replace(e.ID, mrpd)
	}
	// Node 3's registration outlives it, and still says that it serves the level.
	u.must(u.Node(3).Kill())
	u.launch(3, u.old, "--zookeeper", u.nowhere)
	u.wantHeldUp("node 3 is not running, or cannot reach ZooKeeper")

	// No test can time this between `cluster upgrade`'s last look and its write, so it writes itself.
	u.replace(2, mrpd, "--zookeeper", u.nowhere)
	u.replace(3, u.old)
	record, err := os.ReadFile(filepath.Join(u.Node(1).Dir, registry.CopyName))
	u.must(err)
	stale, backup := writeFile(t, string(record)), u.beginLongBackup()
	u.raiseUnasked()

	// Node 2 learns the level from node 1 alone, and the two go on as a majority.
	u.add(mrpd, 2)
	u.awaitLevels(u.Only(1, 2), newest, newest, newest, 1)
	u.awaitLog(u.Node(3).Process, "the mrpd of node 3 serves up to level 1")
	u.must(u.Only(3).WaitProblem(u.ctx, refusesZnode))
	if _, err := io.Copy(io.Discard, backup); err == nil || !strings.Contains(err.Error(), "feature level rose") {
		t.Fatalf("a backup that began at the first level ended with %v", err)
	}
	u.must(u.Node(2).Kill())
	u.oldServeRefuses(2)
	u.launch(2, mrpd)

	// Node 3's folder is still of the first level, so it is ZooKeeper and the peers that refuse.
	u.must(u.Node(3).Terminate(u.ctx))
	wantFailure(t, u.launch(3, u.old).Wait(u.ctx), refusesZnode)
	u.awaitLog(u.launch(3, u.old, "--zookeeper", u.nowhere).Process, "the mrpd of node 3 serves up to level 1")
	u.replace(3, mrpd)
	u.checkAll(3)

	// Records from before the raise cannot lower the nodes' level, and theirs put ZooKeeper's back.
	zk.Wipe()
	_, err = u.cluster(u.old, "rebuild", stale, "--without", "2,3")
	u.must(err)
	u.must(u.Only(1).WaitProblem(u.ctx, "the folder of node 1 needs feature level", "mrpd cluster upgrade"))
	u.add(mrpd, 1)
	_, err = u.cluster(mrpd, "rebuild", u.Node(1).Dir, u.Node(2).Dir, u.Node(3).Dir)
	u.must(err)
	shown, err := u.cluster(mrpd, "show")
	u.must(err)
	wantText(t, shown, fmt.Sprintf("# feature level %d\n", newest), "version: 1\n")
}

// beginLongBackup returns an archive that node 1 cannot finish until more of it is read.
func (u *upgrade) beginLongBackup() io.Reader {
	c := u.connect(u.Node(1).Endpoint, patience)
	_, err := c.Multicast(u.ctx, 3, make([]byte, 8<<20))
	u.must(err)
	backup, err := c.Backup(u.ctx)
	u.must(err)
	u.t.Cleanup(func() { _ = backup.Close() })
	_, err = io.CopyN(io.Discard, backup, 1)
	u.must(err)
	return backup
}

// raiseUnasked raises the level, whatever the nodes report.
func (u *upgrade) raiseUnasked() {
	r, err := registry.OpenZooKeeper(u.ZooKeeper(), registry.Options{})
	u.must(err)
	defer r.Close()
	u.must(harness.Eventually(u.ctx, func() error {
		s, err := r.Survey(u.ctx)
		if err != nil {
			return err
		}
		return r.Raise(u.ctx, &s, topology.NewestLevel)
	}))
}

func upgradeDev(t *testing.T) {
	old, dir := releasedBinary(t), t.TempDir()
	tr := &trial{t: t, ctx: within(t, patience)}
	var words []string
	tr.withDev(old, dir, func(addr string) { words = user{tr, old, addr}.add(words) })
	tr.withDev(mrpd, dir, func(addr string) {
		words = user{tr, old, addr}.add(words)
		user{tr, mrpd, addr}.check(words)
		wantText(t, user{tr, mrpd, addr}.run("", "status"), fmt.Sprintf("Feature level %d\n", newest))
	})
	tr.oldDevRefuses(old, dir)
}

// withDev runs a binary's `mrpd dev` on dir while use does.
func (tr *trial) withDev(binary harness.Binary, dir string, use func(addrs string)) {
	tr.t.Helper()
	p, err := binary.Start(tr.t.TempDir(), "dev", "--port", "0", "--data", dir)
	tr.must(err)
	tr.t.Cleanup(func() { _ = p.Kill() }) // it has exited, unless the test has failed
	use(awaitDev(tr.ctx, tr.t, p))
	tr.must(p.Terminate(tr.ctx))
}

func (tr *trial) oldDevRefuses(old harness.Binary, dir string) {
	tr.t.Helper()
	wantUntouched(tr.t, dir, func() {
		_, err := old.Run(tr.ctx, nil, "dev", "--port", "0", "--data", dir)
		wantFailure(tr.t, err, refusesZnode)
	})
}
