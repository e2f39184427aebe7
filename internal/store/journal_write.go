package store

import (
	"errors"
	"os"
	"slices"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Everything in this file needs committer.applying, once the journal has started.

const (
	defaultSegmentSize = 16 << 20 // at which a file is finished
	writeBuffer        = 1 << 20  // gathered before a write; one object may exceed it
	maxCommit          = 1 << 30  // after which further rings go to the next commit, since offsets have 32 bits

	// A sync is cheaper if the file's size and blocks stay as they are. So while commits are
	// small, the file is extended with zeros ahead of them. Large commits would lose more by
	// having every block written twice.
	smallCommit = 8 << 10
	zerosAhead  = 1 << 20
)

// A batch is a commit that is being put together.
type batch struct {
	*journal
	start   int64
	changes []change
	durable bool // it must be synced even in an async journal
}

// A change is one ring's part of a batch.
type change struct {
	log   *journalLog
	index *ringIndex // as the commit will leave it
	added []run
}

// write commits what fill puts in a batch. Any error fails the journal.
func (j *journal) write(fill func(*batch)) error {
	if err := j.fail(nil); err != nil {
		return err
	}
	if j.size >= j.disk.segmentSize {
		if err := j.fail(j.roll()); err != nil {
			return err
		}
	}
	b := batch{journal: j, start: j.size}
	if fill(&b); len(b.changes) == 0 {
		return nil
	}
	return j.fail(b.commit())
}

// apply stores the jobs' Writes.
func (j *journal) apply(jobs []job) (err error) {
	for len(jobs) > 0 && err == nil {
		err = j.write(func(b *batch) {
			for ; len(jobs) > 0 && j.size-b.start < maxCommit; jobs = jobs[1:] {
				if job := &jobs[0]; len(job.writes) > 0 {
					b.stage(job.log.backend.(*journalLog), job.writes)
				}
			}
		})
	}
	return err
}

// change adds a ring to the batch. The result is valid until the next call.
func (b *batch) change(l *journalLog) *change {
	b.changes = append(b.changes, change{log: l, index: new(*l.index.Load())})
	return &b.changes[len(b.changes)-1]
}

func (c *change) place(r run) {
	c.index.place(r)
	c.index.fileSum += r.file * uint64(r.count)
	c.added = append(c.added, r)
}

// stage adds a ring's Writes, which must fit its log.
func (b *batch) stage(l *journalLog, writes []paxos.Write) {
	c := b.change(l)
	x := c.index
	for i := range writes {
		w := &writes[i]
		if w.Promise != nil {
			x.promise, b.durable = *w.Promise, true
		}
		if w.Reset {
			x.base, x.last = *w.Base, w.Base.Instance
		} else if w.Base != nil && w.Base.Instance > x.base.Instance {
			x.base = *w.Base
		}
		if n := len(w.Entries); n > 0 {
			rows := make([]row, n)
			for e := range rows {
				rows[e] = b.putObject(entryRecord, &w.Entries[e])
			}
			c.place(run{first: w.Entries[0].Instance, count: n, file: b.newest.number, rows: rows})
			x.last = w.Entries[n-1].Instance
		}
		if s := w.Snapshot; s != nil {
			x.snapshotFile, x.snapshot = b.newest.number, b.putObject(snapshotRecord, &paxos.Entry{Header: s.Decided, Body: s.State})
		}
		x.dropOutside()
	}
}

// restart makes a ring's log empty, with the given epoch and promise.
func (b *batch) restart(l *journalLog, epoch uint64, p paxos.Promise) {
	x := b.change(l).index
	x.ringHead, b.durable = ringHead{epoch: epoch, promise: p}, true
	x.setRuns(nil)
}

func (j *journal) putObject(kind byte, e *paxos.Entry) row {
	at := j.makeRoom()
	j.buf = appendSegmentObject(j.buf, kind, e)
	return rowOf(j.size+int64(at), j.buf[at:])
}

// putCopy writes a record as it was read. It keeps the old row's checksum, so that damage stays damage.
func (j *journal) putCopy(record []byte, old row) row {
	at := j.makeRoom()
	j.buf = append(j.buf, record...)
	return row{uint32(j.size + int64(at)), old.size, old.sum}
}

// makeRoom empties the buffer if it is full, and returns its length.
func (j *journal) makeRoom() int {
	if len(j.buf) >= writeBuffer {
		_ = j.flush(0) // the last flush reports it too
	}
	return len(j.buf)
}

// flush writes the buffer, and so many zeros after it.
func (j *journal) flush(zeros int) error {
	at := j.size
	j.size += int64(len(j.buf))
	j.buf = append(j.buf, make([]byte, zeros)...)
	j.zeroedTo = max(j.zeroedTo, j.size+int64(zeros))
	_, err := j.out.WriteAt(j.buf, at)
	if j.buf = j.buf[:0]; cap(j.buf) > 3*writeBuffer {
		j.buf = nil
	}
	return j.fail(err)
}

func (b *batch) commit() error {
	c := commit{file: b.newest.number, start: b.start, at: b.size + int64(len(b.buf)), rings: make([]ringCommit, len(b.changes))}
	removed := false
	for i, change := range b.changes {
		x := change.index
		if x.removals != change.log.index.Load().removals {
			x.fileSum, removed = x.sumFiles(), true
		}
		x.committed = true
		c.rings[i] = ringCommit{change.log.ring, x.ringHead, change.added}
	}
	b.buf = c.append(b.buf, b.id)
	if err := b.flush(b.zerosToAdd()); err != nil {
		return err
	}
	if b.durable || !b.async() {
		if err := b.sync(b.out); err != nil {
			return err
		}
		if err := b.noteSynced(b.size); err != nil {
			return err
		}
	}
	b.newest.add(&c)
	for _, change := range b.changes {
		change.log.index.Store(change.index)
	}
	if b.async() {
		base.Nudge(b.unsynced)
	}
	if removed {
		base.Nudge(b.littered)
	}
	return nil
}

func (f *journalFile) add(c *commit) {
	rows, entries := c.objects(f.rows)
	f.rows, f.entries = rows, f.entries+entries
}

// zerosToAdd returns how far to extend the file beyond the batch, which is complete.
func (b *batch) zerosToAdd() int {
	end := b.size + int64(len(b.buf))
	b.usualSize += (end - b.start - b.usualSize) / 16
	if b.async() || end <= b.zeroedTo || b.usualSize > smallCommit || b.disk.Full() {
		return 0
	}
	// A journal that is hardly used stays small.
	return int(max(0, min(zerosAhead, end, b.disk.segmentSize-end)))
}

// roll finishes the newest file and begins the next. It syncs in every mode, so that only the
// newest file can ever be incomplete.
func (j *journal) roll() error {
	f := journalFile{number: j.newest.number, entries: j.newest.entries, index: j.size}
	var runs []ringRun
	indexes := map[*journalLog]*ringIndex{}
	listed := make(map[row]bool, len(j.newest.rows))
	for _, l := range j.allLogs() {
		x := l.index.Load()
		var next []run
		for r := range x.runs() {
			if r.file != f.number {
				next = append(next, r)
				continue
			}
			indexes[l] = x
			if n := len(next) - 1; n >= 0 && next[n].file == f.number {
				next[n].count += r.count
				runs[len(runs)-1].count += r.count
			} else {
				next = append(next, run{first: r.first, count: r.count, file: r.file, index: f.index + int64(len(j.buf))})
				runs = append(runs, ringRun{l.ring, next[n+1]})
			}
			j.buf = appendRows(j.buf, r.rows)
			for _, at := range r.rows {
				listed[at] = true
			}
		}
		if indexes[l] != nil {
			indexes[l] = new(*x)
			indexes[l].setRuns(next)
		}
	}
	j.buf = appendRows(j.buf, slices.DeleteFunc(slices.Clone(j.newest.rows), func(r row) bool { return listed[r] }))
	f.indexEnd, f.indexSum = f.index+int64(len(j.buf)), wire.Checksum(j.buf)
	j.buf = appendFooter(j.buf, j.id, f, runs)
	if err := errors.Join(j.flush(0), j.out.Truncate(j.size), j.sync(j.out), j.out.Close()); err != nil {
		return err
	}
	for l, x := range indexes {
		l.index.Store(x)
	}
	j.finished[f.number] = f
	base.Nudge(j.littered)
	if err := j.begin(f.number + 1); err != nil {
		return err
	}
	return j.noteSynced(j.size)
}

// begin creates the newest file, which never exists without its first commit.
func (j *journal) begin(number uint64) (err error) {
	c := commit{file: number, start: int64(len(journalHeader)), at: int64(len(journalHeader))}
	for _, l := range j.allLogs() {
		if x := l.index.Load(); x.committed {
			c.rings = append(c.rings, ringCommit{ring: l.ring, head: x.ringHead})
		}
	}
	content := c.append([]byte(journalHeader), j.id)
	j.newest, j.size, j.zeroedTo = journalFile{number: number}, int64(len(content)), 0
	if err = fsutil.WriteFile(j.path(number), content); err == nil {
		j.out, err = os.OpenFile(j.path(number), os.O_WRONLY, 0)
	}
	return err
}
