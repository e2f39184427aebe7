package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A database is a Badger DB and the rings in it. Besides its committer it owns
// a janitor, a releaser of mapped pages and, for async rings, a syncer; close
// stops them all.
type database struct {
	disk      *Disk
	home      home
	dir       string
	kv        *badger.DB
	version   atomic.Uint64 // the last one given to a transaction
	failure   atomic.Pointer[error]
	committer *committer

	// Guarded by committer.applying.
	writer     writer
	root       root
	series     uint64    // the last one begun
	counter    *os.File  // holds a count of commits that the database must have reached
	dirChanged time.Time // a modification time of dir that a sync has covered

	mu   sync.Mutex
	logs map[topology.RingID]*badgerLog

	reading    sync.RWMutex // shared while reading from kv; exclusive to close it or to release its pages
	closed     bool
	collecting sync.Mutex   // held while value-log files may be deleted
	touched    atomic.Int64 // bytes of mapped files used since their pages were last released
	newestLog  uint64       // the value-log file that the releaser last saw being written

	littered chan struct{} // wakes the janitor
	bloated  chan struct{} // wakes the releaser
	dirty    chan struct{} // wakes the syncer
	stop     context.CancelFunc
	unclaim  func()
	workers  sync.WaitGroup
}

func (db *database) start() {
	var ctx context.Context
	ctx, db.stop = context.WithCancel(context.Background())
	// A compaction writes its new tables before it deletes the old, and may span the tree.
	db.unclaim = db.disk.Claim(db.treeSize)
	db.committer = startCommitter(db.disk, db.apply, true)
	db.workers.Go(func() { db.keepTidy(ctx) })
	db.workers.Go(func() { db.keepLean(ctx) })
	if db.home.mode == topology.Async {
		db.workers.Go(func() { db.keepSynced(ctx) })
	}
}

func (db *database) close() error {
	db.committer.stop()
	db.stop()
	db.workers.Wait()
	db.unclaim()
	db.committer.applying.Lock() // against a Discard in progress
	defer db.committer.applying.Unlock()
	db.reading.Lock()
	defer db.reading.Unlock()
	db.closed = true
	if err := errors.Join(db.kv.Close(), db.counter.Sync(), db.counter.Close(), db.failed()); err != nil {
		return fmt.Errorf("closing %q: %w", db.dir, err)
	}
	_, err := db.disk.folder.update(func(m *manifest) {
		status := m.shared[db.home]
		status.clean = true
		m.shared[db.home] = status
	})
	return err
}

// fail stops the database for good, since after a failed write or sync nobody
// knows what the disk holds.
func (db *database) fail(err error) {
	if err != nil && db.failure.CompareAndSwap(nil, &err) {
		db.disk.logger.Error("the disk failed; its rings acknowledge nothing more", "mode", db.home.mode, "err", err)
	}
}

func (db *database) failed() error {
	if err := db.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// log returns the ring's log, which is empty if the ring is new here.
func (db *database) log(ring topology.RingID) *badgerLog {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.logs[ring] == nil {
		s := &badgerLog{db: db, ring: ring}
		s.state.Store(&ringState{log: s})
		db.logs[ring] = s
	}
	return db.logs[ring]
}

func (db *database) allLogs() []*badgerLog {
	db.mu.Lock()
	defer db.mu.Unlock()
	return slices.Collect(maps.Values(db.logs))
}

func (db *database) nextSeries() uint64 {
	db.series++
	return db.series
}

// apply stores the jobs' Writes in one commit.
func (db *database) apply(jobs []job) error {
	var states []*ringState
	for _, j := range jobs {
		if len(j.writes) == 0 {
			continue
		}
		st := new(*j.log.backend.(*badgerLog).state.Load())
		for i := range j.writes {
			st.stage(&j.writes[i])
		}
		states = append(states, st)
	}
	if len(states) == 0 {
		return nil
	}
	return db.commit(states)
}

// commit makes states the rings' current ones. Their objects may have taken many
// transactions, but the layouts and the root share the last.
func (db *database) commit(states []*ringState) error {
	var records []record
	for _, st := range states {
		st.newSeries = db.series + 1
		if !st.layoutSaved {
			content := st.encode()
			st.layoutSum, st.layoutSaved = wire.Checksum(content), true
			records = append(records, record{layoutKey(st.log.ring), content})
		}
		entry := rootRing{st.log.ring, st.last, st.layoutSum}
		if i := slices.IndexFunc(db.root.rings, func(r rootRing) bool { return r.ring == entry.ring }); i >= 0 {
			db.root.rings[i] = entry
		} else {
			db.root.rings = append(db.root.rings, entry)
		}
	}
	db.root.commits++
	db.writer.putTogether(append(records, record{[]byte(rootKey), db.root.append(make([]byte, 0, 128))}))
	if db.writer.flush() == nil && db.home.mode == topology.Sync {
		db.fail(db.syncNewFiles())
	}
	if db.failed() == nil {
		_, err := db.counter.WriteAt(encodeCounter(db.root.commits), 0)
		db.fail(err)
	}
	if err := db.failed(); err != nil {
		return err
	}
	for _, st := range states {
		st.log.state.Store(st)
	}
	if len(records) > 0 {
		base.Nudge(db.littered)
	}
	return nil
}

// syncNewFiles does what Badger leaves out: it syncs the names of the files that
// it has just begun to write to. On macOS it also flushes the drive's cache,
// which msync does not.
func (db *database) syncNewFiles() error {
	info, err := os.Stat(db.dir)
	if err != nil || info.ModTime().Equal(db.dirChanged) && runtime.GOOS != "darwin" {
		return err
	}
	// Until the file system's clock has moved on, a further change would not show.
	tick := 10 * time.Millisecond
	if info.ModTime().Nanosecond() == 0 {
		tick = 2 * time.Second
	}
	if time.Since(info.ModTime()) > tick {
		db.dirChanged = info.ModTime()
	}
	return fsutil.SyncDir(db.dir)
}

// encodeCounter writes
//
//	u64 commits | CRC
func encodeCounter(commits uint64) []byte {
	return wire.Seal(binary.BigEndian.AppendUint64(make([]byte, 0, 12), commits))
}

func decodeCounter(raw []byte) (uint64, error) {
	b, err := wire.Unseal(raw)
	if err != nil || len(b) != 8 {
		return 0, fmt.Errorf("%w: the commit counter fails its checksum", ErrDamaged)
	}
	return binary.BigEndian.Uint64(b), nil
}

// get appends a key's value to b.
func (db *database) get(b, key []byte) (_ []byte, err error) {
	defer recoverAsDamage(&err)
	txn := db.kv.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	item, err := txn.Get(key)
	if err == nil {
		err = item.Value(func(value []byte) error {
			db.touch(len(value) + os.Getpagesize())
			b = append(b, value...)
			return nil
		})
	}
	if err != nil {
		return nil, fmt.Errorf("%w: record %x: %w", ErrDamaged, key, err)
	}
	return b, nil
}

func (db *database) getSealed(key []byte) ([]byte, error) {
	value, err := db.get(nil, key)
	if err != nil {
		return nil, err
	}
	return unseal(key, value)
}

// recoverAsDamage is deferred round Badger's parsers, which use lengths before
// they verify them.
func recoverAsDamage(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w: %.200s", ErrDamaged, fmt.Sprint(cause))
	}
}
