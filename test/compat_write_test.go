package test

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/go-zookeeper/zk"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
)

// Nothing in it expires. The verb is the time between checkpoints.
const fixtureCluster = `rings:
  - {id: 1, acceptors: [1, 2, 3], retention: {time: none}}
  - {id: 2, acceptors: [1, 2, 3], retention: {time: none}}
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [1, 2, 3]}
  - {id: 21, acceptors: [1, 2, 3]}
store:
  shared_ring: 10
  checkpoint_every: %[1]s
  partitions: [{ring: 11, replicas: [1, 2, 3]}, {ring: 12, replicas: [1, 2, 3]}]
log:
  checkpoint_every: %[1]s
  partitions: [{ring: 21, replicas: [1, 2, 3]}]
`

// writeFixture fills a new folder. It takes each step in a subtest, which frees the ports.
func writeFixture(t *testing.T, dir string) {
	if err := os.Mkdir(dir, 0o755); err != nil {
		t.Fatalf("fixtures are never overwritten; name a new folder: %v", err)
	}
	for _, step := range []func(*fixture){(*fixture).writeCluster, (*fixture).writeDev, (*fixture).checkCluster} {
		if !t.Run("write", func(t *testing.T) { step(&fixture{T: t, ctx: within(t, patience), dir: dir, recording: true}) }) {
			t.Fatal("no fixture was kept", os.RemoveAll(dir))
		}
	}
}

func (f *fixture) write(name string, data []byte) { must(f, os.WriteFile(f.path(name), data, 0o644)) }

// save writes a list as JSON, an item a line.
func (f *fixture) save(name string, list any) {
	data, err := json.Marshal(list)
	must(f, err)
	var items []json.RawMessage
	must(f, json.Unmarshal(data, &items))
	var lines []string
	for _, item := range items {
		lines = append(lines, string(item))
	}
	f.write(name, []byte("[\n"+strings.Join(lines, ",\n")+"\n]\n"))
}

func (f *fixture) zip(name, dir string) {
	var data bytes.Buffer
	archive := zip.NewWriter(&data)
	must(f, errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close()))
	f.write(name, data.Bytes())
}

func (f *fixture) writeCluster() {
	f.write("cluster.yaml", fmt.Appendf(nil, fixtureCluster, "200ms"))
	zooKeeper := zktest.Start(f)
	c := f.cluster(zooKeeper)
	must(f, c.Up(f.ctx))
	run := func(stdin, line string) string { f.Helper(); return f.run(c.Node(1).ClientAddr, stdin, line) }

	run("one\n\ncafé\n", "multicast 1")
	run("\x00\xff\r\n", "multicast 2 --raw")
	var first struct{ Cursor string }
	must(f, json.Unmarshal([]byte(run("", "deliver 1,2 --count 1 --json")), &first))
	run("", "deliver 1 --name reader --count 2")
	run("", "subscriber add mover 1")
	run("", "multicast 1 before-the-change")
	run("", "subscriber add mover 2")
	run("", "subscriber drop mover 1")
	run("", "multicast 1 after-the-drop")
	run("", "multicast 2 after-the-add")

	for _, key := range strings.Fields("a b c d e f") {
		run("", "store put "+key+" checkpointed")
	}
	run("\x00\xff", "store put binary")
	const transfer = `{"ops":[{"op":"add","key":"x","delta":-5},{"op":"add","key":"y","delta":5}]}`
	run(transfer, "store txn")
	run("trimmed\nkept\n\n", "log append orders,audit")
	run("", "log trim orders 1")

	// Once the rings are trimmed, only the checkpoints hold that. What follows is only in the rings.
	must(f, c.WaitStatus(f.ctx, func(s *client.Status) error {
		for _, r := range s.Replicas {
			if r.Checkpoint != r.Applied || !slices.ContainsFunc(r.TrimPoints, func(p client.RingSlot) bool { return p.Slot > 0 }) {
				return fmt.Errorf("no checkpoint or no trim: %+v", r)
			}
		}
		return nil
	}))
	f.write("cluster.yaml", fmt.Appendf(nil, fixtureCluster, "1h"))
	_, err := c.Apply(f.ctx)
	must(f, err)
	for _, line := range []string{"store put a tail", "store put b tail", "store delete c", "log append orders,audit tail"} {
		run("", line)
	}
	run(transfer, "store txn")
	run("", "backup "+f.path("backup.mrpd"))
	must(f, c.WaitStatus(f.ctx, func(s *client.Status) error {
		if slices.ContainsFunc(s.Replicas, func(r client.ReplicaStatus) bool { return r.Checkpoint == r.Applied }) {
			return fmt.Errorf("a replica has no tail after its checkpoint: %+v", s.Replicas)
		}
		return nil
	}))

	// Badger's files are small only after a clean stop. The other nodes crash.
	must(f, c.Node(2).Terminate(f.ctx))
	must(f, c.KillAll())
	folders := f.TempDir()
	for _, e := range c.Endpoints {
		must(f, os.CopyFS(filepath.Join(folders, fmt.Sprint("node-", e.ID)), os.DirFS(c.Node(e.ID).Dir)))
	}
	f.zip("nodes.zip", folders)
	f.save("zookeeper.json", f.znodes(f.dial(zooKeeper), "/mrpd"))
	f.saveCommands("contents.json", "deliver 1,2", "store scan", "log tail orders", "log tail audit", "subscriber show mover")
	f.saveCommands("cursors.json", "deliver 1,2 --from "+first.Cursor, "deliver 1 --name reader", "deliver --name mover")
	f.saveCalls(first.Cursor)
}

func (f *fixture) saveCommands(name string, lines ...string) {
	var commands []command
	for _, line := range lines {
		commands = append(commands, command{Line: line})
	}
	f.save(name, commands)
}

// znodes returns the permanent ones from path down, parents first.
func (f *fixture) znodes(conn *zk.Conn, path string) []znode {
	data, stat, err := conn.Get(path)
	if errors.Is(err, zk.ErrNoNode) || err == nil && stat.EphemeralOwner != 0 {
		return nil
	}
	must(f, err)
	children, _, err := conn.Children(path)
	must(f, err)
	all := []znode{{path, string(data)}}
	for _, child := range slices.Sorted(slices.Values(children)) {
		all = append(all, f.znodes(conn, path+"/"+child)...)
	}
	return all
}

func (f *fixture) writeDev() {
	file, data := writeFile(f, "rings: [{id: 1, acceptors: [1], retention: {time: none}}]\n"), f.TempDir()
	p, err := mrpd.Start(f.TempDir(), "dev", "--port", "0", "--config", file, "--data", data)
	must(f, err)
	defer func() { _ = p.Kill() }()
	f.run(awaitDev(f.ctx, f, p), "", "multicast 1 old")
	must(f, p.Terminate(f.ctx))
	f.zip("dev.zip", data)
}
