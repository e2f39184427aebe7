package compare

import (
	"bytes"
	"math/rand/v2"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

var (
	// keys are few, so that calls meet. With more than 12, etcd would sort ties in no fixed order.
	keys = bytes.Fields([]byte("a a\x00 a/ a/1 a/2 ab b b/1 c \x00 \xff \xff\xff"))
	// everything, as both a key and a range's end, names all keys.
	everything = []byte{0}
)

const (
	// firstChosenLease is far above the ids that mrpd chooses.
	firstChosenLease = 1 << 62
	// ttlStep, in seconds, is far longer than a run.
	ttlStep = 3600
)

// A generator makes random requests, most of them valid. It knows enough of the store's state
// to aim at what exists.
type generator struct {
	*rand.Rand
	latest, compacted int64 // ranks
	leases            []int64
	watchIDs          int64
}

// learn takes in a call that has succeeded.
func (g *generator) learn(req, resp proto.Message) {
	g.latest = max(g.latest, headerOf(resp).GetRevision())
	switch req := req.(type) {
	case *pb.CompactionRequest:
		g.compacted = req.Revision
	case *pb.LeaseGrantRequest:
		g.leases = append(g.leases, resp.(*pb.LeaseGrantResponse).ID)
	case *pb.LeaseRevokeRequest:
		g.leases = slices.DeleteFunc(g.leases, func(id int64) bool { return id == req.ID })
	}
}

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func pick[T any](g *generator, among ...T) T { return among[g.IntN(len(among))] }

// sometimes returns a value once in n times, and otherwise zero.
func sometimes[T any](g *generator, n int, value T) (zero T) {
	if g.oneIn(n) {
		return value
	}
	return zero
}

func (g *generator) key() []byte {
	if g.oneIn(200) {
		return nil
	}
	return pick(g, keys...)
}

// span returns one key, or once in n times a range, which may be empty or backwards.
func (g *generator) span(n int) (key, end []byte) {
	key, end = g.key(), pick(g, keys...)
	switch {
	case !g.oneIn(n):
		return key, nil
	case g.oneIn(4):
		return everything, everything
	case bytes.Compare(key, end) > 0 && !g.oneIn(4):
		return end, key
	}
	return key, end
}

// value is sometimes more than mrpd sets aside for a txn's response.
func (g *generator) value() []byte {
	value := []byte(pick(g, "", "1", "2", "10", "x", "\xff"))
	if g.oneIn(20) {
		return bytes.Repeat(value, pick(g, 30<<10, 150<<10))
	}
	return value
}

// revision is mostly recent, and sometimes at an edge of history or beyond it.
func (g *generator) revision() int64 {
	if g.oneIn(4) {
		return pick(g, -1, 1, g.compacted-1, g.compacted, g.compacted+1, g.latest, g.latest+1)
	}
	return max(g.latest-g.Int64N(12), 0)
}

func (g *generator) lease() int64 {
	if len(g.leases) == 0 || g.oneIn(12) {
		return pick(g, 0, g.chosenLease())
	}
	return pick(g, g.leases[max(len(g.leases)-4, 0):]...)
}

func (g *generator) chosenLease() int64 {
	return pick(g, int64(1), 1, -1) * (firstChosenLease + g.Int64N(3))
}

func (g *generator) grant() *pb.LeaseGrantRequest {
	return &pb.LeaseGrantRequest{ID: sometimes(g, 2, g.chosenLease()), TTL: ttlStep*(1+g.Int64N(3)) + sometimes(g, 10, int64(9e9))}
}

func (g *generator) get() *pb.RangeRequest {
	req := &pb.RangeRequest{
		Limit:             sometimes(g, 2, g.Int64N(6)-1),
		Revision:          sometimes(g, 4, g.revision()),
		SortOrder:         sometimes(g, 2, pb.RangeRequest_SortOrder(g.IntN(3)+sometimes(g, 100, 3))),
		SortTarget:        sometimes(g, 2, pb.RangeRequest_SortTarget(g.IntN(5)+sometimes(g, 100, 5))),
		Serializable:      g.oneIn(5),
		KeysOnly:          g.oneIn(5),
		CountOnly:         g.oneIn(8),
		MinModRevision:    sometimes(g, 12, g.revision()),
		MaxModRevision:    sometimes(g, 12, g.revision()),
		MinCreateRevision: sometimes(g, 12, g.revision()),
		MaxCreateRevision: sometimes(g, 12, g.revision()),
	}
	req.Key, req.RangeEnd = g.span(pick(g, 1, 2))
	return req
}

func (g *generator) put() *pb.PutRequest {
	req := &pb.PutRequest{Key: g.key(), PrevKv: g.oneIn(3), IgnoreValue: g.oneIn(12), IgnoreLease: g.oneIn(12)}
	if !req.IgnoreValue || g.oneIn(10) {
		req.Value = g.value()
	}
	if !req.IgnoreLease || g.oneIn(10) {
		req.Lease = sometimes(g, 3, g.lease())
	}
	return req
}

func (g *generator) delete() *pb.DeleteRangeRequest {
	key, end := g.span(4)
	return &pb.DeleteRangeRequest{Key: key, RangeEnd: end, PrevKv: g.oneIn(2)}
}

func (g *generator) compaction() *pb.CompactionRequest {
	req := &pb.CompactionRequest{Revision: g.revision(), Physical: g.oneIn(2)}
	if req.Revision == 0 && g.compacted == 0 { // a known difference: only etcd takes that
		req.Revision = 1
	}
	return req
}

func (g *generator) txn() *pb.TxnRequest {
	req := g.nest(2, true)
	for crashesEtcd(req) {
		req = g.nest(2, true)
	}
	// A known difference: mrpd refuses a read outside history even in a branch that does not run.
	// So such a read is only ever the first operation to run.
	if g.oneIn(10) {
		read := g.getInTxn()
		read.Revision = max(g.revision(), 0) // another: within a txn, etcd takes a negative one to be compacted
		req.Compare, req.Success = nil, slices.Insert(req.Success, 0, rangeOp(read))
	}
	return req
}

// crashesEtcd reports whether a txn may delete a range that has no end, and then keep the value
// or lease of a key in it. etcd 3.7.4 misses that overlap, and panics.
func crashesEtcd(req *pb.TxnRequest) bool {
	deletes, keeps := false, false
	eachField(req, func(parent protoreflect.Message, _ protoreflect.FieldDescriptor) {
		switch op := parent.Interface().(type) {
		case *pb.DeleteRangeRequest:
			deletes = deletes || bytes.Equal(op.RangeEnd, everything)
		case *pb.PutRequest:
			keeps = keeps || op.IgnoreValue || op.IgnoreLease
		}
	})
	return deletes && keeps
}

// nest returns a txn with others within it, to a depth.
func (g *generator) nest(depth int, deletes bool) *pb.TxnRequest {
	req := &pb.TxnRequest{Success: g.ops(depth, deletes), Failure: g.ops(depth, deletes)}
	for range pick(g, 0, 1, 1, 1, 2, 3) {
		req.Compare = append(req.Compare, g.compare())
	}
	if g.oneIn(100) { // about as many operations as etcd allows
		req.Compare = slices.Repeat([]*pb.Compare{g.compare()}, 125+g.IntN(5))
	}
	return req
}

func (g *generator) ops(depth int, deletes bool) []*pb.RequestOp {
	ops := make([]*pb.RequestOp, pick(g, 0, 1, 1, 2, 2, 3, 5))
	nestedDeletes := deletes
	for i := range ops {
		ops[i] = new(pb.RequestOp)
		switch n := g.IntN(10); {
		case n < 4:
			ops[i].Request = &pb.RequestOp_RequestPut{RequestPut: g.put()}
		case n == 4 && deletes:
			ops[i].Request = &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: g.delete()}
		case n == 5 && depth > 0:
			ops[i].Request = &pb.RequestOp_RequestTxn{RequestTxn: g.nest(depth-1, nestedDeletes)}
			// A known difference: only etcd lets a nested txn delete what an earlier one puts.
			nestedDeletes = false
		default:
			read := g.getInTxn()
			if read.Revision != 0 {
				read.Revision = min(max(read.Revision, g.compacted), g.latest)
			}
			ops[i] = rangeOp(read)
		}
	}
	return ops
}

// getInTxn has no filter that names the txn's own revision, which is not yet known.
func (g *generator) getInTxn() *pb.RangeRequest {
	req := g.get()
	for _, bound := range []*int64{&req.MinModRevision, &req.MaxModRevision, &req.MinCreateRevision, &req.MaxCreateRevision} {
		*bound = min(*bound, g.latest)
	}
	return req
}

func rangeOp(req *pb.RangeRequest) *pb.RequestOp {
	return &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: req}}
}

func (g *generator) compare() *pb.Compare {
	c := &pb.Compare{Result: pb.Compare_CompareResult(g.IntN(4)), Target: pb.Compare_CompareTarget(g.IntN(5))}
	c.Key, c.RangeEnd = g.span(4)
	switch c.Target {
	case pb.Compare_VERSION:
		c.TargetUnion = &pb.Compare_Version{Version: g.Int64N(5) - 1}
	case pb.Compare_CREATE:
		c.TargetUnion = &pb.Compare_CreateRevision{CreateRevision: pick(g, 0, g.revision(), g.revision())}
	case pb.Compare_MOD:
		c.TargetUnion = &pb.Compare_ModRevision{ModRevision: pick(g, 0, g.revision(), g.revision())}
	case pb.Compare_VALUE:
		c.TargetUnion = &pb.Compare_Value{Value: g.value()}
	case pb.Compare_LEASE:
		// The ids that a store chooses are in no order that the other shares.
		if c.Result == pb.Compare_EQUAL || c.Result == pb.Compare_NOT_EQUAL {
			c.TargetUnion = &pb.Compare_Lease{Lease: sometimes(g, 2, g.lease())}
		}
	}
	return c
}

// watchRequest sometimes chooses its id, and then sometimes one that is in use.
func (g *generator) watchRequest(inUse []int64) *pb.WatchCreateRequest {
	req := &pb.WatchCreateRequest{StartRevision: sometimes(g, 2, g.revision()), PrevKv: g.oneIn(2)}
	req.Key, req.RangeEnd = g.span(pick(g, 1, 2))
	if req.StartRevision > 0 && req.StartRevision == g.compacted { // a known difference: only mrpd still has what that replaced
		req.PrevKv = false
	}
	for _, filter := range []pb.WatchCreateRequest_FilterType{pb.WatchCreateRequest_NOPUT, pb.WatchCreateRequest_NODELETE} {
		if g.oneIn(5) {
			req.Filters = append(req.Filters, filter)
		}
	}
	if g.oneIn(4) {
		g.watchIDs++
		req.WatchId = 1<<40 + g.watchIDs
	} else if len(inUse) > 0 && g.oneIn(10) {
		req.WatchId = pick(g, inUse...)
	}
	return req
}
