package store

import (
	"io/fs"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

// diskUse counts allocated blocks, since Badger's files are sparse.
func diskUse(dir string) (total int64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil { // files come and go
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return total
}

func TestTrimFreesTheDisk(t *testing.T) { eachEngine(t, testTrimFreesTheDisk) }

func testTrimFreesTheDisk(t *testing.T, opts Options) {
	for name, c := range map[string]struct {
		size, count int
		left        int64
	}{
		"in the value log": {512 << 10, 200, 24 << 20},
		"in the tree":      {maxInline, 10000, 14 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			n := openNode(t, dir, opts)
			trimmed, kept := n.open(1, topology.Sync), n.open(2, topology.Sync)
			all, other := entries(1, c.count, c.size), model{entries: entries(1, 20, c.size/4)}
			for i := range other.entries { // so that the two share files
				trimmed.write(paxos.Write{Entries: all[i*c.count/20:][:c.count/20]})
				kept.write(paxos.Write{Entries: other.entries[i:][:1]})
			}
			if use := diskUse(dir); use < 2*c.left {
				t.Fatalf("only %d bytes are in use before the trim", use)
			}
			trimmed.write(trimTo(all[c.count-2].Header))
			await(t, "the space", func() bool { return diskUse(dir) < c.left })
			n.close()

			n = openNode(t, dir, opts)
			other.mustMatch(n.open(2, topology.Sync), false)
			if !sameEntries(n.open(1, topology.Sync).stored.Tail, all[c.count-1:]) {
				t.Error("the last entry is gone")
			}
		})
	}
}

func TestFullDisk(t *testing.T) { eachEngine(t, testFullDisk) }

func testFullDisk(t *testing.T, opts Options) {
	dir := t.TempDir()
	var free atomic.Uint64
	free.Store(1 << 30)
	probed := opts
	probed.FreeSpace = func(string) (uint64, error) { return free.Load(), nil }
	n := openNode(t, dir, probed)
	a, b, memory := n.open(1, topology.Sync), n.open(2, topology.Sync), n.open(3, topology.Memory)
	all := entries(1, 9, 100)
	a.write(paxos.Write{Entries: all[:3]})
	b.write(paxos.Write{Entries: all[:3]})

	// holds shows that a's next entry waits while b's trims and promises pass it.
	holds := func(next int) {
		t.Helper()
		a.queue(paxos.Write{Entries: all[next:][:1]})
		b.write(trimTo(all[1].Header))
		b.write(paxos.Write{Promise: &paxos.Promise{Ballot: paxos.Ballot(next)}})
		memory.write(paxos.Write{Entries: all[:1]})
		await(t, "the entry to wait", func() bool { return n.space.waiting.Load() > 0 })
		if acked, err := a.progress(); acked == a.lastID || err != nil || !n.Full() {
			t.Fatalf("acknowledged %d of %d, %v; Full is %v", acked, a.lastID, err, n.Full())
		}
	}
	free.Store(0)
	holds(3)
	free.Store(1 << 30)
	check(t, a.wait())
	await(t, "room", func() bool { return !n.Full() })

	free.Store(reserve - 1)
	holds(4)
	a.write(trimTo(all[1].Header)) // takes the entry before it along

	free.Store(0)
	holds(5)
	n.close()
	want := model{base: all[1].Header, snapshot: paxos.Snapshot{Decided: all[1].Header}, entries: all[2:5]}
	want.mustMatch(openNode(t, dir, opts).open(1, topology.Sync), false)
}

func TestEntriesWithoutMessagesDipIntoTheReserve(t *testing.T) {
	queue := []paxos.Write{{Entries: entries(1, 1, 100)}, {Entries: entries(2, 1, 0)}, {Entries: entries(3, 1, 100)}}
	queue[1].Entries[0].Slot++
	for free, want := range map[int64]int{2 * reserve: 3, reserve - 1: 2, innerReserve - 1: 0} {
		if left := free; admit(queue, &left, false) != want {
			t.Errorf("with %d bytes free, not exactly %d writes are admitted", free, want)
		}
	}
}

func TestCommitsGoOnWhileSpaceIsReclaimed(t *testing.T) {
	eachEngine(t, testCommitsGoOnWhileSpaceIsReclaimed)
}

func testCommitsGoOnWhileSpaceIsReclaimed(t *testing.T, opts Options) {
	dir := t.TempDir()
	n := openNode(t, dir, opts)
	trimmed, busy := n.open(1, topology.Sync), n.open(2, topology.Sync)
	all := entries(1, 200, 512<<10)
	trimmed.write(paxos.Write{Entries: all})
	trimmed.write(trimTo(all[len(all)-1].Header))
	var m model
	await(t, "the space", func() bool {
		for range 20 {
			w := paxos.Write{Entries: entries(m.last()+1, 1, 10)}
			m.entries = append(m.entries, w.Entries...)
			busy.write(w)
		}
		return diskUse(dir) < 50<<20
	})
	n.close()
	m.mustMatch(openNode(t, dir, opts).open(2, topology.Sync), false)
}
