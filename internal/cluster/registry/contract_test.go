package registry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// patience bounds every wait. Nothing should come near it.
const patience = 45 * time.Second

// A rig opens clients of one tree.
type rig struct {
	t       *testing.T
	ctx     context.Context
	root    string
	connect connector
	timeout time.Duration
}

func newRig(t *testing.T, root string, connect connector, timeout time.Duration) *rig {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	return &rig{t, ctx, root, connect, timeout}
}

func (g *rig) open() Registry { return g.openWith(g.connect, Options{}) }

func (g *rig) openWith(connect connector, opts Options) Registry {
	opts.SessionTimeout = g.timeout
	r := newClient("the registry", g.root, connect, opts)
	g.t.Cleanup(func() { _ = r.Close() })
	return r
}

// create applies the dev cluster through a client of its own, and returns its id.
func (g *rig) create() string {
	g.t.Helper()
	r := g.open()
	defer r.Close()
	applied, err := r.Apply(g.ctx, topology.Dev())
	if err != nil || !applied.Created {
		g.t.Fatalf("Apply: %+v, %v", applied, err)
	}
	return applied.ClusterID
}

func (g *rig) join(r Registry, cluster string, m Member, wantFirst bool) {
	g.t.Helper()
	if first, err := r.Join(g.ctx, cluster, m); err != nil || first != wantFirst {
		g.t.Fatalf("Join with folder %s: first is %v, %v; want %v", m.Folder, first, err, wantFirst)
	}
}

// await looks at the view again only after a signal, so it tests Changed too.
func (g *rig) await(r Registry, what string, ok func(View) bool) View {
	g.t.Helper()
	for deadline := time.After(patience); ; {
		if v := r.View(); ok(v) {
			return v
		}
		select {
		case <-r.Changed():
		case <-deadline:
			g.t.Fatalf("waited in vain for %s; the view is %+v", what, r.View())
		}
	}
}

func (g *rig) awaitAlive(r Registry, ids ...topology.NodeID) View {
	g.t.Helper()
	want := map[topology.NodeID]bool{}
	for _, id := range ids {
		want[id] = true
	}
	return g.await(r, fmt.Sprint("nodes ", ids), func(v View) bool {
		return v.Cluster != nil && v.Problem == "" && maps.Equal(v.Alive, want)
	})
}

func (g *rig) awaitProblem(r Registry, words ...string) View {
	g.t.Helper()
	return g.await(r, fmt.Sprint("a problem with ", words), func(v View) bool { return mentions(v.Problem, words...) })
}

func (g *rig) refused(err, kind error, words ...string) {
	g.t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !mentions(err.Error(), words...) {
		g.t.Fatalf("got %v; want %v naming %q", err, kind, words)
	}
}

// tamper changes the tree behind the clients' backs.
func (g *rig) tamper(ops ...op) {
	g.t.Helper()
	s, err := g.connect(g.ctx, func() {})
	if err != nil {
		g.t.Fatal(err)
	}
	defer s.close()
	for i := range ops {
		z, err := s.get(ops[i].path)
		if err != nil {
			g.t.Fatal(err)
		}
		ops[i].version = z.version
	}
	if err := s.commit(ops...); err != nil {
		g.t.Fatal(err)
	}
}

func mentions(text string, words ...string) bool {
	for _, word := range words {
		if !strings.Contains(text, word) {
			return false
		}
	}
	return true
}

func member(id topology.NodeID, folder string) Member {
	return Member{id, folder, folder + ":7101", folder + ":7201", folder + ":7301"}
}

// A meddler passes each commit of a session through a function.
type meddler struct {
	session
	around func(commit func() error) error
}

func (m meddler) commit(ops ...op) error {
	return m.around(func() error { return m.session.commit(ops...) })
}

func meddle(connect connector, around func(commit func() error) error) connector {
	return func(ctx context.Context, wake func()) (session, error) {
		s, err := connect(ctx, wake)
		return meddler{s, around}, err
	}
}

// An understated session claims to expire at once, which shortens the wait to join.
type understated struct{ session }

func (understated) lasts() time.Duration { return 0 }

func understate(connect connector) connector {
	return func(ctx context.Context, wake func()) (session, error) {
		s, err := connect(ctx, wake)
		return understated{s}, err
	}
}

// holdFirstCommit returns a connector whose first commit signals held and then
// waits for release.
func (g *rig) holdFirstCommit() (_ connector, held <-chan struct{}, release func()) {
	reached, released := make(chan struct{}), make(chan struct{})
	wait := sync.OnceFunc(func() {
		close(reached)
		select {
		case <-released:
		case <-g.ctx.Done():
		}
	})
	return meddle(g.connect, func(commit func() error) error { wait(); return commit() }), reached, func() { close(released) }
}

var contract = map[string]func(*rig){
	"Apply stores once": func(g *rig) {
		watcher := g.open()
		id := g.create()
		if v := g.awaitAlive(watcher); v.ClusterID != id || len(id) != 32 || v.Revision != 1 || !v.Cluster.Equal(topology.Dev().Raised(topology.NewestLevel)) {
			g.t.Fatalf("the view is %+v", v)
		}
		r, other := g.open(), topology.Dev()
		other.Rings[0].Storage = topology.Async
		_, err := r.Apply(g.ctx, other)
		g.refused(err, ErrChanged, id, "ring 1: storage changes from sync to async")
		other.Rings[0].Acceptors = nil
		_, err = r.Apply(g.ctx, other)
		g.refused(err, fault.ErrInvalid, "no acceptors")
		if again, err := r.Apply(g.ctx, topology.Dev()); err != nil || again != (Applied{ClusterID: id}) || r.View().Revision != 1 {
			g.t.Fatalf("got %+v, %v and view %+v", again, err, r.View())
		}
	},
	"Apply that loses a race": func(g *rig) {
		connect, held, release := g.holdFirstCommit()
		result := make(chan Applied)
		slow := g.openWith(connect, Options{})
		go func() { applied, _ := slow.Apply(g.ctx, topology.Dev()); result <- applied }()
		<-held
		id := g.create()
		release()
		if got := <-result; got != (Applied{ClusterID: id}) {
			g.t.Fatalf("got %+v, want cluster %s", got, id)
		}
	},
	"every reply to a write is lost": func(g *rig) {
		r := g.openWith(meddle(g.connect, func(commit func() error) error { _ = commit(); return errLost }), Options{})
		applied, err := r.Apply(g.ctx, topology.Dev())
		if err != nil || !applied.Created {
			g.t.Fatalf("got %+v, %v", applied, err)
		}
		g.join(r, applied.ClusterID, member(1, "a"), true)
	},
	"members come and go": func(g *rig) {
		id, one, two := g.create(), g.open(), g.open()
		g.join(one, id, member(1, "a"), true)
		g.join(two, id, member(2, "b"), true)
		g.awaitAlive(one, 1, 2)
		_ = two.Close()
		if v := g.awaitAlive(one, 1); v.Members[2] != member(2, "b") {
			g.t.Fatalf("the members are %+v", v.Members)
		}
		_, err := two.Join(g.ctx, id, member(2, "b"))
		g.refused(err, fault.ErrUnavailable, "closed")
		moved := member(2, "b")
		moved.PeerAddr = "elsewhere:1"
		g.join(g.open(), id, moved, true)
		g.await(one, "the new address", func(v View) bool { return v.Alive[2] && v.Members[2] == moved })
	},
	"only the first folder is ever first": func(g *rig) {
		id := g.create()
		for _, folder := range []string{"a", "a", "b", "b", "c"} {
			r := g.open()
			g.join(r, id, member(1, folder), folder == "a")
			g.join(r, id, member(1, folder), folder == "a")
			_ = r.Close()
		}
	},
	"Join that loses a race is not first": func(g *rig) {
		id := g.create()
		connect, held, release := g.holdFirstCommit()
		slow, fast, notFirst := g.openWith(connect, Options{}), g.open(), make(chan bool)
		go func() { first, err := slow.Join(g.ctx, id, member(1, "b")); notFirst <- err == nil && !first }()
		<-held
		g.join(fast, id, member(1, "a"), true)
		_ = fast.Close()
		release()
		if !<-notFirst {
			g.t.Fatal("the second folder failed to join, or was told that it is first")
		}
	},
	"Join cannot write into a cluster that has just replaced its own": func(g *rig) {
		id, paths := g.create(), layout{g.root}
		connect, held, release := g.holdFirstCommit()
		slow, result := g.openWith(connect, Options{}), make(chan error)
		go func() { _, err := slow.Join(g.ctx, id, member(1, "a")); result <- err }()
		<-held
		for _, p := range []string{paths.alive(id), paths.nodes(id), paths.members() + "/" + id, paths.members(), paths.topology()} {
			g.tamper(op{kind: opDelete, path: p})
		}
		next := g.create()
		release()
		g.refused(<-result, ErrWrongCluster, id, next)
		g.join(g.open(), next, member(1, "b"), true)
	},
	"Join refuses": func(g *rig) {
		r, stranger := g.open(), randomID()
		_, err := r.Join(g.ctx, stranger, member(1, "x"))
		g.refused(err, ErrWrongCluster, "empty", stranger)
		id := g.create()
		g.awaitAlive(r)
		_, err = r.Join(g.ctx, stranger, member(1, "x"))
		g.refused(err, ErrWrongCluster, id, stranger)
		_, err = r.Join(g.ctx, "", member(1, "x"))
		g.refused(err, fault.ErrInvalid, "cluster id")
		g.join(r, id, member(1, "a"), true)
		for _, m := range []Member{member(0, "a"), member(1, ""), member(1, "\xff"), member(2, "a"), member(1, "b")} {
			_, err = r.Join(g.ctx, id, m)
			g.refused(err, fault.ErrInvalid)
		}
	},
	"two folders under one id": func(g *rig) {
		id, r := g.create(), g.open()
		g.join(r, id, member(1, "a"), true)
		g.timeout = 100 * time.Millisecond
		_, err := g.openWith(understate(g.connect), Options{}).Join(g.ctx, id, member(1, "b"))
		g.refused(err, ErrIDInUse, `"a:7101" with folder "a"`, `"b:7101" with folder "b"`)
		if v := g.awaitAlive(g.open(), 1); v.Members[1] != member(1, "a") {
			g.t.Fatalf("the refused process left %+v", v.Members)
		}
	},
	"the same folder takes over, and the earlier process says so": func(g *rig) {
		id, earlier, later := g.create(), g.open(), g.open()
		g.join(earlier, id, member(1, "a"), true)
		g.join(later, id, member(1, "a"), true)
		g.awaitProblem(earlier, "in use by another process")
		g.awaitAlive(later, 1)
		_ = later.Close()
		g.awaitAlive(earlier, 1)
	},
	"a folder of another cluster": func(g *rig) {
		stranger := randomID()
		r := g.openWith(g.connect, Options{ClusterID: stranger})
		_, err := r.Apply(g.ctx, topology.Dev())
		g.refused(err, ErrWrongCluster, "empty")
		id := g.create()
		if v := g.awaitProblem(r, id, stranger); v.Cluster != nil || v.ClusterID != "" {
			g.t.Fatalf("it adopted %+v", v)
		}
		_, err = r.Join(g.ctx, id, member(1, "a"))
		g.refused(err, ErrWrongCluster, id, stranger)
	},
	"a command whose cluster is replaced under it": func(g *rig) {
		id, r, stranger := g.create(), g.open(), randomID()
		if _, err := r.Survey(g.ctx); err != nil {
			g.t.Fatal(err)
		}
		other := topologyRecord{ClusterID: stranger, Revision: 1, File: string(topology.Dev().Marshal())}
		g.tamper(op{kind: opSet, path: layout{g.root}.topology(), data: encode(other)})
		_, surveyErr := r.Survey(g.ctx)
		_, applyErr := r.Apply(g.ctx, topology.Dev())
		for _, err := range []error{surveyErr, applyErr, r.Publish(g.ctx, 1, topology.Dev(), nil), r.AcceptLoss(g.ctx, []topology.RingID{1})} {
			g.refused(err, ErrWrongCluster, id, stranger)
		}
	},
	"a damaged record hides no other, and makes no folder first": func(g *rig) {
		id, one, two := g.create(), g.open(), g.open()
		g.join(one, id, member(1, "a"), true)
		_ = one.Close()
		g.tamper(op{kind: opSet, path: child(layout{g.root}.nodes(id), 1), data: []byte(`{"format":1,"value":{}}`)})
		_, err := g.open().Join(g.ctx, id, member(1, "b"))
		g.refused(err, nil, "nodes/1 is damaged")
		g.join(two, id, member(2, "c"), true)
		if v := g.awaitProblem(two, "nodes/1 is damaged"); !v.Alive[2] || v.Members[2] != member(2, "c") {
			g.t.Fatalf("the view is %+v", v)
		}
	},
	"a newer format, a newer revision and an older one": func(g *rig) {
		id, r, path := g.create(), g.open(), layout{g.root}.topology()
		g.awaitAlive(r)
		g.tamper(op{kind: opSet, path: path, data: []byte(`{"format":200,"value":7}`)})
		if v := g.awaitProblem(r, "feature level 200", "upgrade"); v.Cluster == nil {
			g.t.Fatal("it forgot the topology")
		}
		g.tamper(op{kind: opSet, path: path, data: encode(topologyRecord{id, 2, "rings: [{id: 7, acceptors: [1]}]", ""})})
		g.await(r, "revision 2", func(v View) bool { return v.Revision == 2 && v.Cluster.Ring(7) != nil })
		g.tamper(op{kind: opSet, path: path, data: encode(topologyRecord{id, 1, string(topology.Dev().Marshal()), ""})})
		if v := g.awaitProblem(r, "gone back"); v.Revision != 2 {
			g.t.Fatalf("the view is %+v", v)
		}
	},
	"a tree that is partly deleted": func(g *rig) {
		id, paths := g.create(), layout{g.root}
		g.tamper(op{kind: opDelete, path: paths.nodes(id)})
		_, err := g.open().Join(g.ctx, id, member(1, "a"))
		g.refused(err, errMissing)
		g.tamper(op{kind: opDelete, path: paths.topology()})
		_, err = g.open().Apply(g.ctx, topology.Dev())
		g.refused(err, nil, "delete all of "+g.root)
	},
}

func TestContract(t *testing.T) {
	server := zktest.Start(t)
	for name, test := range contract {
		t.Run("local/"+name, func(t *testing.T) {
			test(newRig(t, defaultRoot, newLocal(t, t.TempDir()).connect, time.Minute))
		})
		// The sessions outlast patience, so no case can pass by waiting for one to expire.
		t.Run("zookeeper/"+name, func(t *testing.T) {
			test(newRig(t, "/nested/"+randomID(), newEnsemble([]string{server.Addr()}, time.Minute).connect, time.Minute))
		})
	}
}
