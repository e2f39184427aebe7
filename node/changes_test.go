package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// storeWithQuota has keys below "m" in partition 0, and the rest in partition 1. It takes no
// checkpoint by itself, so a new replica replays the whole log.
func storeWithQuota(quota string) string {
	return fmt.Sprintf(`id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}, {id: 3, acceptors: [1]}]
store:
  partitioning: range
  shared_ring: 3
  checkpoint_every: 1h
  quota: %s
  partitions: [{ring: 1, replicas: [1]}, {ring: 2, replicas: [1], from: m`, quota)
}

func (r *rig) putSized(s *client.Store, key string, size int, want error) {
	r.Helper()
	if _, err := s.Put(r.ctx, key, make([]byte, size)); !errors.Is(err, want) {
		r.Fatalf("a put of %d bytes at %q got %v, not %v", size, key, err, want)
	}
}

func (r *rig) expectKeys(s *client.Store, want string) {
	r.Helper()
	var keys []string
	for e, err := range s.Scan(r.ctx, client.Range{To: "l", KeysOnly: true}) {
		r.must(err)
		keys = append(keys, e.Key)
	}
	if got := strings.Join(keys, " "); got != want {
		r.Fatalf("the keys are %q, not %q", got, want)
	}
}

func TestAReplayJudgesEachWriteByTheQuotaOfItsTime(t *testing.T) {
	t.Parallel()
	r := startRig(t, storeWithQuota("10KB"))
	s := r.via(1).Store()
	r.putSized(s, "a", 6000, nil)
	r.putSized(s, "b", 6000, client.ErrFull)
	r.must(r.apply(nil, storeWithQuota("none")))
	r.putSized(s, "c", 6000, nil)
	r.must(r.apply(nil, storeWithQuota("1KB")))
	r.putSized(s, "d", 1, client.ErrFull)
	r.putSized(s, "c", 5000, nil) // a partition that is over its quota may shrink

	in, err := r.via(1).Backup(r.ctx)
	r.must(err)
	archive, err := io.ReadAll(in)
	r.must(err)

	r.stop(1)
	r.must(os.RemoveAll(filepath.Join(devFolder(r.cfg.Dir, 1), replicasName)))
	r.start(1)
	s = r.via(1).Store()
	r.expectKeys(s, "a c")
	r.putSized(s, "d", 1, client.ErrFull)

	dir := t.TempDir()
	_, err = Restore(r.ctx, RestoreConfig{Archive: bytes.NewReader(archive), Dir: dir})
	r.must(err)
	restored, err := StartDev(r.ctx, DevConfig{Dir: dir})
	r.must(err)
	defer func() { r.must(restored.Close()) }()
	c, err := client.New(client.Config{Addrs: restored.ClientAddrs()})
	r.must(err)
	defer c.Close()
	r.expectKeys(c.Store(), "a c")
	r.putSized(c.Store(), "d", 1, client.ErrFull)
}

func TestANewQuotaHoldsExactlyForAClientThatWasRunning(t *testing.T) {
	t.Parallel()
	r := startRig(t, storeWithQuota("none"))
	s := r.via(1).Store()
	r.putSized(s, "z", 0, nil)
	r.must(r.apply(nil, storeWithQuota("10KB")))
	var writers errgroup.Group
	var written atomic.Int64
	for i := range 20 {
		writers.Go(func() error {
			_, err := s.Txn(r.ctx, client.Txn{Ops: []client.Op{client.OpPut(fmt.Sprint("a", i), make([]byte, 3000)), client.OpAdd("n", 1)}})
			if err == nil {
				written.Add(1)
			} else if !errors.Is(err, client.ErrFull) {
				return err
			}
			return nil
		})
	}
	r.must(writers.Wait())
	n, err := s.Read(r.ctx, "n")
	if r.must(err); written.Load() != 3 || string(n.Value) != "3" {
		t.Fatalf("%d txns succeeded and %s ran, where 3 fit", written.Load(), n.Value)
	}
}

const (
	plainOnly   = "id: 1, acceptors: [1, 2, 3]"
	withOwnRing = plainOnly + "}, {id: 9, acceptors: [1, 2]}]\nservices:\n  own:\n    partitions: [{ring: 9, replicas: [1, 2]"
	withAll     = plainOnly + `}, {id: 5, acceptors: [1, 2, 3]}, {id: 6, acceptors: [2, 3]}, {id: 7, acceptors: [2]}, {id: 8, acceptors: [3]}, {id: 9, acceptors: [1, 2]}]
store: {strict: true, shared_ring: 5, quota: 10KB, partitions: [{ring: 6, replicas: [2, 3]}, {ring: 7, replicas: [2]}]}
log: {partitions: [{ring: 8, replicas: [3]}]}
services:
  own:
    partitions: [{ring: 9, replicas: [1, 2]`
)

func TestServicesAreAddedUnderARunningClient(t *testing.T) {
	t.Parallel()
	r := newRig(t, plainOnly)
	r.cfg.Services = map[string]services.Factory{"own": mrpstore.New(mrpstore.Options{})}
	r.start(r.ids...)
	c := r.via(1) // which gets no part in the store or the log
	s := c.Store()
	r.putSized(s, "a", 1, client.ErrInvalid)
	for _, err := range s.Watch(r.ctx, client.Watch{Key: "a"}) {
		if !errors.Is(err, client.ErrInvalid) {
			t.Fatalf("a watch without a store got %v", err)
		}
	}
	r.must(r.apply(nil, withOwnRing))
	r.must(r.apply(nil, withAll)) // "log" and "store" sort on either side of it

	_, err := c.Service("own").Apply(r.ctx, []byte{1})
	r.must(err)
	_, err = c.Log().Append(r.ctx, "events", nil)
	r.must(err)
	r.putSized(s, "a", 11_000, client.ErrFull)
	w := r.watch(s, client.Watch{Key: "a", Revision: 1})
	lease, err := s.Grant(r.ctx, time.Second)
	r.must(err)
	o, err := s.Do(r.ctx, client.OpPut("a", []byte("1")).WithLease(lease.ID))
	r.must(err)
	w.expect(o.Revision, "a=1")
	if e := w.next(); len(e.Changes) != 1 || !e.Changes[0].Deleted {
		t.Fatalf("the end of the lease came as %+v", e)
	}

	r.putSized(s, "b", 1, nil)
	r.restart(r.ids...)
	r.expectKeys(r.via(1).Store(), "b")
}

func TestAServiceWaitsForNodesThatCanRunIt(t *testing.T) {
	t.Parallel()
	r := startRig(t, plainOnly)
	reg := r.local.Open()
	defer func() { r.must(reg.Close()) }()
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	driver := change.Driver{Registry: reg, Patience: time.Minute, Progress: func(line string) {
		if strings.Contains(line, `node 2, which has no state machine for service "own"`) {
			cancel()
		}
	}}
	if _, err := driver.Apply(ctx, change.Request{Target: r.parse([]string{withOwnRing})}); !errors.Is(err, context.Canceled) {
		t.Fatalf("the change got %v, without saying what it waited for", err)
	}
	r.send(1, "the nodes still run")
	r.must(r.apply(nil, plainOnly))

	r.stop(r.ids...)
	r.cfg.File = filepath.Join(t.TempDir(), "cluster.yaml")
	r.must(os.WriteFile(r.cfg.File, r.parse([]string{withOwnRing}).Marshal(), 0o600))
	if _, err := StartDev(r.ctx, r.cfg); err == nil || !strings.Contains(err.Error(), "no state machine") {
		t.Fatalf("a cluster in one process got %v", err)
	}
}
