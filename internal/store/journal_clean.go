package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/wire"
)

const (
	defaultEraseDelay = 15 * time.Second
	fullEraseSpeedup  = 15 // by which a full disk divides the delay
	cachedFiles       = 2  // finished files that stay in the page cache, for members a little behind
)

// A cleaner takes dropped entries off the disk, whatever other rings keep beside them.
//
//   - A finished file with nothing in use is deleted.
//   - One that is mostly unused has the rest copied to the newest file first. That frees at
//     least as much as it writes, so a quiet ring's few entries cannot cost much.
//   - In any other file, the dropped records are erased in place.
//
// The last two wait for a while, since most files soon fall out of use altogether. A cleaner
// belongs to the journal's keepClean goroutine.
type cleaner struct {
	*journal
	progress map[uint64]cleaning // by file
	cached   uint64              // no file before it is in the page cache
	wasFull  bool
}

type cleaning struct {
	erased   int       // how many of the file's entries had been dropped when it was last cleaned
	finished bool      // whether it was finished then
	since    time.Time // when further ones were first seen; zero if there are none
	toCopy   int64     // the bytes in use, if there was no room to copy them then
}

// A fileUse is a file and what is in use in it, at one moment.
type fileUse struct {
	journalFile
	inUse int // entries
	rings []ringUse
}

type ringUse struct {
	log      *journalLog
	runs     []run
	snapshot []row // one at most
}

func newCleaner(j *journal) *cleaner { return &cleaner{journal: j, progress: map[uint64]cleaning{}} }

func (c *cleaner) keepClean(ctx context.Context) {
	tick := c.disk.eraseDelay / fullEraseSpeedup
	var again <-chan time.Time
	for base.Sleep(ctx, tick/10) == nil && c.fail(nil) == nil {
		select {
		case <-ctx.Done():
			return
		case <-c.littered:
		case <-again:
		}
		waiting, err := c.clean(ctx, time.Now())
		if err != nil {
			c.disk.logger.Warn("cannot free trimmed entries yet", "err", err)
		}
		// Even with nothing waiting, the disk may fill and make more copying worth while.
		if again = time.After(c.disk.eraseDelay); waiting || err != nil {
			again = time.After(tick)
		}
	}
}

// clean does what is due, and reports whether anything has to wait.
func (c *cleaner) clean(ctx context.Context, now time.Time) (waiting bool, err error) {
	delay, full := 2*c.disk.eraseDelay, c.disk.Full()
	if full {
		delay /= fullEraseSpeedup
	}
	if c.cleanAtOnce.Swap(false) {
		delay = 0
	}
	if full && !c.wasFull {
		clear(c.progress)
	}
	c.wasFull = full

	var unused, due []*fileUse
	files, room := c.survey(), c.room()
	for i, f := range files {
		if isNewest := i == len(files)-1; len(f.rings) == 0 && !isNewest {
			unused = append(unused, f)
			continue
		} else if len(f.rings) == 0 && f.entries > 0 && room > 0 {
			err = c.finish(f.number) // so that the next round deletes it
			continue
		}
		if f.number >= c.cached && f.number+cachedFiles < files[len(files)-1].number {
			fsutil.Uncache(c.path(f.number))
			c.cached = f.number + 1
		}
		p, dropped := c.progress[f.number], f.entries-f.inUse
		if p.toCopy > 0 && p.toCopy < room {
			due = append(due, f)
			continue
		}
		if dropped == 0 || p.erased == dropped && p.finished == f.finished() {
			continue
		}
		if p.since.IsZero() {
			p.since = now
			c.progress[f.number] = p
		}
		nearlyUnused := f.finished() && f.inUse <= 1+f.entries/64 && !p.finished
		if nearlyUnused || now.Sub(p.since) >= delay {
			due = append(due, f)
		} else {
			waiting = true
		}
	}
	if err != nil || len(unused)+len(due) == 0 {
		return waiting, err
	}
	if err := c.settle(); err != nil {
		return waiting, err
	}
	for _, f := range unused {
		err = errors.Join(err, c.remove(f.number))
	}
	for _, f := range due {
		if ctx.Err() != nil {
			break
		}
		if failure := c.cleanFile(f, full); failure != nil {
			c.progress[f.number] = cleaning{finished: f.finished(), since: now}
			err = errors.Join(err, fmt.Errorf("%s: %w", c.path(f.number), failure))
		}
	}
	return waiting, err
}

// room returns how many bytes the cleaner may write.
func (c *cleaner) room() int64 { return c.disk.space.free() - lastFloor/4 }

// survey returns every file's use, oldest first. What is unused then stays so for ever.
func (c *cleaner) survey() []*fileUse {
	c.committer.applying.Lock()
	files := map[uint64]*fileUse{c.newest.number: {journalFile: c.newest}}
	for number, f := range c.finished {
		files[number] = &fileUse{journalFile: f}
	}
	logs := c.allLogs()
	indexes := make([]*ringIndex, len(logs))
	for i, l := range logs {
		indexes[i] = l.index.Load()
	}
	c.committer.applying.Unlock()

	for i, x := range indexes {
		for r := range x.runs() {
			use := files[r.file].by(logs[i])
			use.runs = append(use.runs, r)
			files[r.file].inUse += r.count
		}
		if x.snapshotFile != 0 {
			files[x.snapshotFile].by(logs[i]).snapshot = []row{x.snapshot}
		}
	}
	return slices.SortedFunc(maps.Values(files), func(a, b *fileUse) int { return cmp.Compare(a.number, b.number) })
}

// by returns l's use of the file. Calls for one log must not be mixed with those for another.
func (f *fileUse) by(l *journalLog) *ringUse {
	if n := len(f.rings); n == 0 || f.rings[n-1].log != l {
		f.rings = append(f.rings, ringUse{log: l})
	}
	return &f.rings[len(f.rings)-1]
}

// finish ends a file early, if it is still the newest.
func (c *cleaner) finish(number uint64) error {
	c.committer.applying.Lock()
	defer c.committer.applying.Unlock()
	if number != c.newest.number || c.fail(nil) != nil {
		return nil
	}
	return c.fail(c.roll())
}

func (c *cleaner) remove(number uint64) error {
	if err := os.Remove(c.path(number)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	delete(c.progress, number)
	c.committer.applying.Lock()
	defer c.committer.applying.Unlock()
	delete(c.finished, number)
	return nil
}

func (c *cleaner) cleanFile(f *fileUse, full bool) error {
	v := &fileView{path: c.path}
	defer v.close()
	if err := f.readIndex(v); err != nil {
		return err
	}
	inUse, size := map[row]bool{}, int64(0)
	for _, use := range f.rings {
		rows := use.snapshot
		for _, r := range use.runs {
			rows = append(rows, f.rowsOf(r)...)
		}
		for _, r := range rows {
			inUse[r], size = true, size+int64(r.size)
		}
	}
	// Erasing frees only whole blocks, so a full disk copies for a smaller gain.
	worthCopying := f.finished() && (size <= f.index/2 || full && size <= f.index/8*7)
	if worthCopying && size < c.room() {
		if err := c.copyForward(f, v, inUse); err != nil {
			return err
		}
		if err := c.settle(); err != nil {
			return err
		}
		return c.remove(f.number)
	}
	if err := fsutil.Erase(c.path(f.number), f.unusedRanges(inUse)...); err != nil {
		return err
	}
	p := cleaning{erased: f.entries - f.inUse, finished: f.finished()}
	if worthCopying {
		p.toCopy = size
	}
	c.progress[f.number] = p
	return nil
}

// readIndex gives a finished file its rows.
func (f *fileUse) readIndex(v *fileView) error {
	if !f.finished() {
		return nil
	}
	b, err := v.read(f.number, f.index, uint32(f.indexEnd-f.index))
	if err != nil {
		return err
	}
	if wire.Checksum(b) != f.indexSum { // a damaged row must not lead to erasing what is in use
		return fmt.Errorf("%w: its index fails its checksum", ErrDamaged)
	}
	f.rows = decodeRows(b)
	return nil
}

// unusedRanges returns where the objects lie that are not in use. In a finished file, a range
// may take in the commit records between them, which are never read again.
func (f *fileUse) unusedRanges(inUse map[row]bool) (ranges []fsutil.Range) {
	afterUnused := false
	for _, r := range slices.SortedFunc(slices.Values(f.rows), func(a, b row) int { return cmp.Compare(a.offset, b.offset) }) {
		switch n := len(ranges) - 1; {
		case inUse[r]:
		case afterUnused && (f.finished() || ranges[n].To == int64(r.offset)):
			ranges[n].To = r.end()
		default:
			ranges = append(ranges, fsutil.Range{From: int64(r.offset), To: r.end()})
		}
		afterUnused = !inUse[r]
	}
	return ranges
}

// copyForward writes what is in use in a finished file anew, in one commit. It reads
// before it holds up other commits, and then leaves out what they have dropped meanwhile.
func (c *cleaner) copyForward(f *fileUse, v *fileView, inUse map[row]bool) (err error) {
	records := make(map[row][]byte, len(inUse))
	for _, r := range f.rows {
		if inUse[r] {
			if records[r], err = v.read(f.number, int64(r.offset), r.size); err != nil {
				return err
			}
		}
	}
	return c.lockAndWrite(func(b *batch) {
		for _, use := range f.rings {
			if use.log.index.Load().isEmpty() { // load may replace such an index without the lock
				continue
			}
			change := b.change(use.log)
			x := change.index
			for _, r := range slices.Collect(x.runs()) {
				if r.file != f.number {
					continue
				}
				rows := slices.Clone(f.rowsOf(r))
				for i, old := range rows {
					rows[i] = b.putCopy(records[old], old)
				}
				change.place(run{first: r.first, count: r.count, file: b.newest.number, rows: rows})
			}
			if x.snapshotFile == f.number {
				x.snapshotFile, x.snapshot = b.newest.number, b.putCopy(records[x.snapshot], x.snapshot)
				x.removals++
			}
		}
	})
}

// rowsOf returns the rows of a run in f, whose index has been read.
func (f *fileUse) rowsOf(r run) []row {
	if !f.finished() {
		return r.rows
	}
	return f.rows[(r.index-f.index)/rowSize:][:r.count]
}
