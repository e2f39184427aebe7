package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

func (m *model) checkQueries(t *testing.T, l *testLog, rng *rand.Rand) {
	t.Helper()
	for range 4 {
		from := m.base.Instance + paxos.Instance(rng.IntN(len(m.entries)+2))
		to, maxBytes := from+paxos.Instance(rng.IntN(9)), rng.IntN(300<<10)
		var want []paxos.Entry
		total := 0
		for _, e := range m.entries {
			if e.Instance >= from && e.Instance <= to {
				if total += e.Size(); total <= maxBytes || e.Instance == from {
					want = append(want, e)
				}
			}
		}
		var wantErr error
		if from <= m.base.Instance {
			want, wantErr = nil, ErrTrimmed
		} else if from > m.last() {
			wantErr = ErrNotStored
		}
		if got, err := l.Read(from, to, maxBytes); !errors.Is(err, wantErr) || !sameEntries(got, want) {
			t.Fatalf("Read(%d, %d, %d) gave %d entries, %v; want %d, %v", from, to, maxBytes, len(got), err, len(want), wantErr)
		}
		seq := rng.Uint64N(uint64(m.last()) + 3)
		found := m.header(max(m.base.Instance, min(paxos.Instance(seq), to, m.last())))
		if got, err := l.Search(to, func(h paxos.Header) bool { return h.Seq > seq }); err != nil || got != found {
			t.Fatalf("Search(%d) for seq %d gave %d, %v; want %d", to, seq, got.Instance, err, found.Instance)
		}
	}
}

// sweepNow does the janitor's sweep without its pause, on logs of its own.
func sweepNow(t *testing.T, db *database) {
	j := janitor{db: db, writer: writer{db: db}}
	for _, s := range db.allLogs() {
		twin := &badgerLog{db: db, ring: s.ring}
		twin.state.Store(s.state.Load())
		check(t, j.sweep(t.Context(), twin))
	}
}

func TestAgainstModel(t *testing.T) { eachEngine(t, testAgainstModel) }

func testAgainstModel(t *testing.T, opts Options) {
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	var models [6]model
	for boot := range 5 {
		n := openNode(t, dir, opts)
		var logs [len(models)]*testLog
		for i := range logs {
			m, mode := &models[i], modes[i%len(modes)]
			if boot > 0 && mode == topology.Memory {
				*m = model{promise: paxos.Promise{Ballot: m.promise.Ballot, Forgot: true}}
			}
			logs[i] = n.open(topology.RingID(i+1), mode)
			m.mustMatch(logs[i], m.promise.Forgot)
		}
		for range 12 {
			for range 30 {
				i := rng.IntN(len(logs))
				logs[i].queue(models[i].step(rng))
			}
			for _, db := range n.databases {
				sweepNow(t, db) // while commits are under way
			}
			for i, l := range logs {
				check(t, l.wait())
				models[i].checkQueries(t, l, rng)
			}
		}
		for i, l := range logs {
			l.queue(models[i].step(rng)) // left to Close
		}
		n.close()
	}
}

func TestHugeWrites(t *testing.T) { eachEngine(t, testHugeWrites) }

func testHugeWrites(t *testing.T, opts Options) {
	dir := t.TempDir()
	n := openNode(t, dir, opts)
	l := n.open(1, topology.Sync)
	big := bytes.Repeat(noise()[1:], 64)
	var m model
	for _, w := range []paxos.Write{
		{Entries: entries(1, 30000, 10)},
		{Entries: []paxos.Entry{{Header: paxos.Header{Instance: 20000}, Body: big}}, Snapshot: &paxos.Snapshot{State: big[:16<<20]}},
	} {
		m.apply(w)
		l.write(w)
	}
	n.close()
	m.mustMatch(openNode(t, dir, opts).open(1, topology.Sync), false)
}

func TestReadsDuringTrimsAndOverwritesSeeNoDamage(t *testing.T) {
	eachEngine(t, testReadsDuringTrimsAndOverwritesSeeNoDamage)
}

func testReadsDuringTrimsAndOverwritesSeeNoDamage(t *testing.T, opts Options) {
	n := openNode(t, t.TempDir(), opts)
	l := n.open(1, topology.Async)
	for i := range paxos.Instance(64) {
		l.write(paxos.Write{Entries: entries(i+1, 1, 5000)})
	}
	// The log changes, and is swept, in the middle of a search.
	for _, change := range []paxos.Write{{Entries: entries(1, 60, 5000)}, trimTo(entries(50, 1, 0)[0].Header)} {
		var once sync.Once
		h, err := l.Search(64, func(h paxos.Header) bool {
			once.Do(func() {
				l.write(change)
				l.write(paxos.Write{})
				switch s := l.backend.(type) {
				case *journalLog:
					cleanNow(t, s.journal)
				case *segmentLog:
					s.tidy()
				default:
					sweepNow(t, n.databases[topology.Async])
				}
			})
			return h.Instance > 55
		})
		if err != nil || h.Instance != 55 {
			t.Fatalf("found %d, %v", h.Instance, err)
		}
	}
}

func TestARingKeepsItsEngine(t *testing.T) {
	for _, order := range [][2]Options{{withSegments, withBadger}, {withBadger, withSegments}} {
		dir, m := t.TempDir(), model{entries: entries(1, 3, 100)}
		n := openNode(t, dir, order[0])
		n.open(1, topology.Sync).write(paxos.Write{Entries: m.entries})
		n.close()
		n = openNode(t, dir, order[1])
		m.mustMatch(n.open(1, topology.Sync), false)
		n.open(2, topology.Sync)
		if rings := n.folder.currentManifest().rings; rings[1].engine != order[0].Engine || rings[2].engine != order[1].Engine {
			t.Errorf("the manifest is %+v", rings)
		}
	}
}

func TestRingsInBadgerShareOneSync(t *testing.T) {
	n := openNode(t, t.TempDir(), withBadger)
	logs := []*testLog{n.open(1, topology.Sync), n.open(2, topology.Sync), n.open(3, topology.Memory)}
	logs[0].committer.applying.Lock() // as if in a slow sync
	before := n.Syncs()
	for i := range paxos.Instance(50) {
		for _, l := range logs {
			l.queue(paxos.Write{Entries: entries(i+1, 1, 100)})
		}
	}
	check(t, logs[2].wait())
	logs[0].committer.applying.Unlock()
	check(t, errors.Join(logs[0].wait(), logs[1].wait()))
	if got := n.Syncs() - before; got != 1 {
		t.Errorf("%d syncs", got)
	}
}

func TestAsyncRingSyncsInTheBackground(t *testing.T) {
	eachEngine(t, testAsyncRingSyncsInTheBackground)
}

func testAsyncRingSyncsInTheBackground(t *testing.T, opts Options) {
	n := openNode(t, t.TempDir(), opts)
	n.open(1, topology.Async).write(paxos.Write{Entries: entries(1, 1, 10000)})
	await(t, "a sync", func() bool { return n.Syncs() > 0 })
}

func TestDoneMayAppend(t *testing.T) { eachEngine(t, testDoneMayAppend) }

func testDoneMayAppend(t *testing.T, opts Options) {
	for _, mode := range modes {
		n := openNode(t, t.TempDir(), opts)
		var l *Log
		var acked atomic.Uint64
		l, _, err := n.Open(1, mode, func(id uint64, err error) {
			if acked.Store(id); err == nil && id < 10 {
				l.Append(paxos.Write{ID: id + 1, Entries: entries(paxos.Instance(id), 1, 1)})
			}
		})
		check(t, err)
		l.Append(paxos.Write{ID: 1})
		await(t, "the chain of writes", func() bool { return acked.Load() == 10 })
	}
}

func TestWriteThatDoesNotFitFailsOnlyItsLog(t *testing.T) {
	eachEngine(t, testWriteThatDoesNotFitFailsOnlyItsLog)
}

func testWriteThatDoesNotFitFailsOnlyItsLog(t *testing.T, opts Options) {
	for _, mode := range modes {
		n := openNode(t, t.TempDir(), opts)
		for i, bad := range []paxos.Write{
			{Entries: entries(5, 1, 0)},
			{Entries: append(entries(4, 1, 0), entries(3, 1, 0)...)},
			{Base: &paxos.Header{Instance: 4}},
			{Base: &paxos.Header{Instance: 2}, Entries: entries(2, 1, 0)},
			{Reset: true},
		} {
			l := n.open(topology.RingID(i+1), mode)
			l.queue(paxos.Write{Entries: entries(1, 3, 5)})
			l.queue(bad)
			l.queue(paxos.Write{})
			err := l.wait()
			got, readErr := l.Read(1, 9, noLimit)
			if acked, _ := l.progress(); !errors.Is(err, fault.ErrInvalid) || acked != 1 || readErr != nil || len(got) != 3 {
				t.Errorf("%s, case %d: %v; acknowledged %d; read %d, %v", mode, i, err, acked, len(got), readErr)
			}
		}
	}
}

func TestNothingIsAcknowledgedAfterADiskError(t *testing.T) {
	eachEngine(t, testNothingIsAcknowledgedAfterADiskError)
}

func testNothingIsAcknowledgedAfterADiskError(t *testing.T, opts Options) {
	dir := t.TempDir()
	f, err := openFolder(dir, opts)
	check(t, err)
	d, err := OpenDisk(f, "", opts)
	check(t, err)
	n := &testNode{t, f, d}
	first, second := n.open(1, topology.Async), n.open(2, topology.Async)
	switch opts.Engine {
	case journalEngine:
		check(t, first.journal.out.Close())
	case Badger:
		check(t, d.databases[topology.Async].counter.Close())
	default:
		check(t, errors.Join(first.backend.(*segmentLog).out.Close(), second.backend.(*segmentLog).reach.Close()))
	}
	for _, l := range []*testLog{first, second} {
		l.queue(paxos.Write{Entries: entries(1, 1, 1)})
		if l.wait() == nil {
			t.Error("a write was acknowledged")
		}
	}
	if d.Close() == nil {
		t.Error("Close hid the error")
	}
	check(t, f.Close())
	if !openNode(t, dir, opts).open(1, topology.Async).stored.Promise.Forgot {
		t.Error("the stop passed for a clean one")
	}
}

func TestForgot(t *testing.T) { eachEngine(t, testForgot) }

func testForgot(t *testing.T, opts Options) {
	vote := paxos.Write{Promise: &paxos.Promise{Ballot: 7}, Entries: entries(1, 2, 10)}
	// opens checks a ring's state at two openings in a row, then clears Forgot.
	opens := func(t *testing.T, dir string, mode topology.Storage, want model) {
		for range 2 {
			n := openNode(t, dir, opts)
			want.mustMatch(n.open(1, mode), true)
			n.close()
		}
		n := openNode(t, dir, opts)
		n.open(1, mode).write(vote)
		n.close()
		n = openNode(t, dir, opts)
		if got := n.open(1, mode).stored.Promise; got != (paxos.Promise{Ballot: 7, Forgot: mode == topology.Memory}) {
			t.Fatalf("%s: %+v after a Write cleared Forgot", mode, got)
		}
		n.close()
	}
	t.Run("replacement folder, then changed modes", func(t *testing.T) {
		dir := t.TempDir()
		n := openNode(t, dir, opts)
		check(t, n.folder.Bind("blue", true))
		n.close()
		opens(t, dir, topology.Sync, model{})
		for _, mode := range []topology.Storage{topology.Async, topology.Memory, topology.Sync} {
			opens(t, dir, mode, model{promise: *vote.Promise})
		}
	})
	t.Run("changed disk", func(t *testing.T) {
		dir := t.TempDir()
		n := openNode(t, dir, opts)
		d, err := OpenDisk(n.folder, "../fast", Options{Dir: t.TempDir(), Engine: opts.Engine})
		check(t, err)
		other := &testNode{t, n.folder, d}
		other.open(1, topology.Sync).write(vote)
		if _, _, err := n.Open(1, topology.Sync, nil); err == nil {
			t.Error("a ring opened on two disks")
		}
		check(t, d.Close())
		n.close()
		opens(t, dir, topology.Sync, model{promise: *vote.Promise})
	})
	for _, mode := range modes {
		t.Run("discard "+string(mode), func(t *testing.T) {
			dir := t.TempDir()
			n := openNode(t, dir, opts)
			l := n.open(1, mode)
			l.write(vote)
			for i := range paxos.Instance(20) {
				l.queue(paxos.Write{Entries: entries(3+i, 1, 10)})
			}
			stored, err := l.Discard()
			check(t, err)
			acked, _ := l.progress()
			if _, err := l.Read(1, 1, 0); !errors.Is(err, ErrNotStored) || stored.Promise != (paxos.Promise{Ballot: 7, Forgot: true}) {
				t.Fatalf("after Discard: %+v, %v", stored, err)
			}
			n.close()
			if later, _ := l.progress(); later != acked {
				t.Error("a write was acknowledged after Discard")
			}
			opens(t, dir, mode, model{promise: *vote.Promise})
		})
	}
}
