package client

import (
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// Store is MRP-Store, an ordered map. Keys are 1 to 4096 bytes of any value. Every
// call is linearizable, and callers may reuse their bytes once it returns. Any write
// can fail with ErrFull.
//
// Each write has a revision, which places it among all the store's writes. Revisions rise,
// with gaps. For a while the store keeps its history, and can be read as it was at one.
// That needs feature level 2, below which revisions are 0.
type Store struct{ via carrier }

// Store returns the cluster's key-value store.
func (c *Client) Store() *Store { return &c.store }

// An Entry is a key with its value.
type Entry struct {
	Key     string
	Value   []byte
	Version uint64 // each write raises it, and a key never has the same one twice
	// Revision is that of the key's last change, and CreateRevision that of its creation.
	// Both are 0 below feature level 2.
	Revision, CreateRevision uint64
	Lease                    uint64 // the key goes when this lease ends; 0 for none
}

func entryOf(e storecmd.Entry) Entry {
	return Entry{Key: e.Key, Value: e.Value, Version: e.Version, Revision: e.Revision, CreateRevision: e.CreateRevision, Lease: e.Lease}
}

// IfVersion makes a write a compare-and-set: it fails with ErrConflict unless the key
// has this version. Version 0 means absent. A write takes one at most.
type IfVersion uint64

// Read returns a key's entry, or ErrNotFound.
func (s *Store) Read(ctx context.Context, key string) (Entry, error) {
	return s.ReadAt(ctx, key, 0)
}

// ReadAt is Read as of a revision, or now for 0. It fails with ErrCompacted if history
// starts later, and with ErrInvalid if the revision is in the future.
func (s *Store) ReadAt(ctx context.Context, key string, revision uint64) (Entry, error) {
	r, err := command.Run(ctx, s.via, &storecmd.Command{Kind: storecmd.Read, Key: key, Revision: revision})
	if err != nil {
		return Entry{}, err
	}
	r.Value = unshared(r.Value)
	return entryOf(r.Entry(key)), nil
}

// Insert writes an absent key and returns its version, or fails with ErrExists.
func (s *Store) Insert(ctx context.Context, key string, value []byte, guard ...IfVersion) (version uint64, err error) {
	return s.write(ctx, OpInsert(key, value), guard)
}

// Update writes a present key and returns its version, or fails with ErrNotFound.
func (s *Store) Update(ctx context.Context, key string, value []byte, guard ...IfVersion) (version uint64, err error) {
	return s.write(ctx, OpUpdate(key, value), guard)
}

// Put writes a key, present or not, and returns its version.
func (s *Store) Put(ctx context.Context, key string, value []byte, guard ...IfVersion) (version uint64, err error) {
	return s.write(ctx, OpPut(key, value), guard)
}

// Delete removes a key, or fails with ErrNotFound.
func (s *Store) Delete(ctx context.Context, key string, guard ...IfVersion) error {
	_, err := s.write(ctx, OpDelete(key), guard)
	return err
}

func (s *Store) write(ctx context.Context, op Op, guard []IfVersion) (version uint64, err error) {
	o, err := s.Do(ctx, op, guard...)
	return o.Version, err
}

// Do runs one operation, and returns its refusal as the error. Use it to learn a write's
// revision, to write under a lease, or to delete a range. Only OpInsert, OpUpdate, OpPut
// and OpDelete take a guard.
func (s *Store) Do(ctx context.Context, op Op, guard ...IfVersion) (Outcome, error) {
	cmd := storecmd.Command{Kind: op.op.Kind, Key: op.op.Key, Value: op.op.Value, Lease: op.op.Lease}
	switch {
	case op.err != nil:
		return Outcome{}, op.err
	case len(guard) > 1:
		return Outcome{}, fault.New(ErrInvalid, "a write takes one IfVersion, not %d", len(guard))
	case len(guard) == 1 && !op.sets() && cmd.Kind != storecmd.Delete:
		return Outcome{}, fault.New(ErrInvalid, "only an insert, an update, a put and a delete of one key take IfVersion")
	case len(guard) == 1:
		cmd.IfVersion = new(uint64(guard[0]))
	case cmd.Kind == storecmd.DeleteRange:
		cmd.From, cmd.To, cmd.Prefix = op.op.Range.From, op.op.Range.To, op.op.Range.Prefix
	case !op.sets() && cmd.Kind != storecmd.Delete:
		outcomes, err := s.Txn(ctx, Txn{Ops: []Op{op}})
		if err != nil {
			return Outcome{}, err
		}
		return outcomes[0], outcomes[0].Err
	}
	r, err := command.Run(ctx, s.via, &cmd)
	if err != nil {
		return Outcome{}, err
	}
	return op.outcome(storecmd.Outcome{Version: r.Version, Meta: r.Meta, Count: r.Count}, r.Revision), nil
}

// Compact drops the history before a revision, to free memory early. No key changes.
// Going back does nothing.
func (s *Store) Compact(ctx context.Context, revision uint64) error {
	return storecmd.DropHistory(ctx, s.via, revision)
}
