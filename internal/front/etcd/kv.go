package etcd

import (
	"context"
	"errors"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// kvService is etcd's KV service.
type kvService struct{ pb.UnimplementedKVServer }

func (kvService) Put(ctx context.Context, req *pb.PutRequest) (*pb.PutResponse, error) {
	k := callOf(ctx)
	if req.PrevKv || req.IgnoreValue || req.IgnoreLease {
		resp, header, err := k.alone(&pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: req}})
		return &pb.PutResponse{Header: header, PrevKv: resp.GetResponsePut().GetPrevKv()}, err
	}
	if err := checkPut(req); err != nil {
		return nil, err
	}
	r, err := k.run(&storecmd.Command{Kind: storecmd.Put, Key: string(req.Key), Value: req.Value, Lease: uint64(req.Lease)})
	return &pb.PutResponse{Header: k.header(r.Revision)}, err
}

func (kvService) DeleteRange(ctx context.Context, req *pb.DeleteRangeRequest) (*pb.DeleteRangeResponse, error) {
	resp, header, err := callOf(ctx).alone(&pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: req}})
	deleted := resp.GetResponseDeleteRange()
	return &pb.DeleteRangeResponse{Header: header, Deleted: deleted.GetDeleted(), PrevKvs: deleted.GetPrevKvs()}, err
}

// alone runs a txn of one operation.
func (k *call) alone(op *pb.RequestOp) (*pb.ResponseOp, *pb.ResponseHeader, error) {
	resp, err := k.txn(&pb.TxnRequest{Success: []*pb.RequestOp{op}})
	if err != nil {
		return nil, nil, err
	}
	return resp.Responses[0], resp.Header, nil
}

func (kvService) Txn(ctx context.Context, req *pb.TxnRequest) (*pb.TxnResponse, error) {
	for try := 1; ; try++ {
		resp, err := callOf(ctx).txn(req)
		if !errors.Is(err, fault.ErrCompacted) || try == headTries { // only a txn that has not written fails so
			return resp, err
		}
	}
}

func (kvService) Compact(ctx context.Context, req *pb.CompactionRequest) (*pb.CompactionResponse, error) {
	k := callOf(ctx)
	if err := k.Need(pki.ReadWrite, "compacting"); err != nil {
		return nil, err
	}
	h, err := k.head()
	switch revision := uint64(req.Revision); {
	case err != nil:
		return nil, err
	case req.Revision <= 0:
		return nil, rpctypes.ErrGRPCCompacted
	case revision > h.revision:
		return nil, rpctypes.ErrGRPCFutureRev
	case k.store.SharedRing == 0 && len(h.partitions) > 1:
		err = storecmd.DropHistory(k, k.Visit, revision)
	default:
		_, err = k.run(&storecmd.Command{Kind: storecmd.Compact, Revision: revision})
	}
	return &pb.CompactionResponse{Header: k.header(h.revision)}, err
}
