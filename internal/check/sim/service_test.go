package sim

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica"
)

const sharedRing = 3

// A storeScript is a script with a store of two partitions, on rings 1 and 2.
type storeScript struct {
	*script
	load      *serviceLoad
	client    *client
	transfers int
}

type plan interface {
	cluster(*rand.Rand) *topology.Cluster
}

// A layout gives the replicas of each partition, and the one acceptor of each ring.
type layout struct {
	replicas  [2][]topology.NodeID
	acceptors [3]topology.NodeID
}

var apart = layout{[2][]topology.NodeID{{1, 2, 3}, {4, 5, 6}}, [3]topology.NodeID{7, 7, 7}}

func (l layout) cluster(*rand.Rand) *topology.Cluster {
	c := &topology.Cluster{Level: topology.Level2, Merge: topology.Merge{M: 1, Delta: 5 * time.Millisecond, Lambda: 1_000_000}}
	for i, id := range l.acceptors {
		c.Rings = append(c.Rings, plainRing(topology.RingID(i+1), ids(id)))
		c.Rings[i].Service = topology.StoreService
	}
	c.Services = []topology.Service{{
		Name: topology.StoreService, Range: true, SharedRing: sharedRing, CheckpointEvery: 500 * time.Millisecond,
		Partitions: []topology.Partition{{Ring: 1, Replicas: l.replicas[0]}, {Ring: 2, Replicas: l.replicas[1], From: lowestKey(1)}},
	}}
	setLearners(c)
	return c
}

// playStore runs a script, and then makes the checks that end a seeded run. hold is
// how long acceptors keep their log for a silent replica.
func playStore(t *testing.T, l plan, hold time.Duration, play func(*storeScript)) {
	t.Helper()
	s := &storeScript{script: &script{World: newWorld(1, Scenario{Trace: traceOutput()}), t: t}}
	defer s.close()
	defer func() {
		if failure := recover(); failure != nil {
			if _, ok := failure.(violation); !ok {
				panic(failure)
			}
			t.Fatalf("at %v: violation: %s", s.now, failure)
		}
	}()
	s.net.delay = 200 * time.Microsecond
	s.start(Scenario{Cluster: l.cluster, Workload: func(w *World) Workload {
		tuning := replica.DefaultTuning()
		tuning.Hold = hold
		s.load = newServiceLoad(w, tuning)
		return s.load
	}})
	s.await("the rings to form", func() bool { return s.unsettled() == "" })
	s.client = s.newClient()
	play(s)
	s.converge()
}

func (s *storeScript) newClient() *client {
	return s.load.newClient(&session{life: replica.SessionLife})
}

func (s *storeScript) begin(c *client, command storecmd.Command) *storecmd.Result {
	result := new(storecmd.Result)
	c.start(s.load.commands.(*storeCommands).begin(c.id, command, result))
	return result
}

func (s *storeScript) do(command storecmd.Command) *storecmd.Result {
	s.t.Helper()
	result := s.begin(s.client, command)
	s.await("an answer", func() bool { return s.client.op == nil })
	return result
}

func put(key string) storecmd.Command {
	return storecmd.Command{Kind: storecmd.Put, Key: key, Value: []byte("v")}
}

// work uses every ring for a while, and requires each transfer to have run once.
func (s *storeScript) work(d time.Duration) {
	s.t.Helper()
	for end := s.now + d; s.now < end; s.RunFor(100 * time.Millisecond) {
		s.do(put("a1"))
		s.do(put("b1"))
		got := s.do(storecmd.Command{Kind: storecmd.Txn, Ops: []storecmd.Op{
			{Kind: storecmd.Add, Key: "a0", Delta: -1}, {Kind: storecmd.Add, Key: "b0", Delta: 1},
		}})
		if s.transfers++; len(got.Outcomes) != 2 || string(got.Outcomes[1].Value) != fmt.Sprint(s.transfers) {
			s.t.Fatalf("transfer %d gave %+v", s.transfers, got)
		}
	}
}

// base returns the slot through which a ring's log is gone.
func (s *storeScript) base(ring topology.RingID) merge.Slot {
	return s.Node(s.Cluster.Ring(ring).Acceptors[0]).Ring(ring).Progress().Base.DataSlot
}

// saved returns the entry for a ring in the tuple of a replica's checkpoint.
func (s *storeScript) saved(id topology.NodeID, partition int, ring topology.RingID) merge.Slot {
	return s.load.order.Through(s.load.partitions[partition].folder(id).holds.Position, ring)
}

// leaveBehind stops node 3 until the log that follows its checkpoint is gone.
func (s *storeScript) leaveBehind() {
	s.t.Helper()
	s.work(time.Second)
	s.Node(3).crash(true)
	s.work(2 * time.Second)
	s.await("a trim", func() bool { return s.base(1) > s.saved(3, 0, 1) && s.base(sharedRing) > s.saved(3, 0, sharedRing) })
}

func (s *storeScript) awaitServing(id topology.NodeID, partition int) {
	s.t.Helper()
	s.await("a replica to serve", func() bool { return s.load.runner(id, partition).core.Phase() == recovery.Serving })
}

func (s *storeScript) requireFetches(want int) {
	s.t.Helper()
	if got := s.counts["remote checkpoint fetched"]; got != want {
		s.t.Fatalf("%d checkpoints were fetched, not %d", got, want)
	}
}

func TestAReplicaReturnsAfterTheLogHasLeftItBehind(t *testing.T) {
	for name, wipe := range map[string]bool{"with its checkpoint": false, "with no folder": true} {
		t.Run(name, func(t *testing.T) {
			playStore(t, apart, time.Second, func(s *storeScript) {
				if s.leaveBehind(); wipe {
					s.load.partitions[0].wipe(s.Node(3))
				}
				s.Node(3).boot()
				s.awaitServing(3, 0)
				s.requireFetches(1)
				s.Node(1).crash(true)
				s.Node(2).crash(true)
				s.work(time.Millisecond) // it answers alone
				s.heal()
			})
		})
	}
}

func TestAnEmptyReplicaCountsTowardsNoTrimQuorum(t *testing.T) {
	playStore(t, apart, 0, func(s *storeScript) {
		s.leaveBehind()
		s.Node(2).crash(true)
		s.load.partitions[0].wipe(s.Node(2))
		s.Node(2).stuckUntil = s.now + 3*time.Second // it reports, and cannot recover yet
		s.Node(2).boot()
		last := s.truth[1].last.DataSlot
		if s.work(2 * time.Second); s.base(1) > last || s.saved(1, 0, 1) <= last {
			t.Fatalf("ring 1 is trimmed through slot %d, with one checkpoint beyond slot %d", s.base(1), last)
		}
		s.heal()
	})
}

func TestALaggingPartitionKeepsTheSharedRingFromTrimming(t *testing.T) {
	playStore(t, apart, 0, func(s *storeScript) {
		s.work(time.Second)
		s.Node(5).crash(true)
		s.Node(6).crash(true)
		limit := max(s.saved(5, 1, sharedRing), s.saved(6, 1, sharedRing))
		if s.work(4 * time.Second); s.base(sharedRing) > limit || s.base(1) <= limit {
			t.Fatalf("with partition 1 at slot %d, the shared ring is trimmed through %d and ring 1 through %d", limit, s.base(sharedRing), s.base(1))
		}
		s.heal()
		s.awaitServing(5, 1)
		s.awaitServing(6, 1)
		s.requireFetches(0)
	})
}

func TestAKillSavesAStateAndItsPositionOrNeither(t *testing.T) {
	alone := layout{[2][]topology.NodeID{{1}, {2}}, [3]topology.NodeID{3, 3, 3}}
	for name, written := range map[string]bool{"before the write": false, "after the write": true} {
		t.Run(name, func(t *testing.T) {
			playStore(t, alone, 0, func(s *storeScript) {
				s.load.jobTime = 50 * time.Millisecond
				s.work(time.Second)
				s.RunFor(time.Second)
				s.work(time.Millisecond)
				before, r := s.saved(2, 1, sharedRing), s.load.runner(2, 1)
				s.await("a checkpoint", func() bool { return r.job == recovery.Save && r.worked == written })
				s.Node(2).crash(true)
				if moved := s.saved(2, 1, sharedRing) > before; moved != written {
					t.Fatalf("the checkpoint has moved: %v", moved)
				}
				s.heal()
				s.work(time.Millisecond)
			})
		})
	}
}

func TestRecoveryEndsUnderLoadWhileTheLogIsTrimmed(t *testing.T) {
	for name, tc := range map[string]struct {
		hold    time.Duration
		fetches int
	}{"the acceptors wait for it": {1500 * time.Millisecond, 1}, "they do not": {0, 2}} {
		t.Run(name, func(t *testing.T) {
			playStore(t, apart, tc.hold, func(s *storeScript) {
				s.leaveBehind()
				s.Node(3).boot()
				s.load.jobTime = 20 * time.Millisecond
				r := s.load.runner(3, 0)
				s.await("a transfer", func() bool { return r.job == recovery.Fetch && r.worked })
				s.Node(3).stuckUntil = s.now + 3*time.Second // installing it takes that long
				if s.work(4 * time.Second); r.core.Phase() != recovery.Serving {
					t.Fatalf("it has not recovered: %+v", r.core.Status())
				}
				s.requireFetches(tc.fetches)
			})
		})
	}
}

func TestAllReplicasFail(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.leaveBehind()
		s.work(time.Millisecond)
		for _, n := range s.Nodes {
			n.crash(false)
		}
		s.load.partitions[0].wipe(s.Node(1)) // only node 2 is left with a checkpoint that will do
		s.heal()
		s.work(time.Second)
		s.awaitServing(1, 0)
		s.awaitServing(3, 0)
	})
}

// Partition 0 reaches a scan long before partition 1 does. Were it to pass on, a write
// there and then one at partition 1 would leave the scan with only the second.
func TestAScanSeesNoWriteWithoutThoseBeforeIt(t *testing.T) {
	alone := layout{[2][]topology.NodeID{{1}, {2}}, [3]topology.NodeID{1, 2, 3}}
	playStore(t, alone, 0, func(s *storeScript) {
		s.work(time.Millisecond)
		s.Node(3).Ring(sharedRing).Ask(merge.Wait{Slot: s.truth[sharedRing].frontier + merge.Slots(s.Cluster.Merge.Lambda, time.Minute)})
		s.RunFor(time.Second)
		s.cut(1, 2, 300*time.Millisecond)
		s.cut(3, 2, 300*time.Millisecond)

		scanner, first := s.newClient(), s.newClient()
		scanner.patience, first.patience = time.Minute, time.Minute
		scan := s.begin(scanner, storecmd.Command{Kind: storecmd.Scan, From: "a2"})
		s.RunFor(100 * time.Millisecond)
		s.begin(first, put("a2"))
		s.RunFor(100 * time.Millisecond)
		s.do(put("b2"))
		s.await("the scan", func() bool { return scanner.op == nil })
		if n := len(scan.Entries); n != 3 || scan.Entries[n-1].Key != "b2" {
			t.Fatalf("the scan found %+v, so partition 1 did not lag", scan.Entries)
		}
	})
}

func TestAMachineThatFailsDuringACheckpointTakesNoOlderOne(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.work(time.Second)
		s.RunFor(time.Second)
		s.Node(1).stuckUntil, s.Node(2).stuckUntil, s.Node(3).stuckUntil = s.now+3*time.Second, s.now+3*time.Second, s.now+time.Second
		s.work(time.Millisecond)
		r := s.load.runner(3, 0)
		s.await("a checkpoint", func() bool { return r.job == recovery.Save })
		r.failing = true
		s.work(time.Millisecond)
		s.await("the failure", func() bool { return r.core.Phase() == recovery.Choosing })
		s.awaitServing(3, 0)
	})
}
