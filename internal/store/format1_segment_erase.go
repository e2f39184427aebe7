package store

import (
	"context"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
)

// A trim deletes whole files only, so on a quiet ring the entries that it drops from the
// oldest file could stay for ever. They are erased in place instead. A finished file is read
// only through its index, which allows that. The newest is read through at a start, so it is
// finished first.

// awaitErase lets trims gather for a delay, or for less if the disk is full. It reports
// false if ctx has ended.
func (d *Disk) awaitErase(ctx context.Context, delay time.Duration) bool {
	for range fullEraseSpeedup {
		if base.Sleep(ctx, delay/fullEraseSpeedup) != nil {
			return false
		}
		if d.Full() {
			break
		}
	}
	return true
}

// keepErased erases trimmed entries, a while after each spell of trimming.
func (s *segmentLog) keepErased(ctx context.Context, c *committer) {
	for base.Woken(ctx, s.trimmed) && s.disk.awaitErase(ctx, s.disk.eraseDelay) {
		done, err := s.erase(c)
		if !done && err == nil && base.Sleep(ctx, s.disk.eraseDelay/fullEraseSpeedup) == nil {
			done, err = s.erase(c)
		}
		if err != nil {
			s.disk.logger.Warn("cannot erase trimmed entries yet", "ring", s.ring, "err", err)
		}
		if !done {
			base.Nudge(s.trimmed)
		}
	}
}

// erase zeroes all that precedes the first record in use. If that is in the newest file, it
// asks the committer to finish the file, and is not done.
func (s *segmentLog) erase(c *committer) (done bool, _ error) {
	s.tidying.Lock()
	defer s.tidying.Unlock()
	st := s.state.Load()
	number, offset, err := s.firstInUse(st)
	switch {
	case err != nil || number == 0:
		return err == nil, err
	case number == st.number:
		s.rollDue.Store(number)
		base.Nudge(c.wake)
		return false, nil
	case !s.syncIfAsync(st): // the trim must be durable first
		return false, nil
	}
	err = fsutil.Erase(s.path(number), fsutil.Range{From: int64(len(segmentHeader)), To: offset})
	return err == nil, err
}

// firstInUse locates the oldest entry or the snapshot, whichever comes first. The file's
// number is zero if nothing has been trimmed.
func (s *segmentLog) firstInUse(st *segmentState) (number uint64, offset int64, _ error) {
	v := s.viewOf(st)
	defer v.close()
	if v.base.Instance == 0 || st.snapshotFile == 0 {
		return 0, 0, nil
	}
	number, first := st.snapshotFile, st.snapshot
	if v.last > v.base.Instance {
		entryFile, entry, err := v.locate(v.base.Instance + 1)
		if err == nil {
			_, err = v.header(v.base.Instance + 1) // a damaged row must not lead to erasing more
		}
		if err != nil {
			return 0, 0, err
		}
		earlierInFile := entryFile == number && entry.offset < first.offset
		if entryFile < number || earlierInFile {
			number, first = entryFile, entry
		}
	}
	return number, int64(first.offset), nil
}
