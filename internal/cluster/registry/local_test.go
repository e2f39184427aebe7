package registry

import (
	"bytes"
	"os"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func newLocal(t *testing.T, dir string) *Local {
	t.Helper()
	l, err := NewLocal(dir)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestLocalSurvivesARestart(t *testing.T) {
	dir := t.TempDir() + "/new/registry"
	g := newRig(t, defaultRoot, newLocal(t, dir).connect, 0)
	id := g.create()
	g.join(g.open(), id, member(1, "a"), true) // and never leaves, as after a kill

	r := newLocal(t, dir).Open()
	defer r.Close()
	if v := r.View(); v.ClusterID != id || !v.Cluster.Equal(topology.Dev().Raised(topology.NewestLevel)) || v.Members[1] != member(1, "a") || len(v.Alive) != 0 {
		t.Fatalf("the view is %+v", v)
	}
	g.join(r, id, member(1, "b"), false)
}

func TestLocalRefusesADamagedFile(t *testing.T) {
	dir := t.TempDir()
	l := newLocal(t, dir)
	g := newRig(t, defaultRoot, l.connect, 0)
	g.create()
	good, err := os.ReadFile(l.file)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		data []byte
		want string
	}{
		{nil, "damaged"},
		{good[:len(good)/2], "damaged"},
		{bytes.Replace(good, []byte("[1, 2, 3]"), []byte("[1, 2, 7]"), 1), "damaged"},
		{bytes.Replace(good, []byte(`"format":1`), []byte(`"format":2`), 1), "upgrade"},
	} {
		if err := os.WriteFile(l.file, c.data, 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := NewLocal(dir)
		g.refused(err, nil, l.file, c.want)
	}
}

func TestLocalAnswersOnlyWhatItHasSaved(t *testing.T) {
	dir := t.TempDir()
	g := newRig(t, defaultRoot, newLocal(t, dir).connect, 0)
	id, r := g.create(), g.open()
	if err := os.RemoveAll(dir); err != nil {
		t.Fatal(err)
	}
	_, err := r.Join(g.ctx, id, member(1, "a"))
	g.refused(err, os.ErrNotExist, "saving the registry")
	if v := r.View(); len(v.Members) != 0 {
		t.Fatalf("the members are %+v", v.Members)
	}
}
