package registry

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func init() { maps.Copy(contract, changeContract) }

func (g *rig) must(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatal(err)
	}
}

// visit joins with a folder and leaves again. It returns the folder's Copy.
func (g *rig) visit(cluster string, m Member, wantFirst bool) *Copy {
	g.t.Helper()
	r := g.open()
	defer r.Close()
	g.join(r, cluster, m, wantFirst)
	c := &Copy{Node: m.ID, Folder: m.Folder, ClusterID: cluster}
	c.Update(r.View())
	return c
}

var changeContract = map[string]func(*rig){
	"of two revisions over one base, one is published": func(g *rig) {
		id, node, r := g.create(), g.open(), g.open()
		g.join(node, id, member(1, "a"), true)
		target := topology.Dev()
		target.Rings = target.Rings[1:]
		g.must(r.Publish(g.ctx, 1, topology.Dev(), target))
		g.refused(g.open().Publish(g.ctx, 1, target, nil), ErrStale)
		g.await(node, "the target", func(v View) bool { return v.Revision == 2 && v.Target.Equal(target) })
		node.SetReport(Report{Revision: 2})
		for current := false; !current; {
			s, err := r.Survey(g.ctx)
			g.must(err)
			_, current = s.Current(1)
		}
	},
	"leave to lose data ends with its holder": func(g *rig) {
		g.create()
		node, holder := g.open(), g.open()
		g.must(holder.AcceptLoss(g.ctx, []topology.RingID{1}))
		g.await(node, "the leave", func(v View) bool { return len(v.AcceptLoss) == 1 })
		_ = holder.Close()
		g.await(node, "its end", func(v View) bool { return len(v.AcceptLoss) == 0 })
	},
	"a superseded folder is refused until it is reinstated": func(g *rig) {
		id, r := g.create(), g.open()
		g.visit(id, member(1, "a"), true)
		g.join(r, id, member(1, "b"), false)
		g.refused(g.open().Reinstate(g.ctx, 1, "a"), ErrIDInUse, "running")
		_ = r.Close()
		_, err := g.open().Join(g.ctx, id, member(1, "a"))
		g.refused(err, ErrSuperseded, "folder a", "folder b")
		g.refused(g.open().Reinstate(g.ctx, 1, "z"), nil, "[a]")
		g.must(g.open().Reinstate(g.ctx, 1, "a"))
		g.visit(id, member(1, "a"), true)
		_, err = g.open().Join(g.ctx, id, member(1, "b"))
		g.refused(err, ErrSuperseded)
	},
	"a rebuilt registry knows the folders": func(g *rig) {
		id := g.create()
		old := g.visit(id, member(1, "a"), true)
		two := g.visit(id, member(2, "x"), true)
		one := g.visit(id, member(1, "b"), false)
		_, err := MergeCopies([]*Copy{old, two, one}, nil)
		g.refused(err, nil, "nodes [3]")
		_, err = MergeCopies([]*Copy{old, two, {Node: 3, ClusterID: randomID()}}, nil)
		g.refused(err, ErrWrongCluster)
		merged, err := MergeCopies([]*Copy{old, one, two}, []topology.NodeID{3})
		g.must(err)

		g.root += "-rebuilt"
		for _, want := range []bool{true, false} {
			if rebuilt, err := g.open().Rebuild(g.ctx, merged); err != nil || rebuilt != want {
				g.t.Fatalf("got %v, %v; want %v", rebuilt, err, want)
			}
		}
		_, err = g.open().Join(g.ctx, id, member(1, "a"))
		g.refused(err, ErrSuperseded)
		g.visit(id, member(2, "x"), true)
		g.visit(id, member(3, "unheard of"), false)

		merged.Revision += 2 * rebuildGap // as if ZooKeeper had since been restored from a backup
		r := g.open()
		if rebuilt, err := r.Rebuild(g.ctx, merged); err != nil || !rebuilt || r.View().Revision <= merged.Revision || r.View().Members[3].Folder != "unheard of" {
			g.t.Fatalf("got %v, %v and %+v", rebuilt, err, r.View())
		}
		g.root += "-other"
		other := g.create()
		_, err = g.open().Rebuild(g.ctx, merged)
		g.refused(err, ErrWrongCluster, id, other)
	},
	"a rebuild puts folders back though the topology is no older": func(g *rig) {
		id := g.create()
		g.visit(id, member(1, "a"), true)
		g.visit(id, member(2, "x"), true)
		g.visit(id, member(3, "y"), true)
		merged, err := MergeCopies([]*Copy{g.visit(id, member(1, "b"), false)}, []topology.NodeID{2, 3})
		g.must(err)
		g.takeBack(id, member(1, "a"))
		g.tamper(op{kind: opDelete, path: child(layout{g.root}.nodes(id), 2)})
		r := g.open()
		if rebuilt, err := r.Rebuild(g.ctx, merged); err != nil || !rebuilt || r.View().Revision != 1 {
			g.t.Fatalf("got %v, %v and %+v", rebuilt, err, r.View())
		}
		g.visit(id, member(2, "empty"), false)
		_, err = g.open().Join(g.ctx, id, member(1, "a"))
		g.refused(err, ErrSuperseded)
	},
	"a running node puts back a record that has gone back": func(g *rig) {
		id, r := g.create(), g.open()
		g.visit(id, member(1, "a"), true)
		g.visit(id, member(1, "b"), false)
		g.join(r, id, member(2, "x"), true)
		g.takeBack(id, member(1, "a"))
		_, err := r.Apply(g.ctx, topology.Dev()) // any call ends with a refresh
		g.must(err)
		if f := r.View().Folders[1]; f.Current != "b" {
			g.t.Fatalf("the view has gone back to %+v", f)
		}
		_, err = g.open().Join(g.ctx, id, member(1, "a"))
		g.refused(err, ErrSuperseded)
	},
	"a node that is still to be restored may have a record": func(g *rig) {
		r := g.open()
		restoration, err := r.Restore(g.ctx, topology.Dev(), "digest")
		g.must(err)
		id := restoration.ClusterID
		g.must(r.Restored(g.ctx, 1, "a"))
		g.must(r.Restored(g.ctx, 2, "b"))
		merged, err := MergeCopies([]*Copy{g.visit(id, member(1, "a"), true)}, []topology.NodeID{2, 3})
		g.must(err)
		merged.Revision++
		_, err = r.Rebuild(g.ctx, merged)
		g.must(err)
		g.refused(r.Restored(g.ctx, 3, "c"), ErrIDInUse)
		g.visit(id, member(3, "d"), false)
	},
}

// takeBack makes a node's record that of its first folder, as an old backup of ZooKeeper would.
func (g *rig) takeBack(cluster string, first Member) {
	g.t.Helper()
	g.tamper(op{kind: opSet, path: child(layout{g.root}.nodes(cluster), first.ID), data: encode(newNodeRecord(first, Folders{}.with(first.Folder, 1)))})
}

func TestACopyNeverForgetsASupersededFolder(t *testing.T) {
	before := Folders{}.with("a", 1)
	c := &Copy{Folders: map[topology.NodeID]Folders{1: before.with("b", 1)}}
	if c.Update(View{Folders: map[topology.NodeID]Folders{1: before}}) || c.Folders[1].Admit(1, "a") == nil {
		t.Errorf("it has gone back to %+v", c.Folders[1])
	}
}

func TestAFolderThatJoinedAnOldRegistryStaysCurrent(t *testing.T) {
	first := Folders{}.with("a", 1)
	known, stored := nodeRecord{Folders: first.with("b", 1).with("c", 1)}, newNodeRecord(member(1, "d"), first.with("d", 1))
	if got := known.over(stored); got.member(1) != member(1, "d") || got.Admit(1, "c") == nil || got.Changes <= known.Changes {
		t.Errorf("got %+v", got)
	}
}

func TestANewerCopyIsRefusedByName(t *testing.T) {
	_, err := decodeCopy(wire.Seal([]byte(`{"members": [], "format": 200}`)))
	if !errors.Is(err, wire.ErrNewerFormat) || !mentions(err.Error(), "feature level 200") {
		t.Errorf("got %v", err)
	}
}

func FuzzCopy(f *testing.F) {
	dir, seed := f.TempDir(), &Copy{ClusterID: randomID()}
	seed.Update(View{Revision: 1, Cluster: topology.Dev(), Folders: map[topology.NodeID]Folders{1: {First: "a", Current: "a"}}})
	if err := seed.Save(dir); err != nil {
		f.Fatal(err)
	}
	data, err := os.ReadFile(filepath.Join(dir, CopyName))
	if c, decodeErr := decodeCopy(data); err != nil || decodeErr != nil || !c.Cluster.Equal(seed.Cluster) {
		f.Fatal(err, decodeErr)
	}
	f.Add(data[:len(data)-4])
	f.Add([]byte(`{"format":2}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := decodeCopy(wire.Seal(data[:len(data):len(data)])); err == nil {
			if _, err := MergeCopies([]*Copy{c}, c.Cluster.Nodes()); err != nil {
				t.Fatal(err)
			}
		}
	})
}
