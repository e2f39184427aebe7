package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/mrpd/mrpd/internal/base"
)

// The share of a value-log file that must be dead before it is rewritten.
const (
	halfDead = 0.5
	anyDead  = 1e-9
)

// eraseRate is the bytes of tree, a second, that erasing rewrites on average.
const eraseRate = 1 << 20

// eraseIsDue reports whether deleted entries have been on the disk for long enough. Erasing
// costs more than it does in segment files, and more still in a large tree, so it is rarer.
func (j *janitor) eraseIsDue() bool {
	disk := j.db.disk
	delay := 2*disk.eraseDelay + time.Duration(j.db.treeSize()/eraseRate)*time.Second
	if disk.Full() {
		delay /= fullEraseSpeedup
	}
	return !j.unerasedSince.IsZero() && time.Since(j.unerasedSince) >= delay
}

// erase leaves no deleted record in any file.
func (j *janitor) erase(ctx context.Context) error {
	if j.unerasedInLog {
		if free := j.db.disk.space.free(); free < lastFloor+2*valueLogSize {
			return errors.Join(j.reclaim(ctx, halfDead), fmt.Errorf("%d free bytes are too few to rewrite the value log", free))
		}
		if err := j.finishValueLog(ctx); err != nil {
			return err
		}
	}
	if err := j.reclaim(ctx, anyDead); err != nil {
		return err
	}
	j.unerasedSince, j.unerasedInLog = time.Time{}, false
	return nil
}

// reclaim turns deletions into free space. Badger frees a value only once a
// compaction has brought it together with its tombstone, which left alone may
// be never.
func (j *janitor) reclaim(ctx context.Context, deadShare float64) error {
	db := j.db
	if err := db.checkRoomToCompact(); err != nil {
		return err
	}
	// Any transaction of this version or a later one follows every tombstone.
	after := db.version.Load() + 1
	for !db.tablesReach(after, 1) {
		if err := j.flushMemTable(ctx); err != nil {
			return err
		}
		if err := db.kv.Flatten(1); err != nil {
			return err
		}
	}
	if err := db.kv.Flatten(1); err != nil {
		return err
	}
	for ctx.Err() == nil {
		db.collecting.Lock()
		err := db.kv.RunValueLogGC(deadShare)
		db.collecting.Unlock()
		if errors.Is(err, badger.ErrNoRewrite) {
			j.garbage = 0
			return nil
		} else if err != nil {
			return err
		}
		base.Nudge(db.dirty)
		db.touch(valueLogSize)
	}
	return ctx.Err()
}

// checkRoomToCompact fails if a copy of the tree's live records would not fit. The
// database's claim keeps that room, unless another program has taken it.
func (db *database) checkRoomToCompact() (err error) {
	spare := db.disk.space.free() - 2*memTableSize
	if spare >= db.treeSize() {
		return nil
	}
	db.reading.RLock()
	defer db.reading.RUnlock()
	defer recoverAsDamage(&err)
	txn := db.kv.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	it := txn.NewIterator(badger.IteratorOptions{})
	defer it.Close()
	for it.Rewind(); it.Valid() && spare >= 0; it.Next() {
		spare -= int64(treeCost(int(it.Item().ValueSize())))
	}
	if spare < 0 {
		return errors.New("the disk has no room to rewrite what is kept")
	}
	return nil
}

// finishValueLog fills the newest value-log file with dead padding. Badger collects only
// finished files, and has no other way to finish one.
func (j *janitor) finishValueLog(ctx context.Context) error {
	key, padding := []byte{paddingPrefix, math.MaxUint8}, make([]byte, 1<<20)
	_, unfinished, err := j.db.valueLog()
	for newest := unfinished; err == nil && newest == unfinished; {
		// With no commit in between, no padding spills into the next file. Badger
		// would then try that one first, and give up.
		j.db.committer.applying.Lock()
		if _, newest, err = j.db.valueLog(); newest == unfinished {
			j.writer.put(key, padding)
			err = cmp.Or(j.writer.flush(), err, ctx.Err())
		}
		j.db.committer.applying.Unlock()
	}
	j.writer.delete(key)
	return cmp.Or(j.writer.flush(), err)
}

// valueLog returns the size of the finished value-log files, and the name of the newest.
func (db *database) valueLog() (finished int64, newest string, _ error) {
	files, err := os.ReadDir(db.dir)
	files = slices.DeleteFunc(files, func(f os.DirEntry) bool { return filepath.Ext(f.Name()) != ".vlog" })
	for _, file := range files {
		if name := file.Name(); len(name) >= len(newest) { // they are sorted, and the numbers may outgrow their padding
			newest = name
		}
	}
	for _, file := range files {
		if info, err := file.Info(); err == nil && file.Name() != newest {
			finished += info.Size()
		}
	}
	return finished, newest, err
}

// flushMemTable fills the memtable with padding, until it has become a table.
// Badger has no other way to flush one that does not refuse writes meanwhile.
func (j *janitor) flushMemTable(ctx context.Context) error {
	const records = 32
	padding := make([]byte, valueThreshold-1)
	after := j.db.version.Load() + 1
	for written := 0; !j.db.tablesReach(after, 0); {
		if written > memTableSize+2*records*len(padding) {
			if err := base.Sleep(ctx, 10*time.Millisecond); err != nil {
				return err
			}
			continue
		}
		for i := range byte(records) {
			j.writer.put([]byte{paddingPrefix, i}, padding)
			written += len(padding)
		}
		if err := cmp.Or(j.writer.flush(), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// tablesReach reports whether a table at or below level holds version or a later one.
func (db *database) tablesReach(version uint64, level int) bool {
	return slices.ContainsFunc(db.kv.Tables(), func(t badger.TableInfo) bool {
		return t.Level >= level && t.MaxVersion >= version
	})
}

func (db *database) treeSize() (size int64) {
	for _, level := range db.kv.Levels() {
		size += level.Size
	}
	return size
}
