package store

import (
	"math"

	"github.com/dgraph-io/badger/v4"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

const (
	// maxTreeBytes keeps a transaction within Badger's limit of 15% of a
	// memtable. Counting recordOverhead for each record keeps its count within too.
	maxTreeBytes   = memTableSize * 14 / 100
	recordOverhead = 160
	// maxLoggedBytes keeps a transaction within the mapping of one value-log file.
	maxLoggedBytes = valueLogSize / 2
)

// A writer spreads any amount of writing over Badger's transactions, which are
// bounded. One goroutine uses it at a time. Its errors fail the database.
type writer struct {
	db          *database
	txn         *badger.Txn
	treeBytes   int
	loggedBytes int
	arena       []byte // keys and records, until Badger has copied them
}

type record struct{ key, content []byte }

func treeCost(valueSize int) int {
	if valueSize >= valueThreshold {
		return recordOverhead
	}
	return recordOverhead + valueSize
}

// makeRoom commits the transaction if this much more would overfill it.
func (w *writer) makeRoom(treeBytes, valueBytes int) {
	if w.treeBytes+treeBytes > maxTreeBytes || w.loggedBytes+valueBytes > maxLoggedBytes {
		_ = w.flush() // the last flush reports it too
	}
}

func (w *writer) begin() *badger.Txn {
	if w.txn == nil {
		w.txn = w.db.kv.NewTransactionAt(math.MaxUint64, true)
	}
	return w.txn
}

func (w *writer) put(key, value []byte) {
	w.treeBytes += treeCost(len(value))
	w.loggedBytes += len(value)
	w.db.fail(w.begin().Set(key, value))
}

func (w *writer) delete(key []byte) {
	w.makeRoom(recordOverhead, 0)
	w.treeBytes += recordOverhead
	w.db.fail(w.begin().Delete(key))
}

// keep makes b, which is the arena with something appended, the arena, and
// returns what was appended.
func (w *writer) keep(b []byte) []byte {
	added := b[len(w.arena):len(b):len(b)]
	w.arena = b
	return added
}

// putObject passes a large body to Badger without copying it.
func (w *writer) putObject(ring topology.RingID, at place, e *paxos.Entry) {
	w.makeRoom(treeCost(valueThreshold-1), 0)
	key := w.keep(at.appendKey(w.arena, ring))
	b := appendObject(w.arena, e)
	w.put(key, w.keep(appendSeal(b, key, b[len(w.arena):])))
	if len(e.Body) <= maxInline {
		return
	}
	key = at.appendKey(make([]byte, 0, 32), ring) // outlives the arena
	for offset := 0; offset < len(e.Body); offset += chunkSize {
		chunk := e.Body[offset:min(offset+chunkSize, len(e.Body))]
		w.makeRoom(treeCost(len(chunk)), len(chunk))
		w.put(w.keep(appendChunkKey(w.arena, key, offset)), chunk)
	}
}

// putTogether seals the records and puts them in one transaction.
func (w *writer) putTogether(records []record) {
	cost := 0
	for _, r := range records {
		cost += treeCost(len(r.content) + 4)
	}
	w.makeRoom(cost, 0)
	for _, r := range records {
		w.put(r.key, appendSeal(r.content, r.key, r.content))
	}
}

// flush commits the transaction, and returns the database's first error.
func (w *writer) flush() error {
	db := w.db
	if w.txn != nil {
		if db.failed() == nil {
			db.fail(w.commit())
			db.touch(w.treeBytes + w.loggedBytes)
			if db.home.mode == topology.Sync {
				db.disk.syncs.Add(1)
			} else {
				base.Nudge(db.dirty)
			}
		}
		w.txn.Discard()
	}
	w.txn, w.treeBytes, w.loggedBytes, w.arena = nil, 0, 0, w.arena[:0]
	if cap(w.arena) > 2*maxTreeBytes {
		w.arena = nil
	}
	return db.failed()
}

func (w *writer) commit() error {
	if raceDetector {
		// Badger's collector reads the newest version while a commit sets it. That
		// is one word, and either value will do, but it would fail every test that
		// trims under load.
		w.db.collecting.Lock()
		defer w.db.collecting.Unlock()
	}
	return w.txn.CommitAt(w.db.version.Add(1), nil)
}
