package etcd

import (
	"errors"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// What a txn returns is set aside before it runs, and only a txn that returns little can share
// a request with others. So a txn gets a small budget, and what does not fit is read from history.
const (
	keysBudget   = 24 << 10
	rangesBudget = 256 << 10
)

// A txn is one of etcd's on its way through the store.
type txn struct {
	*call
	// past has what its reads at a revision of their own have found. They are made first,
	// and the store's txn leaves them out.
	past   map[*pb.RangeRequest]found
	latest *head // once it has been needed

	// These are for the response.
	ran     uint64 // the revision at which the store ran it
	left    int    // operations that changed something, and are yet to be answered
	changed bool   // one of those answered has
	seen    uint64 // the revision in the header of an operation before the first of them
}

func (k *call) txn(req *pb.TxnRequest) (*pb.TxnResponse, error) {
	if err := checkTxn(req, maxOps); err != nil {
		return nil, err
	}
	t := txn{call: k}
	c, err := t.command(req)
	if err != nil {
		return nil, err
	}
	empty := len(c.Conditions)+len(c.Ops)+len(c.Else) == 0
	if len(c.Ops) > 1 || len(c.Else) > 1 || c.HasOp(storecmd.Txn) {
		if err := c.Validate(k.Cluster.Limits); err != nil {
			return nil, err
		}
		if _, err := checkWrites(req); err != nil {
			return nil, err
		}
	}
	if err := t.readPast(req); err != nil {
		return nil, err
	}
	layout, err := k.Layout(k)
	if err != nil {
		return nil, err
	}
	if c.MaxBytes = budgetFor(c); readsAtHead(c, layout.Service) {
		if c.Revision, err = t.headRevision(); err != nil {
			return nil, err
		}
	}
	r := storecmd.Result{Revision: c.Revision}
	if !empty {
		r, err = k.run(c)
	}
	if c.Revision != 0 && errors.Is(err, fault.ErrInvalid) && k.Replicas.Owners(layout.Name).Epoch != layout.Epoch() {
		return k.txn(req) // it only reads, and its keys may no longer be in one partition
	}
	if err != nil && !errors.Is(err, fault.ErrConflict) {
		return nil, err
	}
	return t.respond(req, c, &r)
}

func (t *txn) headRevision() (_ uint64, err error) {
	if t.latest == nil {
		if t.latest, err = t.head(); err != nil {
			return 0, err
		}
	}
	return t.latest.revision, nil
}

// readsAtHead reports whether a txn needs no place in the order. One that only reads does, if
// its partitions must vote on its conditions.
func readsAtHead(c *storecmd.Command, store *topology.Service) bool {
	if !c.ReadOnly() {
		return false
	}
	c.Format2 = true
	parts, _ := c.Partitions(store) // it fails only in format 1
	return len(parts) == 1 || !c.NeedsVotes()
}

// budgetFor gives a txn all the room that there is if it may read a state between two of its
// writes, since history has no such state.
func budgetFor(c *storecmd.Command) uint32 {
	budget, wrote, readSince := uint32(keysBudget), false, false
	for op := range c.EachOp {
		reads := op.Kind == storecmd.Read || op.Kind == storecmd.Scan || op.Previous
		readSince = readSince || wrote && reads
		if isWrite(op) && readSince {
			return storecmd.MaxResultBytes
		}
		wrote = wrote || isWrite(op)
		if reads && op.Range != nil {
			budget = rangesBudget
		}
	}
	return budget
}

func isWrite(op *storecmd.Op) bool {
	return op.Kind == storecmd.Put || op.Kind == storecmd.Delete || op.Kind == storecmd.DeleteRange
}

// command translates a txn that checkTxn has passed.
func (t *txn) command(req *pb.TxnRequest) (c *storecmd.Command, err error) {
	c = &storecmd.Command{Kind: storecmd.Txn, Conditions: make([]storecmd.Condition, len(req.Compare))}
	for i, compare := range req.Compare {
		if c.Conditions[i], err = condition(compare); err != nil {
			return nil, err
		}
	}
	if c.Ops, err = t.ops(req.Success); err != nil {
		return nil, err
	}
	c.Else, err = t.ops(req.Failure)
	return c, err
}

var relations = map[pb.Compare_CompareResult]storecmd.Relation{
	pb.Compare_EQUAL: storecmd.Equal, pb.Compare_NOT_EQUAL: storecmd.NotEqual, pb.Compare_LESS: storecmd.Less, pb.Compare_GREATER: storecmd.Greater,
}

func condition(compare *pb.Compare) (storecmd.Condition, error) {
	relation, known := relations[compare.Result]
	c := storecmd.Condition{Relation: relation, Range: rangeOf(compare.Key, compare.RangeEnd)}
	if c.Range == nil {
		c.Key = string(compare.Key)
	}
	switch compare.Target {
	case pb.Compare_VERSION:
		c.Test, c.Number = storecmd.WritesIs, compare.GetVersion()
	case pb.Compare_CREATE:
		c.Test, c.Number = storecmd.CreateRevisionIs, compare.GetCreateRevision()
	case pb.Compare_MOD:
		c.Test, c.Number = storecmd.RevisionIs, compare.GetModRevision()
	case pb.Compare_LEASE:
		c.Test, c.Number = storecmd.LeaseIs, compare.GetLease()
	case pb.Compare_VALUE:
		c.Test, c.Value = storecmd.ValueIs, compare.GetValue()
	default:
		known = false
	}
	if !known {
		return c, invalid("a compare has target %d and result %d, which are not both known", compare.Target, compare.Result)
	}
	return c, nil
}

func (t *txn) ops(requests []*pb.RequestOp) (ops []storecmd.Op, err error) {
	ops = make([]storecmd.Op, 0, len(requests))
	for _, request := range requests {
		switch req := request.Request.(type) {
		case *pb.RequestOp_RequestRange:
			if req.RequestRange.Revision <= 0 {
				ops = append(ops, readOp(req.RequestRange))
			}
		case *pb.RequestOp_RequestPut:
			put := req.RequestPut
			ops = append(ops, storecmd.Op{
				Kind: storecmd.Put, Key: string(put.Key), Value: put.Value, Lease: uint64(put.Lease),
				Previous: put.PrevKv, KeepValue: put.IgnoreValue, KeepLease: put.IgnoreLease,
			})
		case *pb.RequestOp_RequestDeleteRange:
			ops = append(ops, deleteOp(req.RequestDeleteRange))
		case *pb.RequestOp_RequestTxn:
			op := storecmd.Op{Kind: storecmd.Txn}
			op.Txn, err = t.command(req.RequestTxn)
			ops = append(ops, op)
		}
		if err != nil {
			return nil, err
		}
	}
	return ops, nil
}

func deleteOp(req *pb.DeleteRangeRequest) storecmd.Op {
	if keys := rangeOf(req.Key, req.RangeEnd); keys != nil {
		return storecmd.Op{Kind: storecmd.DeleteRange, Range: keys, Previous: req.PrevKv}
	}
	return storecmd.Op{Kind: storecmd.Delete, Key: string(req.Key), Previous: req.PrevKv}
}

// readPast makes a txn's reads at a revision, in all its branches.
func (t *txn) readPast(req *pb.TxnRequest) error {
	for _, ops := range [...][]*pb.RequestOp{req.GetSuccess(), req.GetFailure()} {
		for _, op := range ops {
			if err := t.readPast(op.GetRequestTxn()); err != nil {
				return err
			}
			read := op.GetRequestRange()
			if read.GetRevision() <= 0 {
				continue
			}
			latest, err := t.headRevision()
			if err != nil {
				return err
			}
			if t.past == nil {
				t.past = map[*pb.RangeRequest]found{}
			}
			if t.past[read], err = t.readUpTo(read, latest); err != nil {
				return err
			}
		}
	}
	return nil
}
