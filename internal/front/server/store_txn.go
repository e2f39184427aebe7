package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func (storeService) Txn(ctx context.Context, req *mrpd.TxnRequest) (*mrpd.TxnResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.TxnResponse, error) {
		cmd, err := txnCommand(req)
		if err != nil {
			return nil, err
		}
		r, err := command.Run(ctx, c.under(req.ID), cmd)
		resp := &mrpd.TxnResponse{Revision: int64(r.Revision), Outcomes: make([]*mrpd.TxnOutcome, len(r.Outcomes))}
		for i, o := range r.Outcomes {
			resp.Outcomes[i] = txnOutcome(cmd.Branch(r.Status)[i].Kind, o)
		}
		if errors.Is(err, fault.ErrConflict) && len(cmd.Else) > 0 { // Refused would say that nothing has changed
			resp.FalseCondition, err = new(int32(r.Failed)), nil
		}
		return resp, err
	})
}

func txnCommand(req *mrpd.TxnRequest) (*storecmd.Command, error) {
	conditions, badCondition := convertAll("condition", req.Conditions, txnCondition)
	ops, badOp := convertAll("operation", req.Ops, txnOp)
	otherwise, badElse := convertAll("else: operation", req.ElseOps, txnOp)
	return &storecmd.Command{
		Kind: storecmd.Txn, Conditions: conditions, Ops: ops, Else: otherwise, AllOrNothing: req.AllOrNothing,
		MaxBytes: cmp.Or(uint32(req.MaxBytes), min(defaultTxnBytes(ops), defaultTxnBytes(otherwise))),
	}, cmp.Or(notNegative("max_bytes", req.MaxBytes), badCondition, badOp, badElse)
}

// convertAll converts a list, and names the first item that is wrong.
func convertAll[From, To any](item string, from []From, convert func(From) (To, error)) ([]To, error) {
	to := make([]To, len(from))
	for i := range from {
		var err error
		if to[i], err = convert(from[i]); err != nil {
			return nil, fmt.Errorf("%s %d: %w", item, i, err)
		}
	}
	return to, nil
}

func txnCondition(in *mrpd.TxnCondition) (storecmd.Condition, error) {
	cond := storecmd.Condition{Key: string(in.Key)}
	switch in.Test {
	case mrpd.TxnTest_VERSION_IS:
		cond.Test, cond.Version = storecmd.VersionIs, uint64(in.Version)
	case mrpd.TxnTest_EXISTS:
		cond.Test = storecmd.Exists
	case mrpd.TxnTest_ABSENT:
		cond.Test = storecmd.Absent
	case mrpd.TxnTest_VALUE_IS:
		cond.Test, cond.Value = storecmd.ValueIs, in.Value
	case mrpd.TxnTest_REVISION_IS:
		cond.Test, cond.Number = storecmd.RevisionIs, in.Revision
	case mrpd.TxnTest_CREATE_REVISION_IS:
		cond.Test, cond.Number = storecmd.CreateRevisionIs, in.Revision
	case mrpd.TxnTest_AT_LEAST:
		cond.Test, cond.Relation, cond.Number = storecmd.NumberIs, storecmd.AtLeast, in.Number
	case mrpd.TxnTest_AT_MOST:
		cond.Test, cond.Relation, cond.Number = storecmd.NumberIs, storecmd.AtMost, in.Number
	default:
		return cond, fault.New(fault.ErrInvalid, "%d is not a test", in.Test)
	}
	return cond, notNegative("a version or a revision", in.Version, in.Revision)
}

var txnKinds = map[mrpd.TxnKind]storecmd.Kind{
	mrpd.TxnKind_READ: storecmd.Read, mrpd.TxnKind_PUT: storecmd.Put, mrpd.TxnKind_REMOVE: storecmd.Delete, mrpd.TxnKind_ADD: storecmd.Add,
	mrpd.TxnKind_SCAN: storecmd.Scan, mrpd.TxnKind_REMOVE_RANGE: storecmd.DeleteRange,
}

// txnOp leaves it to the command's own check to refuse an unknown kind, or a range that is out of place.
func txnOp(in *mrpd.TxnOp) (storecmd.Op, error) {
	op := storecmd.Op{
		Kind: txnKinds[in.Kind], Key: string(in.Key), Value: in.Value, Delta: in.Delta,
		Lease: uint64(in.Lease), Limit: uint32(in.MaxEntries), KeysOnly: in.KeysOnly,
	}
	switch {
	case in.Lease != 0 && op.Kind != storecmd.Put:
		return op, fault.New(fault.ErrInvalid, "only a PUT takes a lease")
	case (in.MaxEntries != 0 || in.KeysOnly) && op.Kind != storecmd.Scan:
		return op, fault.New(fault.ErrInvalid, "only a SCAN takes max_entries and keys_only")
	case in.Keys != nil:
		op.Range = new(keyRange(in.Keys))
	case op.Kind == storecmd.Scan || op.Kind == storecmd.DeleteRange:
		return op, errNoKeys
	}
	return op, notNegative("a lease or max_entries", in.Lease, int64(in.MaxEntries))
}

func txnOutcome(kind storecmd.Kind, o storecmd.Outcome) *mrpd.TxnOutcome {
	out := &mrpd.TxnOutcome{
		Version: int64(o.Version), Value: o.Value,
		Revision: unlessZero(o.Meta.Revision), CreateRevision: unlessZero(o.Meta.CreateRevision), Lease: unlessZero(o.Meta.Lease),
	}
	if kind == storecmd.DeleteRange {
		out.Removed = new(int64(o.Count))
	}
	if kind == storecmd.Scan {
		out.Entries, out.NextKey = thriftio.Each(o.Entries, storeEntry), []byte(o.Next)
	}
	if refusal := o.Status.Err("", 0); refusal != nil {
		out.Refused = new(thriftio.Reason(refusal))
	}
	return out
}

func unlessZero(n uint64) *int64 {
	if n == 0 {
		return nil
	}
	return new(int64(n))
}
