package node

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// storeOf is a store on nodes 1 to 3 with shared ring 10. Each partition is its ring, and then
// its other settings.
func storeOf(partitioning string, partitions ...string) string {
	file := "id: 10, acceptors: [1, 2, 3]"
	for _, p := range partitions {
		ring, _, _ := strings.Cut(p, ",")
		file += fmt.Sprintf("}, {id: %s, acceptors: [1, 2, 3]", ring)
	}
	return fmt.Sprintf("%s}]\nstore:\n  partitioning: %s\n  shared_ring: 10\n  partitions: [{ring: %s", file, partitioning, strings.Join(partitions, "}, {ring: "))
}

// counters are keys all over the alphabet. Writers add to them one at a time and in pairs, so
// a write that is lost or runs twice shows.
type counters struct {
	*rig
	want    [260]atomic.Int64
	writers errgroup.Group
	stop    context.CancelFunc
}

func counterKey(i int) string { return fmt.Sprintf("%c%d", 'a'+i/10, i%10) }

func (r *rig) startCounters(s *client.Store) *counters {
	c := &counters{rig: r}
	var ctx context.Context
	ctx, c.stop = context.WithCancel(r.ctx)
	for w := range 4 {
		c.writers.Go(func() error {
			for n := w; ctx.Err() == nil; n += 7 {
				keys := []int{n % len(c.want), (n + 111) % len(c.want)}[:1+w%2]
				var txn client.Txn
				for _, i := range keys {
					txn.Ops = append(txn.Ops, client.OpAdd(counterKey(i), 1))
				}
				if _, err := s.Txn(r.ctx, txn); err != nil {
					r.Errorf("a write to keys %v: %v", keys, err)
					return err
				}
				for _, i := range keys {
					c.want[i].Add(1)
				}
			}
			return nil
		})
	}
	r.Cleanup(func() { c.stop(); _ = c.writers.Wait() })
	r.await("every counter has been written", func() bool {
		for i := range c.want {
			if c.want[i].Load() == 0 {
				return r.Failed()
			}
		}
		return true
	})
	return c
}

// check stops the writers, and compares what they have done with a scan.
func (c *counters) check(s *client.Store) {
	c.Helper()
	c.stop()
	c.must(c.writers.Wait())
	i := 0
	for e, err := range s.Scan(c.ctx, client.Range{}) {
		c.must(err)
		if i == len(c.want) {
			c.Fatalf("key %q follows the last", e.Key)
		}
		if want := strconv.FormatInt(c.want[i].Load(), 10); e.Key != counterKey(i) || string(e.Value) != want {
			c.Fatalf("the scan has %s=%s in place of %s=%s", e.Key, e.Value, counterKey(i), want)
		}
		i++
	}
	if i < len(c.want) {
		c.Fatalf("the scan ends before key %s", counterKey(i))
	}
}

// expectShares checks that the partitions with these rings have all the counters, and each some.
func (c *counters) expectShares(rings ...topology.RingID) {
	c.Helper()
	m := c.nodes[1].member.Load()
	service := m.host.Cluster().Service(topology.StoreService)
	c.await(fmt.Sprintf("rings %v share the keys", rings), func() bool {
		total := 0
		for _, ring := range rings {
			u, _ := m.usage(service.IDOf(ring))
			if total += int(u.Keys); u.Keys == 0 {
				return false
			}
		}
		return total == len(c.want)
	})
}

func TestAHashedStoreGrowsAndShrinksUnderWrites(t *testing.T) {
	t.Parallel()
	const a, b, c, d = "11, replicas: [1, 2]", "12, replicas: [2, 3]", "13, replicas: [1, 2, 3]", "14, replicas: [3]"
	r := startRig(t, storeOf("hash", a, b))
	s := r.via(1).Store()
	load := r.startCounters(s)
	r.must(r.apply(nil, storeOf("hash", a, b, c, d)))
	load.expectShares(11, 12, 13, 14)
	r.must(r.apply([]topology.RingID{11, 14}, storeOf("hash", b, c)))
	load.expectShares(12, 13)
	load.check(s)

	// The seed is gone by now, so a replica that has lost its folder needs a peer's checkpoint.
	r.stop(1, 2, 3)
	r.must(os.RemoveAll(filepath.Join(devFolder(r.cfg.Dir, 1), replicasName)))
	r.start(1, 2, 3)
	r.await("node 1's replica serves", func() bool { return r.nodes[1].member.Load().replicas.Serves(topology.StoreService, 2) == nil })
	load.check(r.via(1).Store())
}

func TestARangedStoreSplitsAndMergesUnderWrites(t *testing.T) {
	t.Parallel()
	const a, b, c = "11, replicas: [1, 2, 3]", "12, replicas: [2, 3]", "13, replicas: [3]"
	r := startRig(t, storeOf("range", a, b+", from: m"))
	s := r.via(1).Store()
	load := r.startCounters(s)
	r.must(r.apply(nil, storeOf("range", a, c+", from: f", b+", from: r")))
	load.expectShares(11, 12, 13)
	r.must(r.apply([]topology.RingID{11}, storeOf("range", c, b+", from: k")))
	load.expectShares(12, 13)
	load.check(s)
}

func TestAnotherNodeFinishesAMoveWhoseDriverHasStopped(t *testing.T) {
	t.Parallel()
	const a, b = "11, replicas: [1, 2, 3]", "12, replicas: [1, 2, 3]"
	r := startRig(t, storeOf("hash", a))
	s, survivor := r.via(2).Store(), r.nodes[2].member.Load()
	load := r.startCounters(s)
	var applying errgroup.Group
	applying.Go(func() error { return r.apply(nil, storeOf("hash", a, b)) })
	_, err := survivor.replicas.AwaitOwners(r.ctx, topology.StoreService, 0)
	r.must(err)
	r.stop(1)
	r.await("the keys have moved", func() bool {
		status, _ := survivor.movers.Status(topology.StoreService)
		return status.Settled && status.Moved > 0 && status.Problem == ""
	})
	r.start(1)
	r.must(applying.Wait())
	load.expectShares(11, 12)
	load.check(s)
}
