package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const asyncSyncDelay = time.Second

// A journal is one stream of files that many rings share, so that a commit for all of them
// is one write and one sync. A disk has one for its sync rings, which also takes the promises
// of its memory rings. Its async rings have another, so that they never wait for those syncs.
//
// Each byte is written once, and is read from where it was written. The alternative, a short
// journal in front of files for each ring, would write everything twice.
//
// Its invariants:
//
//   - A ring's log is the instances that its latest head names. Of several records for one
//     instance, the one written last counts.
//   - Only the newest file can be incomplete, and it begins with every ring's head.
//   - The reach, which is kept in the data folder, never claims more than has been synced.
//   - A record is erased, or its file deleted, only once the commit that dropped it is synced
//     and the reach durably says so. Otherwise the gap could pass for a torn commit.
//
// It owns three goroutines: its committer, keepSynced and keepClean. close stops them.
type journal struct {
	segmentFolder
	home      home
	id        uint64 // random; the manifest has it too
	committer *committer
	closed    atomic.Bool
	// cleanAtOnce is set when waiting would gain nothing: at the start, and when a ring is emptied.
	cleanAtOnce atomic.Bool

	// Guarded by committer.applying.
	finished  map[uint64]journalFile
	newest    journalFile
	size      int64 // of what has been written to out, zeros aside
	synced    int64 // how much of that is durable
	zeroedTo  int64 // where the zeros end that out has been extended with
	usualSize int64 // a moving average of the commits' sizes

	mu   sync.Mutex
	logs map[topology.RingID]*journalLog

	unsynced chan struct{} // wakes keepSynced
	littered chan struct{} // wakes keepClean
	stop     context.CancelFunc
	workers  sync.WaitGroup
}

func (j *journal) async() bool { return j.home.mode == topology.Async }

// reachPath is outside the disk, so that a disk that is put back to an earlier state falls short of it.
func (j *journal) reachPath() string {
	return j.disk.folder.path(filepath.Base(j.disk.dir) + "." + filepath.Base(j.dir) + ".reach")
}

// log returns the ring's part of the journal, which is empty if the ring is new here.
func (j *journal) log(ring topology.RingID) *journalLog {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.logs[ring] == nil {
		j.logs[ring] = &journalLog{journal: j, ring: ring}
		j.logs[ring].index.Store(new(ringIndex))
	}
	return j.logs[ring]
}

func (j *journal) allLogs() []*journalLog {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Collect(maps.Values(j.logs))
}

func (j *journal) start() {
	var ctx context.Context
	ctx, j.stop = context.WithCancel(context.Background())
	j.committer = startCommitter(j.disk, j.apply, true)
	j.cleanAtOnce.Store(true)
	j.workers.Go(func() { j.keepSynced(ctx) })
	j.workers.Go(func() { newCleaner(j).keepClean(ctx) })
	base.Nudge(j.littered)
}

// keepSynced follows each promise, and each spell of async writing. It saves the manifest, so
// that the promised ballots outlive a loss of the disk, and a moment later it syncs.
func (j *journal) keepSynced(ctx context.Context) {
	for base.Woken(ctx, j.unsynced) {
		err := j.disk.folder.save()
		if base.Sleep(ctx, asyncSyncDelay) != nil {
			return
		}
		if err = errors.Join(err, j.settle()); err != nil && j.fail(nil) == nil {
			j.disk.logger.Warn("cannot sync in the background yet", "err", err)
			base.Nudge(j.unsynced)
		}
	}
}

// settle makes every commit so far durable, and the reach that says so. Commits go on meanwhile.
func (j *journal) settle() error {
	applying := &j.committer.applying
	applying.Lock()
	number, size, synced := j.newest.number, j.size, j.synced
	applying.Unlock()
	if synced < size {
		f, err := os.Open(j.path(number))
		if err != nil { // out of descriptors, say; nothing is known to be lost
			return err
		}
		err = j.fail(errors.Join(j.sync(f), f.Close()))
		applying.Lock()
		if err == nil && number == j.newest.number && size > j.synced {
			err = j.noteSynced(size)
		}
		applying.Unlock()
		if err != nil {
			return j.fail(err)
		}
	}
	return j.fail(fsutil.SyncData(j.reach))
}

// lockAndWrite is write for a caller that does not hold committer.applying.
func (j *journal) lockAndWrite(fill func(*batch)) error {
	j.committer.applying.Lock()
	defer j.committer.applying.Unlock()
	return j.write(fill)
}

func (j *journal) sync(f *os.File) error {
	j.disk.syncs.Add(1)
	return fsutil.SyncData(f)
}

// noteSynced moves the reach on. That is not synced, so a power loss may leave an older one.
func (j *journal) noteSynced(size int64) error {
	j.synced = size
	if j.reach == nil { // the journal is still being opened
		return nil
	}
	_, err := j.reach.WriteAt(reach{file: j.newest.number, size: size}.encode(), 0)
	return err
}

// close commits what is queued, and records a clean stop.
func (j *journal) close() error {
	j.committer.stop()
	j.stop()
	j.workers.Wait()
	err := errors.Join(j.settle(), j.disk.folder.save())
	j.committer.applying.Lock() // against a Discard in progress
	defer j.committer.applying.Unlock()
	j.closed.Store(true)
	j.closeFiles()
	if err == nil && j.async() {
		err = fsutil.WriteFile(j.reachPath(), reach{j.newest.number, j.synced, true}.encode())
	}
	if err != nil {
		return fmt.Errorf("closing %q: %w", j.dir, err)
	}
	return nil
}
