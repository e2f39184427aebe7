package store

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

var modes = []topology.Storage{topology.Sync, topology.Async, topology.Memory}

var withBadger = Options{Engine: Badger}

// Small segments make every test cross files, and a short delay makes it meet erased ones.
var withSegments = Options{Engine: Segments, segmentSize: 40 << 10, eraseDelay: 30 * time.Millisecond}

// openFolder takes this engine to mean feature level 2.
var withJournal = Options{Engine: journalEngine, segmentSize: withSegments.segmentSize, eraseDelay: withSegments.eraseDelay}

// eachEngine holds every engine to one test.
func eachEngine(t *testing.T, test func(*testing.T, Options)) {
	eachOf(t, test, withJournal, withSegments, withBadger)
}

func eachOf(t *testing.T, test func(*testing.T, Options), engines ...Options) {
	t.Parallel()
	for _, opts := range engines {
		t.Run(string(opts.Engine), func(t *testing.T) {
			t.Parallel()
			test(t, opts)
		})
	}
}

var noise = sync.OnceValue(func() []byte {
	b := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
})

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !ok(); <-time.After(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for " + what)
		}
	}
}

// A testNode is an open folder and its own disk.
type testNode struct {
	t      testing.TB
	folder *Folder
	*Disk
}

func openFolder(dir string, opts Options) (*Folder, error) {
	f, err := OpenFolder(dir, 1)
	if err == nil && opts.Engine == journalEngine {
		err = f.Raise(topology.Level2)
	}
	return f, err
}

func openNode(t testing.TB, dir string, opts Options) *testNode {
	t.Helper()
	f, err := openFolder(dir, opts)
	check(t, err)
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	d, err := OpenDisk(f, "", opts)
	check(t, err)
	n := &testNode{t, f, d}
	t.Cleanup(n.close)
	return n
}

func (n *testNode) close() {
	n.t.Helper()
	check(n.t, n.Close())
	check(n.t, n.folder.Close())
}

// A testLog numbers Writes and waits for them.
type testLog struct {
	t testing.TB
	*Log
	stored paxos.Stored
	lastID uint64

	mu      sync.Mutex
	acked   uint64
	failure error
	changed chan struct{}
}

func (n *testNode) open(ring topology.RingID, mode topology.Storage) *testLog {
	n.t.Helper()
	l := &testLog{t: n.t, changed: make(chan struct{}, 1)}
	var err error
	l.Log, l.stored, err = n.Open(ring, mode, func(id uint64, err error) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if err != nil {
			l.failure = err
		} else if id <= l.acked {
			n.t.Errorf("write %d was acknowledged after %d", id, l.acked)
		}
		l.acked = max(l.acked, id)
		base.Nudge(l.changed)
	})
	check(n.t, err)
	return l
}

func (l *testLog) queue(w paxos.Write) {
	l.lastID++
	w.ID = l.lastID
	l.Append(w)
}

func (l *testLog) progress() (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.acked, l.failure
}

func (l *testLog) wait() error {
	for {
		if acked, err := l.progress(); err != nil || acked == l.lastID {
			return err
		}
		select {
		case <-l.changed:
		case <-time.After(2 * time.Minute):
			l.t.Fatal("a write was never acknowledged")
		}
	}
}

func (l *testLog) write(w paxos.Write) {
	l.t.Helper()
	l.queue(w)
	check(l.t, l.wait())
}

// entries returns n entries of one size, each with a body of its own.
func entries(from paxos.Instance, n, size int) []paxos.Entry {
	list := make([]paxos.Entry, n)
	for k := range list {
		i := from + paxos.Instance(k)
		list[k] = paxos.Entry{Header: paxos.Header{Instance: i, Seq: uint64(i)}, Body: noise()[i%4096:][:size]}
	}
	return list
}

func trimTo(h paxos.Header) paxos.Write {
	return paxos.Write{Base: &h, Snapshot: &paxos.Snapshot{Decided: h}}
}

func sameEntries(a, b []paxos.Entry) bool {
	return slices.EqualFunc(a, b, func(a, b paxos.Entry) bool {
		return a.Header == b.Header && slices.Equal(a.Verdicts, b.Verdicts) && bytes.Equal(a.Body, b.Body)
	})
}

// A model is the plain meaning of a sequence of Writes.
type model struct {
	promise  paxos.Promise
	base     paxos.Header
	entries  []paxos.Entry
	snapshot paxos.Snapshot
}

func (m *model) last() paxos.Instance { return m.base.Instance + paxos.Instance(len(m.entries)) }

func (m *model) header(i paxos.Instance) paxos.Header {
	if i == m.base.Instance {
		return m.base
	}
	return m.entries[i-m.base.Instance-1].Header
}

func (m *model) apply(w paxos.Write) {
	if w.Promise != nil {
		m.promise = *w.Promise
	}
	if w.Base != nil {
		m.base = *w.Base
	}
	m.entries = slices.DeleteFunc(slices.Clone(m.entries), func(e paxos.Entry) bool {
		return w.Reset || e.Instance <= m.base.Instance || len(w.Entries) > 0 && e.Instance >= w.Entries[0].Instance
	})
	m.entries = append(m.entries, w.Entries...)
	if w.Snapshot != nil {
		m.snapshot = *w.Snapshot
	}
}

// step applies and returns a random Write such as a core could make.
func (m *model) step(rng *rand.Rand) paxos.Write {
	between := func(low, high paxos.Instance) paxos.Instance { return low + paxos.Instance(rng.IntN(int(high-low+1))) }
	blob := func() []byte {
		sizes := []int{0, 1, 100, 100, maxInline, maxInline + 1, valueThreshold, 20000, chunkSize, 2*chunkSize + 1}
		return noise()[rng.IntN(4096):][:sizes[rng.IntN(len(sizes))]]
	}
	var w paxos.Write
	if rng.IntN(10) == 0 {
		w.Promise = &paxos.Promise{Ballot: m.promise.Ballot + 1}
	}
	decided, last := m.snapshot.Decided.Instance, m.last()
	switch rng.IntN(30) {
	case 0:
		decided = between(0, last+9)
		last = decided
		w.Reset, w.Base = true, &paxos.Header{Instance: decided, Seq: uint64(decided), Time: rng.Uint64()}
		w.Snapshot = &paxos.Snapshot{Decided: *w.Base, State: blob()}
	case 1, 2, 3:
		decided = between(decided, last)
		w.Snapshot = &paxos.Snapshot{Decided: m.header(decided), State: blob()}
		fallthrough
	case 4, 5:
		w.Base = new(m.header(between(m.base.Instance, decided)))
	}
	if rng.IntN(8) == 0 {
		last = between(decided, last)
	}
	w.Entries = entries(last+1, rng.IntN(5), 0)
	for i := range w.Entries {
		e := &w.Entries[i]
		e.Time, e.Body = rng.Uint64(), blob()
		e.Verdicts = slices.Repeat([]paxos.Verdict{{Outcome: paxos.Duplicate, Seq: e.Time}}, []int{0, 1, 600}[rng.IntN(3)])
	}
	m.apply(w)
	return w
}

// matches reports whether l was opened on exactly m, Forgot aside.
func (m *model) matches(l *testLog) (bool, error) {
	s := l.stored
	if s.Promise.Ballot != m.promise.Ballot || s.Base != m.base ||
		s.Snapshot.Decided != m.snapshot.Decided || !bytes.Equal(s.Snapshot.State, m.snapshot.State) ||
		!sameEntries(s.Tail, m.entries[m.snapshot.Decided.Instance-m.base.Instance:]) {
		return false, nil
	}
	if len(m.entries) == 0 {
		return true, nil
	}
	all, err := l.Read(m.base.Instance+1, endOfSeries, noLimit)
	return sameEntries(all, m.entries), err
}

func (m *model) mustMatch(l *testLog, forgot bool) {
	l.t.Helper()
	if ok, err := m.matches(l); !ok || err != nil || l.stored.Promise.Forgot != forgot {
		l.t.Fatalf("ring %d opened with %+v, base %d and a tail of %d (%v); want ballot %v, Forgot %v, base %d and last %d",
			l.ring, l.stored.Promise, l.stored.Base.Instance, len(l.stored.Tail), err, m.promise.Ballot, forgot, m.base.Instance, m.last())
	}
}
