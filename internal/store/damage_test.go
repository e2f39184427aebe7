package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

// An image is a folder's files. Long runs of zeros at their ends are left out.
type image map[string]imageFile

type imageFile struct {
	data []byte
	size int64
}

func takeImage(t *testing.T, dir string) image {
	im := image{}
	check(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		f, err := os.Open(path)
		check(t, err)
		defer f.Close()
		info, err := f.Stat()
		check(t, err)
		data, err := io.ReadAll(io.LimitReader(f, 2<<20))
		im[strings.TrimPrefix(path, dir+"/")] = imageFile{bytes.TrimRight(data, "\x00"), info.Size()}
		return err
	}))
	return im
}

func (im image) restore(t *testing.T) string {
	dir := t.TempDir()
	for name, f := range im {
		path := filepath.Join(dir, name)
		check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, f.data, 0o600), os.Truncate(path, f.size)))
	}
	return dir
}

// crashImage returns a folder as a kill would leave it, with acknowledged data
// in a table, a memtable's log and two value-log files.
func crashImage(t *testing.T) (image, model) {
	dir := t.TempDir()
	var m model
	var im image
	for boot := range paxos.Instance(2) {
		n := openNode(t, dir, Options{})
		l := n.open(1, topology.Sync)
		for i := range paxos.Instance(12) {
			w := paxos.Write{Entries: entries(10*boot+i+1, 1, []int{500, 9000}[i%2])} // the second boot overwrites two
			w.Entries[0].Ballot = paxos.Ballot(boot)
			if i == 5 {
				w.Promise = &paxos.Promise{Ballot: paxos.Ballot(7 + boot)}
				w.Snapshot = &paxos.Snapshot{Decided: w.Entries[0].Header, State: noise()[:5000]}
			}
			m.apply(w)
			l.write(w)
		}
		im = takeImage(t, dir)
		n.close()
	}
	return im, m
}

// outcome opens a damaged folder and says what became of its ring.
func outcome(t *testing.T, dir string, m model) string {
	f, err := OpenFolder(dir, 1)
	if err != nil {
		if !strings.Contains(err.Error(), "start with an empty folder") {
			t.Fatalf("the refusal gives no remedy: %v", err)
		}
		return "refused"
	}
	check(t, f.Close())
	n := openNode(t, dir, Options{})
	l := n.open(1, topology.Sync)
	result := "forgot at once"
	if !l.stored.Promise.Forgot {
		ok, err := m.matches(l)
		if ok && err == nil {
			return "intact"
		} else if !errors.Is(err, ErrDamaged) {
			t.Fatalf("data is silently wrong (%v)", err)
		}
		result = "forgot later"
		l.write(paxos.Write{Promise: &m.promise}) // must not clear Forgot
	}
	n.close()
	l = openNode(t, dir, Options{}).open(1, topology.Sync)
	want := model{promise: m.promise}
	if l.disk.folder.currentMarks().incomplete {
		want.promise.Ballot = 0
	}
	want.mustMatch(l, true)
	l.write(paxos.Write{Entries: entries(1, 1, 9000)})
	return result
}

func TestDamageIsNeverSilent(t *testing.T) {
	t.Parallel()
	im, m := crashImage(t)
	if got := outcome(t, im.restore(t), m); got != "intact" {
		t.Fatalf("the undamaged image: %s", got)
	}
	rng := rand.New(rand.NewPCG(3, 4))
	seen := map[string]bool{}
	try := func(name string, harm func(dir string) error) {
		t.Run(name, func(t *testing.T) {
			dir := im.restore(t)
			check(t, harm(dir))
			result := outcome(t, dir, m)
			t.Log(result)
			seen[result] = true
		})
	}
	for _, name := range []string{"disk", "disk/sync"} {
		try("delete "+name, func(dir string) error { return os.RemoveAll(filepath.Join(dir, name)) })
	}
	for _, name := range slices.Sorted(maps.Keys(im)) {
		data := im[name].data
		try("delete "+name, func(dir string) error { return os.Remove(filepath.Join(dir, name)) })
		if len(data) == 0 {
			continue
		}
		for _, size := range []int{0, rng.IntN(len(data))} {
			try(fmt.Sprint("cut ", name, " to ", size), func(dir string) error { return os.Truncate(filepath.Join(dir, name), int64(size)) })
		}
		for _, at := range []int{rng.IntN(len(data)), max(len(data)-3, 0)} {
			try(fmt.Sprint("flip ", name, " at ", at), func(dir string) error {
				f, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0)
				check(t, err)
				_, err = f.WriteAt([]byte{data[at] ^ 1<<rng.IntN(8)}, int64(at))
				return errors.Join(err, f.Close())
			})
		}
	}
	if len(seen) != 4 {
		t.Errorf("the cases reached only %v", seen)
	}
}

func TestOnlyTheLatestDamagedDatabaseIsKept(t *testing.T) {
	dir := t.TempDir()
	for _, tag := range []string{"first", "second"} {
		n := openNode(t, dir, Options{})
		n.open(1, topology.Sync).write(paxos.Write{Entries: entries(1, 1, 1)})
		n.close()
		check(t, os.Rename(dir+"/disk/sync/MANIFEST", dir+"/disk/sync/"+tag))
	}
	openNode(t, dir, Options{})
	for pattern, want := range map[string]int{"first": 0, "second": 1, "*.sst": 1} {
		if got, err := filepath.Glob(dir + "/disk/*/" + pattern); err != nil || len(got) != want {
			t.Errorf("%s: %v, %v", pattern, got, err)
		}
	}
}

func TestMachineTroubleIsNotDamage(t *testing.T) {
	dir := t.TempDir()
	n := openNode(t, dir, Options{})
	m := model{entries: entries(1, 1, 1)}
	n.open(1, topology.Sync).write(paxos.Write{Entries: m.entries})
	n.close()

	f, err := OpenFolder(dir, 1)
	check(t, err)
	var limit unix.Rlimit
	check(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	check(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: valueLogSize, Max: limit.Max}))
	_, err = OpenDisk(f, "", Options{Logger: n.logger})
	check(t, errors.Join(unix.Setrlimit(unix.RLIMIT_FSIZE, &limit), f.Close()))
	if err == nil || errors.Is(err, ErrDamaged) {
		t.Errorf("a limit on file size gave %v", err)
	}
	m.mustMatch(openNode(t, dir, Options{}).open(1, topology.Sync), false)
}
