package etcd_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

func TestAHeaderHasTheLatestChangeOfTheWholeStore(t *testing.T) {
	d := open(t)
	other, last := d.at(3), int64(0)
	for i := range 12 { // enough keys to meet every partition
		name := strconv.Itoa(i)
		revision := d.put(name, "v")
		if revision <= last {
			t.Errorf("a write got revision %d after one at %d", revision, last)
		}
		last = revision
		want(t, "the write's header", other.get(name).Kvs[0].ModRevision, revision)
		want(t, "a read of an absent key", other.get("absent").Header.Revision, revision)

		failed := other.txn(&pb.TxnRequest{Compare: d.modIs("absent", 1), Success: ops(d.putOp("absent", "v"))})
		want(t, "a txn that changes nothing", failed.Header.Revision, revision)
		deleted, err := d.DeleteRange(d.ctx, &pb.DeleteRangeRequest{Key: d.key("absent")})
		must(t, err)
		want(t, "a delete of nothing", deleted.Header.Revision, revision)
		want(t, "a list after those", d.read(d.all()).Header.Revision, revision)
	}
}

func TestAVersionCountsFromCreation(t *testing.T) {
	d := open(t)
	for range 2 {
		created := d.put("k", "1")
		d.put("k", "2")
		kv := d.get("k").Kvs[0]
		want(t, "version and creation", [2]int64{kv.Version, kv.CreateRevision}, [2]int64{2, created})
		_, err := d.DeleteRange(d.ctx, &pb.DeleteRangeRequest{Key: d.key("k")})
		must(t, err)
	}
}

func TestRangeOptions(t *testing.T) {
	d := open(t)
	d.put("c", "0")
	d.put("a", "3")
	b := d.put("b", "1")
	c := d.put("c", "2")
	for _, test := range []struct {
		options *pb.RangeRequest
		want    string
	}{
		{&pb.RangeRequest{}, "a=3 b=1 c=2, 3"},
		{&pb.RangeRequest{Limit: 2}, "a=3 b=1, 3, more"},
		{&pb.RangeRequest{Limit: 3, Serializable: true}, "a=3 b=1 c=2, 3"},
		{&pb.RangeRequest{KeysOnly: true}, "a= b= c=, 3"},
		{&pb.RangeRequest{CountOnly: true, Limit: 1}, ", 3"},
		{&pb.RangeRequest{Revision: b}, "a=3 b=1 c=0, 3"},
		{&pb.RangeRequest{Revision: b - 1}, "a=3 c=0, 2"}, // in a gap
		{&pb.RangeRequest{SortOrder: pb.RangeRequest_DESCEND, Limit: 1}, "c=2, 3, more"},
		{&pb.RangeRequest{SortTarget: pb.RangeRequest_CREATE, SortOrder: pb.RangeRequest_ASCEND, Limit: 1}, "c=2, 3, more"},
		{&pb.RangeRequest{SortTarget: pb.RangeRequest_MOD, SortOrder: pb.RangeRequest_DESCEND}, "c=2 b=1 a=3, 3"},
		{&pb.RangeRequest{SortTarget: pb.RangeRequest_VERSION, SortOrder: pb.RangeRequest_DESCEND}, "c=2 a=3 b=1, 3"},
		{&pb.RangeRequest{SortTarget: pb.RangeRequest_VALUE, KeysOnly: true}, "b= c= a=, 3"},
		{&pb.RangeRequest{MinModRevision: b, Limit: 2}, "b=1 c=2, 3"},
		{&pb.RangeRequest{MaxModRevision: c - 1, MinCreateRevision: b}, "b=1, 3"},
		{&pb.RangeRequest{MaxCreateRevision: b - 1, Limit: 1}, "a=3, 3, more"},
		{&pb.RangeRequest{Key: d.key("b"), RangeEnd: d.key("c")}, "b=1, 1"},
		{&pb.RangeRequest{Key: d.key("c"), RangeEnd: d.key("a")}, ", 0"},
	} {
		req := d.all()
		proto.Merge(req, test.options)
		inTxn := d.txn(&pb.TxnRequest{Success: ops(req)}).Responses[0].GetResponseRange()
		for _, resp := range []*pb.RangeResponse{d.read(req), inTxn} {
			got := fmt.Sprint(d.show(resp.Kvs...), ", ", resp.Count)
			if resp.More {
				got += ", more"
			}
			want(t, test.options.String(), got, test.want)
			want(t, "its header", resp.Header.Revision, c)
		}
	}
	want(t, "a range with no end", d.show(d.read(&pb.RangeRequest{Key: d.key("b"), RangeEnd: []byte{0}, Limit: 2}).Kvs...), "b=1 c=2")
}

func TestAResponseMayBeFarAboveAPage(t *testing.T) {
	d := open(t)
	const keys = 6
	large, revision := strings.Repeat("x", 700<<10), int64(0)
	for i := range keys {
		revision = d.put(strconv.Itoa(i), large)
	}
	limited := d.all()
	limited.Limit = keys - 1
	page := d.read(limited)
	want(t, "a page", fmt.Sprint(len(page.Kvs), page.Count, page.More), fmt.Sprint(keys-1, keys, true))

	conflict := d.txn(&pb.TxnRequest{Compare: d.modIs("5", 1), Success: ops(d.putOp("5", "")), Failure: ops(&pb.RangeRequest{Key: d.key("5")})})
	kv := conflict.Responses[0].GetResponseRange().Kvs[0]
	want(t, "the entry after a conflict", string(kv.Value) == large && kv.ModRevision == revision, true)

	replaced, err := d.Put(d.ctx, &pb.PutRequest{Key: d.key("0"), Value: []byte("new"), PrevKv: true})
	must(t, err)
	want(t, "the previous value", string(replaced.PrevKv.Value) == large, true)

	for _, test := range []struct {
		ops  []*pb.RequestOp
		read int
		want string
	}{
		{ops(d.all(), d.putOp("0", "a")), 0, "0=new"},
		{ops(d.putOp("0", "b"), d.all()), 1, "0=b"},
		{ops(d.putOp("0", "c"), d.all(), d.putOp("6", "d")), 1, "0=c"},
	} {
		kvs := d.txn(&pb.TxnRequest{Success: test.ops}).Responses[test.read].GetResponseRange().Kvs
		want(t, "a read beside writes", fmt.Sprint(d.show(kvs[0]), " of ", len(kvs)), fmt.Sprint(test.want, " of ", keys))
	}
	deleted, err := d.DeleteRange(d.ctx, &pb.DeleteRangeRequest{Key: d.key(""), RangeEnd: d.end(), PrevKv: true})
	must(t, err)
	want(t, "deleted, and returned", [2]int{int(deleted.Deleted), len(deleted.PrevKvs)}, [2]int{keys + 1, keys + 1})
}

func TestNestedTxnsAndRangeCompares(t *testing.T) {
	d := open(t)
	first := d.put("a", "1")
	d.put("b", "2")
	last := d.put("c", "3")
	allBelow := func(revision int64) []*pb.Compare {
		return []*pb.Compare{{
			Key: d.key(""), RangeEnd: d.end(), Target: pb.Compare_CREATE, Result: pb.Compare_LESS, TargetUnion: &pb.Compare_CreateRevision{CreateRevision: revision},
		}}
	}
	want(t, "a compare that one key fails", d.txn(&pb.TxnRequest{Compare: allBelow(last)}).Succeeded, false)
	want(t, "an empty txn", d.txn(&pb.TxnRequest{}).Header.Revision, last)

	past := d.all()
	past.Revision = first
	resp := d.txn(&pb.TxnRequest{Compare: allBelow(last + 1), Success: ops(
		&pb.PutRequest{Key: d.key("a"), IgnoreValue: true, PrevKv: true},
		past,
		&pb.TxnRequest{ // its compare sees the state before the whole txn
			Compare: d.modIs("a", first),
			Success: ops(&pb.DeleteRangeRequest{Key: d.key("b"), PrevKv: true}, d.putOp("d", "then")),
			Failure: ops(d.putOp("d", "else")),
		},
		d.all(),
	)})
	want(t, "the branch", resp.Succeeded, true)
	want(t, "the previous entry", d.show(resp.Responses[0].GetResponsePut().PrevKv), "a=1")
	want(t, "the past", d.show(resp.Responses[1].GetResponseRange().Kvs...), "a=1")
	want(t, "the deleted entry", d.show(resp.Responses[2].GetResponseTxn().Responses[0].GetResponseDeleteRange().PrevKvs...), "b=2")
	kvs := resp.Responses[3].GetResponseRange().Kvs
	want(t, "the state", d.show(kvs...), "a=1 c=3 d=then")
	want(t, "the revisions", [2]int64{kvs[0].ModRevision, kvs[2].ModRevision}, [2]int64{resp.Header.Revision, resp.Header.Revision})
}

func TestGuardedUpdatesLoseNone(t *testing.T) {
	d := open(t)
	const callers, each = 12, 10
	d.put("n", "0")
	var all errgroup.Group
	for i := range callers {
		via := d.at(1 + i%3)
		kv := via.get("n").Kvs[0]
		all.Go(func() error {
			for done := 0; done < each; {
				n, _ := strconv.Atoi(string(kv.Value))
				get := &pb.RangeRequest{Key: kv.Key}
				resp, err := via.Txn(via.ctx, &pb.TxnRequest{Compare: d.modIs("n", kv.ModRevision), Success: ops(d.putOp("n", strconv.Itoa(n+1))), Failure: ops(get)})
				if err != nil {
					return err
				}
				seen := resp.Responses[0].GetResponseRange()
				if resp.Succeeded {
					done++
					if seen, err = via.Range(via.ctx, get); err != nil {
						return err
					}
				}
				if kv = seen.Kvs[0]; kv.ModRevision > seen.Header.Revision || seen.Header.Revision < resp.Header.Revision {
					return errors.New("a header is behind what its caller has seen")
				}
			}
			return nil
		})
	}
	must(t, all.Wait())
	want(t, "the sum", d.show(d.get("n").Kvs...), fmt.Sprint("n=", callers*each))
}

func TestErrorsAreEtcds(t *testing.T) {
	d := open(t)
	latest := d.put("k", "v")
	future := &pb.RangeRequest{Key: d.key("k"), Revision: latest + 1}
	var many []any
	for i := range 129 {
		many = append(many, d.putOp(strconv.Itoa(i), ""))
	}
	for i, test := range []struct {
		req  any
		want error
	}{
		{&pb.RangeRequest{}, rpctypes.ErrGRPCEmptyKey},
		{&pb.RangeRequest{Key: d.key("k"), SortTarget: 9}, rpctypes.ErrGRPCInvalidSortOption},
		{future, rpctypes.ErrGRPCFutureRev},
		{&pb.PutRequest{}, rpctypes.ErrGRPCEmptyKey},
		{&pb.PutRequest{Key: d.key("k"), Value: make([]byte, 1536<<10)}, rpctypes.ErrGRPCRequestTooLarge},
		{&pb.PutRequest{Key: d.key("k"), Lease: 404}, rpctypes.ErrGRPCLeaseNotFound},
		{&pb.PutRequest{Key: d.key("absent"), IgnoreLease: true}, rpctypes.ErrGRPCKeyNotFound},
		{&pb.PutRequest{Key: d.key("absent"), IgnoreValue: true, Lease: 404}, rpctypes.ErrGRPCLeaseNotFound},
		{&pb.PutRequest{Key: d.key("k"), Value: []byte("v"), IgnoreValue: true}, rpctypes.ErrGRPCValueProvided},
		{&pb.PutRequest{Key: d.key("k"), Lease: 1, IgnoreLease: true}, rpctypes.ErrGRPCLeaseProvided},
		{&pb.PutRequest{Key: make([]byte, 4097)}, status.Error(codes.InvalidArgument, "the key has 4097 bytes, above the limit of 4096")},
		{&pb.TxnRequest{Success: ops(many...)}, rpctypes.ErrGRPCTooManyOps},
		{&pb.TxnRequest{Success: ops(&pb.TxnRequest{Failure: ops(many[1:]...)})}, rpctypes.ErrGRPCTooManyOps},
		{&pb.TxnRequest{Success: ops(many[0], &pb.TxnRequest{Failure: ops(many[0])})}, rpctypes.ErrGRPCDuplicateKey},
		{&pb.TxnRequest{Failure: ops(many[0], &pb.DeleteRangeRequest{Key: d.key(""), RangeEnd: d.end()})}, rpctypes.ErrGRPCDuplicateKey},
		{&pb.TxnRequest{Success: ops(many[0], many[1], many[2], &pb.PutRequest{Key: d.key("k"), Lease: 404})}, rpctypes.ErrGRPCLeaseNotFound},
		{&pb.TxnRequest{Success: ops(&pb.TxnRequest{Success: ops(future)})}, rpctypes.ErrGRPCFutureRev},
		{&pb.TxnRequest{Success: ops(future, many[0], many[0])}, rpctypes.ErrGRPCDuplicateKey},
		{&pb.TxnRequest{Success: []*pb.RequestOp{{}}}, rpctypes.ErrGRPCKeyNotFound},
	} {
		var err error
		switch req := test.req.(type) {
		case *pb.RangeRequest:
			_, err = d.Range(d.ctx, req)
		case *pb.PutRequest:
			_, err = d.Put(d.ctx, req)
		case *pb.TxnRequest:
			_, err = d.Txn(d.ctx, req)
		}
		wantError(t, fmt.Sprint("request ", i), err, test.want)
	}
	want(t, "the revision after them", d.get("k").Header.Revision, latest)
	want(t, "the most operations", len(d.txn(&pb.TxnRequest{Success: ops(many[1:]...)}).Responses), 128)
}

func TestHistoryFromRevisionOneToACompaction(t *testing.T) {
	d := openFresh(t)
	want(t, "a new store's revision", d.get("k").Header.Revision, 1)
	s := d.watch(d.ctx)
	s.create(&pb.WatchCreateRequest{Key: d.key("k"), StartRevision: 1})
	first := d.put("k", "1")
	second := d.put("k", "2")
	want(t, "events from revision 1", s.events(2), "PUT k=1, PUT k=2")

	compact := func(revision int64) error {
		_, err := d.Compact(d.ctx, &pb.CompactionRequest{Revision: revision})
		return err
	}
	gap := second - 1
	wantError(t, "compacting the future", compact(second+1), rpctypes.ErrGRPCFutureRev)
	must(t, compact(gap))
	wantError(t, "compacting again", compact(gap), rpctypes.ErrGRPCCompacted)
	_, err := d.Range(d.ctx, &pb.RangeRequest{Key: d.key("k"), Revision: first})
	wantError(t, "a read before it", err, rpctypes.ErrGRPCCompacted)
	want(t, "a read at it", d.show(d.read(&pb.RangeRequest{Key: d.key("k"), Revision: gap}).Kvs...), "k=1")

	for _, from := range []int64{first, gap - 1} {
		id := s.create(&pb.WatchCreateRequest{Key: d.key("k"), StartRevision: from}).WatchId
		resp := s.next()
		want(t, "a watch from before it", fmt.Sprint(resp.WatchId, resp.Canceled, resp.CompactRevision), fmt.Sprint(id, true, gap))
	}
	s.create(&pb.WatchCreateRequest{Key: d.key("k"), StartRevision: gap})
	want(t, "a watch from it", s.events(1), "PUT k=2")
}
