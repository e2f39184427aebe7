package client

import (
	"cmp"
	"context"
	"errors"
	"math"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// A Txn is operations on any partitions that run as one atomic command, in order, each
// seeing those before it. No other command can abort it.
type Txn struct {
	// If are judged on one state of the store. If any is false, Else runs in place of Ops,
	// and the error is ErrConflict. Below feature level 2, a Txn with conditions must have
	// all its keys in one partition.
	If        []Condition
	Ops, Else []Op
	// AllOrNothing makes a refused write the error of the whole Txn, which then changes
	// nothing. Without it, the refusal is that write's Outcome, and the rest still run.
	AllOrNothing bool
}

// An Op is one operation, for a Txn or for Do.
type Op struct {
	op  storecmd.Op
	err error // why it cannot be sent
}

// OpRead reads a key.
func OpRead(key string) Op { return Op{op: storecmd.Op{Kind: storecmd.Read, Key: key}} }

// OpPut writes a key.
func OpPut(key string, value []byte) Op {
	return Op{op: storecmd.Op{Kind: storecmd.Put, Key: key, Value: value}}
}

// OpInsert writes an absent key. It is only for Do; a Txn uses OpPut and Absent.
func OpInsert(key string, value []byte) Op {
	return Op{op: storecmd.Op{Kind: storecmd.Insert, Key: key, Value: value}}
}

// OpUpdate writes a present key. It is only for Do; a Txn uses OpPut and Exists.
func OpUpdate(key string, value []byte) Op {
	return Op{op: storecmd.Op{Kind: storecmd.Update, Key: key, Value: value}}
}

// OpDelete removes a key.
func OpDelete(key string) Op { return Op{op: storecmd.Op{Kind: storecmd.Delete, Key: key}} }

// OpAdd adds to a key's decimal value. An absent key counts as 0.
func OpAdd(key string, delta int64) Op {
	return Op{op: storecmd.Op{Kind: storecmd.Add, Key: key, Delta: delta}}
}

// OpScan reads as much of a range as fits its Limit and the 16 MiB that a txn returns.
func OpScan(r Range) Op {
	o := Op{op: storecmd.Op{Kind: storecmd.Scan, Range: new(r.keys()), Limit: uint32(min(r.Limit, math.MaxInt32)), KeysOnly: r.KeysOnly}}
	if r.Limit < 0 || r.Revision != 0 {
		o.err = fault.New(ErrInvalid, "OpScan takes no Revision, and no negative Limit")
	}
	return o
}

// OpDeleteRange removes every key of a range, at one revision. The zero Range is the whole store.
func OpDeleteRange(r Range) Op {
	o := Op{op: storecmd.Op{Kind: storecmd.DeleteRange, Range: new(r.keys())}}
	if r.Limit != 0 || r.Revision != 0 {
		o.err = fault.New(ErrInvalid, "OpDeleteRange takes no Limit or Revision")
	}
	return o
}

// WithLease has the key of a put, an insert or an update go when a lease ends. If it has
// ended already, the call fails with ErrNoLease. A write with no lease frees its key of any.
func (o Op) WithLease(id uint64) Op {
	o.op.Lease = id
	if !o.sets() {
		o.err = fault.New(ErrInvalid, "only a put, an insert and an update take a lease")
	}
	return o
}

// sets reports whether o gives a key a new value and lease.
func (o Op) sets() bool {
	return o.op.Kind == storecmd.Put || o.op.Kind == storecmd.Insert || o.op.Kind == storecmd.Update
}

// A Condition guards a Txn.
type Condition struct{ cond storecmd.Condition }

// VersionIs holds if the key has this version; an absent key has 0.
func VersionIs(key string, version uint64) Condition {
	return Condition{storecmd.Condition{Test: storecmd.VersionIs, Key: key, Version: version}}
}

// ValueIs holds if the key is present with this value.
func ValueIs(key string, value []byte) Condition {
	return Condition{storecmd.Condition{Test: storecmd.ValueIs, Key: key, Value: value}}
}

// Exists holds if the key is present.
func Exists(key string) Condition {
	return Condition{storecmd.Condition{Test: storecmd.Exists, Key: key}}
}

// Absent holds if the key is absent.
func Absent(key string) Condition {
	return Condition{storecmd.Condition{Test: storecmd.Absent, Key: key}}
}

// RevisionIs holds if the key was last changed at this revision; an absent key has 0.
func RevisionIs(key string, revision uint64) Condition {
	return Condition{storecmd.Condition{Test: storecmd.RevisionIs, Key: key, Number: int64(revision)}}
}

// CreateRevisionIs holds if the key was created at this revision; an absent key has 0.
func CreateRevisionIs(key string, revision uint64) Condition {
	return Condition{storecmd.Condition{Test: storecmd.CreateRevisionIs, Key: key, Number: int64(revision)}}
}

// AtLeast holds if the key's decimal value is n or more. An absent key counts as 0. If the
// value is no number, the Txn fails with ErrNotNumber and changes nothing.
func AtLeast(key string, n int64) Condition {
	return Condition{storecmd.Condition{Test: storecmd.NumberIs, Relation: storecmd.AtLeast, Key: key, Number: n}}
}

// AtMost is like AtLeast, and holds if the value is n or less.
func AtMost(key string, n int64) Condition {
	return Condition{storecmd.Condition{Test: storecmd.NumberIs, Relation: storecmd.AtMost, Key: key, Number: n}}
}

// An Outcome is the result of an Op.
type Outcome struct {
	Value   []byte // what OpRead found, or OpAdd's sum
	Version uint64 // the key's, afterwards; 0 if it is absent
	Err     error  // nil, ErrNotFound, ErrNotNumber, ErrOverflow or ErrOmitted

	// These are the key's afterwards, as in Entry. After a delete, Revision is the delete's.
	Revision, CreateRevision, Lease uint64

	Entries []Entry // OpScan
	Next    string  // OpScan: the first key that did not fit; empty if all did
	Deleted int     // OpDeleteRange: how many keys
}

// outcome converts what the store says of o, which ran at a revision.
func (o Op) outcome(r storecmd.Outcome, revision uint64) Outcome {
	out := Outcome{
		Value: r.Value, Version: r.Version, Err: r.Status.Err(o.op.Key, r.Version),
		Revision: r.Meta.Revision, CreateRevision: r.Meta.CreateRevision, Lease: r.Meta.Lease,
	}
	switch {
	case o.op.Kind == storecmd.Scan:
		out.Entries, out.Next = thriftio.Each(r.Entries, entryOf), r.Next
	case o.op.Kind == storecmd.DeleteRange:
		out.Deleted, out.Revision = int(r.Count), revision
	case o.op.Kind == storecmd.Delete && out.Err == nil:
		out.Revision = revision
	}
	return out
}

// A Result is what a Txn did.
type Result struct {
	Revision uint64    // of its writes, or the one that it read at
	Outcomes []Outcome // one for each operation of the list that ran
}

// Commit runs t. With ErrConflict, it has run t.Else and returns the Result of that. So
// that is one error which does not mean that the call had no effect.
func (s *Store) Commit(ctx context.Context, t Txn) (Result, error) {
	var bad error
	unwrap := func(o Op) storecmd.Op {
		bad = cmp.Or(bad, o.err)
		return o.op
	}
	cmd := storecmd.Command{
		Kind: storecmd.Txn, Conditions: thriftio.Each(t.If, func(c Condition) storecmd.Condition { return c.cond }),
		Ops: thriftio.Each(t.Ops, unwrap), Else: thriftio.Each(t.Else, unwrap), AllOrNothing: t.AllOrNothing,
	}
	if bad != nil {
		return Result{}, bad
	}
	r, err := command.Run(ctx, s.via, &cmd)
	ran := t.Ops
	if errors.Is(err, ErrConflict) {
		ran = t.Else
	} else if err != nil {
		return Result{}, err
	}
	result := Result{Revision: r.Revision}
	if len(ran) > 0 {
		result.Outcomes = thriftio.Each(r.Outcomes, func(o storecmd.Outcome) Outcome { return ran[o.Index].outcome(o, r.Revision) })
	}
	return result, err
}

// Txn is Commit without the revision.
func (s *Store) Txn(ctx context.Context, t Txn) ([]Outcome, error) {
	r, err := s.Commit(ctx, t)
	return r.Outcomes, err
}
