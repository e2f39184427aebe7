package etcd_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/metadata"
)

func TestWatchIDsAndRefusals(t *testing.T) {
	d := open(t)
	s, key := d.watch(d.ctx), d.key("k")
	tests := []struct {
		req  *pb.WatchCreateRequest
		want string
	}{
		{&pb.WatchCreateRequest{Key: key}, "0 false "},
		{&pb.WatchCreateRequest{Key: key, WatchId: 1}, "1 false "},
		{&pb.WatchCreateRequest{Key: key, WatchId: 1}, "-1 true mvcc: duplicate watch ID provided on the WatchStream"},
		{&pb.WatchCreateRequest{Key: key, RangeEnd: key}, "-1 true mvcc: watcher range is empty"},
		{&pb.WatchCreateRequest{Key: key, StartRevision: -1}, "-1 true " + rpctypes.ErrCompacted.Error()},
		{&pb.WatchCreateRequest{Key: key}, "2 false "},
	}
	for _, test := range tests {
		s.ask(test.req)
	}
	for _, test := range tests {
		resp := s.next()
		want(t, test.req.String(), fmt.Sprintf("%d %t %s", resp.WatchId, resp.Canceled, resp.CancelReason), test.want)
		want(t, "created", resp.Created, true)
	}
	for id := range int64(2) {
		must(t, s.client.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CancelRequest{CancelRequest: &pb.WatchCancelRequest{WatchId: id}}}))
		resp := s.next()
		want(t, "a cancellation", fmt.Sprint(resp.WatchId, resp.Canceled), fmt.Sprint(id, true))
	}
	must(t, s.client.CloseSend())
	d.put("k", "v")
	want(t, "the watch that is left", s.next().WatchId, 2)
}

func TestWatchFiltersAndPreviousEntries(t *testing.T) {
	d := open(t)
	before := d.put("a", "old")
	all, puts, deletes := d.watch(d.ctx), d.at(2).watch(d.ctx), d.at(3).watch(d.ctx)
	want(t, "a creation's header", all.create(&pb.WatchCreateRequest{Key: d.key(""), RangeEnd: d.end(), PrevKv: true}).Header.Revision, before)
	puts.create(&pb.WatchCreateRequest{Key: d.key(""), RangeEnd: d.end(), Filters: []pb.WatchCreateRequest_FilterType{pb.WatchCreateRequest_NODELETE}})
	deletes.create(&pb.WatchCreateRequest{Key: d.key("a"), Filters: []pb.WatchCreateRequest_FilterType{pb.WatchCreateRequest_NOPUT}})
	d.put("a", "new")
	revision := d.txn(&pb.TxnRequest{Success: ops(d.putOp("c", "1"), &pb.DeleteRangeRequest{Key: d.key("a")}, d.putOp("b", "2"))}).Header.Revision
	want(t, "all", all.events(4), "PUT a=new was old, PUT c=1, DELETE a= was new, PUT b=2")
	want(t, "puts", puts.events(3), "PUT a=new, PUT c=1, PUT b=2")
	kv := deletes.next().Events[0].Kv
	want(t, "a delete", [3]int64{kv.ModRevision, kv.CreateRevision, kv.Version}, [3]int64{revision, 0, 0})
}

func TestAPreviousEntryIsFromBeforeTheRevision(t *testing.T) {
	d := openFresh(t) // only a delete that has no end may overlap a put
	d.put("a", "old")
	s := d.watch(d.ctx)
	s.create(&pb.WatchCreateRequest{Key: d.key(""), RangeEnd: d.end(), PrevKv: true})
	rest := &pb.DeleteRangeRequest{Key: d.key(""), RangeEnd: []byte{0}}
	d.txn(&pb.TxnRequest{Success: ops(d.putOp("a", "new"), d.putOp("b", "new"), rest)})
	want(t, "a put and a delete", s.events(4), "PUT a=new was old, PUT b=new, DELETE a= was old, DELETE b=")
	d.put("a", "old")
	d.txn(&pb.TxnRequest{Success: ops(rest, d.putOp("a", "new"))})
	want(t, "a delete and a put", s.events(3), "PUT a=old, DELETE a= was old, PUT a=new")
}

func TestARevisionIsSplitOnlyIntoFragments(t *testing.T) {
	d := open(t)
	const keys = 5
	for i := range keys {
		d.put(strconv.Itoa(i), strings.Repeat("x", 600<<10))
	}
	whole, split := d.watch(d.ctx), d.watch(d.ctx)
	whole.create(&pb.WatchCreateRequest{Key: d.key(""), RangeEnd: d.end(), PrevKv: true})
	split.create(&pb.WatchCreateRequest{Key: d.key(""), RangeEnd: d.end(), PrevKv: true, Fragment: true})
	_, err := d.DeleteRange(d.ctx, &pb.DeleteRangeRequest{Key: d.key(""), RangeEnd: d.end()})
	must(t, err)
	resp := whole.next()
	want(t, "one response", fmt.Sprint(len(resp.Events), resp.Fragment), fmt.Sprint(keys, false))
	for i := range keys {
		resp := split.next()
		want(t, "a fragment", fmt.Sprint(len(resp.Events), resp.Fragment), fmt.Sprint(1, i < keys-1))
	}
}

func TestRequestedProgressFollowsEveryWatchsEvents(t *testing.T) {
	d := open(t)
	const puts = 8
	first := d.put("k", "")
	for range puts - 1 {
		d.put("k", strings.Repeat("x", 400<<10)) // so that catching up takes several polls
	}
	latest := d.put("other", "")
	s := d.at(3).watch(d.ctx)
	s.ask(&pb.WatchCreateRequest{Key: d.key("quiet")})
	s.ask(&pb.WatchCreateRequest{Key: d.key("k"), StartRevision: first})
	s.askProgress()
	events, resp := 0, s.next()
	for ; resp.WatchId != -1; resp = s.next() {
		events += len(resp.Events)
	}
	want(t, "events before the progress", events, puts)
	want(t, "the progress", resp.Header.Revision, latest)

	// With a watch that starts later, a client would resume too early.
	s.create(&pb.WatchCreateRequest{Key: d.key("quiet"), StartRevision: latest + 2})
	s.askProgress()
	s.create(&pb.WatchCreateRequest{Key: d.key("quiet")})
}

func TestAQuietWatchIsNotifiedOfProgress(t *testing.T) {
	t.Parallel()
	d := open(t)
	s := d.watch(d.ctx)
	s.create(&pb.WatchCreateRequest{Key: d.key("quiet")})
	id := s.create(&pb.WatchCreateRequest{Key: d.key("quiet"), ProgressNotify: true}).WatchId
	latest := d.put("other", "")
	for reached := false; !reached; {
		resp := s.next()
		want(t, "a notification's watch and events", fmt.Sprint(resp.WatchId, len(resp.Events)), fmt.Sprint(id, 0))
		reached = resp.Header.Revision >= latest
	}
}

func TestAStallEndsOnlyTheStreamsThatNeedALeader(t *testing.T) {
	t.Parallel()
	d := openFresh(t)
	needy := metadata.AppendToOutgoingContext(d.ctx, rpctypes.MetadataRequireLeaderKey, rpctypes.MetadataHasLeader)
	patient, impatient := d.watch(d.ctx), d.watch(needy)
	patient.create(&pb.WatchCreateRequest{Key: d.key("k")})
	impatient.create(&pb.WatchCreateRequest{Key: d.key("k")})
	renewals, err := d.LeaseKeepAlive(needy)
	must(t, err)

	nodes := d.dev.Nodes()
	must(t, nodes[2].Close())
	must(t, nodes[1].Close())
	_, err = impatient.client.Recv()
	wantError(t, "a watch", err, rpctypes.ErrGRPCNoLeader)
	_, err = renewals.Recv()
	wantError(t, "renewals", err, rpctypes.ErrGRPCNoLeader)
	code, _ := d.http("GET", "/health", "")
	want(t, "health", code, 503)

	must(t, nodes[0].Close())
	_, err = patient.client.Recv()
	wantError(t, "the other watch, once its node stops", err, rpctypes.ErrGRPCStopped)
}

// etcd's Election, for one, watches from the very revision of a read's header.
func TestAHeadersRevisionCanBeWatchedOnceAllHistoryIsDropped(t *testing.T) {
	t.Parallel()
	dev, err := startDev(t.TempDir(), clusterFile+"  history: {time: 1s}\n")
	must(t, err)
	t.Cleanup(func() { must(t, dev.Close()) })
	d := connect(t, dev, 1)
	written := d.put("k", "old")
	eventually(t, "the end of history", func() bool {
		_, err := d.Range(d.ctx, &pb.RangeRequest{Key: d.key("k"), Revision: written - 1})
		return errors.Is(err, rpctypes.ErrGRPCCompacted)
	})
	latest := d.get("k").Header.Revision
	want(t, "a read at it", d.show(d.at(3).read(&pb.RangeRequest{Key: d.key("k"), Revision: latest}).Kvs...), "k=old")
	s := d.watch(d.ctx)
	s.create(&pb.WatchCreateRequest{Key: d.key(""), RangeEnd: d.end(), StartRevision: latest})
	s.askProgress()
	if resp := s.next(); resp.Canceled || resp.Header.Revision != latest {
		t.Fatalf("a watch from revision %d got %v", latest, resp)
	}
	want(t, "the next write is later", d.put("k", "new") > latest, true)
	want(t, "its event", s.events(1), "PUT k=new")
}

func TestAHeaderCoversTheWritesOfItsNode(t *testing.T) {
	d := open(t)
	written := d.put("k", "v")
	renewals, err := d.LeaseKeepAlive(d.ctx)
	must(t, err)
	must(t, renewals.Send(&pb.LeaseKeepAliveRequest{ID: 404}))
	resp, err := renewals.Recv()
	must(t, err)
	want(t, "a renewal's is no lower", resp.Header.Revision >= written, true)
}
