package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

const reachFile = "reach"

// A segmentLog keeps one ring in append-only files of its own, so that a commit
// is one write and one sync, and a trim deletes whole files. Besides the ring's
// committer it owns two goroutines, keepTidy and keepErased; close stops them.
type segmentLog struct {
	segmentFolder
	ring  topology.RingID
	async bool
	state atomic.Pointer[segmentState] // as last committed; nil once closed

	tidying sync.Mutex    // held while files are deleted or erased
	oldest  uint64        // no file before it is left
	cached  uint64        // no file before it is in the page cache
	untidy  chan struct{} // wakes keepTidy
	trimmed chan struct{} // wakes keepErased
	rollDue atomic.Uint64 // the number of a file that is to be finished early
	stop    context.CancelFunc
	worker  sync.WaitGroup
}

// A segmentState is a head and where its entries are. It is not changed once stored.
type segmentState struct {
	head
	number   uint64        // of the newest file
	size     int64         // of that file
	rows     []row         // its entries, from first through last
	finished []segmentFile // the older files that hold entries of the log; first rises
}

func (s *segmentLog) extent() extent {
	st := s.state.Load()
	return extent{st.base.Instance, st.last}
}

// apply stores the Writes of the ring's job, if there is one, in one commit.
func (s *segmentLog) apply(jobs []job) error {
	var writes []paxos.Write
	if len(jobs) > 0 {
		writes = jobs[0].writes
	}
	st := s.state.Load()
	rollEarly := s.rollDue.Swap(0) == st.number && s.disk.space.free() > lastFloor/2
	if err := s.fail(nil); err != nil || len(writes) == 0 && !rollEarly {
		return err
	}
	return s.fail(s.commit(writes, rollEarly || st.size >= s.disk.segmentSize))
}

func (s *segmentLog) commit(writes []paxos.Write, roll bool) error {
	before := s.state.Load()
	st := new(*before)
	if roll {
		if err := s.roll(st); err != nil {
			return err
		}
	}
	for i := range writes {
		if err := s.stage(st, &writes[i]); err != nil {
			return err
		}
	}
	s.buf = st.append(s.buf)
	err := s.flush(st)
	if err == nil && !s.async {
		err = s.sync(s.out)
	}
	if err == nil {
		_, err = s.reach.WriteAt(reach{file: st.number, size: st.size}.encode(), 0)
	}
	if err != nil {
		return err
	}
	s.state.Store(st)
	if s.async || st.number != before.number || st.oldestFile() != before.oldestFile() {
		base.Nudge(s.untidy)
	}
	if st.base != before.base {
		base.Nudge(s.trimmed)
	}
	return nil
}

// stage appends w's objects, and moves st past w.
func (s *segmentLog) stage(st *segmentState, w *paxos.Write) (err error) {
	if w.Promise != nil {
		st.ballot = w.Promise.Ballot
	}
	if w.Reset {
		st.base, st.last, st.first, st.rows, st.finished = *w.Base, w.Base.Instance, w.Base.Instance+1, nil, nil
	} else if w.Base != nil && w.Base.Instance > st.base.Instance {
		st.base = *w.Base
	}
	for i := range w.Entries {
		r, err := s.put(st, entryRecord, &w.Entries[i])
		if err != nil {
			return err
		}
		st.add(w.Entries[i].Instance, r)
	}
	if snapshot := w.Snapshot; snapshot != nil {
		st.snapshotFile = st.number
		st.snapshot, err = s.put(st, snapshotRecord, &paxos.Entry{Header: snapshot.Decided, Body: snapshot.State})
	}
	st.dropUnused()
	return err
}

// add makes instance i, which lies in the newest file, the last entry.
func (st *segmentState) add(i paxos.Instance, r row) {
	if i < st.first || i > st.first+paxos.Instance(len(st.rows)) {
		st.first, st.rows = i, nil
	} else if kept := int(i - st.first); kept < len(st.rows) {
		st.rows = slices.Clip(st.rows[:kept]) // earlier states share it
	}
	st.rows, st.last = append(st.rows, r), i
}

// dropUnused forgets the finished files whose entries are all trimmed or replaced.
func (st *segmentState) dropUnused() {
	oldest := st.base.Instance + 1
	if st.first <= oldest {
		st.finished = nil
		return
	}
	st.finished = st.finished[st.finishedThrough(oldest)-1 : st.finishedThrough(st.first-1)]
}

// oldestFile returns the first file that st needs.
func (st *segmentState) oldestFile() uint64 {
	oldest := st.number
	if len(st.finished) > 0 {
		oldest = st.finished[0].number
	}
	if st.snapshotFile != 0 {
		oldest = min(oldest, st.snapshotFile)
	}
	return oldest
}

func (s *segmentLog) put(st *segmentState, kind byte, e *paxos.Entry) (row, error) {
	if len(s.buf) >= writeBuffer {
		if err := s.flush(st); err != nil {
			return row{}, err
		}
	}
	start := len(s.buf)
	s.buf = appendSegmentObject(s.buf, kind, e)
	return rowOf(st.size+int64(start), s.buf[start:]), nil
}

func (s *segmentLog) flush(st *segmentState) error {
	_, err := s.out.WriteAt(s.buf, st.size)
	st.size += int64(len(s.buf))
	if s.buf = s.buf[:0]; cap(s.buf) > 3*writeBuffer {
		s.buf = nil
	}
	return err
}

func (s *segmentLog) sync(f *os.File) error {
	s.disk.syncs.Add(1)
	return f.Sync()
}

// roll finishes the newest file and begins the next. It syncs in every mode, so
// that only the newest file can ever be incomplete.
func (s *segmentLog) roll(st *segmentState) error {
	finished := segmentFile{st.number, st.first, st.size}
	s.buf = appendIndex(s.buf, st.id, finished, st.rows)
	if err := errors.Join(s.flush(st), s.sync(s.out), s.out.Close()); err != nil {
		return err
	}
	st.finished = append(slices.Clip(st.finished), finished)
	st.number, st.first, st.rows = st.number+1, st.last+1, nil
	st.dropUnused()
	return s.begin(st)
}

// begin creates the newest file, which never exists without a head.
func (s *segmentLog) begin(st *segmentState) (err error) {
	start := st.append([]byte(segmentHeader))
	st.size = int64(len(start))
	if err = fsutil.WriteFile(s.path(st.number), start); err == nil {
		s.out, err = os.OpenFile(s.path(st.number), os.O_WRONLY, 0)
	}
	return err
}

// empty replaces the ring's folder with an empty one, which enters the manifest only
// once it is whole.
func (s *segmentLog) empty(ringStatus) error {
	s.tidying.Lock()
	defer s.tidying.Unlock()
	s.closeFiles()
	st := &segmentState{head: head{id: rand.Uint64() | 1, first: 1}, number: 1}
	s.oldest, s.cached = st.number, st.number
	err := errors.Join(s.fail(nil), os.RemoveAll(s.dir), fsutil.MkdirAll(s.dir))
	if err == nil {
		err = s.begin(st)
	}
	if err == nil {
		err = s.recordInUse(st)
	}
	if err == nil {
		_, err = s.disk.folder.update(func(m *manifest) {
			r := m.rings[s.ring]
			r.segments = st.id
			m.rings[s.ring] = r
		})
	}
	s.state.Store(st)
	return s.fail(err)
}

// recordInUse records, durably, that the log is open and reaches to st.
func (s *segmentLog) recordInUse(st *segmentState) (err error) {
	path := filepath.Join(s.dir, reachFile)
	if err = fsutil.WriteFile(path, reach{file: st.number, size: st.size}.encode()); err == nil {
		s.reach, err = os.OpenFile(path, os.O_WRONLY, 0)
	}
	return err
}

// keepTidy deletes the files that trims have freed. For an async ring it first
// syncs, a moment after each spell of writing.
func (s *segmentLog) keepTidy(ctx context.Context) {
	for base.Woken(ctx, s.untidy) && (!s.async || base.Sleep(ctx, asyncSyncDelay) == nil) {
		s.tidy()
	}
}

func (s *segmentLog) tidy() {
	s.tidying.Lock()
	defer s.tidying.Unlock()
	st := s.state.Load()
	if !s.syncIfAsync(st) {
		if s.fail(nil) == nil {
			base.Nudge(s.untidy)
		}
		return
	}
	for s.cached = max(s.cached, s.oldest); s.cached+cachedFiles < st.number; s.cached++ {
		fsutil.Uncache(s.path(s.cached))
	}
	for ; s.oldest < st.oldestFile(); s.oldest++ {
		if err := os.Remove(s.path(s.oldest)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			s.disk.logger.Warn("cannot free trimmed entries yet", "err", err)
			return
		}
	}
}

// syncIfAsync reports whether st is durable, having made it so if its commit did not.
func (s *segmentLog) syncIfAsync(st *segmentState) bool {
	if !s.async {
		return true
	}
	f, err := os.Open(s.path(st.number))
	if err != nil { // out of descriptors, say; nothing is known to be lost
		return false
	}
	return s.fail(errors.Join(s.sync(f), f.Close())) == nil
}

// close records a clean stop. The committer has stopped, and its lock is held.
func (s *segmentLog) close() error {
	s.stop()
	s.worker.Wait()
	defer s.closeFiles()
	st := s.state.Swap(nil)
	err := s.fail(nil)
	if err == nil && s.async {
		if err = s.sync(s.out); err == nil {
			err = fsutil.WriteFile(filepath.Join(s.dir, reachFile), reach{st.number, st.size, true}.encode())
		}
	} else if err == nil {
		err = s.reach.Sync()
	}
	if err != nil {
		return fmt.Errorf("closing %q: %w", s.dir, err)
	}
	return nil
}
