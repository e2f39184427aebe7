package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// The format1 files are the two engines of feature level 1: files for each ring, and Badger.
// They write only so that a node can step back to the first release. This file is the way in
// and the way out: at a higher level, their rings are carried over when the disk is opened.

// carryStep is how much of a ring is copied in one commit.
const carryStep = 4 << 20

var errNoRoom = errors.New("the disk has no room for a copy")

// openFormat1 gives l the engine that its status names. It needs disk.mu.
func (l *Log) openFormat1(status ringStatus) (paxos.Stored, error) {
	if status.engine == Segments {
		return l.openSegments(status)
	}
	db := l.disk.databases[status.mode]
	s := db.log(l.ring)
	l.backend, l.committer = s, db.committer
	return s.load(status)
}

func (d *Disk) needDatabase(mode topology.Storage) error {
	if d.databases[mode] != nil {
		return nil
	}
	db, err := openDatabase(d, home{d.name, mode, Badger})
	if err == nil {
		d.databases[mode] = db
	}
	return err
}

// closeFormat1 stops the goroutines of a ring with files of its own.
func (l *Log) closeFormat1() error {
	s, ok := l.backend.(*segmentLog)
	if !ok {
		return nil
	}
	l.committer.stop()
	l.committer.applying.Lock() // against a Discard in progress
	defer l.committer.applying.Unlock()
	return s.close()
}

// carryOver moves the disk's rings of format 1 to its journals. A ring that there is no room
// to copy stays as it is, until the next time.
func (d *Disk) carryOver() error {
	if err := d.removeFormat1(); err != nil {
		return err
	}
	rings := d.folder.currentManifest().rings
	for _, ring := range slices.Sorted(maps.Keys(rings)) {
		status := rings[ring]
		if status.disk != d.name || status.engine != Segments && status.engine != Badger {
			continue
		}
		d.logger.Info("carrying a ring over to the journal", "ring", ring, "engine", status.engine)
		err := d.carryRing(ring, status.mode)
		if err == nil {
			err = d.removeFormat1()
		}
		if errors.Is(err, errNoRoom) {
			d.logger.Warn("a ring keeps its engine until the next start", "ring", ring, "err", err)
		} else if err != nil {
			return fmt.Errorf("carrying ring %d over to the journal: %w", ring, err)
		}
	}
	return nil
}

// carryRing copies a ring, and then points its status at the copy. Until that one write the
// original is untouched, and a journal that is opened drops the copy.
func (d *Disk) carryRing(ring topology.RingID, mode topology.Storage) error {
	if d.Full() {
		return errNoRoom
	}
	j, err := d.journal(mode)
	if err != nil {
		return err
	}
	from, to := &Log{disk: d, ring: ring}, j.log(ring)
	stored, err := from.open(mode, Unknown)
	if err != nil {
		return err
	}
	err = j.lockAndWrite(func(b *batch) { b.restart(to, from.epoch, paxos.Promise{Forgot: true}) })
	if err == nil {
		err = from.copyOut(stored, func(w paxos.Write) error {
			return j.lockAndWrite(func(b *batch) { b.stage(to, []paxos.Write{w}) })
		})
	}
	if err != nil {
		dropErr := j.lockAndWrite(func(b *batch) { b.restart(to, from.epoch, paxos.Promise{Forgot: true}) })
		if dropErr != nil || errors.Is(err, ErrDamaged) { // reading has voided the ring, which goes on empty
			err = dropErr
		}
	}
	if err := errors.Join(err, from.closeFormat1()); err != nil {
		return err
	}
	_, err = d.folder.update(func(m *manifest) {
		m.promise(ring, paxos.Promise{Ballot: stored.Promise.Ballot, Forgot: stored.Promise.Forgot || from.voided(m)})
		status := m.rings[ring]
		status.home, status.segments = j.home, 0
		m.rings[ring] = status
	})
	return err
}

// copyOut passes write all that l holds. The promise comes last, and so syncs the rest.
func (l *Log) copyOut(stored paxos.Stored, write func(paxos.Write) error) error {
	w := paxos.Write{Reset: true, Base: &stored.Base}
	for next, last := stored.Base.Instance+1, l.backend.extent().last; next <= last; w.Reset = false {
		var err error
		if w.Entries, err = l.Read(next, last, carryStep); err != nil {
			return err
		}
		if l.disk.space.free() < reserve {
			return errNoRoom
		}
		if err := write(w); err != nil {
			return err
		}
		next += paxos.Instance(len(w.Entries))
	}
	w.Entries, w.Snapshot, w.Promise = nil, &stored.Snapshot, &stored.Promise
	return write(w)
}

// removeFormat1 deletes the files that the manifest has moved on from.
func (d *Disk) removeFormat1() error {
	for mode, db := range d.databases {
		if len(d.folder.currentManifest().ringsIn(db.home)) > 0 {
			continue
		}
		delete(d.databases, mode)
		if err := db.close(); err != nil {
			return err
		}
		if _, err := d.folder.update(func(m *manifest) { delete(m.shared, db.home) }); err != nil {
			return err
		}
	}
	m := d.folder.currentManifest()
	files, err := os.ReadDir(d.dir)
	for _, f := range files {
		if d.isLeftOver(f.Name(), m) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(d.dir, f.Name())))
		}
	}
	return err
}

func (d *Disk) isLeftOver(name string, m manifest) bool {
	for _, mode := range []topology.Storage{topology.Sync, topology.Async} {
		if name == string(mode) || name == string(mode)+counterSuffix {
			_, inUse := m.shared[home{d.name, mode, Badger}]
			_, replaced := m.shared[home{d.name, mode, journalEngine}]
			return replaced && !inUse
		}
	}
	var ring topology.RingID
	if _, err := fmt.Sscanf(name, "ring-%d", &ring); err != nil || name != filepath.Base(d.segmentDir(ring)) {
		return false
	}
	status, known := m.rings[ring]
	return known && (status.disk != d.name || status.engine != Segments)
}
