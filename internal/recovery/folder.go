package recovery

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/services"
)

// What a Folder holds. Inside incoming, a transfer gathers the same two things.
const (
	checkpointName = "checkpoint"
	filesName      = "files"
	incomingName   = "incoming"
)

// A Folder is one replica's durable state: its last checkpoint, and its state
// machine's files. Lend and Scrub may be called at any time, and the rest one at a time.
type Folder struct {
	dir, owner string

	mu       sync.Mutex
	suspects map[string]bool // files that a peer or a scrub has found damaged, until one is verified
	current  *held
	hint     *os.File            // nil until it is first written
	notes    *os.File            // nil until one is added to others
	unsure   []services.Snapshot // of checkpoints that may or may not have become durable
	loans    map[topology.NodeID]*loan
}

// held is a durable checkpoint, with the snapshot that keeps its files from being
// deleted. It stays open until a later one is durable and no transfer reads it.
type held struct {
	manifest
	file     *os.File
	snapshot services.Snapshot
	users    int
}

// NewFolder returns the Folder at dir, which Load creates. owner names its partition.
func NewFolder(dir, owner string) *Folder {
	return &Folder{dir: dir, owner: owner, suspects: map[string]bool{}, loans: map[topology.NodeID]*loan{}}
}

// FilesDir returns the state machine's own folder.
func (f *Folder) FilesDir() string { return f.path(filesName) }

func (f *Folder) path(names ...string) string {
	return filepath.Join(f.dir, filepath.Join(names...))
}

// Peek returns what the checkpoint's manifest says, or none if it cannot be read.
func (f *Folder) Peek() Checkpoint {
	h, err := f.open(f.path(checkpointName))
	if err != nil {
		return Checkpoint{}
	}
	defer h.file.Close()
	return h.Checkpoint
}

func (f *Folder) open(path string) (*held, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	h := &held{file: file, users: 1}
	info, err := file.Stat()
	if err == nil {
		h.manifest, err = readManifest(file, info.Size())
	}
	if err == nil && h.Owner != f.owner {
		err = damage("it belongs to %q, not to %q", h.Owner, f.owner)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	return h, nil
}

// Load finishes any transfer that is complete, and gives restore the checkpoint's
// state, or nil if there is none. restore returns a snapshot of the new machine,
// which the Folder holds. No earlier machine may be open. With verify, Load first
// reads all the machine's files. It deletes nothing that it finds damaged.
func (f *Folder) Load(ctx context.Context, verify bool, restore func(*bufio.Reader) (services.Snapshot, error)) (Checkpoint, error) {
	f.Close()
	// After a kill or a failed Save, the checkpoint's name may be only in the page cache,
	// and acceptors are about to trim by it.
	if err := errors.Join(fsutil.MkdirAll(f.FilesDir()), f.install(), fsutil.SyncDir(f.dir)); err != nil {
		return Checkpoint{}, err
	}
	h, err := f.open(f.path(checkpointName))
	if errors.Is(err, fs.ErrNotExist) {
		snapshot, err := restore(nil)
		if err == nil {
			snapshot.Release()
		}
		return Checkpoint{}, err
	}
	if err != nil {
		return Checkpoint{}, err
	}
	for i := 0; verify && err == nil && i < len(h.Files); i++ {
		err = checkFile(ctx, f.FilesDir(), h.Files[i])
	}
	if err == nil {
		err = readState(readerAt{ctx, h.file}, h.manifest, func(r *bufio.Reader) (err error) {
			h.snapshot, err = restore(r)
			return err
		})
	}
	if err != nil {
		return Checkpoint{}, errors.Join(fmt.Errorf("%s: %w", h.file.Name(), err), h.file.Close())
	}
	f.replace(h)
	return h.Checkpoint, nil
}

// Save makes snapshot the durable checkpoint, with the Position and Histories of at.
// The Folder releases the snapshot, whatever the outcome. What an unfinished Fetch
// has gathered is deleted, since the replica has gone on without it. If the snapshot
// names a file that a peer has found damaged, and it is, the old checkpoint stays.
func (f *Folder) Save(ctx context.Context, at Checkpoint, snapshot services.Snapshot) (Checkpoint, error) {
	f.DropIncoming()
	path, m := f.path(checkpointName), manifest{Owner: f.owner, Checkpoint: at}
	before, _ := os.Stat(path) // nil if there is none
	err := fsutil.Replace(path, func(w io.Writer) (err error) {
		if m, err = writeFile(ctxWriter{ctx, w}, m, snapshot); err != nil {
			return err
		}
		return f.checkSuspects(ctx, m.Files)
	})
	var file *os.File
	if err == nil {
		file, err = os.Open(path)
	}
	if err == nil {
		f.replace(&held{manifest: m, file: file, snapshot: snapshot, users: 1})
		return m.Checkpoint, nil
	}
	if after, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || os.SameFile(before, after) {
		snapshot.Release()
	} else {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.unsure = append(f.unsure, snapshot)
	}
	return Checkpoint{}, err
}

// DropIncoming deletes what an unfinished Fetch has gathered. That only takes room, so a
// failure is left for the next Save.
func (f *Folder) DropIncoming() { _ = os.RemoveAll(f.path(incomingName)) }

// Discard deletes the checkpoint and the machine's files. No machine may be open. The
// checkpoint goes first, so that a crash leaves a folder that is empty and not damaged.
func (f *Folder) Discard() error {
	f.Close()
	if err := os.Remove(f.path(checkpointName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := fsutil.SyncDir(f.dir); err != nil {
		return err
	}
	return os.RemoveAll(f.FilesDir())
}

func (f *Folder) replace(h *held) {
	if len(h.Files) == 0 { // it keeps nothing on disk, and may pin much memory
		h.snapshot.Release()
		h.snapshot = nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, snapshot := range f.unsure {
		snapshot.Release()
	}
	if f.current != nil {
		f.current.drop()
	}
	f.current, f.unsure = h, nil
}

func (h *held) drop() {
	if h.users--; h.users > 0 {
		return
	}
	_ = h.file.Close() // it was only read
	if h.snapshot != nil {
		h.snapshot.Release()
	}
}

// Close ends all loans. It releases no snapshot: the durable checkpoint's files
// must outlast the machine, and the next Restore discards any others.
func (f *Folder) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for id, l := range f.loans {
		l.snapshot = nil
		f.endLoan(id)
	}
	if f.current != nil {
		f.current.snapshot = nil
		f.current.drop()
	}
	if f.hint != nil {
		_ = f.hint.Close() // it promises nothing
	}
	f.closeNotes()
	f.current, f.unsure, f.hint = nil, nil, nil
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checkFile reads the part of a file that belongs to a checkpoint, and syncs it.
func checkFile(ctx context.Context, dir string, want services.File) error {
	file, err := os.OpenFile(filepath.Join(dir, want.Name), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	sum := crc32.New(castagnoli)
	n, err := io.Copy(sum, io.NewSectionReader(readerAt{ctx, file}, 0, want.Size))
	if err != nil {
		return err
	}
	if n != want.Size || sum.Sum32() != want.Checksum {
		return damage("file %q does not have the bytes that were saved", want.Name)
	}
	return file.Sync()
}

// A readerAt and a ctxWriter fail once ctx has ended, so that long jobs stop.
type (
	readerAt struct {
		ctx context.Context
		r   io.ReaderAt
	}
	ctxWriter struct {
		ctx context.Context
		w   io.Writer
	}
)

func (r readerAt) ReadAt(p []byte, offset int64) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.r.ReadAt(p, offset)
}

func (w ctxWriter) Write(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.w.Write(p)
}
