package dlog

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base/fsutil"
)

// A folder decides when files are synced and deleted. The machine and its
// snapshots use it concurrently.
type folder struct {
	path   string
	failed atomic.Pointer[error] // the first error from deleting or syncing a file

	mu     sync.RWMutex // read-held while deleting, so that close waits for it
	closed bool
}

// A file is referenced by the storage, and by each unreleased snapshot that names it.
type file struct {
	path   string
	refs   atomic.Int64
	synced atomic.Int64 // bytes known to be durable, along with the name if above zero
}

// file returns a file with one reference.
func (d *folder) file(name string) *file {
	f := &file{path: filepath.Join(d.path, name)}
	f.refs.Store(1)
	return f
}

// release drops a reference, and deletes the file with the last. After close
// the files belong to whoever restores next, so nothing is deleted.
func (d *folder) release(f *file) {
	if f.refs.Add(-1) > 0 {
		return
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.closed {
		return
	}
	if err := os.Remove(f.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.failed.CompareAndSwap(nil, &err)
	}
}

func (d *folder) failure() error {
	if err := d.failed.Load(); err != nil {
		return *err
	}
	return nil
}

func (d *folder) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
}

// sync makes the segments durable, skipping those that already are. One
// failure is final: the kernel may have dropped the pages, and a second sync
// would then succeed.
func (d *folder) sync(segments []segment) error {
	if err := d.failure(); err != nil {
		return err
	}
	var synced []segment
	newNames := false
	for _, seg := range segments {
		durable := seg.file.synced.Load()
		if durable >= seg.size {
			continue
		}
		f, err := os.OpenFile(seg.file.path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		if err := errors.Join(f.Sync(), f.Close()); err != nil {
			d.failed.CompareAndSwap(nil, &err)
			return err
		}
		if seg.sealed() { // recent entries are in the log's own cache
			fsutil.Uncache(seg.file.path)
		}
		synced, newNames = append(synced, seg), newNames || durable == 0
	}
	if newNames {
		if err := fsutil.SyncDir(d.path); err != nil {
			return err
		}
	}
	for _, seg := range synced {
		seg.file.synced.Store(seg.size) // a race can only lower this, which costs one more sync
	}
	return nil
}

// reset cuts the segments' files to their sizes and deletes all else. It
// changes nothing if one of them is missing or short.
func (d *folder) reset(segments []*segment) error {
	if err := fsutil.MkdirAll(d.path); err != nil {
		return err
	}
	excess := map[string]bool{} // has every wanted path; true for those too long
	for _, seg := range segments {
		info, err := os.Stat(seg.file.path)
		if err != nil {
			return err
		}
		if info.Size() < seg.size {
			return seg.fault(fmt.Errorf("it has %d bytes, but the snapshot needs %d", info.Size(), seg.size))
		}
		excess[seg.file.path] = info.Size() > seg.size
	}
	for _, seg := range segments {
		if excess[seg.file.path] {
			if err := os.Truncate(seg.file.path, seg.size); err != nil {
				return err
			}
		}
	}
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return err
	}
	for _, e := range entries {
		path := filepath.Join(d.path, e.Name())
		if _, wanted := excess[path]; !wanted {
			if err := os.RemoveAll(path); err != nil {
				return err
			}
		}
	}
	return nil
}
