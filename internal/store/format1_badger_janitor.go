package store

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/mrpd/mrpd/internal/base"
)

const (
	sweepPause   = time.Second     // lets trims gather
	reclaimPause = 3 * time.Second // bounds the share of the disk that reclaiming takes
	sweepBatch   = 512             // deletions that a commit may find ahead of it
	minGarbage   = 16 << 20
)

// A janitor deletes the objects that no longer belong to a log, and gets their
// space back from Badger. It works alongside commits, in small transactions.
type janitor struct {
	db      *database
	writer  writer
	garbage int64 // bytes deleted and not yet reclaimed

	unerasedSince time.Time // when the oldest entry that may still be in a file was deleted; zero for none
	unerasedInLog bool      // the newest value-log file may hold deleted records
}

func (db *database) keepTidy(ctx context.Context) {
	j := janitor{db: db, writer: writer{db: db}}
	// An earlier boot may have deleted anything, and stopped before the space came back.
	// DB.Size would not do here, since it is zero while Badger's metrics are off.
	finished, _, _ := db.valueLog()
	j.garbage = db.treeSize() + finished
	if slices.ContainsFunc(db.allLogs(), func(s *badgerLog) bool { return s.extent().base > 0 }) {
		j.unerasedSince = time.Now()
	}
	base.Nudge(db.littered)
	for base.Woken(ctx, db.littered) && base.Sleep(ctx, sweepPause) == nil && db.failed() == nil {
		if err := j.tidy(ctx); err != nil && ctx.Err() == nil {
			db.disk.logger.Warn("cannot free trimmed entries yet", "err", err)
			_ = base.Sleep(ctx, reclaimPause)
			base.Nudge(db.littered)
		}
		if !j.unerasedSince.IsZero() {
			base.Nudge(db.littered)
		}
	}
}

func (j *janitor) tidy(ctx context.Context) error {
	for _, s := range j.db.allLogs() {
		if err := j.sweep(ctx, s); err != nil {
			return err
		}
	}
	if j.eraseIsDue() {
		return j.erase(ctx)
	}
	// Reclaiming may rewrite the whole tree, so it waits until that is worth it.
	worth := max(minGarbage, j.db.treeSize()/4)
	if j.db.disk.Full() {
		worth /= 16
	}
	if j.garbage < worth {
		return nil
	}
	if err := j.reclaim(ctx, halfDead); err != nil {
		return err
	}
	return base.Sleep(ctx, reclaimPause)
}

// A span is the places from one up to another, which it excludes.
type span struct{ from, to place }

// live returns, in order, the spans that hold or may come to hold the ring's
// objects. Whatever lies between them is dead for good.
func (st *ringState) live() []span {
	spans := []span{{place{series: st.newSeries}, place{math.MaxUint64, endOfSeries}}}
	if st.snapshot != 0 {
		spans = append(spans, span{place{st.snapshot, 0}, place{st.snapshot, 1}})
	}
	for n, start := range st.starts {
		end := st.last + 1
		if n+1 < len(st.starts) {
			end = st.starts[n+1].instance
		} else if st.extending {
			end = endOfSeries
		}
		spans = append(spans, span{place{start.series, max(start.instance, st.base.Instance+1)}, place{start.series, end}})
	}
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.from.series, b.from.series) })
	return spans
}

func (j *janitor) sweep(ctx context.Context, s *badgerLog) error {
	st := s.state.Load()
	if st.layoutSum == s.sweptSum {
		return nil
	}
	live, from := st.live(), s.sweptTo
	for _, next := range live {
		if err := j.deleteRange(ctx, from.appendKey(nil, s.ring), next.from.appendKey(nil, s.ring)); err != nil {
			return err
		}
		from = next.to
	}
	s.sweptSum, s.sweptTo = st.layoutSum, live[0].from
	return nil
}

func (j *janitor) deleteRange(ctx context.Context, from, to []byte) error {
	for ctx.Err() == nil {
		keys, err := j.list(from, to)
		if err != nil || len(keys) == 0 {
			return err
		}
		for _, key := range keys {
			j.writer.delete(key)
		}
		if err := j.writer.flush(); err != nil {
			return err
		}
		from = append(keys[len(keys)-1], 0)
	}
	return ctx.Err()
}

// list returns the first keys in a range, and counts their records as garbage.
func (j *janitor) list(from, to []byte) (keys [][]byte, err error) {
	j.db.reading.RLock()
	defer j.db.reading.RUnlock()
	defer recoverAsDamage(&err)
	txn := j.db.kv.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	// With AllVersions, the iterator does not run on through tombstones beyond to.
	it := txn.NewIterator(badger.IteratorOptions{AllVersions: true})
	defer it.Close()
	var previous []byte
	for it.Seek(from); it.Valid() && len(keys) < sweepBatch; it.Next() {
		item := it.Item()
		if bytes.Compare(item.Key(), to) >= 0 {
			break
		}
		if !item.IsDeletedOrExpired() && !bytes.Equal(item.Key(), previous) {
			keys = append(keys, item.KeyCopy(nil))
			j.noteDeleted(item)
			j.db.touch(int(min(item.EstimatedSize(), valueThreshold)))
		}
		previous = item.KeyCopy(previous)
	}
	return keys, nil
}

func (j *janitor) noteDeleted(item *badger.Item) {
	j.garbage += item.EstimatedSize()
	j.unerasedInLog = j.unerasedInLog || item.EstimatedSize() >= valueThreshold
	if j.unerasedSince.IsZero() && !isSnapshotKey(item.Key()) {
		j.unerasedSince = time.Now()
	}
}
