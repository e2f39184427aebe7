package store

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

func eachFormat1Engine(t *testing.T, test func(*testing.T, Options)) {
	eachOf(t, test, withSegments, withBadger)
}

func mustHoldOnlyJournals(t *testing.T, dir string) {
	t.Helper()
	files, err := os.ReadDir(filepath.Join(dir, "disk"))
	check(t, err)
	for _, f := range files {
		if !strings.HasPrefix(f.Name(), "journal") {
			t.Errorf("the disk still holds %q", f.Name())
		}
	}
}

func TestRingsAreCarriedOverAfterTheLevelRises(t *testing.T) {
	eachFormat1Engine(t, func(t *testing.T, opts Options) {
		dir, rng := t.TempDir(), rand.New(rand.NewPCG(7, 8))
		var models [6]model
		var logs []*testLog
		openThrough := func(n *testNode, count int) {
			for i := len(logs); i < count; i++ {
				logs = append(logs, n.open(topology.RingID(i+1), modes[i%len(modes)]))
			}
		}
		writeSome := func() {
			for range 15 {
				for i, l := range logs {
					l.write(models[i].step(rng))
				}
			}
		}
		n := openNode(t, dir, opts)
		openThrough(n, 3)
		writeSome()
		if found, _ := filepath.Glob(dir + "/disk/journal*"); len(found) > 0 {
			t.Fatalf("level 1 has written %v", found)
		}
		check(t, n.folder.Raise(topology.Level2))
		openThrough(n, 6)
		writeSome()
		for range 2 {
			n.close()
			n, logs = openNode(t, dir, opts), nil
			mustHoldOnlyJournals(t, dir)
			openThrough(n, 6)
			for i, l := range logs {
				inMemory := modes[i%len(modes)] == topology.Memory
				if inMemory {
					models[i] = model{promise: models[i].promise}
				}
				models[i].mustMatch(l, inMemory)
			}
			writeSome()
		}
	})
}

func TestACrashWhileCarryingOverLosesNothing(t *testing.T) {
	eachFormat1Engine(t, func(t *testing.T, opts Options) {
		old, m := crashImage(t, opts)
		dir := old.restore(t)
		done := openNode(t, dir, withJournal)
		pauseCleaning(done.journals[topology.Sync])
		after := takeImage(t, dir)
		opensWhole := func(im image) {
			t.Helper()
			dir := im.restore(t)
			n := openNode(t, dir, withJournal)
			m.mustMatch(n.open(1, topology.Sync), false)
			mustHoldOnlyJournals(t, dir)
			n.close()
		}

		// The manifest has moved on, and the original is still there.
		both := maps.Clone(old)
		maps.Copy(both, after)
		opensWhole(both)

		// The copy has got so far, and the manifest knows of the journal but has not moved on.
		listed, err := decodeManifest(append(old[manifestFile].data, make([]byte, int(old[manifestFile].size)-len(old[manifestFile].data))...))
		check(t, err)
		j := done.journals[topology.Sync]
		listed.shared[j.home] = sharedStatus{id: j.id}
		both[manifestFile] = imageFile{listed.encode(), int64(len(listed.encode()))}
		begun := reach{file: 1}.encode()
		both[reachName] = imageFile{begun, int64(len(begun))}
		opensWhole(both)
		delete(both, journalName(2))
		first := after[journalName(1)].data
		for _, c := range findCommits(first, j.id, 1) {
			for _, size := range []int64{c.end, c.end + 10} {
				opensWhole(both.with(journalName(1), imageFile{first[:size], size}))
			}
		}

		// The journal has not entered the manifest.
		opensWhole(both.with(manifestFile, old[manifestFile]))
	})
}

func TestARingWithNoRoomForACopyKeepsItsEngine(t *testing.T) {
	t.Parallel()
	dir, m := t.TempDir(), model{entries: entries(1, 24, 512<<10)}
	n := openNode(t, dir, Options{})
	n.open(1, topology.Sync).write(paxos.Write{Entries: m.entries})
	n.close()

	cramped := withJournal
	cramped.FreeSpace = func(string) (uint64, error) {
		return uint64(reserve + 1<<20 - diskUse(filepath.Join(dir, "disk", "journal"))), nil
	}
	n = openNode(t, dir, cramped)
	l := n.open(1, topology.Sync)
	m.mustMatch(l, false)
	if l.journal != nil {
		t.Fatal("the ring was carried over")
	}
	await(t, "the part that was copied to go", func() bool { return diskUse(filepath.Join(dir, "disk", "journal")) < 1<<20 })
	w := paxos.Write{Entries: entries(3, 1, 10)}
	m.apply(w)
	l.write(w)
	n.close()
	m.mustMatch(openNode(t, dir, withJournal).open(1, topology.Sync), false)
	mustHoldOnlyJournals(t, dir)
}

func TestARingThatMayHaveForgottenIsCarriedOverAsSuch(t *testing.T) {
	t.Parallel()
	im, m := crashImage(t, withSegments)
	const name = "disk/ring-1/0000000000000001.seg"
	damaged := im.with(name, im[name].flipped(bytes.Index(im[name].data, m.entries[0].Body)))
	(&model{promise: m.promise}).mustMatch(openNode(t, damaged.restore(t), withJournal).open(1, topology.Sync), true)

	dir := t.TempDir()
	m = model{entries: entries(1, 2, 10)}
	openNode(t, dir, Options{}).open(1, topology.Async).write(paxos.Write{Entries: m.entries})
	dir = takeImage(t, dir).restore(t)
	for range 2 {
		n := openNode(t, dir, withJournal)
		m.mustMatch(n.open(1, topology.Async), true)
		n.close()
	}
}
