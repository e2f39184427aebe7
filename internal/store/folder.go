package store

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	identityFile = "identity"
	manifestFile = "marks" // the name is part of format 1
)

// An Identity says whose folder this is.
type Identity struct {
	Folder      string // random, made at creation
	Node        topology.NodeID
	ClusterID   string // empty until bound
	Replacement bool   // this is not the node's first folder
	// Level is the highest feature level whose formats the folder and its disks may hold.
	Level topology.Level
}

// A Folder is a node's data folder, locked against every other user. It is safe
// for concurrent use.
type Folder struct {
	dir    string
	level  atomic.Uint32 // identity.Level, for readers that must not wait for a write
	claims claims

	saving sync.Mutex // taken before mu
	saved  []byte     // the manifest as it is on disk

	mu           sync.Mutex
	unlock       func() error // nil once closed
	identity     Identity
	manifest     manifest
	manifestLost error                    // why the manifest was begun afresh at this opening, until a Disk has logged it
	disks        map[string]bool          // those that are open
	rings        map[topology.RingID]bool // those that are open, on any disk
}

// OpenFolder locks dir for node, and creates it if it is absent or empty.
func OpenFolder(dir string, node topology.NodeID) (*Folder, error) {
	if err := fsutil.MkdirAll(dir); err != nil {
		return nil, fmt.Errorf("cannot create data folder %q: %w", dir, err)
	}
	f := &Folder{dir: dir, disks: map[string]bool{}, rings: map[topology.RingID]bool{}}
	f.claims.all = map[*spaceClaim]bool{}
	if err := f.load(node); err != nil {
		return nil, errors.Join(fmt.Errorf("node %d cannot use data folder %q: %w", node, dir, err), f.Close())
	}
	f.level.Store(uint32(f.identity.Level))
	f.saved = f.manifest.encode()
	return f, nil
}

func (f *Folder) load(node topology.NodeID) error {
	const remedy = "move it away and start with an empty folder, which the node rebuilds from its peers"
	var lockErr error
	f.unlock, lockErr = fsutil.LockDir(f.dir)
	raw, err := os.ReadFile(f.path(identityFile))
	if err == nil {
		f.identity, err = decodeIdentity(raw)
	}
	switch {
	case errors.Is(lockErr, fsutil.ErrInUse) && err == nil:
		return fmt.Errorf("it is in use by a running node %d", f.identity.Node)
	case lockErr != nil:
		return lockErr
	case errors.Is(err, fs.ErrNotExist):
		if name, err := f.foreignFile(); err != nil {
			return err
		} else if name != "" {
			return fmt.Errorf("it holds %q but no identity file, so it is not mrpd's or is damaged; name another folder, or %s", name, remedy)
		}
		return f.create(node)
	case errors.Is(err, ErrDamaged):
		return fmt.Errorf("its identity file is not mrpd's or is %w; %s", err, remedy)
	case err != nil:
		return err
	case f.identity.Node != node:
		return fmt.Errorf("it belongs to node %d of cluster %q", f.identity.Node, f.identity.ClusterID)
	}

	if raw, err = os.ReadFile(f.path(manifestFile)); err == nil {
		f.manifest, err = decodeManifest(raw)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrDamaged) {
		f.manifest, f.manifestLost = newManifest(), err
		f.manifest.incomplete = true
		return fsutil.WriteFile(f.path(manifestFile), f.manifest.encode())
	}
	return err
}

// foreignFile returns the name of something that an interrupted create cannot
// have left, or "".
func (f *Folder) foreignFile() (string, error) {
	files, err := os.ReadDir(f.dir)
	if err != nil {
		return "", err
	}
	harmless := []string{"lost+found", identityFile + fsutil.TempSuffix, manifestFile + fsutil.TempSuffix}
	if raw, err := os.ReadFile(f.path(manifestFile)); err == nil && bytes.Equal(raw, newManifest().encode()) {
		harmless = append(harmless, manifestFile)
	}
	for _, file := range files {
		if !slices.Contains(harmless, file.Name()) {
			return file.Name(), nil
		}
	}
	return "", nil
}

// create writes the identity last, so that a folder with one always had a manifest.
func (f *Folder) create(node topology.NodeID) error {
	f.identity, f.manifest = Identity{Folder: rand.Text(), Node: node, Level: topology.Level1}, newManifest()
	if err := fsutil.WriteFile(f.path(manifestFile), f.manifest.encode()); err != nil {
		return err
	}
	return fsutil.WriteFile(f.path(identityFile), f.identity.encode())
}

func (f *Folder) path(name string) string { return filepath.Join(f.dir, name) }

// Dir returns the folder's path.
func (f *Folder) Dir() string { return f.dir }

// Identity returns the folder's identity.
func (f *Folder) Identity() Identity {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.identity
}

// Bind ties the folder to a cluster, durably and for ever. It must come before
// any ring is opened, if replacement is set. Repeating it changes nothing.
func (f *Folder) Bind(clusterID string, replacement bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	id := f.identity
	id.ClusterID, id.Replacement = clusterID, replacement
	switch {
	case clusterID == "":
		return errors.New("a cluster's id cannot be empty")
	case id == f.identity:
		return nil
	case f.identity.ClusterID != "":
		return fmt.Errorf("data folder %q is already bound to cluster %q, and cannot be bound anew to %q", f.dir, f.identity.ClusterID, clusterID)
	case replacement && len(f.manifest.rings) > 0:
		return fmt.Errorf("data folder %q has held rings as a first folder, and cannot become a replacement", f.dir)
	}
	if err := fsutil.WriteFile(f.path(identityFile), id.encode()); err != nil {
		return err
	}
	f.identity = id
	return nil
}

// Level returns the folder's feature level. It never blocks.
func (f *Folder) Level() topology.Level { return topology.Level(f.level.Load()) }

// Raise makes level the folder's, durably, unless it has that or a higher one. It must
// come before anything of that level is written: a build that cannot serve the level then
// refuses the folder, where it would have taken what it cannot decode for damage.
func (f *Folder) Raise(level topology.Level) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case level <= f.identity.Level:
		return nil
	case f.unlock == nil:
		return ErrClosed
	}
	id := f.identity
	id.Level = level
	if err := fsutil.WriteFile(f.path(identityFile), id.encode()); err != nil {
		return fmt.Errorf("cannot raise data folder %q to feature level %d: %w", f.dir, level, err)
	}
	f.identity = id
	f.level.Store(uint32(level))
	return nil
}

// Close releases the folder. Close its Disks first.
func (f *Folder) Close() error {
	f.saving.Lock()
	defer f.saving.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	unlock := f.unlock
	if f.unlock = nil; unlock == nil {
		return nil
	}
	return unlock()
}

// update is note and then save.
func (f *Folder) update(change func(*manifest)) (manifest, error) {
	m := f.note(change)
	return m, f.save()
}

// note applies change to a copy of the manifest, and returns it. The result is never changed.
// It is not durable until the next save, which many changes can share.
func (f *Folder) note(change func(*manifest)) manifest {
	f.mu.Lock()
	defer f.mu.Unlock()
	next := f.manifest.clone()
	change(&next)
	f.manifest = next
	return next
}

// save makes all that has been noted durable. More can be noted meanwhile.
func (f *Folder) save() error {
	f.saving.Lock()
	defer f.saving.Unlock()
	f.mu.Lock()
	m, closed := f.manifest, f.unlock == nil
	f.mu.Unlock()
	if closed {
		return ErrClosed
	}
	raw := m.encode()
	if bytes.Equal(raw, f.saved) {
		return nil
	}
	f.saved = nil // after an error, the file may be either
	if err := fsutil.WriteFile(f.path(manifestFile), raw); err != nil {
		return err
	}
	f.saved = raw
	return nil
}

func (f *Folder) currentManifest() manifest {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.manifest
}

// claim notes key as open in one of f's tables, and reports whether it was free.
func claim[K comparable](f *Folder, open map[K]bool, key K) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	taken := open[key]
	open[key] = true
	return !taken
}

func release[K comparable](f *Folder, open map[K]bool, key K) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(open, key)
}
