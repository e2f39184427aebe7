package node

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// The store has key "a" on ring 2 and "z" on ring 4, and its shared ring comes between them. It takes
// no checkpoint by itself, so a replica that has lost its folder replays the whole log.
const (
	ownRings   = "id: 2, acceptors: [1, 2, 3]}, {id: 4, acceptors: [2, 1, 3]}, {id: 6, acceptors: [1]}, {id: 7, acceptors: [2]"
	sharedFile = `}]
log: {%s partitioning: range, partitions: [{ring: 6, replicas: [1]}, {ring: 7, replicas: [2], from: m}]}
store:
  %s
  partitioning: range
  checkpoint_every: 1h
  partitions: [{ring: 2, replicas: [1, 2, 3]}, {ring: 4, replicas: [1, 2, 3], from: m`
)

var (
	withoutSharedRings = ownRings + fmt.Sprintf(sharedFile, "", "")
	withSharedRings    = ownRings + "}, {id: 3, acceptors: [1, 2, 3]}, {id: 5, acceptors: [1]" + fmt.Sprintf(sharedFile, "shared_ring: 5,", "shared_ring: 3")
)

// A laggingRegistry shows no revision that has ring 3 until it is released.
type laggingRegistry struct {
	registry.Registry
	released *atomic.Bool
	last     atomic.Pointer[registry.View]
}

func (l *laggingRegistry) View() registry.View {
	if v := l.Registry.View(); l.released.Load() || v.Cluster == nil || v.Cluster.Ring(3) == nil {
		l.last.Store(&v)
	}
	return *l.last.Load()
}

func (r *rig) startLagging(id topology.NodeID) (released *atomic.Bool) {
	r.Helper()
	released = new(atomic.Bool)
	cfg, err := r.cfg.node(id)
	r.must(err)
	r.nodes[id], err = start(cfg, func(registry.Options) (registry.Registry, error) {
		return &laggingRegistry{Registry: r.local.Open(), released: released}, nil
	})
	r.must(err)
	return released
}

// keepAdding adds 1 to each key in one txn after another, until stop returns how often it did.
func (r *rig) keepAdding(s *client.Store, keys ...string) (stop func() int) {
	var txn client.Txn
	for _, key := range keys {
		txn.Ops = append(txn.Ops, client.OpAdd(key, 1))
	}
	var writer errgroup.Group
	var stopped atomic.Bool
	var done atomic.Int64
	writer.Go(func() (err error) {
		for ; err == nil && !stopped.Load(); done.Add(1) {
			_, err = s.Txn(r.ctx, txn)
		}
		stopped.Store(true)
		return err
	})
	r.await("some txns have run", func() bool { return done.Load() > 5 || stopped.Load() })
	return func() int {
		r.Helper()
		stopped.Store(true)
		r.must(writer.Wait())
		return int(done.Load())
	}
}

func (r *rig) expectCount(s *client.Store, key string, want int) client.Entry {
	r.Helper()
	e, err := s.Read(r.ctx, key)
	if r.must(err); string(e.Value) != fmt.Sprint(want) {
		r.Fatalf("%s is %s after %d additions", key, e.Value, want)
	}
	return e
}

func TestASharedRingIsAddedUnderWrites(t *testing.T) {
	t.Parallel()
	r := newRig(t, withoutSharedRings)
	released := r.startLagging(3)
	r.start(1, 2)
	early := r.via(1)
	both := client.Txn{Ops: []client.Op{client.OpAdd("a", 1), client.OpAdd("z", 1)}}
	if _, err := early.Store().Txn(r.ctx, both); !errors.Is(err, client.ErrInvalid) {
		t.Fatalf("a txn across partitions got %v", err)
	}
	stopA, stopZ := r.keepAdding(early.Store(), "a"), r.keepAdding(early.Store(), "z")
	ahead, err := r.nodes[1].member.Load().host.Ring(4)
	r.must(err)
	r.must(ahead.Reach(r.ctx, merge.Wait{Ring: 4, Slot: ahead.Progress().Frontier + 10e6}))

	// Node 3 may have won a ring's first election. It then hands that ring over.
	applying, failed := errgroup.WithContext(r.ctx)
	applying.Go(func() error { return r.applyTelling(func(line string) { t.Log(line) }, nil, withSharedRings) })
	r.await("nodes 1 and 2 take requests for the shared rings", func() bool {
		if failed.Err() != nil {
			t.Fatal("apply has ended:", applying.Wait())
		}
		return r.nodes[1].cluster().Service("store").SharedRing != 0 && r.nodes[2].cluster().Service("store").SharedRing != 0
	})
	stopBoth := r.keepAdding(r.via(1).Store(), "a", "z")
	_, err = r.via(1).Log().MultiAppend(r.ctx, []string{"a", "z"}, nil)
	r.must(err)
	r.await("node 3 says why it stands still", func() bool {
		return slices.ContainsFunc(r.nodes[3].status().Problems, func(p string) bool { return strings.Contains(p, "topology") })
	})
	released.Store(true)
	r.must(applying.Wait())
	r.await("node 3 has caught up", func() bool { return r.nodes[3].member.Load().replicas.Ready() == nil })
	r.restart(2)

	spanning := stopBoth()
	counts := map[string]int{"a": stopA() + spanning, "z": stopZ() + spanning}
	r.stop(1)
	r.must(os.RemoveAll(filepath.Join(devFolder(r.cfg.Dir, 1), replicasName)))
	r.start(1)
	for key, want := range counts {
		first := r.expectCount(r.via(1).Store(), key, want)
		for _, id := range r.ids[1:] {
			if e := r.expectCount(r.via(id).Store(), key, want); e.Revision != first.Revision || e.CreateRevision != first.CreateRevision {
				t.Errorf("node 1 has %+v, and node %d has %+v", first, id, e)
			}
		}
	}
	restored := r.restoredCopy().Store()
	_, err = restored.Txn(r.ctx, both)
	r.must(err)
	r.expectCount(restored, "z", counts["z"]+1)
}

func TestAPendingRingOutlastsABackupAndARestart(t *testing.T) {
	t.Parallel()
	for _, storage := range []string{"sync", "async", "memory"} {
		t.Run(storage, func(t *testing.T) {
			t.Parallel()
			stored := strings.NewReplacer("acceptors:", "storage: "+storage+", acceptors:").Replace
			r := startRig(t, stored(withoutSharedRings))
			s, both := r.via(1).Store(), client.Txn{Ops: []client.Op{client.OpAdd("a", 1), client.OpAdd("z", 1)}}
			r.commit(s, both.Ops[0])
			r.commit(s, both.Ops[1])
			var restored *client.Store
			r.must(r.applyTelling(func(line string) {
				if t.Log(line); !strings.Contains(line, "begin to merge") {
					return
				}
				for _, n := range r.nodes {
					r.await("the ring is pending", func() bool { return n.cluster().Service("store").PendingRing != 0 })
					r.must(n.WaitReady(r.ctx))
				}
				restored = r.restoredCopy().Store()
				r.restart(3)
			}, nil, stored(withSharedRings)))
			for _, s := range []*client.Store{s, r.via(3).Store(), restored} {
				r.commit(s, both.Ops...)
			}
			for _, key := range []string{"a", "z"} {
				r.expectCount(restored, key, 2)
				for _, id := range r.ids {
					r.expectCount(r.via(id).Store(), key, 3)
				}
			}
		})
	}
}

// restoredCopy returns a client of a cluster that is restored from a backup of the rig's.
func (r *rig) restoredCopy() *client.Client {
	r.Helper()
	in, err := r.via(1).Backup(r.ctx)
	r.must(err)
	archive, err := io.ReadAll(in)
	r.must(err)
	dir := r.TempDir()
	_, err = Restore(r.ctx, RestoreConfig{Archive: bytes.NewReader(archive), Dir: dir})
	r.must(err)
	restored, err := StartDev(r.ctx, DevConfig{Dir: dir, Logger: r.cfg.Logger})
	r.must(err)
	r.Cleanup(func() { r.must(restored.Close()) })
	c, err := client.New(client.Config{Addrs: restored.ClientAddrs()})
	r.must(err)
	r.Cleanup(func() { c.Close() })
	return c
}

func TestAStoreOfOnePartitionGainsASharedRingAndGrowsInOneChange(t *testing.T) {
	t.Parallel()
	const a, b = "11, replicas: [1, 2, 3]", "12, replicas: [2, 3]"
	r := startRig(t, "id: 11, acceptors: [1, 2, 3]}]\nstore:\n  strict: true\n  partitions: [{ring: "+a)
	s := r.via(1).Store()
	load := r.startCounters(s)
	r.must(r.apply(nil, strings.Replace(storeOf("hash", a, b), "store:", "store:\n  strict: true", 1)))
	load.expectShares(11, 12)
	load.check(s)
}
