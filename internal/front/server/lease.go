package server

import (
	"context"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func leaseOf(l storecmd.Lease) *mrpd.Lease {
	return &mrpd.Lease{Lease: int64(l.ID), TTLMs: l.TTL.Milliseconds(), RemainingMs: l.Remaining(time.Now()).Milliseconds(), Revision: int64(l.Granted)}
}

// onLease runs a command about one lease, under id if it writes, and answers with the lease.
func onLease(c *serviceCall, id *mrpd.RequestId, lease int64, cmd storecmd.LeaseCommand) (*mrpd.Lease, error) {
	r, err := runLease(c.under(id), lease, cmd)
	if err != nil {
		return nil, err
	}
	return leaseOf(r.Leases[0]), nil
}

func runLease(c *serviceCall, lease int64, cmd storecmd.LeaseCommand) (storecmd.LeaseResult, error) {
	if err := notNegative("a lease's id", lease); err != nil {
		return storecmd.LeaseResult{}, err
	}
	cmd.ID = uint64(lease)
	return command.Run(c.Context, c, &cmd)
}

func (storeService) GrantLease(ctx context.Context, req *mrpd.GrantLeaseRequest) (*mrpd.Lease, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.Lease, error) {
		ms := min(max(req.TTLMs, -1), storecmd.MaxTTL.Milliseconds()+1) // so that no overflow makes it valid
		return onLease(c, req.ID, req.Lease, storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, TTL: time.Duration(ms) * time.Millisecond})
	})
}

func (storeService) RenewLease(ctx context.Context, req *mrpd.LeaseRequest) (*mrpd.Lease, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.Lease, error) {
		return onLease(c, nil, req.Lease, storecmd.LeaseCommand{Kind: storecmd.LeaseRenew})
	})
}

func (storeService) ReadLease(ctx context.Context, req *mrpd.LeaseRequest) (*mrpd.Lease, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.Lease, error) {
		return onLease(c, nil, req.Lease, storecmd.LeaseCommand{Kind: storecmd.LeaseRead})
	})
}

func (storeService) RevokeLease(ctx context.Context, req *mrpd.RevokeLeaseRequest) (*mrpd.RevokeLeaseResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.RevokeLeaseResponse, error) {
		r, err := runLease(c.under(req.ID), req.Lease, storecmd.LeaseCommand{Kind: storecmd.LeaseRevoke})
		return &mrpd.RevokeLeaseResponse{Revision: int64(r.Revision)}, err
	})
}

func (storeService) LeaseKeys(ctx context.Context, req *mrpd.LeaseKeysRequest) (*mrpd.LeaseKeysResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.LeaseKeysResponse, error) {
		r, err := runLease(c, req.Lease, storecmd.LeaseCommand{Kind: storecmd.LeaseKeys, After: string(req.AfterKey)})
		return &mrpd.LeaseKeysResponse{Keys: thriftio.Each(r.Keys, func(key string) []byte { return []byte(key) }), More: r.More}, err
	})
}

func (storeService) ListLeases(ctx context.Context, req *mrpd.ListLeasesRequest) (*mrpd.ListLeasesResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.ListLeasesResponse, error) {
		r, err := runLease(c, req.AfterLease, storecmd.LeaseCommand{Kind: storecmd.LeaseList})
		return &mrpd.ListLeasesResponse{Leases: thriftio.Each(r.Leases, leaseOf), More: r.More}, err
	})
}
