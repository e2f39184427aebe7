package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/test/harness"
)

const spread = "test/testdata/spread.yaml"

func TestServices(t *testing.T) {
	t.Parallel()
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"kills and lost datagrams": killsAndLostDatagrams,
		"replicas left behind":     replicasLeftBehind,
		"a partition lags":         partitionLags,
		"a partition fails alone":  partitionFailsAlone,
	})
}

func spreadUp(t *testing.T, zk *zktest.Server) *scenario {
	s := newScenario(t, zk, spread)
	s.must(s.Up(s.ctx))
	s.must(s.WaitStatus(s.ctx, serving))
	return s
}

// proxies puts a proxy before each address, and returns theirs.
func proxies(t *testing.T, addrs []string, meddle harness.Meddler) (fronts []string) {
	for _, addr := range addrs {
		p, err := harness.StartProxy(addr, meddle)
		must(t, err)
		t.Cleanup(p.Close)
		fronts = append(fronts, p.Addr())
	}
	return fronts
}

// passes ends a verifier, and checks that it has covered commands that span partitions
// and that the replicas end alike.
func (s *scenario) passes(v verifier) {
	s.t.Helper()
	s.must(v.Terminate(s.ctx))
	for _, w := range []string{"store", "log"} {
		tally := v.tallies()[w]
		if s.t.Logf("%+v", tally); tally.Spanning == 0 {
			s.t.Errorf("no command of the %s spanned partitions", w)
		}
	}
	s.must(s.WaitStatus(s.ctx, sameState))
}

func killsAndLostDatagrams(t *testing.T, zk *zktest.Server) {
	s, dropper := spreadUp(t, zk), &harness.Dropper{Loss: 0.2}
	t.Cleanup(dropper.Close)
	v := startVerifier(t, t.TempDir(), proxies(t, s.Addrs(), dropper.Meddle), "--reply", "udp", "--rate", "200", "--timeout", "2s")
	s.must(v.progress(s.ctx, "store", "log"))

	// The coordinator of the store's shared ring stays down while the work goes on.
	s.killTogether(1)
	s.must(v.progress(s.ctx, "store", "log"))
	s.must(s.rejoin())
	for _, victims := range [][]uint32{{4, 2}, {4, 5, 6}, {1, 2, 3, 4, 5, 6}} {
		s.killTogether(victims...)
		s.must(s.rejoin())
		s.must(v.progress(s.ctx, "store", "log"))
	}
	s.passes(v)
	if dropped, passed := dropper.Dropped.Load(), dropper.Passed.Load(); dropped == 0 || passed == 0 {
		t.Errorf("%d datagrams were dropped and %d passed", dropped, passed)
	}
}

func (s *scenario) killTogether(ids ...uint32) {
	s.t.Helper()
	var processes []*harness.Process
	for _, id := range ids {
		processes = append(processes, s.Node(id).Process)
	}
	s.must(harness.Kill(processes...))
}

func slotOf(tuple []client.RingSlot, ring uint32) uint64 {
	if i := slices.IndexFunc(tuple, func(at client.RingSlot) bool { return at.Ring == ring }); i >= 0 {
		return tuple[i].Slot
	}
	return 0
}

// Node 3 comes back with its folder, and node 6 without.
func replicasLeftBehind(t *testing.T, zk *zktest.Server) {
	s := spreadUp(t, zk)
	v := startVerifier(t, t.TempDir(), s.Addrs(), "--rate", "100")
	s.must(v.progress(s.ctx, "store", "log"))
	s.killTogether(3, 6)
	s.must(s.Node(6).Wipe())
	s.must(v.progress(s.ctx, "store", "log"))

	// What the others have applied by now is beyond any checkpoint of those two.
	for _, e := range s.Without(3, 6) {
		then, err := e.Status(s.ctx)
		s.must(err)
		s.must(s.Only(e.ID).WaitStatus(s.ctx, func(now *client.Status) error {
			for i, r := range now.Replicas {
				for _, applied := range then.Replicas[i].AppliedTuple {
					if trimmed := slotOf(r.TrimPoints, applied.Ring); trimmed <= applied.Slot {
						return errors.Join(fmt.Errorf("ring %d is trimmed through %d, not past %d", applied.Ring, trimmed, applied.Slot), pause(s.ctx, 200*time.Millisecond))
					}
				}
			}
			return nil
		}))
	}

	s.must(s.rejoin())
	s.must(s.WaitStatus(s.ctx, serving))
	for id, replicas := range map[uint32]int{3: 3, 6: 2} {
		if fetches := strings.Count(s.Node(id).Stderr(), `msg="fetching a checkpoint"`); fetches < replicas {
			t.Errorf("the %d replicas of node %d fetched %d checkpoints", replicas, id, fetches)
		}
	}
	s.must(v.progress(s.ctx, "store", "log"))
	s.passes(v)
}

// Partitions 0 and 2 of the store go on using the shared ring, and checkpointing, while
// all of partition 1 is down. The ring must keep what partition 1 has yet to replay.
func partitionLags(t *testing.T, zk *zktest.Server) {
	const sharedRing, ownRing = 10, 11
	s := spreadUp(t, zk)
	c := s.connect(s.Node(1).Endpoint, patience)
	var keys [3]string
	for i := 0; slices.Contains(keys[:], ""); i++ {
		p, err := c.Service("store").PartitionOf(s.ctx, fmt.Sprint(i))
		s.must(err)
		keys[p] = fmt.Sprint(i)
	}
	var sums [3]int
	add := func(partitions ...int) {
		t.Helper()
		var txn client.Txn
		for _, p := range partitions {
			txn.Ops = append(txn.Ops, client.OpAdd(keys[p], 1))
			sums[p]++
		}
		outcomes, err := c.Store().Txn(s.ctx, txn)
		s.must(err)
		for i, p := range partitions {
			if got := string(outcomes[i].Value); got != fmt.Sprint(sums[p]) {
				t.Fatalf("partition %d has %q after %d additions", p, got, sums[p])
			}
		}
	}
	first := func() client.ReplicaStatus { // partition 0 on node 1
		status, err := s.Node(1).Status(s.ctx)
		s.must(err)
		return status.Replicas[slices.IndexFunc(status.Replicas, func(r client.ReplicaStatus) bool { return r.Service == "store" && r.Partition == 0 })]
	}
	addUntil := func(done func(client.ReplicaStatus) bool, partitions ...int) {
		t.Helper()
		for !done(first()) {
			add(partitions...)
			add(0)
			s.must(pause(s.ctx, 100*time.Millisecond))
		}
	}

	addUntil(func(r client.ReplicaStatus) bool { return slotOf(r.TrimPoints, sharedRing) > 0 }, 0, 1, 2)
	add(0, 1, 2) // which partition 1 will probably have to replay
	s.killTogether(4, 5, 6)
	held := time.Now().Add(recovery.DefaultTuning().Hold + time.Second) // any silent replica is waited for so long
	killedAt := slotOf(first().AppliedTuple, sharedRing)
	addUntil(func(r client.ReplicaStatus) bool { return slotOf(r.TrimPoints, ownRing) > killedAt }, 0, 2)
	mark := slotOf(first().AppliedTuple, sharedRing)
	addUntil(func(r client.ReplicaStatus) bool {
		return time.Now().After(held) && slotOf(r.TrimPoints, ownRing) > mark
	}, 0, 2)
	if trimmed := slotOf(first().TrimPoints, sharedRing); trimmed >= mark {
		t.Fatalf("the shared ring is trimmed through slot %d, though partition 1 stopped before %d", trimmed, mark)
	}

	s.must(s.StartAll())
	add(0, 1, 2)
	addUntil(func(r client.ReplicaStatus) bool { return slotOf(r.TrimPoints, sharedRing) > mark }, 0, 1, 2)
	_, err := c.Log().MultiAppend(s.ctx, strings.Split("abcdefgh", ""), nil) // so that the log has checkpoints too
	s.must(err)
	s.must(s.WaitStatus(s.ctx, sameState))
}

// Partition 1 serves and restarts while partition 0 is dead.
func partitionFailsAlone(t *testing.T, zk *zktest.Server) {
	s := newScenario(t, zk, "test/testdata/fails-alone.yaml")
	s.must(s.Up(s.ctx))
	s.must(s.WaitStatus(s.ctx, serving))
	store, hasty := s.connect(s.Node(2).Endpoint, patience).Store(), s.connect(s.Node(2).Endpoint, time.Millisecond).Store()
	both, sum := client.Txn{Ops: []client.Op{client.OpAdd("a", 1), client.OpAdd("z", 1)}}, 1
	wantServed := func() {
		t.Helper()
		_, err := store.Txn(s.ctx, client.Txn{Ops: both.Ops[1:]})
		s.must(err)
		sum++
		if got, err := store.Read(s.ctx, "z"); err != nil || string(got.Value) != fmt.Sprint(sum) {
			t.Fatalf("read %q, %v; want %d", got.Value, err, sum)
		}
	}
	wantRefused := func(err error, text string) {
		t.Helper()
		if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), text) {
			t.Fatalf("got %v, want it unavailable, with %q", err, text)
		}
	}
	_, err := store.Txn(s.ctx, both)
	s.must(err)

	s.must(s.Node(1).Freeze()) // its connections stay open, so the scan is ordered
	_, _, err = s.connect(s.Node(2).Endpoint, 2*time.Second).Store().ScanPage(s.ctx, client.Range{})
	wantRefused(err, "partition")
	wantServed()

	s.killTogether(1, 2, 3, 4)
	for id := uint32(2); id <= 4; id++ {
		s.must(s.Node(id).Start())
	}
	s.must(s.Without(1).WaitStatus(s.ctx, serving))
	wantServed()
	_, err = hasty.Txn(s.ctx, both)
	wantRefused(err, "store partition 0 is down")
	wantServed()

	s.must(s.Node(2).Terminate(s.ctx))
	if _, err := os.Stat(filepath.Join(s.Node(2).Dir, "replicas", "store-1", "checkpoint")); err != nil {
		t.Errorf("a clean stop has left no checkpoint: %v", err)
	}
}
