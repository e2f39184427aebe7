package store

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

const reachName = "disk.journal.reach"

// tinyJournal rolls after a few commits, and cleans only when a test says so.
var tinyJournal = Options{Engine: journalEngine, segmentSize: 600, eraseDelay: time.Hour}

// A scene is two sync rings in one journal, and what they should hold.
type scene struct {
	t      *testing.T
	dir    string
	logs   []*testLog
	models [2]model
}

func newScene(t *testing.T, opts Options) *scene {
	t.Parallel()
	s := &scene{t: t, dir: t.TempDir()}
	s.logs = openNode(t, s.dir, opts).openMany(len(s.models), topology.Sync)
	pauseCleaning(s.logs[0].journal)
	return s
}

// put gives a ring an entry whose body is like no other, and returns that.
func (s *scene) put(ring int, i paxos.Instance, size int) []byte {
	l := s.logs[ring]
	w := paxos.Write{Entries: entries(i, 1, 0)}
	w.Entries[0].Body = noise()[ring<<18+int(l.lastID)<<10:][:size]
	s.write(ring, w)
	return w.Entries[0].Body
}

func (s *scene) write(ring int, w paxos.Write) {
	s.models[ring].apply(w)
	s.logs[ring].write(w)
}

func (s *scene) image() image { return takeImage(s.t, s.dir) }

// with returns a copy of im in which one file differs.
func (im image) with(name string, f imageFile) image {
	im = maps.Clone(im)
	im[name] = f
	return im
}

func (f imageFile) flipped(at int) imageFile {
	f.data = bytes.Clone(f.data)
	f.data[at] ^= 1 << (at % 8)
	return f
}

// losses opens an image, and has a letter for each ring: '-' if it holds exactly one of the
// states, and 'F' if it knows that it has forgotten. Anything else fails the test.
func (s *scene) losses(im image, states ...[2]model) (result string) {
	s.t.Helper()
	dir := im.restore(s.t)
	defer func() { check(s.t, os.RemoveAll(dir)) }()
	n := openNode(s.t, dir, tinyJournal)
	defer n.close()
	for ring, l := range n.openMany(len(s.models), topology.Sync) {
		var damage error
		intact := slices.ContainsFunc(states, func(models [2]model) bool {
			ok, err := models[ring].matches(l)
			damage = errors.Join(damage, err)
			return ok
		})
		switch {
		case l.stored.Promise.Forgot || errors.Is(damage, ErrDamaged):
			result += "F"
		case intact && damage == nil:
			result += "-"
		default:
			s.t.Fatalf("ring %d is silently wrong (%v)", ring+1, damage)
		}
	}
	return result
}

func (s *scene) expect(what, want string, im image, states ...[2]model) {
	s.t.Helper()
	if got := s.losses(im, states...); got != want {
		s.t.Fatalf("%s: the rings are %q, want %q", what, got, want)
	}
}

func TestAFlipInAJournalCostsOnlyTheRingsThatItTouches(t *testing.T) {
	s := newScene(t, tinyJournal)
	for _, i := range []paxos.Instance{1, 2, 3, 2, 3, 4} {
		s.put(0, i, 20)
		s.put(1, i, 20)
		if i == 1 {
			s.write(0, paxos.Write{Promise: &paxos.Promise{Ballot: 4}, Snapshot: &paxos.Snapshot{Decided: s.models[0].header(1), State: []byte("state")}})
		}
	}
	im, seen := s.image(), map[string]bool{}
	for name, f := range im {
		if !strings.HasPrefix(name, "disk") {
			continue
		}
		for at := 0; at < len(f.data); at += 7 {
			seen[s.losses(im.with(name, f.flipped(at)), s.models)] = true
		}
		for ring, want := range []string{"F-", "-F"} {
			for _, e := range s.models[ring].entries {
				if at := bytes.Index(f.data, e.Body); at >= 0 {
					s.expect("a flip in an entry", want, im.with(name, f.flipped(at)), s.models)
				}
			}
		}
	}
	if len(seen) != 4 {
		t.Errorf("the flips reached only %v", seen)
	}
}

func TestALostFileDoesNotUncoverReplacedEntries(t *testing.T) {
	s := newScene(t, tinyJournal)
	s.put(1, 1, 20)
	s.put(0, 1, 600)
	s.put(0, 1, 600) // in file 2, alone
	s.put(1, 2, 20)
	im := s.image()
	s.expect("nothing lost", "--", im, s.models)
	delete(im, journalName(2))
	s.expect("file 2 lost", "F-", im, s.models)
}

func TestAJournalThatWasPutBackIsNoticed(t *testing.T) {
	s := newScene(t, tinyJournal)
	s.put(0, 1, 20)
	s.put(1, 1, 20)
	old := s.image()
	for _, size := range []int{20, 600, 20} { // in the same file, and in a later one
		s.put(0, s.models[0].last()+1, size)
		im := s.image()
		delete(im, journalName(2))
		s.expect("an old disk", "FF", im.with(journalName(1), old[journalName(1)]), s.models)
	}
}

func TestAManifestThatWasPutBackIsNoticed(t *testing.T) {
	s := newScene(t, tinyJournal)
	s.put(0, 1, 20)
	s.put(1, 1, 20)
	old := s.image()
	_, err := s.logs[0].Discard()
	check(t, err)
	s.write(0, paxos.Write{Promise: &paxos.Promise{}}) // it has rebuilt
	s.expect("old manifest", "F-", s.image().with(manifestFile, old[manifestFile]), s.models)
}

// A power loss may leave any of the last commit's blocks, and an older reach.
func TestATornCommitInAJournalIsNotDamage(t *testing.T) {
	s := newScene(t, Options{Engine: journalEngine})
	s.put(0, 1, 30)
	oldReach := s.image()[reachName]
	s.put(1, 1, 30)
	im, before, from := s.image().with(reachName, oldReach), s.models, int(s.logs[0].journal.size)
	w := paxos.Write{Promise: &paxos.Promise{Ballot: 2}, Entries: entries(1, 2, 30)}
	writeTogether(s.logs, w)
	s.models[0].apply(w)
	s.models[1].apply(w)
	name := journalName(1)
	whole := s.image()[name]
	for size := from; size < len(whole.data); size += 7 {
		for _, length := range []int64{int64(size), whole.size} { // cut short, or ending in zeros
			s.expect("a prefix", "--", im.with(name, imageFile{whole.data[:size], length}), before)
		}
	}
	const block = 64
	blocks := (len(whole.data) - from + block - 1) / block
	for missing := 1; missing < 1<<blocks; missing++ {
		data := bytes.Clone(whole.data)
		for b := range blocks {
			if missing>>b&1 == 1 {
				clear(data[from+b*block : min(from+(b+1)*block, len(data))])
			}
		}
		s.expect("some blocks", "--", im.with(name, imageFile{data, whole.size}), before)
	}
	s.expect("all of it", "--", im.with(name, whole), s.models)
}

// After a power loss, the reach may be many commits old.
func TestAFlipBeyondAJournalsOldReachIsNotATornCommit(t *testing.T) {
	s := newScene(t, Options{Engine: journalEngine})
	j, name := s.logs[0].journal, journalName(1)
	s.put(1, 1, 20)
	oldReach, from := s.image()[reachName], int(j.size)
	body := s.put(0, 1, 20)
	to, before := int(j.size), s.models
	s.put(0, 2, 20)
	im := s.image().with(reachName, oldReach)
	f := im[name]
	for at := from; at < to; at += 3 {
		if got := s.losses(im.with(name, f.flipped(at)), s.models); got[0] != 'F' {
			t.Fatalf("a flip at byte %d: %s", at, got)
		}
	}
	f.data = f.data[:to+20]
	s.expect("a flip before a torn commit", "F-", im.with(name, f.flipped(bytes.Index(f.data, body))), before)
}

// An async journal may lose any of its unsynced commits, but no promise.
func TestAPowerLossLeavesAnAsyncRingAPrefix(t *testing.T) {
	t.Parallel()
	dir, name := t.TempDir(), strings.Replace(journalName(1), "journal", "journal-async", 1)
	l := openNode(t, dir, Options{Engine: journalEngine}).open(1, topology.Async)
	pauseCleaning(l.journal)
	all, promise := entries(1, 4, 30), paxos.Promise{Ballot: 5}
	l.write(paxos.Write{Promise: &promise})
	starts := []int64{l.journal.size}
	for i := range all {
		l.write(paxos.Write{Entries: all[i:][:1]})
		starts = append(starts, l.journal.size)
	}
	im := takeImage(t, dir)
	for kept := range all {
		for _, at := range []int64{starts[kept], starts[kept+1] - 20} { // in its entry, and in its commit record
			n := openNode(t, im.with(name, im[name].flipped(int(at))).restore(t), withJournal)
			(&model{promise: promise, entries: all[:kept]}).mustMatch(n.open(1, topology.Async), true)
		}
	}
}

// A crash may fall anywhere in finishing a file, in copying what is left of an old one, or
// before that is deleted.
func TestACrashWhileCleaningLosesNothing(t *testing.T) {
	s := newScene(t, tinyJournal)
	s.put(0, 1, 20)
	s.write(0, paxos.Write{Snapshot: &paxos.Snapshot{Decided: s.models[0].header(1), State: []byte("state")}})
	s.put(0, 2, 20)
	s.put(1, 1, 600)
	s.write(1, trimTo(s.models[1].header(1)))
	s.put(1, 2, 600)
	before, finishing := s.image(), int(s.logs[0].journal.size)
	cleanNow(t, s.logs[0].journal)
	after := s.image()
	if _, kept := after[journalName(1)]; kept || len(after[journalName(3)].data) == 0 {
		t.Fatalf("the cleaner left %v", slices.Sorted(maps.Keys(after)))
	}
	finished, copied := after[journalName(2)], after[journalName(3)]
	for size := finishing; size <= len(finished.data); size += 5 {
		s.expect("finishing", "--", before.with(journalName(2), imageFile{finished.data[:size], int64(size)}), s.models)
	}
	before = before.with(journalName(2), finished)
	for size := findCommits(append(copied.data, 0, 0, 0, 0), s.logs[0].journal.id, 3)[0].end; size < int64(len(copied.data)); size += 5 {
		s.expect("copying", "--", before.with(journalName(3), imageFile{copied.data[:size], size}), s.models)
	}
	s.expect("not deleted", "--", after.with(journalName(1), before[journalName(1)]), s.models)
	s.expect("done", "--", after, s.models)
}

func TestCleaningKeepsDamageAndSpreadsNone(t *testing.T) {
	s := newScene(t, tinyJournal)
	body := s.put(0, 1, 20)
	s.put(1, 1, 20)
	s.put(1, 2, 600)
	s.put(1, 2, 20)
	j, im := s.logs[0].journal, s.image()
	f := im[journalName(1)]

	// The first row is made to cover nothing but a frame.
	harmed := imageFile{bytes.Clone(f.data), f.size}
	be.PutUint32(harmed.data[j.finished[1].index+4:], 8)
	n := openNode(t, im.with(journalName(1), harmed).restore(t), tinyJournal)
	j = n.journals[topology.Sync]
	pauseCleaning(j)
	if err := newCleaner(j).cleanFile(newCleaner(j).survey()[0], false); !errors.Is(err, ErrDamaged) {
		t.Errorf("cleaning by a damaged index gave %v", err)
	}

	dir := im.with(journalName(1), f.flipped(bytes.Index(f.data, body))).restore(t)
	cleanNow(t, openNode(t, dir, tinyJournal).journals[topology.Sync])
	im = takeImage(t, dir)
	if _, kept := im[journalName(1)]; kept {
		t.Error("the file was not copied")
	}
	s.expect("a damaged entry that was copied", "F-", im, s.models)
}

// The gap that erasing leaves must not pass for a torn commit.
func TestAnAsyncJournalSyncsBeforeItErases(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := openNode(t, dir, Options{Engine: journalEngine}).open(1, topology.Async)
	pauseCleaning(l.journal)
	var m model
	for _, w := range []paxos.Write{{Entries: entries(1, 3, 30)}, trimTo(entries(1, 1, 0)[0].Header)} {
		m.apply(w)
		l.write(w)
	}
	cleanNow(t, l.journal)
	m.mustMatch(openNode(t, takeImage(t, dir).restore(t), withJournal).open(1, topology.Async), true)
}

func TestErasingSparesTheNewestFilesCommitRecords(t *testing.T) {
	s := newScene(t, Options{Engine: journalEngine})
	body := s.put(0, 1, 30)
	s.put(0, 2, 30)
	s.put(1, 1, 30)
	s.write(0, trimTo(s.models[0].header(2)))
	cleanNow(t, s.logs[0].journal)
	if onDisk(s.dir, body) {
		t.Error("nothing was erased")
	}
	s.expect("after erasing", "--", s.image(), s.models)
}

// The reach is overwritten all the time, so a power loss could spoil it on every node at once.
func TestASpoiltReachCostsNoEntries(t *testing.T) {
	s := newScene(t, tinyJournal)
	s.write(0, paxos.Write{Promise: &paxos.Promise{Ballot: 3}})
	s.put(0, 1, 600)
	s.put(0, 2, 20)
	im := s.image()
	for _, spoilt := range []imageFile{im[reachName].flipped(15), {}} {
		dir := im.with(reachName, spoilt).restore(t)
		for range 2 {
			n := openNode(t, dir, tinyJournal)
			s.models[0].mustMatch(n.open(1, topology.Sync), true)
			n.close()
		}
	}

	// A start that fails before the rings know must leave the reach as it is.
	dir := im.with(reachName, imageFile{}).restore(t)
	obstacle := filepath.Join(dir, manifestFile+fsutil.TempSuffix)
	check(t, os.Mkdir(obstacle, 0o700))
	f, err := OpenFolder(dir, 1)
	check(t, err)
	if _, err := OpenDisk(f, "", Options{Logger: s.logs[0].disk.logger}); err == nil {
		t.Fatal("the disk opened without saving the manifest")
	}
	check(t, errors.Join(f.Close(), os.Remove(obstacle)))
	s.models[0].mustMatch(openNode(t, dir, tinyJournal).open(1, topology.Sync), true)
}

// Each start is on what the last power loss left: some sectors of the last commit, the
// oldest reach that there can be, and files whose deletion was not yet durable.
func TestOnePowerLossAfterAnother(t *testing.T) {
	t.Parallel()
	rng, opts := rand.New(rand.NewPCG(9, 10)), tinyJournal
	opts.segmentSize = 300 << 10
	dir := t.TempDir()
	var before, after [3]model
	for range 25 {
		n := openNode(t, dir, opts)
		logs := n.openMany(len(after), topology.Sync)
		j := logs[0].journal
		pauseCleaning(j)
		for i, l := range logs {
			if whole, _ := after[i].matches(l); !whole {
				after[i] = before[i]
			}
			after[i].mustMatch(l, false)
		}
		step := func() {
			i := rng.IntN(1 + rng.IntN(len(logs)))
			logs[i].write(after[i].step(rng))
		}
		for range rng.IntN(8) {
			step()
		}
		im := takeImage(t, dir)
		if rng.IntN(2) == 0 {
			cleanNow(t, j)
		}
		check(t, j.settle())
		oldReach := takeImage(t, dir)[reachName]
		for range 1 + rng.IntN(3) {
			before = after
			step()
		}
		maps.Copy(im, takeImage(t, dir))

		name := journalName(j.newest.number)
		data := readFile(t, j.path(j.newest.number))
		commits := findCommits(data, j.id, j.newest.number)
		const sector = 512
		for range rng.IntN(3) {
			last := commits[len(commits)-1]
			at := (last.end - 1 - rng.Int64N(last.end-last.start)>>rng.IntN(10)) / sector * sector
			clear(data[max(at, last.start):min(at+sector, last.end)])
		}
		n.close()
		check(t, os.RemoveAll(dir))
		dir = im.with(name, imageFile{data, int64(len(data))}).with(reachName, oldReach).restore(t)
	}
}
