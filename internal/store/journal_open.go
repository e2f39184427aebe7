package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// damagedSuffix ends the name under which the last damaged folder of a log is kept.
const damagedSuffix = ".damaged"

// openJournal opens a journal, or creates it if the manifest knows of none or it is damaged
// so that nobody can tell which rings have lost something.
func openJournal(d *Disk, h home) (*journal, error) {
	m := d.folder.currentManifest()
	j := newJournal(d, h)
	status, known := m.shared[h]
	var err error
	if known {
		err = j.reopen(status.id)
	}
	if errors.Is(err, ErrDamaged) {
		d.logger.Error("a journal is damaged; its rings start empty and rebuild from their peers",
			"rings", m.ringsIn(h), "moved_to", j.dir+damagedSuffix, "err", err)
		j.closeFiles()
		j, known = newJournal(d, h), false
	}
	if !known {
		err = j.create()
	}
	if err != nil {
		j.closeFiles()
		return nil, err
	}
	j.start()
	return j, nil
}

func newJournal(d *Disk, h home) *journal {
	j := &journal{
		segmentFolder: segmentFolder{disk: d, dir: filepath.Join(d.dir, "journal")}, home: h,
		finished: map[uint64]journalFile{}, logs: map[topology.RingID]*journalLog{},
		unsynced: make(chan struct{}, 1), littered: make(chan struct{}, 1),
	}
	if j.async() {
		j.dir += "-async"
	}
	return j
}

// create replaces whatever is in the journal's place with an empty one. It enters the
// manifest only once it is whole.
func (j *journal) create() error {
	_, err := j.disk.folder.update(func(m *manifest) {
		delete(m.shared, j.home)
		for _, ring := range m.ringsIn(j.home) {
			m.void(ring)
		}
	})
	if err != nil {
		return err
	}
	j.id = rand.Uint64()
	if err := errors.Join(setAside(j.dir), fsutil.MkdirAll(j.dir)); err != nil {
		return err
	}
	if err := j.begin(1); err != nil {
		return err
	}
	if err := j.openReach(); err != nil {
		return err
	}
	_, err = j.disk.folder.update(func(m *manifest) { m.shared[j.home] = sharedStatus{id: j.id} })
	return err
}

func setAside(dir string) error {
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return errors.Join(os.RemoveAll(dir+damagedSuffix), os.Rename(dir, dir+damagedSuffix))
}

// openReach records, durably, that the journal is in use and is synced to its end.
func (j *journal) openReach() (err error) {
	j.synced = j.size
	if err = fsutil.WriteFile(j.reachPath(), reach{file: j.newest.number, size: j.size}.encode()); err == nil {
		j.reach, err = os.OpenFile(j.reachPath(), os.O_WRONLY, 0)
	}
	return err
}

// reopen reads the files, drops what a crash left uncommitted, and brings the rings and
// the manifest into agreement.
func (j *journal) reopen(id uint64) error {
	j.id = id
	reached, spoilt, err := j.readReach()
	if err != nil {
		return blame(err)
	}
	damaged, err := j.recover(reached)
	if err != nil {
		return blame(err)
	}
	if j.out, err = os.OpenFile(j.path(j.newest.number), os.O_WRONLY, 0); err != nil {
		return err
	}
	// After a kill, the last commit and even the newest file's name may be only in the page
	// cache, and votes are about to rest on them.
	if err := errors.Join(j.out.Truncate(j.size), j.out.Sync(), fsutil.SyncDir(j.dir)); err != nil {
		return err
	}
	mayHaveLost := spoilt || j.async() && !reached.clean
	m, err := j.disk.folder.update(func(m *manifest) {
		for _, l := range j.logs {
			j.reconcile(m, l, damaged[l.ring])
		}
		if mayHaveLost {
			for _, ring := range m.ringsIn(j.home) {
				m.forget(ring)
			}
		}
	})
	if err != nil {
		return err
	}
	err = j.write(func(b *batch) {
		for _, l := range j.logs {
			x, status := l.index.Load(), m.rings[l.ring]
			current := status.home == j.home && status.epoch == x.epoch
			if current && x.promise != status.promise {
				b.stage(l, []paxos.Write{{Promise: &status.promise}})
			} else if !current && (!x.isEmpty() || !x.promise.Forgot) {
				b.restart(l, x.epoch, paxos.Promise{Ballot: x.promise.Ballot, Forgot: true})
			}
		}
	})
	if err != nil {
		return err
	}
	return j.openReach() // last, since until now a spoilt one was the only sign of a possible loss
}

// readReach returns the least reach for one that is spoilt. A power loss could do that on
// every node at once, so it must not cost the entries.
func (j *journal) readReach() (_ reach, spoilt bool, _ error) {
	raw, err := os.ReadFile(j.reachPath())
	if err != nil {
		return reach{}, false, err
	}
	reached, err := decodeReach(raw)
	if err != nil {
		j.disk.logger.Error("a journal may have been cut short; its rings keep what it has, and rebuild from their peers",
			"file", j.reachPath(), "err", err)
	}
	return reached, err != nil, nil
}

// reconcile gives a ring's status the promise that the journal has, which may be later, and
// voids the ring if its log cannot be trusted.
func (j *journal) reconcile(m *manifest, l *journalLog, damaged bool) {
	x := l.index.Load()
	status, known := m.rings[l.ring]
	here := status.home == j.home
	current := here && status.epoch == x.epoch
	manifestIsOld := !known || here && status.epoch < x.epoch
	if current {
		m.promise(l.ring, x.promise)
	} else {
		m.promise(l.ring, paxos.Promise{Ballot: x.promise.Ballot, Forgot: status.promise.Forgot})
	}
	if current && damaged || manifestIsOld {
		j.disk.logger.Error("a ring's storage is damaged; it starts empty and rebuilds from its peers", "ring", l.ring)
		status = m.rings[l.ring]
		status.epoch = x.epoch
		m.rings[l.ring] = status
		m.void(l.ring)
	}
}

// recover builds every ring's index, and returns the rings that have lost something.
func (j *journal) recover(reached reach) (damaged map[topology.RingID]bool, _ error) {
	numbers, err := listSegments(j.dir)
	if err != nil {
		return nil, err
	}
	j.newest.number = numbers[len(numbers)-1]
	for _, number := range numbers[:len(numbers)-1] {
		if err := j.readFinished(number); err != nil {
			if err = blame(err); !errors.Is(err, ErrDamaged) {
				return nil, err
			}
			// The rings that need it are found below. No other does, so it will be deleted.
			j.disk.logger.Warn("a journal's file is unreadable", "file", j.path(number), "err", err)
			j.finished[number] = journalFile{number: number}
		}
	}
	// After a failed sync, the page cache may hold bytes that will never reach the disk.
	fsutil.Uncache(j.path(j.newest.number))
	data, err := os.ReadFile(j.path(j.newest.number))
	if err != nil {
		return nil, err
	}
	if err := j.replay(data, reached); err != nil {
		return nil, fmt.Errorf("%s: %w", j.path(j.newest.number), err)
	}
	damaged = map[topology.RingID]bool{}
	for _, l := range j.logs {
		x := l.index.Load()
		x.dropOutside()
		damaged[l.ring] = !j.isWhole(x, data)
	}
	return damaged, nil
}

// listSegments returns the numbers of a folder's files in order. There is at least one.
func listSegments(dir string) (numbers []uint64, _ error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, f := range files {
		var n uint64
		if _, err := fmt.Sscanf(f.Name(), segmentPattern, &n); err == nil && f.Name() == fmt.Sprintf(segmentPattern, n) {
			numbers = append(numbers, n)
		}
	}
	if len(numbers) == 0 {
		return nil, errors.New("it has no segment files")
	}
	return numbers, nil
}

// readFinished places the runs in a finished file's footer.
func (j *journal) readFinished(number uint64) error {
	f, size, err := openSized(j.path(number))
	if err != nil {
		return err
	}
	defer f.Close()
	b, end := make([]byte, footerSizeSize), size-footerSizeSize
	if _, err := f.ReadAt(b, end); err != nil {
		return err
	}
	at := max(0, end-int64(be.Uint32(b)))
	b = make([]byte, end-at)
	if _, err := f.ReadAt(b, at); err != nil {
		return err
	}
	file, runs, err := decodeJournalFooter(b, j.id, number, at)
	if err != nil {
		return err
	}
	j.finished[number] = file
	for _, r := range runs {
		j.log(r.ring).index.Load().place(r.run)
	}
	return nil
}

// replay applies the newest file's commits, up to one that a crash may have torn.
func (j *journal) replay(data []byte, reached reach) error {
	if j.newest.number < reached.file {
		return fmt.Errorf("it is the newest file, but the journal had reached file %d", reached.file)
	}
	commits := findCommits(data, j.id, j.newest.number)
	synced := j.knownSynced(data, commits, reached)
	j.size = int64(len(journalHeader))
	for _, c := range commits {
		objects, _ := c.objects(nil)
		mayBeTorn := c.end > synced
		if c.start != j.size || mayBeTorn && !allSound(data, objects) {
			break
		}
		for _, r := range c.rings {
			x := j.log(r.ring).index.Load()
			x.ringHead, x.committed = r.head, true
			for _, added := range r.added {
				x.place(added)
			}
		}
		j.newest.add(&c)
		j.size = c.end
	}
	if j.size < synced {
		return fmt.Errorf("its commits are sound through byte %d, but it had been synced through byte %d", j.size, synced)
	}
	return nil
}

// knownSynced returns how much of the newest file no crash can have torn.
func (j *journal) knownSynced(data []byte, commits []commit, reached reach) int64 {
	synced := int64(len(journalHeader)) + 1 // a file is created with its first commit
	if reached.file == j.newest.number {
		synced = max(synced, reached.size)
	}
	if j.async() || len(commits) == 0 {
		return synced
	}
	// Each commit is synced before anything further is written.
	last := commits[len(commits)-1]
	if followed := len(bytes.TrimLeft(data[last.end:], "\x00")) > 0; followed {
		return max(synced, last.end)
	}
	return max(synced, last.start)
}

// isWhole reports whether every file that a ring needs is there, and its records in the
// newest are sound. Those in other files are checked when they are read.
func (j *journal) isWhole(x *ringIndex, newest []byte) bool {
	for r := range x.runs() {
		if !allSound(newest, r.rows) {
			return false
		}
	}
	if x.sumFiles() != x.fileSum {
		return false
	}
	if x.snapshotFile == j.newest.number {
		return allSound(newest, []row{x.snapshot})
	}
	file := j.finished[x.snapshotFile]
	return x.snapshotFile == 0 || file.finished()
}

func allSound(data []byte, rows []row) bool {
	return !slices.ContainsFunc(rows, func(r row) bool {
		return r.end() > int64(len(data)) || r.verify(data[r.offset:r.end()]) != nil
	})
}

func openSized(path string) (*os.File, int64, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return f, info.Size(), nil
}
