package store

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
)

const segmentPattern = "%016x.seg"

// A segmentFolder is the numbered files of a journal, or of one ring in format 1.
type segmentFolder struct {
	disk    *Disk
	dir     string
	failure atomic.Pointer[error]

	// Guarded by committer.applying.
	out, reach *os.File // the newest file, and the one that says how far that is written
	buf        []byte   // not yet written to out
}

func (f *segmentFolder) path(number uint64) string {
	return filepath.Join(f.dir, fmt.Sprintf(segmentPattern, number))
}

// fail stops all writing for good if err is not nil, since after a failed write or
// sync nobody knows what the disk holds. It returns the first such error.
func (f *segmentFolder) fail(err error) error {
	if err != nil {
		f.failure.CompareAndSwap(nil, new(err))
	}
	if first := f.failure.Load(); first != nil {
		return *first
	}
	return nil
}

// closeFiles drops errors: what mattered has been synced.
func (f *segmentFolder) closeFiles() { _, _ = f.out.Close(), f.reach.Close() }
