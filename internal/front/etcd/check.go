package etcd

import (
	"cmp"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// These refuse what etcd refuses, even where the store would take it.

// maxOps is etcd's default bound on each list of a txn.
const maxOps = 128

func checkKey(key []byte) error {
	if len(key) == 0 {
		return rpctypes.ErrGRPCEmptyKey
	}
	return nil
}

func checkRange(req *pb.RangeRequest) error {
	if err := checkKey(req.Key); err != nil {
		return err
	}
	if req.SortOrder < pb.RangeRequest_NONE || req.SortOrder > pb.RangeRequest_DESCEND || orders[req.SortTarget] == nil {
		return rpctypes.ErrGRPCInvalidSortOption
	}
	return nil
}

func checkPut(req *pb.PutRequest) (err error) {
	if req.IgnoreValue && len(req.Value) > 0 {
		err = rpctypes.ErrGRPCValueProvided
	} else if req.IgnoreLease && req.Lease != 0 {
		err = rpctypes.ErrGRPCLeaseProvided
	}
	return cmp.Or(checkKey(req.Key), err)
}

// checkTxn holds each list to room. A txn within another gets what that one's longest list leaves.
func checkTxn(req *pb.TxnRequest, room int) error {
	if room -= max(len(req.Compare), len(req.Success), len(req.Failure)); room < 0 {
		return rpctypes.ErrGRPCTooManyOps
	}
	for _, c := range req.Compare {
		if err := checkKey(c.GetKey()); err != nil {
			return err
		}
	}
	for _, ops := range [...][]*pb.RequestOp{req.Success, req.Failure} {
		for _, op := range ops {
			if err := checkOp(op, room); err != nil {
				return err
			}
		}
	}
	return nil
}

func checkOp(op *pb.RequestOp, room int) error {
	switch {
	case op.GetRequestRange() != nil:
		return checkRange(op.GetRequestRange())
	case op.GetRequestPut() != nil:
		return checkPut(op.GetRequestPut())
	case op.GetRequestDeleteRange() != nil:
		return checkKey(op.GetRequestDeleteRange().Key)
	case op.GetRequestTxn() != nil:
		return checkTxn(op.GetRequestTxn(), room)
	}
	return rpctypes.ErrGRPCKeyNotFound
}

// writes are all that some operations may put and delete, in any of their branches.
type writes struct {
	puts    []string
	deletes []*pb.DeleteRangeRequest
}

// checkWrites refuses a valid txn that may put a key which it also puts or deletes elsewhere.
// Its work is quadratic, so the store's bound on operations must have been checked first.
func checkWrites(req *pb.TxnRequest) (all writes, _ error) {
	for _, ops := range [...][]*pb.RequestOp{req.Success, req.Failure} {
		var branch writes
		for _, op := range ops {
			w, err := writesOf(op)
			if err != nil {
				return all, err
			}
			if slices.ContainsFunc(w.puts, branch.touch) || slices.ContainsFunc(branch.puts, w.delete) {
				return all, rpctypes.ErrGRPCDuplicateKey
			}
			branch.add(w)
		}
		all.add(branch)
	}
	return all, nil
}

func writesOf(op *pb.RequestOp) (w writes, _ error) {
	switch {
	case op.GetRequestPut() != nil:
		w.puts = []string{string(op.GetRequestPut().Key)}
	case op.GetRequestDeleteRange() != nil:
		w.deletes = []*pb.DeleteRangeRequest{op.GetRequestDeleteRange()}
	case op.GetRequestTxn() != nil:
		return checkWrites(op.GetRequestTxn())
	}
	return w, nil
}

func (w *writes) add(other writes) {
	w.puts, w.deletes = append(w.puts, other.puts...), append(w.deletes, other.deletes...)
}

func (w *writes) touch(key string) bool { return slices.Contains(w.puts, key) || w.delete(key) }

// delete passes over a range that has no end, as etcd does.
func (w *writes) delete(key string) bool {
	return slices.ContainsFunc(w.deletes, func(d *pb.DeleteRangeRequest) bool {
		return len(d.RangeEnd) == 0 && key == string(d.Key) || key >= string(d.Key) && key < string(d.RangeEnd)
	})
}
