package test

import (
	"archive/zip"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/go-zookeeper/zk"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

var newFixtures = flag.String("new-fixtures", "", "write compatibility fixtures to this new folder under testdata/compat")

// A fixture is a folder of what some version wrote. testdata/compat/README.md lists its files.
type fixture struct {
	*testing.T
	ctx context.Context
	dir string
	// recording makes replays save the answers that they would otherwise check.
	recording bool
}

func TestCompatibility(t *testing.T) {
	t.Parallel()
	if *newFixtures != "" {
		writeFixture(t, filepath.Join("testdata", "compat", *newFixtures))
	}
	dirs, err := filepath.Glob("testdata/compat/format-*")
	if err != nil || len(dirs) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, dir := range dirs {
		for name, check := range map[string]func(*fixture){
			"cluster": (*fixture).checkCluster, "dev": (*fixture).checkDev, "backup": (*fixture).checkBackup,
		} {
			t.Run(filepath.Base(dir)+"/"+name, func(t *testing.T) {
				t.Parallel()
				check(&fixture{T: t, ctx: within(t, patience), dir: dir})
			})
		}
	}
}

func (f *fixture) path(name string) string { return filepath.Join(f.dir, name) }

func (f *fixture) load(name string, into any) {
	f.Helper()
	data, err := os.ReadFile(f.path(name))
	must(f, err)
	must(f, json.Unmarshal(data, into))
}

func (f *fixture) unzip(name, dir string) {
	f.Helper()
	archive, err := zip.OpenReader(f.path(name))
	must(f, err)
	defer archive.Close()
	must(f, os.CopyFS(dir, archive))
}

// peerPort + n is node n's. The records hold it, and nodes dial what they hold, so a
// fixture always runs on these ports. A listener on peerPort itself claims them.
const peerPort = 9700

// cluster prepares the fixture's three nodes, of which node 2 uses Badger.
func (f *fixture) cluster(zooKeeper *zktest.Server) *harness.Cluster {
	var claim net.Listener
	must(f, harness.Eventually(f.ctx, func() (err error) {
		claim, err = net.Listen("tcp", fmt.Sprint("127.0.0.1:", peerPort))
		return err
	}))
	f.Cleanup(func() { _ = claim.Close() })
	c, err := harness.NewCluster(harness.Config{Binary: mrpd, File: f.path("cluster.yaml"), ZooKeeper: zooKeeper.Addr() + "/mrpd", Dir: f.TempDir()})
	must(f, err)
	f.Cleanup(func() {
		if err := c.Close(); err != nil || f.Failed() {
			f.Error(err, c.Report())
		}
	})
	for _, e := range c.Endpoints {
		c.Node(e.ID).PeerAddr = fmt.Sprint("127.0.0.1:", peerPort+e.ID)
	}
	c.Node(2).Flags = []string{"--engine", "badger"}
	return c
}

type znode struct{ Path, Data string }

type silent struct{}

func (silent) Printf(string, ...any) {}

func (f *fixture) dial(zooKeeper *zktest.Server) *zk.Conn {
	conn, _, err := zk.Connect([]string{zooKeeper.Addr()}, time.Minute, zk.WithLogger(silent{}))
	must(f, err)
	f.Cleanup(conn.Close)
	return conn
}

func (f *fixture) checkCluster() {
	zooKeeper := zktest.Start(f)
	var znodes []znode
	f.load("zookeeper.json", &znodes)
	conn := f.dial(zooKeeper)
	for _, z := range znodes {
		_, err := conn.Create(z.Path, []byte(z.Data), 0, zk.WorldACL(zk.PermAll))
		must(f, err)
	}
	c := f.cluster(zooKeeper)
	dir := filepath.Dir(c.Node(1).Dir)
	f.unzip("nodes.zip", dir)

	// Without node 3, nothing is decided unless both engines have kept their votes:
	// an acceptor that cannot read its own has no majority to rebuild from.
	must(f, errors.Join(c.Node(1).Start(), c.Node(2).Start()))
	must(f, c.Only(1, 2).WaitJoined(f.ctx))
	f.replayCommands("contents.json", c.Only(1, 2).Addrs()...)
	must(f, c.Node(3).Start())
	must(f, c.WaitJoined(f.ctx))
	f.replayCommands("contents.json", c.Node(3).ClientAddr)
	if damaged, _ := filepath.Glob(dir + "/*/disk/*damaged"); len(damaged) > 0 {
		f.Fatalf("taken for damaged: %q", damaged)
	}
	applied, err := c.Apply(f.ctx)
	must(f, err)
	wantText(f, applied, "already has this topology")
	for _, path := range []string{"/", "/healthz", "/readyz", "/metrics", "/status.json"} {
		must(f, c.Node(1).WaitPage(f.ctx, path, http.StatusOK, ""))
	}

	f.replayCommands("cursors.json", c.Node(2).ClientAddr)
	f.replayCalls(c.Node(1).ClientAddr)
}

// devFrom starts `mrpd dev` on what fill puts in its data folder.
func (f *fixture) devFrom(fill func(data string)) *dev {
	d := newDev(f.T)
	fill(d.data())
	d.start()
	return d
}

func (f *fixture) checkDev() {
	d := f.devFrom(func(data string) { f.unzip("dev.zip", data) })
	d.output(1, "multicast", "1", "new")
	wantLines(f.T, "group 1", d.output(1, "deliver", "1"), "old\nnew\n")
}

func (f *fixture) checkBackup() {
	d := f.devFrom(func(data string) {
		_, err := mrpd.Run(f.ctx, nil, "restore", f.path("backup.mrpd"), "--data", data)
		must(f, err)
	})
	f.replayCommands("contents.json", d.addr(1))
}

// A command is a command line, and the objects that it prints with --json.
type command struct {
	Line   string
	Prints []any
}

func (f *fixture) replayCommands(name string, addrs ...string) {
	var commands []command
	f.load(name, &commands)
	for _, addr := range addrs {
		for i, c := range commands {
			got := []any{}
			for line := range strings.Lines(f.run(addr, "", c.Line+" --json")) {
				var object map[string]any
				must(f, json.Unmarshal([]byte(line), &object))
				delete(object, "cursor") // old ones must work, but new ones may differ
				got = append(got, object)
			}
			if f.recording && c.Prints == nil {
				commands[i].Prints = got
			} else if !holds(got, c.Prints) {
				f.Errorf("mrpd %s printed\n%v\nwant\n%v", c.Line, got, c.Prints)
			}
		}
	}
	if f.recording {
		f.save(name, commands)
	}
}

func (f *fixture) run(addr, stdin, line string) string {
	f.Helper()
	out, err := mrpd.Run(f.ctx, strings.NewReader(stdin), append(strings.Fields(line), "--addr", addr, "--timeout", "1m")...)
	must(f, err)
	return out
}

// holds reports whether got is want, but for fields that have been added since.
func holds(got, want any) bool {
	switch want := want.(type) {
	case map[string]any:
		fields, ok := got.(map[string]any)
		for name := range want {
			ok = ok && holds(fields[name], want[name])
		}
		return ok
	case []any:
		items, ok := got.([]any)
		ok = ok && len(items) == len(want)
		for i := range want {
			ok = ok && holds(items[i], want[i])
		}
		return ok
	}
	return reflect.DeepEqual(got, want)
}
