package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
)

var scanAll = storecmd.Command{Kind: storecmd.Scan}

func TestAReplayNeedsNoOtherPartitionForWhatHadFinished(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		for _, n := range s.Nodes[:6] {
			n.stuckUntil = s.now + time.Second // so none has a checkpoint
		}
		s.work(time.Millisecond)
		for _, n := range s.Nodes[:6] {
			n.crash(true)
		}
		s.load.partitions[1].removeFolder(s.Node(6)) // it has only its peers to go by
		for _, n := range s.Nodes[3:6] {
			n.boot()
		}
		for _, n := range s.Nodes[3:6] {
			s.awaitServing(n.ID, 1)
		}
		s.do(put("b1"))
		s.heal()
	})
}

func TestScansThatNeedADeadPartitionStopNoOther(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.work(time.Millisecond)
		for _, n := range s.Nodes[:3] {
			n.crash(true)
		}
		for _, most := range []time.Duration{s.load.tuning.GiveUp, 4 * replica.TickEvery} {
			s.begin(s.newClient(), scanAll)
			s.RunFor(10 * time.Millisecond)
			began := s.now
			if s.do(put("b1")); s.now-began > most {
				t.Fatalf("a put behind a scan took %v", s.now-began)
			}
		}
		s.heal()
	})
}

// Node 3 alone cannot hear partition 1, and abandons one scan while it cannot hear its peers
// either. Were it to fence each later scan at once, it would void their answers for ever.
func TestOneReplicaThatHearsNoSignalsDoesNotFailEveryScan(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.work(time.Millisecond)
		for _, id := range ids(4, 5, 6) {
			s.cut(id, 3, time.Minute)
		}
		s.cut(1, 3, 2*time.Second)
		s.cut(2, 3, 2*time.Second)
		s.RunFor(10 * time.Millisecond)
		s.begin(s.newClient(), scanAll)
		if s.RunFor(2500 * time.Millisecond); s.counts["read abandoned at the barrier"] == 0 {
			t.Fatal("node 3 has not abandoned the first scan")
		}
		var scans []*storecmd.Result
		for range 20 {
			scans = append(scans, s.begin(s.newClient(), scanAll))
			s.RunFor(250 * time.Millisecond)
		}
		s.RunFor(5 * time.Second)
		if failed := slices.DeleteFunc(scans, func(r *storecmd.Result) bool { return len(r.Entries) > 0 }); len(failed) > 0 {
			t.Fatalf("%d of 20 scans have no answer", len(failed))
		}
		s.heal()
	})
}

// Partition 0 abandons a scan and acknowledges a write. Partition 1, which has yet to reach the
// scan, then takes a write ahead of it. The scan must not return only the second.
func TestAScanThatOnePartitionHasAbandonedIsNotAnswered(t *testing.T) {
	alone := layout{[2][]topology.NodeID{{1}, {2}}, [3]topology.NodeID{1, 2, 3}}
	playStore(t, alone, 0, func(s *storeScript) {
		s.work(time.Millisecond)
		s.Node(3).Ring(sharedRing).Ask(merge.Wait{Slot: s.truth[sharedRing].frontier + merge.Slots(s.Cluster.Merge.Lambda, time.Minute)})
		s.RunFor(time.Second)
		s.cut(1, 2, 2*time.Second)
		s.cut(3, 2, 2*time.Second)

		scanner := s.newClient()
		scanner.patience, s.client.patience = time.Minute, time.Minute
		scan := s.begin(scanner, storecmd.Command{Kind: storecmd.Scan, From: "a2"})
		s.RunFor(100 * time.Millisecond)
		s.do(put("a2"))
		s.do(put("b2"))
		s.await("the scan", func() bool { return scanner.op == nil })
		if len(scan.Entries) > 0 {
			t.Fatalf("the scan found %+v", scan.Entries)
		}
	})
}

func TestScansCauseACheckpointOnlyWhenTheLogMustBeTrimmed(t *testing.T) {
	playStore(t, apart, 0, func(s *storeScript) {
		s.saveWork()
		written, base := s.counts["checkpoint written"], s.base(sharedRing)
		for range 10 {
			s.do(scanAll)
			s.RunFor(300 * time.Millisecond)
		}
		if more := s.counts["checkpoint written"] - written; more > 0 {
			t.Fatalf("scans caused %d checkpoints", more)
		}
		s.load.tuning.CheckpointBytes = 2000
		s.load.eachReplica([]int{0, 1}, (*host).stop)
		s.load.eachReplica([]int{0, 1}, (*host).start)
		for range 20 {
			s.do(scanAll)
		}
		s.await("a trim", func() bool { return s.base(sharedRing) > base })
	})
}
