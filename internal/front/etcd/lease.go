package etcd

import (
	"context"
	"errors"
	"io"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

const (
	// minTTL is the seconds to which etcd, by default, raises a shorter time to live.
	minTTL = 2
	// maxRenewals bounds those of one stream that are under way.
	maxRenewals = 64
)

// leaseService is etcd's Lease service.
type leaseService struct {
	pb.UnimplementedLeaseServer
	s *Server
}

func (k *call) runLease(c storecmd.LeaseCommand) (storecmd.LeaseResult, error) {
	return command.Run(k, k.Visit, &c)
}

// seconds rounds up, since zero would say that a lease from another front has ended.
func seconds(ttl time.Duration) int64 { return int64((ttl + time.Second - 1) / time.Second) }

func (leaseService) LeaseGrant(ctx context.Context, req *pb.LeaseGrantRequest) (*pb.LeaseGrantResponse, error) {
	k := callOf(ctx)
	if req.TTL > seconds(storecmd.MaxTTL) {
		return nil, rpctypes.ErrGRPCLeaseTTLTooLarge
	}
	r, err := k.runLease(storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, ID: uint64(req.ID), TTL: time.Duration(max(req.TTL, minTTL)) * time.Second})
	if err != nil {
		return nil, k.blameDisk(err)
	}
	header, err := k.leaseHeader(r.Revision)
	return &pb.LeaseGrantResponse{Header: header, ID: int64(r.Leases[0].ID), TTL: seconds(r.Leases[0].TTL)}, err
}

func (leaseService) LeaseRevoke(ctx context.Context, req *pb.LeaseRevokeRequest) (*pb.LeaseRevokeResponse, error) {
	k := callOf(ctx)
	r, err := k.runLease(storecmd.LeaseCommand{Kind: storecmd.LeaseRevoke, ID: uint64(req.ID)})
	if err != nil {
		return nil, err
	}
	header, err := k.leaseHeader(r.Revision)
	return &pb.LeaseRevokeResponse{Header: header}, err
}

// leaseHeader is for a grant or a revocation that has run, so its error must not say otherwise.
func (k *call) leaseHeader(ran uint64) (*pb.ResponseHeader, error) {
	revision, err := k.revisionAfter(ran)
	if err != nil {
		return nil, fault.New(fault.ErrOutcomeUnknown, "it has run, but the store's latest revision cannot be had: %v", err)
	}
	return k.header(revision), nil
}

func (leaseService) LeaseTimeToLive(ctx context.Context, req *pb.LeaseTimeToLiveRequest) (*pb.LeaseTimeToLiveResponse, error) {
	k := callOf(ctx)
	h, err := k.head()
	if err != nil {
		return nil, err
	}
	resp := &pb.LeaseTimeToLiveResponse{Header: k.header(h.revision), ID: req.ID, TTL: -1}
	r, err := k.runLease(storecmd.LeaseCommand{Kind: storecmd.LeaseRead, ID: uint64(req.ID)})
	var keys [][]byte
	if err == nil && req.Keys {
		keys, err = k.leaseKeys(uint64(req.ID))
	}
	if errors.Is(err, fault.ErrNoLease) {
		return resp, nil
	} else if err != nil {
		return nil, err
	}
	resp.TTL, resp.GrantedTTL, resp.Keys = int64(r.Leases[0].Remaining(time.Now())/time.Second), seconds(r.Leases[0].TTL), keys
	return resp, nil
}

func (k *call) leaseKeys(id uint64) (keys [][]byte, _ error) {
	for after := ""; ; {
		r, err := k.runLease(storecmd.LeaseCommand{Kind: storecmd.LeaseKeys, ID: id, After: after})
		for _, key := range r.Keys {
			keys, after = append(keys, []byte(key)), key
		}
		if err != nil || !r.More {
			return keys, err
		}
	}
}

func (leaseService) LeaseLeases(ctx context.Context, _ *pb.LeaseLeasesRequest) (*pb.LeaseLeasesResponse, error) {
	k := callOf(ctx)
	h, err := k.head()
	if err != nil {
		return nil, err
	}
	resp := &pb.LeaseLeasesResponse{Header: k.header(h.revision)}
	for after := uint64(0); ; {
		r, err := k.runLease(storecmd.LeaseCommand{Kind: storecmd.LeaseList, ID: after})
		for _, l := range r.Leases {
			resp.Leases, after = append(resp.Leases, &pb.LeaseStatus{ID: int64(l.ID)}), l.ID
		}
		if err != nil || !r.More {
			return resp, err
		}
	}
}

// A renewal is the answer to one request of a stream.
type renewal struct {
	resp *pb.LeaseKeepAliveResponse
	err  error
}

// LeaseKeepAlive renews several leases at once, so that they share requests, and answers in order.
// The goroutines that read the stream and that renew end with it.
func (l leaseService) LeaseKeepAlive(stream pb.Lease_LeaseKeepAliveServer) error {
	ctx, renewals := stream.Context(), make(chan chan renewal, maxRenewals)
	go func() {
		for more := true; more; {
			req, err := stream.Recv()
			answer := make(chan renewal, 1)
			select {
			case renewals <- answer:
			case <-ctx.Done():
				return
			}
			if more = err == nil; more {
				go func() { answer <- l.renew(ctx, req.ID) }()
			} else {
				answer <- renewal{err: err}
			}
		}
	}()
	for {
		var r renewal
		select {
		case answer := <-renewals:
			r = <-answer
		case <-ctx.Done():
			return ctx.Err()
		}
		if r.err == nil {
			r.err = stream.Send(r.resp)
		}
		if errors.Is(r.err, io.EOF) {
			return nil
		} else if r.err != nil {
			return r.err
		}
	}
}

// renew needs only the leases' home partition, so its header is not the very latest. It is from
// before the renewal, and so from before the lease's end.
func (l leaseService) renew(ctx context.Context, id int64) renewal {
	k, err := l.s.begin(ctx, 0)
	if err != nil {
		return renewal{err: interrupted(ctx, err)}
	}
	defer k.End()
	resp := &pb.LeaseKeepAliveResponse{Header: k.header(l.s.heads.recent()), ID: id}
	r, err := k.runLease(storecmd.LeaseCommand{Kind: storecmd.LeaseRenew, ID: uint64(id)})
	if err == nil {
		resp.TTL = seconds(r.Leases[0].TTL)
	} else if !errors.Is(err, fault.ErrNoLease) {
		return renewal{err: interrupted(ctx, err)}
	}
	return renewal{resp: resp}
}
