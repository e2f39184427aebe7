package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-zookeeper/zk"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const testTimeout = 2 * time.Second

func zooKeeperRig(t *testing.T, addr string) *rig {
	return newRig(t, defaultRoot, newEnsemble([]string{addr}, testTimeout).connect, testTimeout)
}

func TestSpecs(t *testing.T) {
	for spec, want := range map[string]string{
		"zk:2181":                 "[zk:2181] /mrpd",
		"zk:2181/":                "[zk:2181] /mrpd",
		" a:1, [::1]:2/x/y-1.0/ ": "[a:1 [::1]:2] /x/y-1.0",
	} {
		if servers, root, err := parseSpec(spec); err != nil || fmt.Sprint(servers, " ", root) != want {
			t.Errorf("%q: got %v, %q, %v", spec, servers, root, err)
		}
	}
	for _, spec := range []string{"", "zk", "zk:0", "zk:70000", ":2181", "a:1,", "zk://a:1", "a:1//x", "a:1/../x", "a:1/x,b:2/x", "a:1/zookeeper"} {
		if _, _, err := parseSpec(spec); err == nil {
			t.Errorf("%q was accepted", spec)
		}
	}
}

func TestCallsWaitForZooKeeper(t *testing.T) {
	t.Parallel()
	server := zktest.Start(t)
	server.Stop()
	g := zooKeeperRig(t, server.Addr())
	r, err := OpenZooKeeper(server.Addr()+"/a/b", Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	g.awaitProblem(r, "unreachable", server.Addr())

	ended, cancel := context.WithCancel(g.ctx)
	cancel()
	_, err = r.Apply(ended, topology.Dev())
	g.refused(err, fault.ErrUnavailable, "unreachable")
	g.refused(err, context.Canceled)

	result := make(chan error, 1)
	go func() { _, err := r.Apply(g.ctx, topology.Dev()); result <- err }()
	server.Restart()
	if err := <-result; err != nil {
		t.Fatal(err)
	}
	g.awaitAlive(r)
}

// A wordCounter counts the log lines that hold a word.
type wordCounter struct {
	word  string
	lines atomic.Int32
}

func (c *wordCounter) Write(line []byte) (int, error) {
	if strings.Contains(string(line), c.word) {
		c.lines.Add(1)
	}
	return len(line), nil
}

func TestStoppedWipedReplacedAndRestored(t *testing.T) {
	t.Parallel()
	server := zktest.Start(t)
	g := newRig(t, defaultRoot, newEnsemble([]string{server.Addr()}, time.Minute).connect, time.Minute)
	id, log := g.create(), &wordCounter{word: "empty"}
	r := g.openWith(g.connect, Options{Logger: slog.New(slog.NewTextHandler(log, nil))})
	g.join(r, id, member(1, "a"), true)
	backup := server.Backup()

	// The backup lacks node 2, which is down by the time that it is restored.
	two := g.open()
	g.join(two, id, member(2, "b"), true)
	g.awaitAlive(r, 1, 2)
	_ = two.Close()
	good := g.awaitAlive(r, 1)
	keeps := func(v View) {
		t.Helper()
		if v.ClusterID != id || v.Cluster != good.Cluster || v.Members[2] != member(2, "b") || !v.Alive[1] {
			t.Fatalf("the view became %+v", v)
		}
	}

	server.Stop()
	keeps(g.awaitProblem(r, "unreachable"))

	server.Wipe()
	keeps(g.awaitProblem(r, "empty", id))
	_, err := r.Apply(g.ctx, topology.Dev())
	g.refused(err, ErrWrongCluster)
	_, err = r.Join(g.ctx, id, member(1, "a"))
	g.refused(err, ErrWrongCluster)
	if n := log.lines.Load(); n != 1 {
		t.Errorf("logged %d times", n)
	}
	g.tamper(op{kind: opCreate, path: defaultRoot}) // fails if r wrote anything

	next := g.create()
	keeps(g.awaitProblem(r, id, next))
	stranger := g.open()
	if v := g.awaitAlive(stranger); len(v.Members) != 0 {
		t.Fatalf("the new cluster has members %+v", v.Members)
	}

	server.Restore(backup)
	keeps(g.awaitAlive(r, 1))
	g.join(g.open(), id, member(2, "c"), false)
}

// A link can cut one client off from ZooKeeper, as a crash or a network would.
type link struct {
	mu      sync.Mutex
	down    bool
	session *zkSession
}

func (l *link) over(connect connector) connector {
	return func(ctx context.Context, wake func()) (session, error) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.down {
			return nil, errors.New("cut off")
		}
		s, err := connect(ctx, wake)
		if err == nil {
			l.session = s.(*zkSession)
		}
		return s, err
	}
}

// reset breaks the connection, and says whether a new one will fail.
func (l *link) reset(down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = down
	_ = l.session.tcp.Close()
}

func TestSessionsExpire(t *testing.T) {
	t.Parallel()
	g := zooKeeperRig(t, zktest.Start(t).Addr())
	id, watcher, l := g.create(), g.open(), new(link)
	r := g.openWith(l.over(g.connect), Options{})
	g.join(r, id, member(1, "a"), true)
	g.awaitAlive(watcher, 1)

	l.reset(true)
	g.awaitAlive(watcher)
	g.join(watcher, id, member(2, "w"), true)
	l.reset(false)
	g.awaitAlive(watcher, 1, 2)
	g.awaitAlive(r, 1, 2)

	// A new folder waits out the old one's session, and the old one then stays out.
	l.reset(true)
	g.timeout = patience
	g.join(g.open(), id, member(1, "b"), false)
	l.reset(false)
	g.awaitProblem(r, "superseded by folder b")
}

func TestNamesAreResolvedOnEachAttempt(t *testing.T) {
	t.Parallel()
	_, port, _ := net.SplitHostPort(zktest.Start(t).Addr())
	var known atomic.Bool
	e := newEnsemble([]string{"gone.test:" + port, "zk.test:" + port}, testTimeout)
	e.lookup = func(_ context.Context, host string) ([]string, error) {
		if host == "zk.test" && known.Load() {
			return []string{"127.0.0.1"}, nil
		}
		return nil, errors.New("no such host " + host)
	}
	g := newRig(t, defaultRoot, e.connect, testTimeout)
	r := g.open()
	g.awaitProblem(r, "no such host gone.test", "no such host zk.test")
	known.Store(true)
	g.create()
	g.awaitAlive(r)
}

func TestARefusalIsNotRetried(t *testing.T) {
	t.Parallel()
	e := newEnsemble([]string{zktest.Start(t).Addr()}, testTimeout)
	e.acl = zk.WorldACL(zk.PermRead) // so that nothing can be made under the root
	g := newRig(t, defaultRoot, e.connect, testTimeout)
	_, err := g.open().Apply(g.ctx, topology.Dev())
	g.refused(err, zk.ErrNoAuth, defaultRoot)
}

func TestServersThatAreNotZooKeeper(t *testing.T) {
	for name, greeting := range map[string]string{"silent": "", "HTTP": "HTTP/1.1 400 Bad Request\r\n\r\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			defer l.Close()
			go func() { // ends when the listener and the client have closed
				for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
					_, _ = io.WriteString(conn, greeting)
					_, _ = io.Copy(io.Discard, conn)
					_ = conn.Close()
				}
			}()
			g := zooKeeperRig(t, l.Addr().String())
			g.awaitProblem(g.open(), "unreachable", "not ZooKeeper")
		})
	}
}
