package etcd_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/mrpd/mrpd/client"
)

func TestLeases(t *testing.T) {
	d := open(t)
	id := -time.Now().UnixNano()
	granted, err := d.LeaseGrant(d.ctx, &pb.LeaseGrantRequest{ID: id, TTL: 600})
	must(t, err)
	want(t, "the grant", [3]int64{granted.ID, granted.TTL, granted.Header.Revision}, [3]int64{id, 600, d.get("a").Header.Revision})
	_, err = d.LeaseGrant(d.ctx, &pb.LeaseGrantRequest{ID: id, TTL: 600})
	wantError(t, "a second grant", err, rpctypes.ErrGRPCLeaseExist)
	_, err = d.LeaseGrant(d.ctx, &pb.LeaseGrantRequest{TTL: 9e9 + 1})
	wantError(t, "too long a time", err, rpctypes.ErrGRPCLeaseTTLTooLarge)

	d.txn(&pb.TxnRequest{Success: ops(&pb.PutRequest{Key: d.key("a"), Lease: id}, &pb.PutRequest{Key: d.key("b"), Lease: id})})
	want(t, "a key's lease", d.get("a").Kvs[0].Lease, id)
	shown, err := d.LeaseTimeToLive(d.ctx, &pb.LeaseTimeToLiveRequest{ID: id, Keys: true})
	must(t, err)
	want(t, "the lease", fmt.Sprint(shown.GrantedTTL, shown.TTL > 0 && shown.TTL <= 600, len(shown.Keys)), "600 true 2")
	listed, err := d.LeaseLeases(d.ctx, &pb.LeaseLeasesRequest{})
	must(t, err)
	want(t, "listed", slices.ContainsFunc(listed.Leases, func(l *pb.LeaseStatus) bool { return l.ID == id }), true)

	renewals, err := d.at(3).LeaseKeepAlive(d.ctx)
	must(t, err)
	asked := [][2]int64{{id, 600}, {404, 0}, {id, 600}}
	for _, lease := range asked {
		must(t, renewals.Send(&pb.LeaseKeepAliveRequest{ID: lease[0]}))
	}
	must(t, renewals.CloseSend())
	for _, lease := range asked {
		resp, err := renewals.Recv()
		must(t, err)
		want(t, "a renewal", [2]int64{resp.ID, resp.TTL}, lease)
	}
	_, err = renewals.Recv()
	want(t, "the stream's end", errors.Is(err, io.EOF), true)

	revoked, err := d.LeaseRevoke(d.ctx, &pb.LeaseRevokeRequest{ID: id})
	must(t, err)
	left := d.read(d.all())
	want(t, "after it", [2]int64{left.Count, left.Header.Revision}, [2]int64{0, revoked.Header.Revision})
	_, err = d.LeaseRevoke(d.ctx, &pb.LeaseRevokeRequest{ID: id})
	wantError(t, "a second revocation", err, rpctypes.ErrGRPCLeaseNotFound)
	shown, err = d.LeaseTimeToLive(d.ctx, &pb.LeaseTimeToLiveRequest{ID: id})
	must(t, err)
	want(t, "its time", shown.TTL, -1)
}

func TestBothFrontsServeOneStore(t *testing.T) {
	t.Parallel()
	d := open(t)
	c, err := client.New(client.Config{Addrs: d.dev.ClientAddrs()})
	must(t, err)
	defer c.Close()
	store, s := c.Store(), d.watch(d.ctx)
	s.create(&pb.WatchCreateRequest{Key: d.key(""), RangeEnd: d.end()})

	theirs, err := d.LeaseGrant(d.ctx, &pb.LeaseGrantRequest{TTL: 600})
	must(t, err)
	written, err := store.Do(d.ctx, client.OpPut(d.prefix+"thrift", []byte("1")).WithLease(uint64(theirs.ID)))
	must(t, err)
	kv := d.get("thrift").Kvs[0]
	want(t, "read by gRPC", [2]int64{kv.ModRevision, kv.Lease}, [2]int64{int64(written.Revision), theirs.ID})

	ours, err := store.Grant(d.ctx, 10*time.Minute)
	must(t, err)
	put, err := d.Put(d.ctx, &pb.PutRequest{Key: d.key("grpc"), Value: []byte("2"), Lease: int64(ours.ID)})
	must(t, err)
	entry, err := store.Read(d.ctx, d.prefix+"grpc")
	must(t, err)
	want(t, "read by Thrift", [2]uint64{entry.Revision, entry.Lease}, [2]uint64{uint64(put.Header.Revision), ours.ID})
	_, err = d.LeaseRevoke(d.ctx, &pb.LeaseRevokeRequest{ID: int64(ours.ID)})
	must(t, err)
	want(t, "watched by gRPC", s.events(3), "PUT thrift=1, PUT grpc=2, DELETE grpc=")

	var deleted []bool
	for event, err := range store.Watch(d.ctx, client.Watch{Key: d.prefix + "grpc", Revision: entry.Revision}) {
		must(t, err)
		for _, change := range event.Changes {
			deleted = append(deleted, change.Deleted)
		}
		if len(deleted) == 2 {
			break
		}
	}
	want(t, "watched by Thrift", fmt.Sprint(deleted), "[false true]")

	short, err := d.LeaseGrant(d.ctx, &pb.LeaseGrantRequest{})
	must(t, err)
	want(t, "the least time to live", short.TTL, 2)
	_, err = d.Put(d.ctx, &pb.PutRequest{Key: d.key("thrift"), IgnoreValue: true, Lease: short.ID})
	must(t, err)
	want(t, "an expiry", s.events(2), "PUT thrift=1, DELETE thrift=")
}
