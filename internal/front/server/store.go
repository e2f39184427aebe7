package server

import (
	"cmp"
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// storeService is the Store service of mrpd.thrift.
type storeService struct{}

var txnKinds = map[mrpd.TxnKind]storecmd.Kind{
	mrpd.TxnKind_READ: storecmd.Read, mrpd.TxnKind_PUT: storecmd.Put,
	mrpd.TxnKind_REMOVE: storecmd.Delete, mrpd.TxnKind_ADD: storecmd.Add,
}

func (storeService) OpenSession(ctx context.Context, req *mrpd.OpenSessionRequest) (*mrpd.OpenSessionResponse, error) {
	return onService(ctx, topology.StoreService, req, (*serviceCall).openSession)
}

func (storeService) Read(ctx context.Context, req *mrpd.StoreReadRequest) (*mrpd.StoreEntry, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.StoreEntry, error) {
		r, err := command.Run(ctx, c, &storecmd.Command{Kind: storecmd.Read, Key: string(req.Key)})
		return &mrpd.StoreEntry{Key: req.Key, Value: r.Value, Version: int64(r.Version)}, err
	})
}

func (storeService) Insert(ctx context.Context, req *mrpd.StoreWriteRequest) (*mrpd.StoreWriteResponse, error) {
	return writeKey(ctx, storecmd.Insert, req)
}

func (storeService) Update(ctx context.Context, req *mrpd.StoreWriteRequest) (*mrpd.StoreWriteResponse, error) {
	return writeKey(ctx, storecmd.Update, req)
}

func (storeService) Put(ctx context.Context, req *mrpd.StoreWriteRequest) (*mrpd.StoreWriteResponse, error) {
	return writeKey(ctx, storecmd.Put, req)
}

func (storeService) Remove(ctx context.Context, req *mrpd.StoreWriteRequest) (*mrpd.StoreWriteResponse, error) {
	return writeKey(ctx, storecmd.Delete, req)
}

func writeKey(ctx context.Context, kind storecmd.Kind, req *mrpd.StoreWriteRequest) (*mrpd.StoreWriteResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.StoreWriteResponse, error) {
		cmd := storecmd.Command{Kind: kind, Key: string(req.Key), Value: req.Value}
		if req.IfVersion != nil {
			if err := notNegative("if_version", *req.IfVersion); err != nil {
				return nil, err
			}
			cmd.IfVersion = new(uint64(*req.IfVersion))
		}
		r, err := command.Run(ctx, c.under(req.ID), &cmd)
		return &mrpd.StoreWriteResponse{Version: int64(r.Version)}, err
	})
}

func (storeService) Scan(ctx context.Context, req *mrpd.ScanRequest) (*mrpd.ScanResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.ScanResponse, error) {
		if err := notNegative("max_entries and max_bytes", req.MaxEntries, req.MaxBytes); err != nil {
			return nil, err
		}
		r, err := command.Run(ctx, c, &storecmd.Command{
			Kind: storecmd.Scan, From: string(req.FromKey), To: string(req.ToKey), Prefix: string(req.Prefix),
			Limit: uint32(req.MaxEntries), MaxBytes: uint32(req.MaxBytes), PerPartition: req.PerPartition,
		})
		return &mrpd.ScanResponse{NextKey: []byte(r.Next), Entries: thriftio.Each(r.Entries, func(e storecmd.Entry) *mrpd.StoreEntry {
			return &mrpd.StoreEntry{Key: []byte(e.Key), Value: e.Value, Version: int64(e.Version)}
		})}, err
	})
}

func (storeService) Txn(ctx context.Context, req *mrpd.TxnRequest) (*mrpd.TxnResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.TxnResponse, error) {
		cmd := storecmd.Command{Kind: storecmd.Txn, MaxBytes: cmp.Or(uint32(req.MaxBytes), uint32(defaultTxnBytes))}
		if err := notNegative("max_bytes", req.MaxBytes); err != nil {
			return nil, err
		}
		for i, cond := range req.Conditions {
			if cond.Version < 0 {
				return nil, fault.New(fault.ErrInvalid, "condition %d: a version cannot be negative", i)
			}
			cmd.Conditions = append(cmd.Conditions, storecmd.Condition{
				Test: small[storecmd.Test](cond.Test), Key: string(cond.Key), Version: uint64(cond.Version), Value: cond.Value,
			})
		}
		for _, op := range req.Ops {
			cmd.Ops = append(cmd.Ops, storecmd.Op{Kind: txnKinds[op.Kind], Key: string(op.Key), Value: op.Value, Delta: op.Delta})
		}
		r, err := command.Run(ctx, c.under(req.ID), &cmd)
		return &mrpd.TxnResponse{Outcomes: thriftio.Each(r.Outcomes, func(o storecmd.Outcome) *mrpd.TxnOutcome {
			out := &mrpd.TxnOutcome{Version: int64(o.Version), Value: o.Value}
			if refusal := o.Status.Err("", 0); refusal != nil {
				out.Refused = new(thriftio.Reason(refusal))
			}
			return out
		})}, err
	})
}
