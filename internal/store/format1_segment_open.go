package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

func (d *Disk) segmentDir(ring topology.RingID) string {
	return filepath.Join(d.dir, fmt.Sprint("ring-", ring))
}

// openSegments gives l a segmentLog, which is empty if the status knows of no
// files or they are damaged. It needs disk.mu.
func (l *Log) openSegments(status ringStatus) (stored paxos.Stored, err error) {
	d := l.disk
	s := &segmentLog{segmentFolder: segmentFolder{disk: d, dir: d.segmentDir(l.ring)}, ring: l.ring, async: status.mode == topology.Async}
	s.untidy, s.trimmed = make(chan struct{}, 1), make(chan struct{}, 1)
	if status.segments != 0 {
		stored, err = s.reopen(status)
	}
	if errors.Is(err, ErrDamaged) {
		d.logger.Error("a ring's storage is damaged; it starts empty and rebuilds from its peers",
			"ring", l.ring, "moved_to", s.dir+damagedSuffix, "err", err)
		var m manifest
		m, err = d.folder.update(func(m *manifest) { m.void(l.ring) })
		status = m.rings[l.ring]
	}
	if err == nil && status.segments == 0 {
		stored, l.epoch = paxos.Stored{Promise: status.promise}, status.epoch
		if err = setAside(s.dir); err == nil {
			err = s.empty(status)
		}
	}
	if err != nil {
		s.closeFiles()
		return paxos.Stored{}, err
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	l.backend, l.committer = s, startCommitter(d, s.apply, true)
	s.worker.Go(func() { s.keepTidy(ctx) })
	s.worker.Go(func() { s.keepErased(ctx, l.committer) })
	return stored, nil
}

// reopen checks the files against the status, drops what a crash left uncommitted,
// and returns what they hold.
func (s *segmentLog) reopen(status ringStatus) (stored paxos.Stored, err error) {
	st, mayLose, err := s.recover(status.segments)
	if err != nil {
		return stored, blame(err)
	}
	s.state.Store(st)
	stored = paxos.Stored{Promise: status.promise, Base: st.base}
	stored.Promise.Ballot = max(status.promise.Ballot, st.ballot) // the manifest follows a commit
	v := s.viewOf(st)
	defer v.close()
	err = v.load(&stored, st.snapshotFile, st.snapshot)
	if err == nil && mayLose {
		stored.Promise.Forgot = true
		_, err = s.disk.folder.update(func(m *manifest) { m.forget(s.ring) })
	}
	if err == nil {
		s.out, err = os.OpenFile(s.path(st.number), os.O_WRONLY, 0)
	}
	if err == nil {
		// After a kill, the last commit may be only in the page cache, and it is
		// about to count as a vote.
		err = errors.Join(s.out.Truncate(st.size), s.out.Sync())
	}
	if err != nil {
		return stored, err
	}
	base.Nudge(s.untidy)
	base.Nudge(s.trimmed)
	return stored, s.recordInUse(st)
}

func (s *segmentLog) recover(id uint64) (st *segmentState, mayLose bool, err error) {
	raw, err := os.ReadFile(filepath.Join(s.dir, reachFile))
	if err != nil {
		return nil, false, err
	}
	reached, err := decodeReach(raw)
	if err != nil {
		return nil, false, err
	}
	numbers, err := listSegments(s.dir)
	if err != nil {
		return nil, false, err
	}
	s.oldest = numbers[0]
	mayLose = s.async && !reached.clean
	if st, err = s.replay(numbers[len(numbers)-1], mayLose); err != nil {
		return nil, false, err
	}
	switch {
	case st.id != id:
		return nil, false, errors.New("these are not the files that the data folder last used")
	case st.number < reached.file || st.number == reached.file && st.size < reached.size && !mayLose:
		return nil, false, fmt.Errorf("it is sound through byte %d of file %d, but had reached byte %d of file %d", st.size, st.number, reached.size, reached.file)
	}
	// Files are deleted oldest first, so a gap is a loss.
	for number, first := st.number-1, st.first; first > st.base.Instance+1; number-- {
		f, err := s.readFooter(id, number)
		if err != nil {
			return nil, false, fmt.Errorf("%s: %w", s.path(number), err)
		}
		if f.first < first {
			st.finished, first = append(st.finished, f), f.first
		}
	}
	slices.Reverse(st.finished)
	return st, mayLose, nil
}

// replay reads the newest file through its last sound head.
func (s *segmentLog) replay(number uint64, mayLose bool) (*segmentState, error) {
	// After a failed sync, the page cache may hold bytes that will never reach the disk.
	fsutil.Uncache(s.path(number))
	f, size, err := openSized(s.path(number))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var committed *segmentState
	st := segmentState{number: number, size: int64(len(segmentHeader))}
	err = segment.Scan(f, segmentHeader, size, func(record []byte) error {
		at := rowOf(st.size, record)
		st.size += int64(len(record))
		switch kind, in := openRecord(record); kind {
		case entryRecord:
			st.add(readSealedHeader(in).Instance, at)
			return in.Err()
		case headRecord:
			h := readHead(in)
			if h.first > h.last { // no entries, as after a reset
				st.first, st.last, st.rows = h.last+1, h.last, nil
			} else if h.first > st.first && h.first <= st.last { // a reset, and entries that happen to follow on
				st.first, st.rows = h.first, st.rows[h.first-st.first:]
			}
			if h.first != st.first || h.last != st.last {
				in.Fail("a head does not match the entries before it")
			}
			if err := in.Close(); err != nil {
				return err
			}
			st.head = h
			committed = new(st)
		}
		return nil
	})
	switch {
	case err == nil && committed == nil:
		return nil, fmt.Errorf("%s has no head", f.Name())
	case err != nil && (committed == nil || !errors.Is(err, wire.ErrMalformed)):
		return nil, fmt.Errorf("%s: %w", f.Name(), err)
	case err != nil && !mayLose:
		rest := make([]byte, size-committed.size)
		if _, err := f.ReadAt(rest, committed.size); err != nil {
			return nil, err
		}
		// Only the last commit can be torn, since each is synced before the next begins.
		if end := findHead(rest, committed.id); end >= 0 && end < len(rest) {
			return nil, fmt.Errorf("%s, before its last commit: %w", f.Name(), err)
		}
	}
	return committed, nil
}

func (s *segmentLog) readFooter(id, number uint64) (segmentFile, error) {
	f, size, err := openSized(s.path(number))
	if err != nil {
		return segmentFile{}, err
	}
	defer f.Close()
	b := make([]byte, footerSize)
	if _, err := f.ReadAt(b, size-footerSize); err != nil {
		return segmentFile{}, err
	}
	return decodeFooter(b, id, number, size)
}
