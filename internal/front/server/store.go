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

func (storeService) OpenSession(ctx context.Context, req *mrpd.OpenSessionRequest) (*mrpd.OpenSessionResponse, error) {
	return onService(ctx, topology.StoreService, req, (*serviceCall).openSession)
}

func (storeService) Read(ctx context.Context, req *mrpd.StoreReadRequest) (*mrpd.StoreEntry, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.StoreEntry, error) {
		if err := notNegative("a revision", req.Revision); err != nil {
			return nil, err
		}
		cmd := storecmd.Command{Kind: storecmd.Read, Key: string(req.Key), Revision: uint64(req.Revision)}
		r, err := command.Run(ctx, c, &cmd)
		return storeEntry(r.Entry(cmd.Key)), err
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
		if err := notNegative("a lease", req.Lease); err != nil {
			return nil, err
		}
		if kind != storecmd.Delete {
			cmd.Lease = uint64(req.Lease)
		}
		if req.IfVersion != nil {
			if err := notNegative("if_version", *req.IfVersion); err != nil {
				return nil, err
			}
			cmd.IfVersion = new(uint64(*req.IfVersion))
		}
		r, err := command.Run(ctx, c.under(req.ID), &cmd)
		return &mrpd.StoreWriteResponse{Version: int64(r.Version), Revision: int64(r.Revision)}, err
	})
}

func (storeService) Scan(ctx context.Context, req *mrpd.ScanRequest) (*mrpd.ScanResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.ScanResponse, error) {
		if err := cmp.Or(notNegative("max_entries and max_bytes", req.MaxEntries, req.MaxBytes), notNegative("a revision", req.Revision)); err != nil {
			return nil, err
		}
		r, err := command.Run(ctx, c, &storecmd.Command{
			Kind: storecmd.Scan, From: string(req.FromKey), To: string(req.ToKey), Prefix: string(req.Prefix),
			Limit: uint32(req.MaxEntries), MaxBytes: uint32(req.MaxBytes), PerPartition: req.PerPartition,
			Revision: uint64(req.Revision), KeysOnly: req.KeysOnly,
		})
		return &mrpd.ScanResponse{Entries: thriftio.Each(r.Entries, storeEntry), NextKey: []byte(r.Next), Revision: int64(r.Revision)}, err
	})
}

func (storeService) Count(ctx context.Context, req *mrpd.CountRequest) (*mrpd.CountResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.CountResponse, error) {
		if err := notNegative("a revision", req.Revision); err != nil {
			return nil, err
		}
		keys := keyRange(cmp.Or(req.Keys, &mrpd.KeyRange{}))
		r, err := command.Run(ctx, c, &storecmd.Command{
			Kind: storecmd.Scan, CountOnly: true, From: keys.From, To: keys.To, Prefix: keys.Prefix,
			Revision: uint64(req.Revision), PerPartition: req.PerPartition,
		})
		return &mrpd.CountResponse{Count: int64(r.Count), Revision: int64(r.Revision)}, err
	})
}

var errNoKeys = fault.New(fault.ErrInvalid, "keys must be set; an empty KeyRange is the whole store")

func (storeService) RemoveRange(ctx context.Context, req *mrpd.RemoveRangeRequest) (*mrpd.RemoveRangeResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.RemoveRangeResponse, error) {
		if req.Keys == nil {
			return nil, errNoKeys
		}
		keys := keyRange(req.Keys)
		r, err := command.Run(ctx, c.under(req.ID), &storecmd.Command{Kind: storecmd.DeleteRange, From: keys.From, To: keys.To, Prefix: keys.Prefix})
		return &mrpd.RemoveRangeResponse{Removed: int64(r.Count), Revision: int64(r.Revision)}, err
	})
}

func (storeService) Compact(ctx context.Context, req *mrpd.CompactRequest) (*mrpd.CompactResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.CompactResponse, error) {
		if err := notNegative("a revision", req.Revision); err != nil {
			return nil, err
		}
		return &mrpd.CompactResponse{}, storecmd.DropHistory(ctx, c, uint64(req.Revision))
	})
}

func keyRange(keys *mrpd.KeyRange) storecmd.Range {
	return storecmd.Range{From: string(keys.FromKey), To: string(keys.ToKey), Prefix: string(keys.Prefix)}
}

func storeEntry(e storecmd.Entry) *mrpd.StoreEntry {
	return &mrpd.StoreEntry{
		Key: []byte(e.Key), Value: e.Value, Version: int64(e.Version),
		Revision: int64(e.Revision), CreateRevision: int64(e.CreateRevision), Lease: int64(e.Lease),
	}
}
