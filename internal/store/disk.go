package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// An Engine keeps the entries of sync and async rings. There is a choice only at feature level 1.
type Engine string

// The engines.
const (
	// Segments gives each ring append-only files of its own.
	Segments Engine = "segments"
	// Badger puts a disk's sync rings in one database, where they share each commit,
	// and its async rings in another.
	Badger Engine = "badger"

	// journalEngine is every ring's from feature level 2.
	journalEngine Engine = "journal"
)

// Options are a Disk's optional settings.
type Options struct {
	// Dir is where the disk lives; by default, inside the folder. Nodes may
	// share one, since each uses a subfolder named by its Identity.Folder.
	Dir    string
	Logger *slog.Logger
	// Engine, by default Segments, is for new rings at feature level 1. Others keep the one they have.
	Engine Engine
	// FreeSpace replaces fsutil.FreeSpace, if set.
	FreeSpace func(dir string) (uint64, error)

	segmentSize int64         // at which a segment file is finished
	eraseDelay  time.Duration // for which trims gather before their entries are erased
}

// A Disk holds the logs of any number of rings. It is safe for concurrent use.
type Disk struct {
	folder *Folder
	name   string
	dir    string
	unlock func() error // nil if it never opened
	logger *slog.Logger
	space  space
	syncs  atomic.Uint64

	aroundAcks atomic.Pointer[func(func())]
	staged     staged

	engine      Engine
	segmentSize int64
	eraseDelay  time.Duration

	mu sync.Mutex
	// Each of these three is created with its first ring.
	journals  map[topology.Storage]*journal
	databases map[topology.Storage]*database
	memory    *committer

	logs   []*Log
	closed bool
}

// errNoDisk is the refusal of a disk that is not where its rings should be.
var errNoDisk = errors.New("it is not there")

// OpenDisk opens one of the folder's disks. The empty name is the folder's own.
func OpenDisk(f *Folder, name string, opts Options) (*Disk, error) {
	if opts.FreeSpace == nil {
		opts.FreeSpace = fsutil.FreeSpace
	}
	parent, base := f.dir, "disk"
	if opts.Dir != "" {
		parent = filepath.Join(opts.Dir, f.Identity().Folder)
	}
	if name != "" {
		base += "-" + url.PathEscape(name)
	}
	d := &Disk{folder: f, name: name, dir: filepath.Join(parent, base)}
	d.journals, d.databases = map[topology.Storage]*journal{}, map[topology.Storage]*database{}
	d.engine, d.segmentSize = cmp.Or(opts.Engine, Segments), cmp.Or(opts.segmentSize, defaultSegmentSize)
	d.eraseDelay = cmp.Or(opts.eraseDelay, defaultEraseDelay)
	d.logger = cmp.Or(opts.Logger, slog.Default()).With("disk", d.dir)
	d.space = space{dir: d.dir, probe: opts.FreeSpace, claims: &f.claims, logger: d.logger}
	if name != "" || opts.Dir != "" {
		if err := d.checkPresent(); err != nil {
			return nil, fmt.Errorf("cannot open disk %q: %w", d.dir, err)
		}
	}
	if !claim(f, f.disks, name) {
		return nil, fmt.Errorf("disk %q is already open", d.dir)
	}
	if err := d.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot open disk %q: %w", d.dir, err), d.Close())
	}
	return d, nil
}

// checkPresent keeps a forgotten flag or mount from passing for a lost disk. That
// would void its rings for good, and the same slip is easily made on every node.
func (d *Disk) checkPresent() error {
	var rings []topology.RingID
	for id, r := range d.folder.currentManifest().rings {
		if r.disk == d.name && r.mode != topology.Memory {
			rings = append(rings, id)
		}
	}
	if _, err := os.Stat(d.dir); len(rings) == 0 || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	slices.Sort(rings)
	return fmt.Errorf("%w, but held rings %v; check --disk and that it is mounted, or move that folder here; "+
		"if it is lost for good, create it empty, and its rings rebuild from their peers", errNoDisk, rings)
}

func (d *Disk) load() error {
	f := d.folder
	f.mu.Lock()
	lost := f.manifestLost
	f.manifestLost = nil
	f.mu.Unlock()
	if lost != nil {
		d.logger.Error("the data folder's manifest is lost; every ring starts empty and rebuilds from its peers", "err", lost)
	}
	var err error
	if d.unlock, err = fsutil.LockDir(d.dir); err != nil { // against a copy of the folder that shares Options.Dir
		return err
	}
	if d.space.device, err = fsutil.Device(d.dir); err != nil {
		return err
	}
	for h := range f.currentManifest().shared {
		if h.disk == d.name && h.engine == Badger {
			err = d.needDatabase(h.mode)
		} else if h.disk == d.name {
			_, err = d.journal(h.mode)
		}
		if err != nil {
			return err
		}
	}
	if f.Level() < topology.Level2 {
		return nil
	}
	return d.carryOver()
}

func (d *Disk) journal(mode topology.Storage) (*journal, error) {
	if j := d.journals[mode]; j != nil {
		return j, nil
	}
	j, err := openJournal(d, home{d.name, mode, journalEngine})
	if err == nil {
		d.journals[mode] = j
	}
	return j, err
}

func (d *Disk) memoryCommitter() *committer {
	if d.memory == nil {
		d.memory = startCommitter(d, applyInMemory, false)
	}
	return d.memory
}

// Open opens a ring's log, which then stays open as long as the Disk, and
// returns what it holds.
//
// done(id, nil) says that every Write through id is stored as the mode demands.
// After done(0, err), nothing more is acknowledged. done runs on a goroutine
// that other rings share, so it must not block long. It may call any method
// but Discard and Close.
func (d *Disk) Open(ring topology.RingID, mode topology.Storage, done func(id uint64, err error)) (*Log, paxos.Stored, error) {
	return d.OpenWithPast(ring, mode, Unknown, done)
}

// A Past is what the caller knows of a node's part in a ring. It matters only the
// first time that a folder opens that ring.
type Past uint8

// The pasts.
const (
	Unknown    Past = iota // it may have voted, if the folder is a replacement
	NeverVoted             // the ring is younger than the folder
)

func (p Past) forgot(id Identity) bool { return p == Unknown && id.Replacement }

// OpenWithPast is Open for a caller that knows the node's past in the ring.
func (d *Disk) OpenWithPast(ring topology.RingID, mode topology.Storage, past Past, done func(id uint64, err error)) (*Log, paxos.Stored, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.closed:
		return nil, paxos.Stored{}, ErrClosed
	case mode != topology.Sync && mode != topology.Async && mode != topology.Memory:
		return nil, paxos.Stored{}, fmt.Errorf("ring %d: unknown storage mode %q", ring, mode)
	case !claim(d.folder, d.folder.rings, ring):
		return nil, paxos.Stored{}, fmt.Errorf("ring %d is already open", ring)
	}
	l := &Log{disk: d, ring: ring, done: done}
	stored, err := l.open(mode, past)
	if err != nil {
		release(d.folder, d.folder.rings, ring)
		return nil, paxos.Stored{}, fmt.Errorf("cannot open ring %d on disk %q: %w", ring, d.dir, err)
	}
	l.snapshotted = stored.Snapshot.Decided
	d.logs = append(d.logs, l)
	return l, stored, nil
}

// Syncs returns how many times the disk has been waited for: once for each
// synced commit, background sync and record of promises.
func (d *Disk) Syncs() uint64 { return d.syncs.Load() }

// Close commits what is queued, except entries that there is no room for, then
// syncs and records a clean stop. Later Writes are ignored.
func (d *Disk) Close() error {
	d.mu.Lock()
	again := d.closed
	d.closed = true
	d.mu.Unlock()
	if again {
		return nil
	}
	var err error
	if d.memory != nil {
		d.memory.stop() // before the journal that takes its promises
	}
	for _, j := range d.journals {
		err = errors.Join(err, j.close())
	}
	for _, l := range d.logs {
		err = errors.Join(err, l.closeFormat1())
	}
	for _, db := range d.databases {
		err = errors.Join(err, db.close())
	}
	for _, l := range d.logs {
		release(d.folder, d.folder.rings, l.ring)
	}
	if d.unlock != nil {
		err = errors.Join(err, d.unlock())
	}
	release(d.folder, d.folder.disks, d.name)
	return err
}
