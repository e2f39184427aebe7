package store

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	damagedDir    = "damaged"
	counterSuffix = ".commits"
	roomToOpen    = 16 << 20 // for Badger to flush what a crash left in its log
)

// openDatabase opens a database, or creates it if the manifest knows of none or it
// is damaged.
func openDatabase(d *Disk, h home) (*database, error) {
	if free, err := fsutil.FreeSpace(d.dir); err == nil && free < roomToOpen {
		return nil, fmt.Errorf("only %d bytes are free; make room for at least %d", free, roomToOpen)
	}
	m := d.folder.currentManifest()
	_, known := m.shared[h]
	db := newDatabase(d, h)
	if known {
		err := db.boot(func() error { return db.reopen(m) })
		if !errors.Is(err, ErrDamaged) {
			return db, err
		}
		d.logger.Error("a database is damaged; its rings start empty and rebuild from their peers",
			"mode", h.mode, "rings", m.ringsIn(h), "moved_to", filepath.Join(d.dir, damagedDir), "err", err)
		db = newDatabase(d, h)
	}
	return db, db.boot(func() error { return db.create(known || m.incomplete) })
}

func newDatabase(d *Disk, h home) *database {
	db := &database{
		disk: d, home: h, dir: filepath.Join(d.dir, string(h.mode)), logs: map[topology.RingID]*badgerLog{},
		littered: make(chan struct{}, 1), bloated: make(chan struct{}, 1), dirty: make(chan struct{}, 1),
	}
	db.writer.db = db
	return db
}

// boot starts the database if open succeeds, and otherwise closes what it opened.
func (db *database) boot(open func() error) error {
	err := open()
	if err == nil {
		db.start()
		return nil
	}
	if db.kv != nil {
		err = errors.Join(err, db.kv.Close())
	}
	if db.counter != nil {
		err = errors.Join(err, db.counter.Close())
	}
	return err
}

// create replaces whatever is in the database's place with an empty one. It
// enters the manifest only once it is whole.
func (db *database) create(keepOld bool) error {
	_, err := db.disk.folder.update(func(m *manifest) {
		delete(m.shared, db.home)
		for _, ring := range m.ringsIn(db.home) {
			m.void(ring)
		}
	})
	if err != nil {
		return err
	}
	if _, err := os.Stat(db.dir); err == nil && keepOld {
		aside := filepath.Join(db.disk.dir, damagedDir)
		if err := errors.Join(os.RemoveAll(aside), os.Rename(db.dir, aside)); err != nil {
			return err
		}
	}
	err = errors.Join(os.RemoveAll(db.dir), fsutil.MkdirAll(db.dir), fsutil.WriteFile(db.dir+counterSuffix, encodeCounter(0)))
	if err != nil {
		return err
	}
	if err := db.openFiles(); err != nil {
		return err
	}
	db.root = root{database: rand.Uint64(), boots: 1}
	db.series = 1 << seriesBits
	if err := db.commit(nil); err != nil {
		return err
	}
	if err := db.kv.Sync(); err != nil {
		return err
	}
	_, err = db.disk.folder.update(func(m *manifest) { m.shared[db.home] = sharedStatus{id: db.root.database, boots: 1} })
	return err
}

func (db *database) openFiles() (err error) {
	if db.counter, err = os.OpenFile(db.dir+counterSuffix, os.O_WRONLY, 0); err != nil {
		return err
	}
	return db.openBadger()
}

// reopen checks the database against the manifest, and records this boot.
func (db *database) reopen(m manifest) error {
	status := m.shared[db.home]
	mayLose := db.home.mode == topology.Async && !status.clean
	raw, err := os.ReadFile(db.dir + counterSuffix)
	if err == nil {
		// Without its manifest, Badger would delete every table.
		_, err = os.Stat(filepath.Join(db.dir, "MANIFEST"))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return asDamage(err)
	} else if err != nil {
		return err
	}
	counted, err := decodeCounter(raw)
	if err != nil {
		return err
	}
	if err := db.openFiles(); err != nil {
		return err
	}
	if raw, err = db.getSealed([]byte(rootKey)); err != nil {
		return err
	}
	switch db.root, err = decodeRoot(raw); {
	case err != nil:
		return asDamage(err)
	case db.root.database != status.id || db.root.boots > status.boots:
		return fmt.Errorf("%w: it is not the database that the data folder last used", ErrDamaged)
	case db.root.commits < counted && !mayLose:
		return fmt.Errorf("%w: it holds %d of %d commits", ErrDamaged, db.root.commits, counted)
	}

	db.root.boots = status.boots + 1
	db.series = db.root.boots << seriesBits
	voided, err := db.loadRings(m)
	if err != nil {
		return err
	}
	_, err = db.disk.folder.update(func(m *manifest) {
		m.shared[db.home] = sharedStatus{id: status.id, boots: db.root.boots}
		if mayLose {
			for _, ring := range m.ringsIn(db.home) {
				m.forget(ring)
			}
		}
	})
	if err != nil {
		return err
	}
	return db.commit(voided)
}

// loadRings reads every ring's layout. It returns empty states for the rings
// whose data the manifest has voided.
func (db *database) loadRings(m manifest) (voided []*ringState, err error) {
	for _, r := range db.root.rings {
		content, err := db.getSealed(layoutKey(r.ring))
		if err != nil {
			return nil, err
		}
		l, err := decodeLayout(content)
		if err != nil {
			return nil, asDamage(err)
		}
		status, listed := m.rings[r.ring]
		if wire.Checksum(content) != r.layoutSum || !listed || l.epoch > status.epoch {
			return nil, fmt.Errorf("%w: ring %d's layout disagrees with the root or the manifest", ErrDamaged, r.ring)
		}
		s := db.log(r.ring)
		s.state.Store(&ringState{log: s, layout: l, layoutSaved: true, layoutSum: r.layoutSum, last: r.last, newSeries: db.series})
		if l.epoch < status.epoch {
			voided = append(voided, &ringState{log: s, layout: layout{epoch: status.epoch}})
		}
	}
	return voided, nil
}
