package store

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// openFast opens a folder's disk named "fast".
func openFast(t *testing.T, dir string, opts Options) (*testNode, error) {
	f, err := openFolder(dir, opts)
	check(t, err)
	opts.Logger = slog.New(slog.DiscardHandler)
	d, err := OpenDisk(f, "fast", opts)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	n := &testNode{t, f, d}
	t.Cleanup(n.close)
	return n, nil
}

func TestADiskThatIsNotThereVoidsNothing(t *testing.T) {
	eachEngine(t, func(t *testing.T, opts Options) {
		dir, mounted, unmounted := t.TempDir(), t.TempDir(), t.TempDir()
		at := func(place string) (*testNode, error) {
			opts.Dir = place
			return openFast(t, dir, opts)
		}
		n, err := at(mounted)
		check(t, err)
		m := model{entries: entries(1, 2, 10)}
		n.open(1, topology.Sync).write(paxos.Write{Entries: m.entries})
		n.close()

		for _, place := range []string{"", unmounted, unmounted} {
			if _, err := at(place); err == nil || !strings.Contains(err.Error(), "rings [1]") {
				t.Fatalf("with the disk at %q: %v", place, err)
			}
		}
		n, err = at(mounted)
		check(t, err)
		m.mustMatch(n.open(1, topology.Sync), false)
		n.close()

		check(t, os.MkdirAll(filepath.Join(unmounted, n.folder.Identity().Folder, "disk-fast"), 0o700))
		n, err = at(unmounted)
		check(t, err)
		new(model).mustMatch(n.open(1, topology.Sync), true)
	})
}

func TestDroppedRingsNeedNoDisk(t *testing.T) {
	dir := t.TempDir()
	n, err := openFast(t, dir, Options{Dir: t.TempDir()})
	check(t, err)
	n.open(1, topology.Sync).write(paxos.Write{Entries: entries(1, 1, 10)})
	check(t, n.Close())
	disks, err := n.folder.DropRings(func(topology.RingID) bool { return false }, func(name string) (*Disk, error) {
		return OpenDisk(n.folder, name, Options{Logger: n.logger})
	})
	if err != nil || len(disks) > 0 {
		t.Fatalf("got disks %q, %v", disks, err)
	}
	n.close()
	n, err = openFast(t, dir, Options{})
	check(t, err)
	new(model).mustMatch(n.open(1, topology.Sync), true)
}

func TestAnUnknownEngineIsRefusedByName(t *testing.T) {
	n := openNode(t, t.TempDir(), Options{})
	_, err := n.folder.update(func(m *manifest) { m.rings[1] = ringStatus{home: home{mode: topology.Sync, engine: "tape"}} })
	check(t, err)
	if _, _, err := n.Open(1, topology.Sync, nil); err == nil || !strings.Contains(err.Error(), `"tape"`) {
		t.Errorf("got %v", err)
	}
}

// A file made within the same tick of the file system's clock leaves the time as it was.
func TestAFolderJustChangedIsSyncedAgain(t *testing.T) {
	db := &database{dir: t.TempDir()}
	for age, settled := range map[time.Duration]bool{-time.Hour: false, time.Hour: true} {
		changed := time.Now().Add(-age).Truncate(time.Second)
		check(t, os.Chtimes(db.dir, changed, changed))
		check(t, db.syncNewFiles())
		if got := db.dirChanged.Equal(changed); got != settled {
			t.Errorf("a change %v ago counts as synced for good: %v", age, got)
		}
	}
}
