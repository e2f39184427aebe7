package etcd

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// headTries bounds the heads that a read tries, if history passes each before the read is over.
const headTries = 3

// toTheEnd, as a range's end, means that it has none.
const toTheEnd = "\x00"

// rangeOf returns the keys that a request names, or nil if it names one key.
func rangeOf(key, end []byte) *storecmd.Range {
	switch string(end) {
	case "":
		return nil
	case toTheEnd:
		return &storecmd.Range{From: string(key)}
	}
	return &storecmd.Range{From: string(key), To: string(end), ToExcluded: true}
}

func (kvService) Range(ctx context.Context, req *pb.RangeRequest) (*pb.RangeResponse, error) {
	k := callOf(ctx)
	if err := checkRange(req); err != nil {
		return nil, err
	}
	for try := 1; ; try++ {
		f, revision, err := k.readLatest(req)
		if errors.Is(err, fault.ErrCompacted) && req.Revision <= 0 && try < headTries {
			continue
		} else if err != nil {
			return nil, err
		}
		return f.response(req, k.header(revision)), nil
	}
}

// readLatest reads at the request's revision, or else at the head. It returns the head's revision.
func (k *call) readLatest(req *pb.RangeRequest) (_ found, revision uint64, _ error) {
	key := ""
	if len(req.RangeEnd) == 0 && req.Revision <= 0 && len(req.Key) <= storecmd.MaxKey {
		key = string(req.Key)
	}
	h, result, err := k.headWith(key)
	switch {
	case err != nil:
		return found{}, 0, err
	case result == nil:
		f, err := k.readUpTo(req, h.revision)
		return f, h.revision, err
	}
	if err := k.Hold(len(result)); err != nil {
		return found{}, 0, err
	}
	r, err := (&storecmd.Command{Kind: storecmd.Read, Key: key}).Answer([][]byte{result})
	f, err := foundKey(r.Entry(key), err)
	return f, h.revision, err
}

// readUpTo reads at the request's revision, which must not be above the latest, or else at that.
func (k *call) readUpTo(req *pb.RangeRequest, latest uint64) (found, error) {
	switch {
	case req.Revision <= 0:
		return k.read(req, latest)
	case uint64(req.Revision) > latest:
		return found{}, rpctypes.ErrGRPCFutureRev
	}
	return k.read(req, uint64(req.Revision))
}

// found is what the store has of a range: its first entries, and how many keys it has in all.
type found struct {
	entries []storecmd.Entry
	count   uint64
}

func foundKey(e storecmd.Entry, err error) (found, error) {
	if e.Version != 0 {
		return found{[]storecmd.Entry{e}, 1}, err
	}
	if errors.Is(err, fault.ErrNotFound) {
		err = nil
	}
	return found{}, err
}

// read returns what a request needs as of a revision, from as many of the store's pages as it takes.
func (k *call) read(req *pb.RangeRequest, revision uint64) (f found, _ error) {
	op := readOp(req)
	if op.Range == nil {
		r, err := k.run(&storecmd.Command{Kind: storecmd.Read, Key: op.Key, Revision: revision})
		return foundKey(r.Entry(op.Key), err)
	}
	page := storecmd.Command{
		Kind: storecmd.Scan, Revision: revision, PerPartition: true, From: op.Range.From, To: op.Range.To, ToExcluded: op.Range.ToExcluded,
		Limit: op.Limit, KeysOnly: op.KeysOnly, Count: op.Count, CountOnly: op.CountOnly,
	}
	for {
		r, err := k.run(&page)
		if err != nil {
			return found{}, err
		}
		if f.entries == nil {
			f.entries = r.Entries
		} else {
			f.entries = append(f.entries, r.Entries...)
		}
		f.count = max(f.count, r.Count, uint64(len(f.entries)))
		if !lacks(&op, len(f.entries), r.Next) {
			return f, nil
		}
		page.From, page.Count = r.Next, false
		if op.Limit > 0 {
			page.Limit = op.Limit - uint32(len(f.entries))
		}
	}
}

// lacks reports whether an operation wants more than the entries that it has, which end before next.
func lacks(op *storecmd.Op, entries int, next string) bool {
	return next != "" && (op.Limit == 0 || entries < int(op.Limit))
}

// readOp returns the operation that finds all that a request's response depends on.
func readOp(req *pb.RangeRequest) storecmd.Op {
	op := storecmd.Op{Kind: storecmd.Scan, Range: rangeOf(req.Key, req.RangeEnd), CountOnly: req.CountOnly}
	if op.Range == nil {
		return storecmd.Op{Kind: storecmd.Read, Key: string(req.Key)}
	}
	op.KeysOnly = req.KeysOnly && req.SortTarget != pb.RangeRequest_VALUE
	if req.Limit <= 0 || req.Limit >= math.MaxInt32 || req.CountOnly || filters(req) {
		return op
	}
	switch {
	case inKeyOrder(req):
		op.Limit, op.Count = uint32(req.Limit), true
	case req.SortOrder == pb.RangeRequest_NONE: // given a target but no order, etcd sorts only the first keys
		op.Limit, op.Count = uint32(req.Limit)+1, true
	}
	return op
}

func inKeyOrder(req *pb.RangeRequest) bool {
	return req.SortTarget == pb.RangeRequest_KEY && req.SortOrder != pb.RangeRequest_DESCEND
}

func filters(req *pb.RangeRequest) bool {
	return req.MinModRevision|req.MaxModRevision|req.MinCreateRevision|req.MaxCreateRevision != 0
}

// response filters, sorts and cuts the entries, in place.
func (f found) response(req *pb.RangeRequest, header *pb.ResponseHeader) *pb.RangeResponse {
	resp, entries := &pb.RangeResponse{Header: header, Count: int64(f.count)}, f.entries
	if req.CountOnly {
		return resp
	}
	matching := resp.Count
	if filters(req) {
		entries = slices.DeleteFunc(entries, func(e storecmd.Entry) bool {
			return outside(e.Revision, req.MinModRevision, req.MaxModRevision) || outside(e.CreateRevision, req.MinCreateRevision, req.MaxCreateRevision)
		})
		matching = int64(len(entries))
	}
	switch order := orders[req.SortTarget]; {
	case req.SortOrder == pb.RangeRequest_DESCEND:
		slices.SortStableFunc(entries, func(a, b storecmd.Entry) int { return order(b, a) })
	case !inKeyOrder(req):
		slices.SortStableFunc(entries, order)
	}
	if resp.More = req.Limit > 0 && matching > req.Limit; resp.More {
		entries = entries[:req.Limit]
	}
	resp.Kvs = keyValues(entries)
	if req.KeysOnly {
		for _, kv := range resp.Kvs {
			kv.Value = nil
		}
	}
	return resp
}

// outside reports whether a revision fails a filter, in which zero means no bound.
func outside(revision uint64, least, most int64) bool {
	return int64(revision) < least || most != 0 && int64(revision) > most
}

var orders = map[pb.RangeRequest_SortTarget]func(a, b storecmd.Entry) int{
	pb.RangeRequest_KEY:     func(a, b storecmd.Entry) int { return strings.Compare(a.Key, b.Key) },
	pb.RangeRequest_VERSION: func(a, b storecmd.Entry) int { return cmp.Compare(a.Writes, b.Writes) },
	pb.RangeRequest_CREATE:  func(a, b storecmd.Entry) int { return cmp.Compare(a.CreateRevision, b.CreateRevision) },
	pb.RangeRequest_MOD:     func(a, b storecmd.Entry) int { return cmp.Compare(a.Revision, b.Revision) },
	pb.RangeRequest_VALUE:   func(a, b storecmd.Entry) int { return bytes.Compare(a.Value, b.Value) },
}

// keyValues makes three allocations, however many the entries.
func keyValues(entries []storecmd.Entry) []*mvccpb.KeyValue {
	size := 0
	for i := range entries {
		size += len(entries[i].Key)
	}
	keys, all, kvs := make([]byte, 0, size), make([]mvccpb.KeyValue, len(entries)), make([]*mvccpb.KeyValue, len(entries))
	for i := range entries {
		start := len(keys)
		keys = append(keys, entries[i].Key...)
		kvs[i] = fill(&all[i], keys[start:], &entries[i])
	}
	return kvs
}

func keyValue(e *storecmd.Entry) *mvccpb.KeyValue {
	return fill(new(mvccpb.KeyValue), []byte(e.Key), e)
}

func fill(kv *mvccpb.KeyValue, key []byte, e *storecmd.Entry) *mvccpb.KeyValue {
	kv.Key, kv.Value, kv.Lease = key, e.Value, int64(e.Lease)
	kv.CreateRevision, kv.ModRevision, kv.Version = int64(e.CreateRevision), int64(e.Revision), int64(e.Writes)
	return kv
}
