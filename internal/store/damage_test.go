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

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// An image is a folder's files. Long runs of zeros at their ends are left out.
type image map[string]imageFile

type imageFile struct {
	data []byte
	size int64
}

// takeImage starts again if a file goes meanwhile, as the manifest's temporary one does
// when it is saved in the background.
func takeImage(t *testing.T, dir string) image {
	im := image{}
	err := filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		info, err := f.Stat()
		check(t, err)
		data, err := io.ReadAll(io.LimitReader(f, 2<<20))
		im[strings.TrimPrefix(path, dir+"/")] = imageFile{bytes.TrimRight(data, "\x00"), info.Size()}
		return err
	})
	if _, dirErr := os.Stat(dir); os.IsNotExist(err) && dirErr == nil {
		return takeImage(t, dir)
	}
	check(t, err)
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
// in several segments, or in a table, a memtable's log and two value-log files.
func crashImage(t *testing.T, opts Options) (image, model) {
	dir := t.TempDir()
	var m model
	var im image
	for boot := range paxos.Instance(2) {
		n := openNode(t, dir, opts)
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
		check(t, n.folder.save()) // as a journal does soon after a promise
		im = takeImage(t, dir)
		n.close()
	}
	return im, m
}

// outcome opens a damaged folder and says what became of its ring.
func outcome(t *testing.T, dir string, opts Options, m model) string {
	f, err := OpenFolder(dir, 1)
	if err != nil {
		if !strings.Contains(err.Error(), "start with an empty folder") {
			t.Fatalf("the refusal gives no remedy: %v", err)
		}
		return "refused"
	}
	check(t, f.Close())
	want := model{promise: m.promise}
	if raw, err := os.ReadFile(filepath.Join(dir, reachName)); err == nil {
		if _, err := decodeReach(raw); err != nil {
			want = m // a journal's spoilt reach costs no entries
		}
	}
	n := openNode(t, dir, opts)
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
	l = openNode(t, dir, opts).open(1, topology.Sync)
	if l.disk.folder.currentManifest().incomplete {
		want.promise.Ballot = 0
	}
	want.mustMatch(l, true)
	l.write(paxos.Write{Entries: entries(1, 1, 9000)})
	return result
}

func TestDamageIsNeverSilent(t *testing.T) { eachEngine(t, testDamageIsNeverSilent) }

func testDamageIsNeverSilent(t *testing.T, opts Options) {
	im, m := crashImage(t, opts)
	if got := outcome(t, im.restore(t), opts, m); got != "intact" {
		t.Fatalf("the undamaged image: %s", got)
	}
	rng := rand.New(rand.NewPCG(3, 4))
	seen := map[string]bool{}
	try := func(name string, harm func(dir string) error) {
		t.Run(name, func(t *testing.T) {
			dir := im.restore(t)
			check(t, harm(dir))
			result := outcome(t, dir, opts, m)
			t.Log(result)
			seen[result] = true
		})
	}
	for _, name := range []string{"disk", map[Engine]string{Badger: "disk/sync", Segments: "disk/ring-1", journalEngine: "disk/journal"}[opts.Engine]} {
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
	if !seen["refused"] || !seen["forgot at once"] || !seen["forgot later"] {
		t.Errorf("the cases reached only %v", seen)
	}
}

func TestOnlyTheLatestDamagedDatabaseIsKept(t *testing.T) {
	dir := t.TempDir()
	for _, tag := range []string{"first", "second"} {
		n := openNode(t, dir, withBadger)
		n.open(1, topology.Sync).write(paxos.Write{Entries: entries(1, 1, 1)})
		n.close()
		check(t, os.Rename(dir+"/disk/sync/MANIFEST", dir+"/disk/sync/"+tag))
	}
	openNode(t, dir, withBadger)
	for pattern, want := range map[string]int{"first": 0, "second": 1, "*.sst": 1} {
		if got, err := filepath.Glob(dir + "/disk/*/" + pattern); err != nil || len(got) != want {
			t.Errorf("%s: %v, %v", pattern, got, err)
		}
	}
}

func TestMachineTroubleIsNotDamage(t *testing.T) {
	dir := t.TempDir()
	n := openNode(t, dir, withBadger)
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
	m.mustMatch(openNode(t, dir, withBadger).open(1, topology.Sync), false)
}

func TestNoFlipInASegmentIsSilent(t *testing.T) {
	t.Parallel()
	dir, opts := t.TempDir(), Options{segmentSize: 200}
	n := openNode(t, dir, opts)
	l := n.open(1, topology.Sync)
	var m model
	for _, i := range []paxos.Instance{1, 2, 3, 3, 4, 5, 6, 4, 5, 6} {
		w := paxos.Write{Entries: entries(i, 1, 20)}
		w.Entries[0].Time = l.lastID
		if i == 2 {
			w.Snapshot = &paxos.Snapshot{Decided: w.Entries[0].Header}
		}
		m.apply(w)
		l.write(w)
	}
	im := takeImage(t, dir)
	for name, f := range im {
		for at := 0; at < len(f.data) && strings.HasPrefix(name, "disk/"); at += 5 {
			f.data[at] ^= 1 << (at % 8)
			outcome(t, im.restore(t), opts, m)
			f.data[at] ^= 1 << (at % 8)
		}
	}
}

// A power loss may leave any part of the last commit, and an older reach.
func TestATornCommitIsNotDamage(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := openNode(t, dir, withSegments).open(1, topology.Sync)
	m := model{entries: entries(1, 3, 100)}
	l.write(paxos.Write{Entries: m.entries})
	im := takeImage(t, dir)
	l.write(paxos.Write{Entries: entries(2, 2, 30)})
	const name = "disk/ring-1/0000000000000001.seg"
	whole, from := takeImage(t, dir)[name], im[name].size
	for size := from; size < int64(len(whole.data)); size += 7 {
		for _, length := range []int64{size, whole.size} { // cut short, or ending in zeros
			im[name] = imageFile{whole.data[:size], length}
			n := openNode(t, im.restore(t), withSegments)
			m.mustMatch(n.open(1, topology.Sync), false)
			n.close()
		}
	}
}

// After a power loss, reach may be many commits old.
func TestAFlipBeyondAnOldReachIsNotATornCommit(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := openNode(t, dir, withSegments).open(1, topology.Sync)
	const name, reachName = "disk/ring-1/0000000000000001.seg", "disk/ring-1/" + reachFile
	old := takeImage(t, dir)
	m := model{entries: entries(1, 3, 20)}
	l.write(paxos.Write{Entries: m.entries[:1]})
	first := takeImage(t, dir)[name].size
	l.write(paxos.Write{Entries: m.entries[1:2]})
	second := takeImage(t, dir)[name].size
	l.write(paxos.Write{Entries: m.entries[2:]})
	im := takeImage(t, dir)
	im[reachName] = old[reachName]
	data := im[name].data
	for at := old[name].size; at < first; at += 3 {
		data[at] ^= 1
		if got := outcome(t, im.restore(t), withSegments, m); got != "forgot at once" {
			t.Fatalf("a flip at byte %d: %s", at, got)
		}
		data[at] ^= 1
	}

	// The last commit's head may reach the disk without its entry.
	clear(data[second : second+20])
	(&model{entries: m.entries[:2]}).mustMatch(openNode(t, im.restore(t), withSegments).open(1, topology.Sync), false)
}
