package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// Transact runs f on one snapshot of the store, and commits its writes as one Txn if nothing
// that it read has changed. Otherwise it runs f again, until ctx ends, so f should have no
// other effects. If f returns an error, nothing is written. Transact returns the revision of
// the writes, or if there are none, that of the snapshot.
//
// Other writers can starve it, which they cannot do to a Txn, so prefer a Txn where conditions
// can say what is needed. It needs feature level 2, and can depend on up to 10,000 keys.
func (s *Store) Transact(ctx context.Context, f func(*Tx) error) (revision uint64, err error) {
	tx := s.begin(ctx, snapshot{})
	for outlived := false; ; {
		verdict := f(tx)
		switch compacted := errors.Is(tx.err, ErrCompacted); {
		case errors.Is(tx.err, errBehind):
		case compacted && !outlived: // the second time, take it that f is slower than history is long
			outlived = true
		case tx.err != nil:
			return 0, tx.err
		case verdict != nil:
			return 0, verdict
		case len(tx.writes) == 0:
			return tx.revision, nil
		default:
			if revision, err := tx.commit(); !errors.Is(err, ErrConflict) {
				return revision, err
			}
		}
		fresh, err := tx.takeSnapshot()
		if err != nil {
			return 0, err
		}
		tx = s.begin(ctx, fresh)
	}
}

// A Tx is one run of Transact's function, and is for that goroutine alone. Its reads see its
// own writes, as entries with only a key and a value. If a read fails other than with
// ErrNotFound, the function should return: nothing of this run is committed in any case. If
// the error is ErrConflict, another run follows.
type Tx struct {
	s   *Store
	ctx context.Context
	err error // of the first read that failed

	snapshot

	reads   map[string]Entry // an absent key has version 0
	ranges  map[storecmd.Range]bool
	scanned map[string]uint64 // the revision of each key found in the ranges
	writes  map[string]Op
}

func (s *Store) begin(ctx context.Context, at snapshot) *Tx {
	return &Tx{
		s: s, ctx: ctx, snapshot: at,
		reads: map[string]Entry{}, ranges: map[storecmd.Range]bool{}, scanned: map[string]uint64{}, writes: map[string]Op{},
	}
}

// Put writes a key at the commit.
func (tx *Tx) Put(key string, value []byte) { tx.writes[key] = OpPut(key, bytes.Clone(value)) }

// Delete removes a key at the commit, if it is present.
func (tx *Tx) Delete(key string) { tx.writes[key] = OpDelete(key) }

// Read returns a key's entry, or ErrNotFound. The commit depends on either answer.
func (tx *Tx) Read(key string) (e Entry, err error) {
	write, written := tx.writes[key]
	e, present := Entry{Key: key, Value: write.op.Value}, write.sets()
	if !written {
		if e, err = tx.stored(key); err != nil {
			return Entry{}, tx.fail(err)
		}
		tx.reads[key], present = e, e.Version != 0
	}
	if !present {
		return Entry{}, storecmd.NotFound.Err(key, 0)
	}
	e.Value = bytes.Clone(e.Value)
	return e, nil
}

// stored returns a key as the snapshot has it.
func (tx *Tx) stored(key string) (Entry, error) {
	if e, known := tx.reads[key]; known {
		return e, nil
	}
	if err := tx.reach(storecmd.Op{Kind: storecmd.Read, Key: key}); err != nil {
		return Entry{}, err
	}
	if o, known := tx.fetched[key]; known && o.Status != storecmd.Omitted {
		return entryOf(storecmd.Entry{Key: key, Version: o.Version, Value: o.Value, Meta: o.Meta}), nil
	}
	r, err := command.Run(tx.ctx, tx.s.via, &storecmd.Command{Kind: storecmd.Read, Key: key, Revision: tx.revision})
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return entryOf(r.Entry(key)), err
}

func (tx *Tx) fail(err error) error {
	tx.err = cmp.Or(tx.err, err)
	return err
}

// Scan returns the entries of a range, which takes no Revision. The commit depends on there
// being just these, up to the last if Limit was reached.
func (tx *Tx) Scan(r Range) ([]Entry, error) {
	if r.Revision != 0 || r.Limit < 0 {
		return nil, tx.fail(fault.New(ErrInvalid, "a scan in Transact takes no Revision, and no negative Limit"))
	}
	if err := tx.reach(storecmd.Op{Kind: storecmd.Scan, Range: new(r.keys()), Limit: 1, KeysOnly: true}); err != nil {
		return nil, tx.fail(err)
	}
	keys, limit := r.keys(), r.Limit
	var entries []Entry
	for key, write := range tx.writes {
		if write.sets() && keys.Span().Has(key) {
			entries = append(entries, Entry{Key: key, Value: bytes.Clone(write.op.Value)})
		}
	}
	r.Revision = tx.revision
	if limit > 0 {
		r.Limit = max(limit, limit+len(tx.writes)) // each write may hide a stored key; max is for overflow
	}
	var stored []Entry
	for e, err := range tx.s.Scan(tx.ctx, r) {
		if err != nil {
			return nil, tx.fail(err)
		}
		stored = append(stored, e)
		if _, written := tx.writes[e.Key]; !written {
			entries = append(entries, e)
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Key, b.Key) })
	if limit > 0 && len(entries) >= limit {
		entries, keys.To = entries[:limit], entries[limit-1].Key
	}
	tx.ranges[keys] = true
	for _, e := range stored {
		if keys.To == "" || e.Key <= keys.To {
			tx.scanned[e.Key] = e.Revision
		}
	}
	return entries, nil
}

// commit makes the writes, or fails with ErrConflict if what tx has read has changed.
func (tx *Tx) commit() (revision uint64, err error) {
	var t Txn
	for _, key := range slices.Sorted(maps.Keys(tx.writes)) {
		t.Ops = append(t.Ops, tx.writes[key])
	}
	// A range's condition fails for a key that is new or changed, and a key's for one that is deleted.
	for keys := range tx.ranges {
		unchanged := storecmd.Condition{Range: &keys, Test: storecmd.RevisionIs, Relation: storecmd.AtMost, Number: int64(tx.revision)}
		t.If = append(t.If, Condition{unchanged})
	}
	revisions := maps.Clone(tx.scanned)
	for key, e := range tx.reads {
		revisions[key] = e.Revision
	}
	for key, revision := range revisions {
		t.If = append(t.If, RevisionIs(key, revision))
	}
	r, err := tx.s.Commit(tx.ctx, t)
	return r.Revision, err
}
