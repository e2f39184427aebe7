package test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/test/harness"
)

const (
	ballastKeys  = 2000
	ballastBytes = 16 << 20
	// scattered is how many keys it takes to have some in each partition.
	scattered = 32
)

// A resident is one client that stays while keys move. It has stored some ballast, holds a lease,
// and counts by turns in several keys, which it watches. Its goroutines end with the test.
type resident struct {
	*trial
	store   *client.Store
	ballast []client.Entry
	lease   uint64
	held    context.Context

	counted, watched atomic.Int64
	work             *errgroup.Group
	failed           context.Context // ends once any of the work has
	stopping         atomic.Bool
}

func (tr *trial) startResident(addrs []string) *resident {
	tr.t.Helper()
	r := &resident{trial: tr, store: tr.newClient(client.Config{Addrs: addrs, GiveUpAfter: patience}).Store()}
	var ops []client.Op
	for i := range ballastKeys {
		ops = append(ops, client.OpPut(fmt.Sprint("ballast/", i), bytes.Repeat([]byte{byte(i)}, ballastBytes/ballastKeys)))
	}
	for some := range slices.Chunk(ops, 50) {
		_, err := r.store.Txn(tr.ctx, client.Txn{Ops: some})
		tr.must(err)
	}
	r.ballast = r.scan(r.store, "ballast/")

	var err error
	r.lease = r.leaseKeys("held/", time.Minute)
	r.held, err = r.store.KeepAlive(tr.ctx, r.lease)
	tr.must(err)

	_, revision, err := r.store.Count(tr.ctx, client.Range{})
	tr.must(err)
	ctx, cancel := context.WithCancel(tr.ctx)
	r.work, r.failed = errgroup.WithContext(ctx)
	r.work.Go(r.count)
	r.work.Go(func() error { return r.watch(revision + 1) })
	tr.t.Cleanup(func() { cancel(); _ = r.work.Wait() }) // awaitProgress reports their errors
	return r
}

func (r *resident) scan(store *client.Store, prefix string) (all []client.Entry) {
	r.t.Helper()
	for e, err := range store.Scan(r.ctx, client.Range{Prefix: prefix}) {
		r.must(err)
		all = append(all, e)
	}
	return all
}

// leaseKeys puts keys under a new lease.
func (r *resident) leaseKeys(prefix string, ttl time.Duration) uint64 {
	r.t.Helper()
	lease, err := r.store.Grant(r.ctx, ttl)
	r.must(err)
	var txn client.Txn
	for i := range scattered {
		txn.Ops = append(txn.Ops, client.OpPut(fmt.Sprint(prefix, i), nil).WithLease(lease.ID))
	}
	_, err = r.store.Txn(r.ctx, txn)
	r.must(err)
	return lease.ID
}

// nthCount returns the key that the nth count goes to, from 0, and its value afterwards.
func nthCount(n int64) (key, value string) {
	return fmt.Sprint("count/", n%scattered), strconv.FormatInt(n/scattered+1, 10)
}

// count adds, so that a write which runs twice shows.
func (r *resident) count() error {
	for ; !r.stopping.Load(); r.counted.Add(1) {
		key, _ := nthCount(r.counted.Load())
		if _, err := r.store.Txn(r.failed, client.Txn{Ops: []client.Op{client.OpAdd(key, 1)}}); err != nil {
			return err
		}
		time.Sleep(5 * time.Millisecond) // leaves the processors to the nodes
	}
	return nil
}

func (r *resident) watch(from uint64) error {
	for event, err := range r.store.Watch(r.failed, client.Watch{Prefix: "count/", Revision: from}) {
		if err != nil {
			return err
		}
		for _, change := range event.Changes {
			if key, value := nthCount(r.watched.Load()); change.Key != key || string(change.Value) != value {
				return fmt.Errorf("the watch gave %s = %s at %d, want %s = %s", change.Key, change.Value, event.Revision, key, value)
			}
			r.watched.Add(1)
		}
	}
	return nil
}

// awaitProgress waits until each key has been counted in and seen to change, and checks the lease.
func (r *resident) awaitProgress() {
	r.t.Helper()
	r.awaitWatched(r.counted.Load() + scattered + 1)
	r.must(context.Cause(r.held))
}

func (r *resident) awaitWatched(n int64) {
	r.t.Helper()
	r.must(harness.Eventually(r.failed, func() error {
		if watched := r.watched.Load(); watched < n {
			return fmt.Errorf("%d counts are done, and %d are watched", r.counted.Load(), watched)
		}
		return nil
	}))
}

// checkBallast checks values, versions and revisions.
func (r *resident) checkBallast(store *client.Store) {
	r.t.Helper()
	if found := r.scan(store, "ballast/"); len(found) != ballastKeys || !reflect.DeepEqual(found, r.ballast) {
		r.t.Fatalf("the ballast has changed, and has %d keys", len(found))
	}
}

// finish checks that the lease still has its keys, and that leases end at their new home.
func (r *resident) finish() {
	r.t.Helper()
	r.stopping.Store(true)
	r.awaitWatched(r.counted.Load())
	r.checkCopy(r.store, r.counted.Load())
	_, err := r.store.Revoke(r.ctx, r.lease)
	r.must(err)
	if left := r.scan(r.store, "held/"); len(left) > 0 {
		r.t.Fatalf("a lease that is revoked has left %v", left)
	}
	r.leaseKeys("held/", 3*time.Second)
	r.must(harness.Eventually(r.ctx, func() error {
		if left := r.scan(r.store, "held/"); len(left) > 0 {
			return fmt.Errorf("a lease that is not renewed still has %d keys", len(left))
		}
		return nil
	}))
}

// checkCopy checks that a store has the resident's keys as they were at one time, after at least so many counts.
func (r *resident) checkCopy(store *client.Store, least int64) {
	r.t.Helper()
	r.checkBallast(store)
	held := r.scan(store, "held/")
	if len(held) != scattered || slices.ContainsFunc(held, func(e client.Entry) bool { return e.Lease != r.lease }) {
		r.t.Fatalf("lease %d has the keys %v", r.lease, held)
	}
	got, want, total := map[string]string{}, map[string]string{}, int64(0)
	for _, e := range r.scan(store, "count/") {
		n, err := strconv.ParseInt(string(e.Value), 10, 64)
		r.must(err)
		got[e.Key], total = string(e.Value), total+n
	}
	for n := range total {
		key, value := nthCount(n)
		want[key] = value
	}
	if total < least || !maps.Equal(got, want) {
		r.t.Fatalf("after %d counts or more, the keys are %v", least, got)
	}
}
