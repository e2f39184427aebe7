package compare

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/mrpd/mrpd/conformance/rig"
)

// A side is one of the two stores. It translates between its own numbers and the shared ones.
type side struct {
	conns     []*grpc.ClientConn // one for each node
	calls     int
	revisions []int64 // by rank; the first is 0
	leases    []int64 // the ids that the store chose, whose shared ids are 1, 2 and so on
	watches
}

func dial(t *testing.T, addrs []string, opts ...grpc.DialOption) *side {
	s := &side{revisions: []int64{0}}
	opts = append(opts, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(1<<30)))
	for _, addr := range addrs {
		conn, err := grpc.NewClient("passthrough:///"+addr, opts...)
		rig.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		s.conns = append(s.conns, conn)
	}
	s.openWatches(t, s.conns[0])
	return s
}

// call sends a request to the next node, so that each must know what the last one answered.
// Both the request and the response have shared numbers.
func (s *side) call(ctx context.Context, method string, shared, resp proto.Message) (err error) {
	s.calls++
	conn, req := s.conns[s.calls%len(s.conns)], s.own(shared)
	if method == pb.Lease_LeaseKeepAlive_FullMethodName {
		err = callStream(ctx, conn, method, req, resp)
	} else {
		err = conn.Invoke(ctx, method, req, resp)
	}
	if err != nil {
		return err
	}
	switch resp := resp.(type) {
	case *pb.LeaseGrantResponse:
		if req.(*pb.LeaseGrantRequest).ID == 0 {
			s.leases = append(s.leases, resp.ID)
		}
	case *pb.LeaseKeepAliveResponse:
		resp.Header = nil // mrpd's may be old
	}
	// A header with a revision that is new and no change's would put every later rank out by one.
	if revision := headerOf(resp).GetRevision(); revision > s.revisions[len(s.revisions)-1] {
		s.revisions = append(s.revisions, revision)
	}
	s.share(resp)
	dropLeases(req, resp)
	return nil
}

// dropLeases hides a known difference: etcd 3.7 leaves out leases with the values, unless it sorts by those.
func dropLeases(req, resp proto.Message) {
	switch req := req.(type) {
	case *pb.RangeRequest:
		if req.GetKeysOnly() && req.SortTarget != pb.RangeRequest_VALUE {
			for _, kv := range resp.(*pb.RangeResponse).GetKvs() {
				kv.Lease = 0
			}
		}
	case *pb.TxnRequest:
		txn, ops := resp.(*pb.TxnResponse), req.GetFailure()
		if txn.GetSucceeded() {
			ops = req.GetSuccess()
		}
		for i := range min(len(ops), len(txn.GetResponses())) {
			dropLeases(ops[i].GetRequestRange(), txn.Responses[i].GetResponseRange())
			dropLeases(ops[i].GetRequestTxn(), txn.Responses[i].GetResponseTxn())
		}
	}
}

func callStream(ctx context.Context, conn *grpc.ClientConn, method string, req, resp proto.Message) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
	if err != nil {
		return err
	}
	if err := stream.SendMsg(req); err != nil {
		return err
	}
	return stream.RecvMsg(resp)
}

func headerOf(resp proto.Message) *pb.ResponseHeader {
	return resp.(interface{ GetHeader() *pb.ResponseHeader }).GetHeader()
}

// own returns a copy of a request, with the side's own numbers.
func (s *side) own(shared proto.Message) proto.Message {
	req := proto.Clone(shared)
	translate(req, s.revision, func(id int64) int64 {
		if 0 < id && id <= int64(len(s.leases)) {
			return s.leases[id-1]
		}
		return id
	})
	// Every other read in the past is at the end of the gap after its revision.
	if r, ok := req.(*pb.RangeRequest); ok && s.calls%2 == 0 {
		if rank := shared.(*pb.RangeRequest).Revision; 0 < rank && rank < int64(len(s.revisions))-1 {
			r.Revision = s.revisions[rank+1] - 1
		}
	}
	return req
}

func (s *side) revision(rank int64) int64 {
	switch last := int64(len(s.revisions)) - 1; {
	case rank < 0:
		return rank
	case rank > last:
		return s.revisions[last] + rank - last
	}
	return s.revisions[rank]
}

// rank returns minus the revision if that is no change's, which matches nothing of etcd's.
func (s *side) rank(revision int64) int64 {
	if rank, found := slices.BinarySearch(s.revisions, revision); found {
		return int64(rank)
	}
	return -revision
}

// share gives a response shared numbers, and drops what two etcds would not agree on.
func (s *side) share(resp proto.Message) {
	if txn, ok := resp.(*pb.TxnResponse); ok {
		s.closeGaps(txn)
	}
	translate(resp, s.rank, func(id int64) int64 {
		if i := slices.Index(s.leases, id); i >= 0 {
			return int64(i + 1)
		}
		return id
	})
	if h := headerOf(resp); h != nil {
		h.ClusterId, h.MemberId, h.RaftTerm = 0, 0, 0
	}
	switch resp := resp.(type) {
	case *pb.LeaseTimeToLiveResponse:
		if resp.GrantedTTL-resp.TTL < ttlStep && resp.TTL <= resp.GrantedTTL && resp.TTL > 0 {
			resp.TTL = resp.GrantedTTL
		}
		slices.SortFunc(resp.Keys, bytes.Compare)
	case *pb.LeaseLeasesResponse:
		slices.SortFunc(resp.Leases, func(a, b *pb.LeaseStatus) int { return cmp.Compare(a.ID, b.ID) })
	}
}

// closeGaps lowers the header of each operation to a change's revision. Before a txn's first
// write, mrpd's lies in the gap below the txn's own, and so names the same state.
func (s *side) closeGaps(txn *pb.TxnResponse) {
	for _, op := range txn.Responses {
		if nested := op.GetResponseTxn(); nested != nil {
			s.closeGaps(nested)
			continue
		}
		h := cmp.Or(op.GetResponseRange().GetHeader(), op.GetResponsePut().GetHeader(), op.GetResponseDeleteRange().GetHeader())
		if rank, found := slices.BinarySearch(s.revisions, h.GetRevision()); !found && 0 < rank && rank < len(s.revisions) {
			h.Revision = s.revisions[rank-1]
		}
	}
}

// translate replaces every revision and lease id in a message.
func translate(m proto.Message, revision, lease func(int64) int64) {
	eachField(m, func(parent protoreflect.Message, field protoreflect.FieldDescriptor) {
		switch name := string(field.Name()); {
		case strings.HasSuffix(name, "revision"):
			parent.Set(field, protoreflect.ValueOf(revision(parent.Get(field).Int())))
		case name == "lease" || name == "ID":
			parent.Set(field, protoreflect.ValueOf(lease(parent.Get(field).Int())))
		}
	})
}

// eachField visits the fields that are set, at any depth.
func eachField(m proto.Message, visit func(parent protoreflect.Message, field protoreflect.FieldDescriptor)) {
	_ = protorange.Range(m.ProtoReflect(), func(path protopath.Values) error { // it returns only this function's errors
		if field := path.Index(-1).Step.FieldDescriptor(); field != nil {
			visit(path.Index(-2).Value.Message(), field)
		}
		return nil
	})
}

// show returns a message as text, with long values cut short.
func show(m proto.Message) string {
	m = proto.Clone(m)
	eachField(m, func(parent protoreflect.Message, field protoreflect.FieldDescriptor) {
		if value, ok := parent.Get(field).Interface().([]byte); ok && len(value) > 20 {
			parent.Set(field, protoreflect.ValueOf(fmt.Appendf(nil, "%.4s... (%d bytes)", value, len(value))))
		}
	})
	return fmt.Sprintf("{%v}", m)
}
