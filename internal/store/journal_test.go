package store

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// openMany opens the rings from 1 on.
func (n *testNode) openMany(count int, mode topology.Storage) (logs []*testLog) {
	for ring := range topology.RingID(count) {
		logs = append(logs, n.open(ring+1, mode))
	}
	return logs
}

// writeTogether gives each log the Write, in one commit.
func writeTogether(logs []*testLog, w paxos.Write) {
	logs[0].committer.applying.Lock()
	for _, l := range logs {
		l.lastID++
		w.ID = l.lastID
		l.Stage(w)
	}
	logs[0].committer.applying.Unlock()
	logs[0].disk.Wake()
	for _, l := range logs {
		check(l.t, l.wait())
	}
}

// pauseCleaning stops a journal's background work, so that its files change only when the test says.
func pauseCleaning(j *journal) {
	j.stop()
	j.workers.Wait()
}

// cleanNow does all that the cleaner would do, however long it waited.
func cleanNow(t *testing.T, j *journal) {
	t.Helper()
	pauseCleaning(j)
	c := newCleaner(j)
	for _, later := range []time.Duration{0, 24 * time.Hour} {
		_, err := c.clean(t.Context(), time.Now().Add(later))
		check(t, err)
	}
}

func TestManyRingsShareOneSync(t *testing.T) {
	t.Parallel()
	for _, mode := range modes {
		n := openNode(t, t.TempDir(), Options{Engine: journalEngine})
		logs := n.openMany(32, mode)
		pauseCleaning(logs[0].journal)
		var commits atomic.Int32
		n.AroundAcks(func(acknowledge func()) {
			commits.Add(1)
			acknowledge()
		})
		writeTogether(logs, paxos.Write{Promise: &paxos.Promise{Ballot: 1}})
		if got := n.Syncs(); got != 1 {
			t.Errorf("%s: the promises took %d syncs", mode, got)
		}
		writeTogether(logs, paxos.Write{Entries: entries(1, 2, 100)})
		if got, want := n.Syncs()-1, map[topology.Storage]uint64{topology.Sync: 1}[mode]; got != want || commits.Load() != 2 {
			t.Errorf("%s: the entries took %d syncs, and there were %d commits", mode, got, commits.Load())
		}
	}
}

// It is not parallel, since it counts goroutines.
func TestIdleRingsCostNoFileSyncOrGoroutine(t *testing.T) {
	for _, mode := range modes {
		dir := t.TempDir()
		n := openNode(t, dir, Options{Engine: journalEngine})
		pauseCleaning(n.open(5000, mode).journal)
		before, goroutines := takeImage(t, dir), runtime.NumGoroutine()
		logs := n.openMany(1000, mode)
		if !maps.EqualFunc(before, takeImage(t, dir), func(a, b imageFile) bool { return bytes.Equal(a.data, b.data) }) {
			t.Errorf("%s: opening rings changed the folder", mode)
		}
		writeTogether(logs, paxos.Write{Promise: &paxos.Promise{Ballot: 3}})
		if files, more := len(takeImage(t, dir)), runtime.NumGoroutine()-goroutines; files != len(before) || more > 0 {
			t.Errorf("%s: %d more files and %d more goroutines", mode, files-len(before), more)
		}
	}
}

func TestAPromiseSurvivesAKillAndTheLossOfItsDisk(t *testing.T) {
	t.Parallel()
	for _, mode := range modes {
		dir, m := t.TempDir(), model{promise: paxos.Promise{Ballot: 7}}
		n := openNode(t, dir, withJournal)
		l := n.open(1, mode)
		l.write(paxos.Write{Promise: &m.promise})
		killed := takeImage(t, dir)
		m.mustMatch(openNode(t, killed.restore(t), withJournal).open(1, mode), mode != topology.Sync)

		// lostDisk opens the ring on what a kill would leave now, less the disk.
		lostDisk := func(im image) paxos.Promise {
			copied := im.restore(t)
			check(t, os.RemoveAll(filepath.Join(copied, "disk")))
			return openNode(t, copied, withJournal).open(1, mode).stored.Promise
		}
		if !lostDisk(killed).Forgot {
			t.Errorf("%s: the ring passes for one that has never voted", mode)
		}
		await(t, "the manifest to have the ballot", func() bool {
			raw, err := os.ReadFile(filepath.Join(dir, manifestFile))
			check(t, err)
			saved, err := decodeManifest(raw)
			check(t, err)
			return saved.rings[1].promise.Ballot == 7
		})
		if got := lostDisk(takeImage(t, dir)); got != (paxos.Promise{Ballot: 7, Forgot: true}) {
			t.Errorf("%s: %+v", mode, got)
		}
	}
}

// A quiet ring has an entry in every file, and its neighbour trims all the time.
func TestAQuietRingKeepsNoFilesAlive(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	n := openNode(t, dir, withJournal)
	quiet, busy := n.open(1, topology.Sync), n.open(2, topology.Sync)
	m := model{entries: entries(1, 60, 50)}
	for i := range m.entries {
		quiet.write(paxos.Write{Entries: m.entries[i:][:1]})
		big := entries(paxos.Instance(i+1), 1, 45<<10)
		busy.write(paxos.Write{Entries: big})
		busy.write(trimTo(big[0].Header))
	}
	await(t, "the files to go", func() bool {
		numbers, err := listSegments(quiet.journal.dir)
		return err == nil && len(numbers) <= 2
	})
	n.close()
	m.mustMatch(openNode(t, dir, withJournal).open(1, topology.Sync), false)
}

// What is kept fills most of each file, so the rest has to be erased where it lies.
func TestTrimmedEntriesLeaveFilesThatOtherRingsKeep(t *testing.T) {
	t.Parallel()
	for _, mode := range modes[:2] {
		dir, secret := t.TempDir(), []byte("a message that must go")
		n := openNode(t, dir, withJournal)
		kept, trimmed := n.open(1, mode), n.open(2, mode)
		m := model{entries: entries(1, 20, 5000)}
		for i, e := range m.entries {
			trimmed.write(paxos.Write{Entries: []paxos.Entry{{Header: e.Header, Body: secret}}})
			kept.write(paxos.Write{Entries: m.entries[i:][:1]})
		}
		trimmed.write(trimTo(m.entries[19].Header))
		before := kept.backend.(*journalLog).index.Load().fileSum
		cleanNow(t, kept.journal)
		if onDisk(dir, secret) || kept.backend.(*journalLog).index.Load().fileSum != before {
			t.Errorf("%s: the message is still there, or what is kept has been copied", mode)
		}
		m.mustMatch(openNode(t, takeImage(t, dir).restore(t), withJournal).open(1, mode), mode == topology.Async)
	}
}

func TestDiscardedRingsLeaveTheNewestFile(t *testing.T) {
	t.Parallel()
	logs := openNode(t, t.TempDir(), withJournal).openMany(2, topology.Sync)
	logs[0].write(paxos.Write{Entries: entries(1, 1, 100)})
	logs[1].write(paxos.Write{Entries: entries(1, 1, 50)})
	for i, gone := range [][]byte{entries(1, 1, 100)[0].Body, commitPrefix(nil, logs[0].journal.id)} {
		_, err := logs[i].Discard()
		check(t, err)
		await(t, "the ring to go", func() bool {
			data, _ := os.ReadFile(logs[0].journal.path(1)) // it goes with the last ring
			return !bytes.Contains(data, gone)
		})
	}
}

// Small records leave no whole blocks to free.
func TestAFullDiskCopiesForASmallerGain(t *testing.T) {
	t.Parallel()
	opts, free := withFree(withJournal, 1<<30)
	logs := openNode(t, t.TempDir(), opts).openMany(2, topology.Sync)
	all := entries(1, 40, 1000)
	logs[0].write(paxos.Write{Entries: all[:10]})
	logs[1].write(paxos.Write{Entries: all})
	logs[0].write(trimTo(all[9].Header))
	first := logs[0].journal.path(1)
	await(t, "the erasing", func() bool { return bytes.Count(readFile(t, first), all[0].Body) == 1 })
	free.Store(lastFloor)
	await(t, "the file to go", func() bool {
		_, err := os.Stat(first)
		return err != nil
	})
	if got, err := logs[1].Read(1, 40, noLimit); err != nil || !sameEntries(got, all) {
		t.Errorf("read %d entries, %v", len(got), err)
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	check(t, err)
	return b
}

func TestCleaningAgainstModel(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(5, 6))
	opts := withJournal
	opts.segmentSize = 600 << 10
	var models [4]model
	for range 4 {
		n := openNode(t, dir, opts)
		logs := n.openMany(len(models), topology.Sync)
		for i, l := range logs {
			models[i].mustMatch(l, false)
		}
		for range 8 {
			for range 12 {
				i := rng.IntN(1 + rng.IntN(len(logs))) // the last rings are quiet
				logs[i].queue(models[i].step(rng))
			}
			cleanNow(t, logs[0].journal) // while commits are under way
			for i, l := range logs {
				check(t, l.wait())
				models[i].checkQueries(t, l, rng)
			}
		}
		n.close()
	}
}

func TestSmallCommitsDoNotGrowTheFile(t *testing.T) {
	t.Parallel()
	l := openNode(t, t.TempDir(), Options{Engine: journalEngine}).open(1, topology.Sync)
	sizes := map[int]bool{}
	for i := range paxos.Instance(100) {
		l.write(paxos.Write{Entries: entries(i+1, 1, 1000)})
		sizes[len(readFile(t, l.journal.path(1)))] = true
	}
	if len(sizes) > 10 {
		t.Errorf("the file had the sizes %v", slices.Sorted(maps.Keys(sizes)))
	}
	l.write(paxos.Write{Entries: entries(101, 1, 1<<19)})
	if size := len(readFile(t, l.journal.path(1))); int64(size) != l.journal.size {
		t.Errorf("a large commit was followed by %d zeros", int64(size)-l.journal.size)
	}
}

func journalName(number uint64) string { return fmt.Sprintf("disk/journal/"+segmentPattern, number) }

func TestADiskWithNoRoomForANewFileErasesTheNewest(t *testing.T) {
	t.Parallel()
	dir, e := t.TempDir(), entries(1, 1, 100)
	opts, free := withFree(Options{Engine: journalEngine}, 1<<30)
	l := openNode(t, dir, opts).open(1, topology.Sync)
	pauseCleaning(l.journal)
	l.write(paxos.Write{Entries: e})
	free.Store(1 << 20)
	_, err := l.Discard()
	check(t, err)
	if cleanNow(t, l.journal); onDisk(dir, e[0].Body) || l.journal.newest.number != 1 {
		t.Error("the entry is still there, or a file was begun")
	}
}

// Erasing small records frees nothing, so it cannot take the place of the copy.
func TestACopyThatHadNoRoomIsMadeOnceThereIs(t *testing.T) {
	t.Parallel()
	opts, free := withFree(tinyJournal, 1<<30)
	l := openNode(t, t.TempDir(), opts).open(1, topology.Sync)
	pauseCleaning(l.journal)
	all := entries(1, 20, 100)
	l.write(paxos.Write{Entries: all})
	l.write(trimTo(all[15].Header))
	c := newCleaner(l.journal)
	for _, room := range []uint64{1 << 20, entryFloor} {
		free.Store(room)
		l.disk.space.staleAt.Store(0)
		for _, later := range []time.Duration{0, 24 * time.Hour} {
			_, err := c.clean(t.Context(), time.Now().Add(later))
			check(t, err)
		}
		if _, err := os.Stat(l.journal.path(1)); (err != nil) != (room == entryFloor) {
			t.Errorf("with %d bytes free, looking for the file gave %v", room, err)
		}
	}
}
