package server_test

import (
	"errors"
	"math"
	"testing"

	"github.com/mrpd/mrpd/thrift/mrpd"
)

func testLeases(t *testing.T, a, b *peer) {
	ctx, s, other := t.Context(), mrpd.NewStoreClient(b.service("Store")), mrpd.NewStoreClient(a.service("Store"))
	session, err := s.OpenSession(ctx, &mrpd.OpenSessionRequest{})
	must(t, err)
	grant := &mrpd.GrantLeaseRequest{TTLMs: 60_000, Lease: 7, ID: &mrpd.RequestId{Session: session.Session, Number: 1}}
	for _, via := range []*mrpd.StoreClient{s, other} { // the second is a retry
		lease, err := via.GrantLease(ctx, grant)
		if must(t, err); lease.Lease != 7 || lease.TTLMs != 60_000 || lease.RemainingMs == 0 {
			t.Fatalf("granted %v", lease)
		}
	}
	_ = refusedFor(t, mrpd.Reason_ALREADY_EXISTS)(s.GrantLease(ctx, &mrpd.GrantLeaseRequest{TTLMs: 1000, Lease: 7}))
	for _, ttl := range []int64{0, 99, -1, math.MaxInt64, math.MinInt64} {
		if _, ok := errors.AsType[*mrpd.InvalidRequest](errorOf(s.GrantLease(ctx, &mrpd.GrantLeaseRequest{TTLMs: ttl}))); !ok {
			t.Errorf("a time to live of %d ms is not invalid", ttl)
		}
	}
	for _, key := range []string{"z leased", "a leased", "b leased"} {
		must(t, errorOf(s.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte(key), Lease: 7})))
	}
	must(t, errorOf(s.RenewLease(ctx, &mrpd.LeaseRequest{Lease: 7})))
	keys, err := s.LeaseKeys(ctx, &mrpd.LeaseKeysRequest{Lease: 7, AfterKey: []byte("a leased")})
	if must(t, err); len(keys.Keys) != 2 || string(keys.Keys[1]) != "z leased" || keys.More {
		t.Errorf("its keys are %q", keys.Keys)
	}
	for after, want := range map[int64]int{0: 1, 7: 0} {
		list, err := s.ListLeases(ctx, &mrpd.ListLeasesRequest{AfterLease: after})
		if must(t, err); len(list.Leases) != want {
			t.Errorf("after %d come %v", after, list.Leases)
		}
	}
	must(t, errorOf(s.RevokeLease(ctx, &mrpd.RevokeLeaseRequest{Lease: 7})))
	_ = refusedFor(t, mrpd.Reason_NO_LEASE)(s.ReadLease(ctx, &mrpd.LeaseRequest{Lease: 7}))
	_ = refusedFor(t, mrpd.Reason_NO_LEASE)(s.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte("late"), Lease: 7}))
	_ = refusedFor(t, mrpd.Reason_NOT_FOUND)(s.Read(ctx, &mrpd.StoreReadRequest{Key: []byte("z leased")}))
}
