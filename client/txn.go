package client

import (
	"context"

	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// A Txn is operations on any partitions that run as one atomic command, in order, each
// seeing those before it. One that is refused does not stop the rest.
type Txn struct {
	// If any of these is false, nothing runs and the error is ErrConflict. With
	// conditions, all the Txn's keys must be in one partition.
	If  []Condition
	Ops []Op
}

// An Op is one operation of a Txn, from OpRead, OpPut, OpDelete or OpAdd.
type Op struct{ op storecmd.Op }

// OpRead reads a key.
func OpRead(key string) Op { return Op{storecmd.Op{Kind: storecmd.Read, Key: key}} }

// OpPut writes a key.
func OpPut(key string, value []byte) Op {
	return Op{storecmd.Op{Kind: storecmd.Put, Key: key, Value: value}}
}

// OpDelete removes a key.
func OpDelete(key string) Op { return Op{storecmd.Op{Kind: storecmd.Delete, Key: key}} }

// OpAdd adds to a key's decimal value. An absent key counts as 0.
func OpAdd(key string, delta int64) Op {
	return Op{storecmd.Op{Kind: storecmd.Add, Key: key, Delta: delta}}
}

// A Condition, from VersionIs, ValueIs, Exists or Absent, guards a Txn.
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

// An Outcome is the result of an Op.
type Outcome struct {
	Value   []byte // what OpRead found, or OpAdd's sum
	Version uint64 // the key's, afterwards; 0 if it is absent
	Err     error  // nil, ErrNotFound, ErrNotNumber, ErrOverflow or ErrOmitted
}

// Txn runs t and returns an Outcome for each of its Ops.
func (s *Store) Txn(ctx context.Context, t Txn) ([]Outcome, error) {
	r, err := command.Run(ctx, s.via, &storecmd.Command{
		Kind:       storecmd.Txn,
		Conditions: thriftio.Each(t.If, func(c Condition) storecmd.Condition { return c.cond }),
		Ops:        thriftio.Each(t.Ops, func(o Op) storecmd.Op { return o.op }),
	})
	if err != nil {
		return nil, err
	}
	return thriftio.Each(r.Outcomes, func(o storecmd.Outcome) Outcome {
		return Outcome{o.Value, o.Version, o.Status.Err(t.Ops[o.Index].op.Key, o.Version)}
	}), nil
}
