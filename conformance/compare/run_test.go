package compare

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/mrpd/mrpd/conformance/rig"
)

// differ is in each report of a difference.
const differ = "the stores differ"

// A run is one seed's calls to two empty stores, one call at a time.
type run struct {
	t *testing.T
	generator
	etcd, mrpd *side
	watching   []int64 // the ids of the watches that may be canceled

	answers map[string]int // by method and code
	events  int
}

func newRun(t *testing.T, seed uint64, etcd, mrpd *side) *run {
	return &run{t: t, generator: generator{Rand: rand.New(rand.NewPCG(seed, 0))}, etcd: etcd, mrpd: mrpd, answers: map[string]int{}}
}

// steps makes so many random calls, and returns the first difference.
func (r *run) steps(n int) error {
	if err := r.readAll(); err != nil {
		return err
	}
	// This watch stays, so that every change is compared and the stream always has progress to report.
	if err := r.watch(&pb.WatchCreateRequest{Key: everything, RangeEnd: everything, StartRevision: 1, PrevKv: true}); err != nil {
		return err
	}
	r.watching = nil
	for i := range n {
		if err := r.step(); err != nil {
			return fmt.Errorf("call %d: %w", i, err)
		}
	}
	return r.compareEvents()
}

func (r *run) step() error {
	switch n := r.IntN(100); {
	case n < 22:
		return r.both(pb.KV_Range_FullMethodName, r.get(), new(pb.RangeResponse))
	case n < 44:
		return r.both(pb.KV_Put_FullMethodName, r.put(), new(pb.PutResponse))
	case n < 48:
		return r.both(pb.KV_DeleteRange_FullMethodName, r.delete(), new(pb.DeleteRangeResponse))
	case n < 82:
		return r.both(pb.KV_Txn_FullMethodName, r.txn(), new(pb.TxnResponse))
	case n < 84:
		return r.compact()
	case n < 88:
		return r.both(pb.Lease_LeaseGrant_FullMethodName, r.grant(), new(pb.LeaseGrantResponse))
	case n < 90:
		return r.both(pb.Lease_LeaseRevoke_FullMethodName, &pb.LeaseRevokeRequest{ID: r.lease()}, new(pb.LeaseRevokeResponse))
	case n < 93:
		return r.both(pb.Lease_LeaseTimeToLive_FullMethodName, &pb.LeaseTimeToLiveRequest{ID: r.lease(), Keys: r.oneIn(2)}, new(pb.LeaseTimeToLiveResponse))
	case n < 95:
		return r.both(pb.Lease_LeaseKeepAlive_FullMethodName, &pb.LeaseKeepAliveRequest{ID: r.lease()}, new(pb.LeaseKeepAliveResponse))
	case n < 96:
		return r.both(pb.Lease_LeaseLeases_FullMethodName, new(pb.LeaseLeasesRequest), new(pb.LeaseLeasesResponse))
	case n < 99:
		return r.watch(r.watchRequest(r.watching))
	}
	return r.cancelWatches()
}

// both makes a call on each side, and leaves etcd's response in want.
func (r *run) both(method string, req, want proto.Message) error {
	ctx, cancel := context.WithTimeout(r.t.Context(), rig.Patience)
	defer cancel()
	got, name := proto.Clone(want), path.Base(method)
	wantErr, gotErr := r.etcd.call(ctx, method, req, want), r.mrpd.call(ctx, method, req, got)
	if fmt.Sprint(wantErr) != fmt.Sprint(gotErr) || wantErr == nil && !proto.Equal(want, got) {
		return fmt.Errorf("%s on %s %s, at rank %d, compacted at %d\netcd: %s, %s\nmrpd: %s, %s",
			differ, name, show(req), r.latest, r.compacted, show(want), fmt.Sprint(wantErr), show(got), fmt.Sprint(gotErr))
	}
	r.answers[name+" "+status.Code(wantErr).String()]++
	if wantErr == nil {
		r.learn(req, want)
	}
	return nil
}

func (r *run) readAll() error {
	return r.both(pb.KV_Range_FullMethodName, &pb.RangeRequest{Key: everything, RangeEnd: everything}, new(pb.RangeResponse))
}

// compact lets the watches catch up first. Which of them it would cut short is a matter of timing.
func (r *run) compact() error {
	if err := r.compareEvents(); err != nil {
		return err
	}
	return r.both(pb.KV_Compact_FullMethodName, r.compaction(), new(pb.CompactionResponse))
}

func (r *run) watch(req *pb.WatchCreateRequest) error {
	want, got := r.etcd.watch(r.t, req), r.mrpd.watch(r.t, req)
	if !proto.Equal(want, got) {
		return fmt.Errorf("%s on creating watch %s\netcd: %s\nmrpd: %s", differ, show(req), show(want), show(got))
	}
	switch {
	case want.Canceled:
		r.answers["Watch refused"]++
	case 0 < req.StartRevision && req.StartRevision < r.compacted:
		r.answers["Watch compacted"]++
		r.etcd.awaitCompacted(r.t, want.WatchId)
		r.mrpd.awaitCompacted(r.t, want.WatchId)
	default:
		r.answers["Watch OK"]++
		r.watching = append(r.watching, want.WatchId)
	}
	return nil
}

// cancelWatches cancels about half of them, once they have caught up.
func (r *run) cancelWatches() error {
	if err := r.compareEvents(); err != nil {
		return err
	}
	r.watching = slices.DeleteFunc(r.watching, func(id int64) bool {
		if r.oneIn(2) {
			return false
		}
		r.etcd.cancel(r.t, id)
		r.mrpd.cancel(r.t, id)
		return true
	})
	return nil
}

// compareEvents compares all that each watch has been sent since the last time.
func (r *run) compareEvents() error {
	// etcd reports no progress while a watch has yet to reach its first revision.
	if err := r.both(pb.KV_Put_FullMethodName, &pb.PutRequest{Key: keys[0]}, new(pb.PutResponse)); err != nil {
		return err
	}
	wants, gots := r.etcd.catchUp(r.t), r.mrpd.catchUp(r.t)
	for _, id := range slices.Concat(slices.Sorted(maps.Keys(wants)), slices.Sorted(maps.Keys(gots))) {
		want, got := wants[id], gots[id]
		delete(wants, id)
		delete(gots, id)
		for i := range max(len(want), len(got)) {
			if w, g := at(want, i), at(got, i); !proto.Equal(w, g) {
				return fmt.Errorf("%s on watch %s, compacted at %d\netcd: %s\nmrpd: %s", differ, show(r.etcd.created[id]), r.compacted, show(w), show(g))
			}
			r.events += len(want[i].Events)
		}
	}
	return nil
}

func at(responses []*pb.WatchResponse, i int) *pb.WatchResponse {
	if i < len(responses) {
		return responses[i]
	}
	return new(pb.WatchResponse)
}

// expire lets a lease with every key run out. That must be one change on each side.
func (r *run) expire() error {
	const id = firstChosenLease - 1
	attach := new(pb.TxnRequest)
	for _, i := range r.Perm(len(keys)) {
		attach.Success = append(attach.Success, &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: keys[i], Lease: id}}})
	}
	for _, s := range []*side{r.etcd, r.mrpd} {
		rig.Eventually(r.t, func(ctx context.Context) error { // on a slow machine, the lease may end too soon
			if err := s.call(ctx, pb.Lease_LeaseGrant_FullMethodName, &pb.LeaseGrantRequest{ID: id, TTL: 2}, new(pb.LeaseGrantResponse)); err != nil {
				return err
			}
			return s.call(ctx, pb.KV_Txn_FullMethodName, attach, new(pb.TxnResponse))
		})
	}
	for _, s := range []*side{r.etcd, r.mrpd} {
		rig.Eventually(r.t, func(ctx context.Context) error {
			resp, err := pb.NewKVClient(s.conns[0]).Range(ctx, &pb.RangeRequest{Key: keys[0]})
			if resp.GetCount() > 0 {
				return fmt.Errorf("lease %d has not expired", id)
			}
			return err
		})
	}
	if err := r.readAll(); err != nil {
		return err
	}
	return r.compareEvents()
}
