package registry

import (
	"maps"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func init() { maps.Copy(contract, levelContract) }

// createOld is create as a build of the first level does it.
func (g *rig) createOld() string {
	id := g.create()
	g.tamper(op{kind: opSet, path: layout{g.root}.topology(), data: encodeTopology(id, 1, topology.Dev(), nil)})
	return id
}

func (g *rig) surveyAt(r Registry, level topology.Level) *Survey {
	g.t.Helper()
	s, err := r.Survey(g.ctx)
	g.must(err)
	if got := s.Cluster.Level.Number(); got != level {
		g.t.Fatalf("revision %d is at level %d, want %d", s.Revision, got, level)
	}
	return &s
}

var levelContract = map[string]func(*rig){
	"a new cluster is at the newest level, and no revision lowers it": func(g *rig) {
		g.create()
		r := g.open()
		g.must(r.Publish(g.ctx, 1, topology.Dev(), nil))
		g.surveyAt(r, topology.NewestLevel)
	},
	"only Raise raises the level, and it keeps a change under way": func(g *rig) {
		g.createOld()
		r := g.open()
		_, err := r.Apply(g.ctx, topology.Dev())
		g.must(err)
		g.must(r.Publish(g.ctx, 1, topology.Dev().Raised(topology.Level2), topology.Dev()))
		g.must(r.Raise(g.ctx, g.surveyAt(r, topology.Level1), topology.Level2))
		if s := g.surveyAt(r, topology.Level2); s.Target == nil {
			g.t.Fatal("the target is gone")
		}
	},
	"a node that registers after the survey stops Raise": func(g *rig) {
		id, r := g.createOld(), g.open()
		g.join(g.open(), id, member(1, "a"), true)
		s := g.surveyAt(r, topology.Level1)
		g.visit(id, member(1, "a"), true)
		g.refused(r.Raise(g.ctx, s, topology.Level2), ErrStale, "registered again")
		g.surveyAt(r, topology.Level1)
	},
	"a rebuild from records of the first level keeps a raised one": func(g *rig) {
		id, r := g.create(), g.open()
		ahead := &Copy{ClusterID: id, Revision: 7, Cluster: topology.Dev()}
		_, err := r.Rebuild(g.ctx, ahead)
		g.must(err)
		if s := g.surveyAt(r, topology.NewestLevel); s.Revision != 7+rebuildGap {
			g.t.Fatalf("it is at revision %d", s.Revision)
		}
	},
}

func TestRecordsKeepTheHighestLevel(t *testing.T) {
	record := func(revision uint64, level topology.Level) *Copy {
		c := new(Copy)
		c.Update(View{Revision: revision, Cluster: topology.Dev().Raised(level)})
		return c
	}
	updated := record(2, topology.Level2)
	updated.Update(View{Revision: 1001, Cluster: topology.Dev()})
	merged, err := MergeCopies([]*Copy{record(2, topology.Level2), record(1001, topology.Level1)}, topology.Dev().Nodes())
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []*Copy{updated, merged} {
		saved, err := topology.Parse("its file", []byte(c.File))
		if err != nil || c.Revision != 1001 || c.Cluster.Level != topology.Level2 || saved.Level != topology.Level2 {
			t.Errorf("revision %d is at level %d, with %.12q in its file: %v", c.Revision, c.Cluster.Level, c.File, err)
		}
	}
}
