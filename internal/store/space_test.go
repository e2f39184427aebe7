package store

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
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
	probed, free := withFree(opts, 1<<30)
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

	free.Store(entryFloor - 1)
	holds(4)
	a.write(trimTo(all[1].Header)) // takes the entry before it along

	free.Store(0)
	holds(5)
	n.close()
	want := model{base: all[1].Header, snapshot: paxos.Snapshot{Decided: all[1].Header}, entries: all[2:5]}
	want.mustMatch(openNode(t, dir, opts).open(1, topology.Sync), false)
}

// withFree returns opts for a disk whose free space is what the test says.
func withFree(opts Options, bytes uint64) (Options, *atomic.Uint64) {
	free := new(atomic.Uint64)
	free.Store(bytes)
	opts.FreeSpace = func(string) (uint64, error) { return free.Load(), nil }
	return opts, free
}

func TestAFullDiskStoresWhatWasUnderWay(t *testing.T) {
	eachEngine(t, func(t *testing.T, opts Options) {
		opts, _ = withFree(opts, reserve-1)
		n := openNode(t, t.TempDir(), opts)
		if !n.Full() {
			t.Fatal("the disk is not full")
		}
		n.open(1, topology.Sync).write(paxos.Write{Entries: entries(1, 8, 512<<10)})
	})
}

func TestATrimPassesEntriesThatWaitForRoom(t *testing.T) {
	eachEngine(t, func(t *testing.T, opts Options) {
		opts, free := withFree(opts, 1<<30)
		dir := t.TempDir()
		n := openNode(t, dir, opts)
		l, all := n.open(1, topology.Sync), entries(1, 9, 100)
		snapshot := paxos.Snapshot{Decided: all[3].Header}
		l.write(paxos.Write{Entries: all[:6], Snapshot: &snapshot})

		free.Store(0)
		l.queue(paxos.Write{Entries: all[6:]})
		l.queue(trimTo(all[5].Header))
		await(t, "the trim", func() bool { return l.backend.extent().base > 0 })
		if acked, err := l.progress(); acked != 1 || err != nil {
			t.Errorf("write %d is acknowledged, %v", acked, err)
		}
		n.close()
		want := model{base: snapshot.Decided, snapshot: snapshot, entries: all[4:6]}
		want.mustMatch(openNode(t, dir, opts).open(1, topology.Sync), false)
	})
}

func TestAClaimCountsOnEveryDiskOfItsFileSystem(t *testing.T) {
	opts, _ := withFree(withSegments, reserve+100)
	n := openNode(t, t.TempDir(), opts)
	opts.Logger = n.logger
	other, err := OpenDisk(n.folder, "other", opts)
	check(t, err)
	defer other.Close()
	release := n.Claim(func() int64 { return 60 })
	await(t, "the claim", func() bool { return other.Room() == 40 })
	release()
	await(t, "its release", func() bool { return other.Room() == 100 })
}

// onDisk reports whether any file under dir holds text.
func onDisk(dir string, text []byte) (found bool) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		content, _ := os.ReadFile(path) // files come and go
		found = found || bytes.Contains(content, text)
		return nil
	})
	return found
}

func TestTrimmedEntriesLeaveAQuietDisk(t *testing.T) {
	eachEngine(t, func(t *testing.T, opts Options) {
		for name, c := range map[string]struct {
			mode          topology.Storage
			size, trimmed int
			restart       bool
		}{
			"small":             {topology.Sync, 100, 2, false},
			"large, async":      {topology.Async, 8 << 10, 2, false},
			"all, at a restart": {topology.Sync, 8 << 10, 4, true},
		} {
			t.Run(name, func(t *testing.T) {
				dir, all, opts := t.TempDir(), entries(1, 4, 0), opts
				for i := range all {
					all[i].Body = bytes.Repeat(fmt.Append(nil, "message ", i, "!"), c.size/10)
				}
				if opts.eraseDelay = 10 * time.Millisecond; c.restart {
					opts.eraseDelay = time.Hour
				}
				n := openNode(t, dir, opts)
				l, m := n.open(1, c.mode), new(model)
				for _, w := range []paxos.Write{{Entries: all}, trimTo(all[c.trimmed-1].Header)} {
					if w.Base != nil && !onDisk(dir, all[0].Body[:20]) {
						t.Fatal("the message cannot be found before the trim")
					}
					l.write(w)
					m.apply(w)
				}
				if c.restart {
					n.close()
					opts.eraseDelay = 10 * time.Millisecond
					n = openNode(t, dir, opts)
					n.open(1, c.mode)
				}
				for _, e := range all[:c.trimmed] {
					await(t, "the message to go", func() bool {
						<-time.After(200 * time.Millisecond) // a search reads much
						return !onDisk(dir, e.Body[:20])
					})
				}
				n.close()
				m.mustMatch(openNode(t, dir, opts).open(1, c.mode), false)
			})
		}
	})
}

func TestSpaceDeletedBeforeARestartComesBack(t *testing.T) {
	t.Parallel()
	dir, opts := t.TempDir(), withBadger
	opts.eraseDelay = time.Hour
	// With no room to compact, the janitor deletes the keys and gets no further.
	cramped, free := withFree(opts, 1<<30)
	n := openNode(t, dir, cramped)
	l, all := n.open(1, topology.Sync), entries(1, 140, 512<<10)
	l.write(paxos.Write{Entries: all})
	free.Store(0)
	l.write(trimTo(all[len(all)-1].Header))
	s := l.backend.(*badgerLog)
	last := s.state.Load().locate(paxos.Instance(len(all))).appendKey(nil, 1)
	await(t, "the keys to go", func() bool {
		_, err := s.db.get(nil, last)
		return err != nil
	})
	n.close()
	if use := diskUse(dir); use < 64<<20 {
		t.Fatalf("only %d bytes are in use before the restart", use)
	}
	openNode(t, dir, opts)
	await(t, "the space", func() bool { return diskUse(dir) < 24<<20 })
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

// A compaction on a disk with no room for it would be a SIGBUS.
func TestBadgerKeepsRoomToRewriteItsTree(t *testing.T) {
	t.Parallel()
	const above = 64 << 20
	opts, free := withFree(withBadger, reserve+above)
	n := openNode(t, t.TempDir(), opts)
	l := n.open(1, topology.Async)
	l.write(paxos.Write{Entries: entries(1, 5000, maxInline)})
	await(t, "the tree to be claimed", func() bool { return n.Room() < above-10<<20 })

	db := l.backend.(*badgerLog).db
	check(t, db.checkRoomToCompact())
	free.Store(2*memTableSize + 1<<20)
	if db.checkRoomToCompact() == nil {
		t.Error("it would copy 14 MiB of entries into 1 MiB")
	}
}
