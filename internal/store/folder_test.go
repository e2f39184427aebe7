package store

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func mustRefuse(t *testing.T, dir string, words ...string) {
	t.Helper()
	_, err := OpenFolder(dir, 2)
	for _, w := range append(words, dir, "node 2") {
		if err == nil || !strings.Contains(err.Error(), w) {
			t.Fatalf("got %v; want a refusal that says %q", err, w)
		}
	}
}

func TestFolderKeepsItsIdentity(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "data")
	f, err := OpenFolder(dir, 1)
	check(t, err)
	check(t, f.Raise(topology.Level2))
	check(t, f.Raise(topology.Level1))
	check(t, f.Bind("blue", true))
	check(t, f.Bind("blue", true))
	if err := f.Bind("green", true); err == nil || !strings.Contains(err.Error(), `"blue"`) {
		t.Errorf("a second Bind returned %v", err)
	}
	want := Identity{f.Identity().Folder, 1, "blue", true, topology.Level2}
	mustRefuse(t, dir, "in use by a running node 1")
	check(t, f.Close())
	mustRefuse(t, dir, `belongs to node 1 of cluster "blue"`)

	f, err = OpenFolder(dir, 1)
	check(t, err)
	if got := f.Identity(); got != want || got.Folder == "" || f.Level() != want.Level {
		t.Errorf("got %+v, want %+v", got, want)
	}
	check(t, f.Close())
}

func TestFolderRefusals(t *testing.T) {
	newer := wire.Seal(append([]byte(identityMagic), 100, 9, 9, 9))
	for _, c := range []struct{ file, content, want string }{
		{"notes.txt", "mine", `"notes.txt" but no identity file`},
		{manifestFile, "used", "no identity file"},
		{identityFile, "", "start with an empty folder"},
		{identityFile, string(newer), "format version 100, and this mrpd reads up to"},
	} {
		dir := t.TempDir()
		check(t, os.WriteFile(filepath.Join(dir, c.file), []byte(c.content), 0o600))
		mustRefuse(t, dir, c.want)
		if files, err := os.ReadDir(dir); err != nil || len(files) != 1 {
			t.Errorf("the refused folder holds %v, %v", files, err)
		}
	}
}

func TestInterruptedCreationCountsAsEmpty(t *testing.T) {
	dir := t.TempDir()
	check(t, os.Mkdir(filepath.Join(dir, "lost+found"), 0o700))
	check(t, os.WriteFile(filepath.Join(dir, manifestFile), newManifest().encode(), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, identityFile+".tmp"), nil, 0o600))
	new(model).mustMatch(openNode(t, dir, Options{}).open(1, modes[0]), false)
}
