package sim

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/recovery"
)

// A handover is a store whose partition 0 is about to get other replicas. Partition 1 is on node 4.
type handover struct {
	replicas, acceptors []topology.NodeID
	checkpointEvery     time.Duration
}

func (h handover) cluster(r *rand.Rand) *topology.Cluster {
	c := layout{[2][]topology.NodeID{h.replicas, {4}}, [3]topology.NodeID{4, 4, 4}}.cluster(r)
	for i := range c.Rings {
		c.Rings[i].Acceptors, c.Rings[i].Proposers = h.acceptors, sorted(h.acceptors)
	}
	c.Services[0].CheckpointEvery = h.checkpointEvery
	return c
}

func moveTo(replicas ...topology.NodeID) func(*topology.Cluster) {
	return func(c *topology.Cluster) {
		c.Services[0].Partitions[0].Replicas = replicas
		setLearners(c)
	}
}

func (s *storeScript) move(replicas ...topology.NodeID) {
	s.t.Helper()
	s.apply(moveTo(replicas...))
	s.await("the change", func() bool { return s.target == nil })
}

// moveAndStall hands partition 0 to node 3. The step that removes the others is held up
// while node 3 is down and they go on working.
func (s *storeScript) moveAndStall() {
	s.t.Helper()
	target := s.Cluster.Clone()
	moveTo(3)(target)
	s.revise(s.Cluster, target)
	var step change.Step
	allowed := func() bool {
		s.RunFor(50 * time.Millisecond)
		step = change.Next(s.survey())
		return len(step.Waits) == 0
	}
	s.await("the step that adds node 3", allowed)
	s.revise(step.Cluster, step.Target)
	s.await("the step that removes the others", allowed)

	s.Node(3).crash(true)
	for range 20 {
		s.do(put("a1"))
		s.RunFor(100 * time.Millisecond)
	}
	s.revise(step.Cluster, step.Target)
	s.await("the old replicas to go", func() bool { return s.load.runner(1, 0) == nil && s.load.runner(2, 0) == nil })
}

// The old replicas are a majority, and would have the log trimmed beyond the newcomer's checkpoint.
func TestAReplicaThatStaysHoldsTheLogBack(t *testing.T) {
	playStore(t, handover{ids(1, 2), ids(4, 3, 1), 500 * time.Millisecond}, 0, func(s *storeScript) {
		s.work(time.Second)
		s.moveAndStall()
		s.Node(3).boot()
		s.operate()
		s.work(time.Second)
	})
}

// Node 5 would go on trimming by the old replicas.
func TestNoReplicaGoesWhileAnAcceptorRunsWithoutTheRegistry(t *testing.T) {
	playStore(t, handover{ids(1, 2), ids(4, 5, 3), 500 * time.Millisecond}, 0, func(s *storeScript) {
		s.work(time.Second)
		s.Node(5).unregistered = true
		s.apply(moveTo(3))
		s.RunFor(10 * time.Second)
		if !slices.Contains(s.awaited, "node 5, which runs without ZooKeeper; let it reach that, or stop it") || s.load.runner(1, 0) == nil {
			t.Fatalf("the change waits for %q", s.awaited)
		}
		s.Node(5).unregistered = false
	})
}

// Node 5 is also out of the coordinator's hearing, so the change passes over it. It trims by
// the old replicas, as one of the first release would, and node 3's acceptor then starts
// afresh from its log.
func TestAReplicaReadsOnFromAnAcceptorThatHasTrimmedLess(t *testing.T) {
	playStore(t, handover{ids(1, 2), ids(4, 5, 3, 1, 2), 500 * time.Millisecond}, 0, func(s *storeScript) {
		s.work(time.Second)
		p := s.load.partitions[0]
		p.abandoned, s.Node(5).unregistered = true, true
		s.setLinks(false, 5, 4)
		old := s.Cluster
		s.revised = func() { s.Node(5).adopt(old, s.revision) } // so that it does not know itself to be behind
		s.moveAndStall()
		s.revised, s.Node(5).revision = nil, 0

		s.setLinks(false, 3, 1, 2, 4)
		s.Node(3).boot()
		s.load.hosts[s.Node(3)].stop(0) // its replica is slow to start
		s.Node(3).unregistered = true
		s.await("node 3 to trim beyond its checkpoint", func() bool { return s.Node(3).Ring(1).Progress().Base.DataSlot > s.saved(3, 0, 1) })
		s.setLinks(true, 3, 1, 2, 4)
		s.setLinks(true, 5, 4)
		s.Node(3).unregistered, s.Node(5).unregistered = false, false
		s.operate()
		s.work(time.Second)
	})
}

// Node 3's checkpoint is at the last batch, and the trim point at the end of that period.
func TestAnIdlePartitionChangesItsReplicas(t *testing.T) {
	playStore(t, handover{ids(1, 2, 4), ids(1, 2, 3), 30 * time.Second}, 10*time.Second, func(s *storeScript) {
		s.move(1, 2)
		s.work(time.Millisecond)
		s.move(1, 2, 3)
		s.RunFor(40 * time.Second)
		s.restart(s.Node(3), 15*time.Second)
		s.RunFor(20 * time.Second)
		s.move(2, 3)
	})
}

// Node 5 is down while its replica is replaced, and returns without the registry. It runs
// that replica again, whose checkpoints say nothing of what node 3 still needs.
func TestAnAcceptorThatMissedAChangeOfReplicasKeepsItsLog(t *testing.T) {
	playStore(t, handover{ids(5), ids(4, 3, 5), 500 * time.Millisecond}, 0, func(s *storeScript) {
		s.work(time.Second)
		s.Node(5).unregistered = true
		s.apply(moveTo(3))
		s.await("node 3 to serve", func() bool { r := s.load.runner(3, 0); return r != nil && r.core.Phase() == recovery.Serving })
		s.Node(5).crash(true)
		s.awaitChange()
		s.Node(5).boot()
		s.work(time.Second)

		s.load.hosts[s.Node(3)].stop(0)
		s.begin(s.newClient(), put("a1"))
		s.RunFor(3 * time.Second)
		if ahead := s.saved(5, 0, 1); ahead <= s.saved(3, 0, 1) {
			t.Fatalf("node 5 has saved only through slot %d", ahead)
		}
		s.Node(5).unregistered = false
		s.load.adopt(s.Node(3))
	})
}
