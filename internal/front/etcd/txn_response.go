package etcd

import (
	"errors"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

var errBetweenWrites = errors.New("what it reads between two of its writes is over 16 MiB")

// respond translates the result of a txn that the store has run.
func (t *txn) respond(req *pb.TxnRequest, c *storecmd.Command, r *storecmd.Result) (*pb.TxnResponse, error) {
	t.ran, t.left = r.Revision, countChanges(c.Branch(r.Status), r.Outcomes)
	wrote, revision := t.left > 0, t.ran
	if !wrote && c.Revision == 0 {
		var err error
		if revision, err = t.revisionAfter(t.ran); err != nil {
			return nil, err
		}
	}
	if t.seen = revision; wrote {
		t.seen--
	}
	resp, err := t.branch(req, c, r.Status, r.Outcomes)
	switch {
	case err == nil:
		resp.Header = t.header(revision)
		return resp, nil
	case wrote: // no error of etcd's says that
		return nil, status.Errorf(codes.Unknown, "the txn was applied, at revision %d, but its response cannot be given: %v", t.ran, err)
	}
	return nil, err
}

// countChanges returns how many operations changed something.
func countChanges(ops []storecmd.Op, outcomes []storecmd.Outcome) (n int) {
	for i := range outcomes {
		if op, o := &ops[i], &outcomes[i]; op.Kind == storecmd.Txn {
			n += countChanges(op.Txn.Branch(o.Status), o.Outcomes)
		} else if keysWritten(op, o) > 0 {
			n++
		}
	}
	return n
}

func keysWritten(op *storecmd.Op, o *storecmd.Outcome) uint64 {
	switch {
	case op.Kind == storecmd.DeleteRange:
		return o.Count
	case isWrite(op) && o.Status == storecmd.OK:
		return 1
	}
	return 0
}

// branch answers the operations of the branch that ran.
func (t *txn) branch(req *pb.TxnRequest, c *storecmd.Command, s storecmd.Status, outcomes []storecmd.Outcome) (_ *pb.TxnResponse, err error) {
	requests, ops := req.Success, c.Branch(s)
	if s != storecmd.OK {
		requests = req.Failure
	}
	resp := &pb.TxnResponse{Succeeded: s == storecmd.OK, Responses: make([]*pb.ResponseOp, len(requests))}
	for i, request := range requests {
		if f, isPast := t.past[request.GetRequestRange()]; isPast {
			resp.Responses[i] = t.rangeResponse(request.GetRequestRange(), f)
			continue
		}
		if resp.Responses[i], err = t.answer(request, &ops[0], &outcomes[0]); err != nil {
			return nil, err
		}
		ops, outcomes = ops[1:], outcomes[1:]
	}
	return resp, nil
}

func (t *txn) answer(request *pb.RequestOp, op *storecmd.Op, o *storecmd.Outcome) (*pb.ResponseOp, error) {
	if op.Kind == storecmd.Txn {
		resp, err := t.branch(request.GetRequestTxn(), op.Txn, o.Status, o.Outcomes)
		if err != nil {
			return nil, err
		}
		resp.Header = new(pb.ResponseHeader)
		return &pb.ResponseOp{Response: &pb.ResponseOp_ResponseTxn{ResponseTxn: resp}}, nil
	}
	f, err := t.entries(request, op, o)
	if err != nil {
		return nil, err
	}
	written := keysWritten(op, o)
	if written > 0 {
		t.changed, t.left = true, t.left-1
	}
	switch {
	case !isWrite(op):
		return t.rangeResponse(request.GetRequestRange(), f), nil
	case op.Kind == storecmd.Put:
		resp := &pb.PutResponse{Header: t.opHeader()}
		if len(f.entries) > 0 {
			resp.PrevKv = keyValue(&f.entries[0])
		}
		return &pb.ResponseOp{Response: &pb.ResponseOp_ResponsePut{ResponsePut: resp}}, nil
	}
	resp := &pb.DeleteRangeResponse{Header: t.opHeader(), Deleted: int64(written), PrevKvs: keyValues(f.entries)}
	return &pb.ResponseOp{Response: &pb.ResponseOp_ResponseDeleteRange{ResponseDeleteRange: resp}}, nil
}

func (t *txn) rangeResponse(req *pb.RangeRequest, f found) *pb.ResponseOp {
	return &pb.ResponseOp{Response: &pb.ResponseOp_ResponseRange{ResponseRange: f.response(req, t.opHeader())}}
}

// opHeader has the revision of the state that the operations so far have left.
func (t *txn) opHeader() *pb.ResponseHeader {
	if t.changed {
		return &pb.ResponseHeader{Revision: int64(t.ran)}
	}
	return &pb.ResponseHeader{Revision: int64(t.seen)}
}

// entries returns those that an operation has read or replaced. If they did not fit the txn's
// budget, it reads them from the state before the txn, or the state after.
func (t *txn) entries(request *pb.RequestOp, op *storecmd.Op, o *storecmd.Outcome) (found, error) {
	whole := o.Status != storecmd.Omitted && !lacks(op, len(o.Entries), o.Next)
	switch {
	case whole && op.Kind == storecmd.Read:
		return foundKey(storecmd.Entry{Key: op.Key, Version: o.Version, Value: o.Value, Meta: o.Meta}, nil)
	case whole:
		return found{o.Entries, max(o.Count, uint64(len(o.Entries)))}, nil
	}
	req := request.GetRequestRange()
	if deleted := request.GetRequestDeleteRange(); deleted != nil {
		req = &pb.RangeRequest{Key: deleted.Key, RangeEnd: deleted.RangeEnd}
	} else if req == nil {
		req = &pb.RangeRequest{Key: request.GetRequestPut().Key}
	}
	switch {
	case t.left == 0:
		return t.read(req, t.ran)
	case !t.changed:
		return t.read(req, t.ran-1)
	}
	return found{}, errBetweenWrites
}
