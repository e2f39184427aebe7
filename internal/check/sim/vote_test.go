package sim

import (
	"errors"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/recovery"
)

// forgetful has partition 0 on nodes 1 and 2, and its ring in node 4's memory.
type forgetful struct{}

func (forgetful) cluster(r *rand.Rand) *topology.Cluster {
	c := layout{[2][]topology.NodeID{{1, 2}, {3}}, [3]topology.NodeID{4, 3, 3}}.cluster(r)
	c.Rings[0].Storage = topology.Memory
	return c
}

// saveWork leaves every replica with a checkpoint of some work.
func (s *storeScript) saveWork() {
	s.t.Helper()
	s.work(time.Second)
	s.await("the checkpoints", func() bool { return s.load.Pending() == "" })
}

func (s *storeScript) forget() {
	s.Node(4).crash(true)
	s.Node(4).boot()
}

func (s *storeScript) failMachine(id topology.NodeID) {
	s.t.Helper()
	r := s.load.runner(id, 0)
	r.failing = true
	s.begin(s.newClient(), put("a2"))
	s.await("the failure", func() bool { return r.core.Phase() == recovery.Choosing })
}

func TestABrokenReplicaDoesNotVoteItsCheckpointAway(t *testing.T) {
	for name, outage := range map[string]time.Duration{"its machine fails": 0, "so does its folder, for a while": 5 * time.Second} {
		t.Run(name, func(t *testing.T) {
			playStore(t, forgetful{}, 0, func(s *storeScript) {
				s.saveWork()
				s.Node(2).crash(true)
				s.work(time.Second)
				s.RunFor(time.Second)
				p := s.load.partitions[0]
				before := p.folder(1).holds
				s.load.runner(1, 0).unreadableUntil = s.now + outage
				s.failMachine(1)
				s.forget()
				s.Node(2).boot()
				// The winner saves first, and may save again before the other has fetched that.
				var got recovery.Checkpoint
				s.await("the vote", func() bool {
					if got = p.folder(2).holds; got.Histories == before.Histories {
						got = p.folder(1).holds
					}
					return got.Histories != before.Histories
				})
				if got.Hash != before.Hash {
					t.Fatalf("the partition went on from %+v, not from %+v", got, before)
				}
				s.work(time.Millisecond)
			})
		})
	}
}

func TestAPartitionVotesAgainIfTheWinnerLosesItsState(t *testing.T) {
	playStore(t, forgetful{}, 0, func(s *storeScript) {
		s.saveWork()
		s.forget()
		p := s.load.partitions[0]
		s.await("the vote", func() bool { return p.folder(1).holds.Histories != recovery.Histories{} })
		s.Node(2).freeze(4 * time.Second)
		s.awaitServing(1, 0)
		p.damage(s.Node(1))
		s.failMachine(1)
		s.awaitServing(2, 0)
		s.work(time.Millisecond)
	})
}

func TestAFolderThatIsPutBackOutlivesAWinnerBehindTheTrimPoint(t *testing.T) {
	playStore(t, forgetful{}, 0, func(s *storeScript) {
		s.saveWork()
		s.await("a trim", func() bool { return s.base(sharedRing) > 0 })
		s.RunFor(3 * time.Second)
		p, aside := s.load.partitions[0], s.load.root+"/aside"
		good := *p.folder(1)
		says := func(id topology.NodeID, text string) bool {
			return strings.Contains(s.load.runner(id, 0).core.Status().Problem, text)
		}
		s.Node(1).crash(true)
		if err := os.Rename(good.dir, aside); err != nil {
			t.Fatal(err)
		}
		p.wipe(s.Node(1))
		p.abandoned = true
		s.forget()
		s.await("the vote", func() bool { return says(2, "needs all its replicas") })
		s.Node(1).boot()
		s.await("the empty replica to join it", func() bool { return p.folder(1).holds.Exists() })
		s.Node(2).crash(true)
		p.wipe(s.Node(2))
		s.Node(2).boot()
		s.await("the partition to stop", func() bool { return says(1, "put back") && p.folder(2).holds.Histories != good.holds.Histories })

		s.Node(1).crash(true)
		p.wipe(s.Node(1))
		if err := errors.Join(os.RemoveAll(good.dir), os.Rename(aside, good.dir)); err != nil {
			t.Fatal(err)
		}
		*p.folder(1) = good
		s.Node(1).boot()
		s.RunFor(10 * time.Second)
		if got := p.folder(1).holds; got.Hash != good.holds.Hash {
			t.Fatalf("the only good checkpoint, %+v, was replaced by %+v", good.holds, got)
		}
		if !says(1, "move their folders aside") {
			t.Fatalf("the replica does not say what to do: %+v", s.load.runner(1, 0).core.Status())
		}

		s.Node(2).crash(true)
		p.wipe(s.Node(2))
		s.Node(2).boot()
		s.awaitServing(2, 0)
		p.abandoned = false
		s.work(time.Millisecond)
	})
}

func TestAReplicaThatCannotReadItsCheckpointTakesNoOlderOne(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.leaveBehind()
		s.Node(1).crash(true)
		s.Node(2).crash(true)
		s.load.partitions[0].wipe(s.Node(2)) // node 1 has the only checkpoint that will do
		for _, n := range s.Nodes {
			n.boot()
		}
		s.load.runner(1, 0).unreadableUntil = s.now + 5*time.Second
		s.awaitServing(1, 0)
		s.work(time.Millisecond)
	})
}

// forgetfulShared has a replica of each partition, and the shared ring in node 4's memory.
type forgetfulShared struct{}

func (forgetfulShared) cluster(r *rand.Rand) *topology.Cluster {
	c := layout{[2][]topology.NodeID{{1}, {2}}, [3]topology.NodeID{3, 3, 4}}.cluster(r)
	c.Rings[sharedRing-1].Storage = topology.Memory
	return c
}

// Only partition 0 gets a write before the ring loses it. With that in its lookahead the
// replica reads no further, and partition 1 will never reach the write.
func TestAReplicaThatWaitsAtTheBarrierLearnsOfAFork(t *testing.T) {
	playStore(t, forgetfulShared{}, 0, func(s *storeScript) {
		s.load.tuning.Lookahead = 1
		s.reboot(1)
		s.saveWork()
		s.Node(2).crash(true)
		s.newClient().start(s.load.commands.write(len(s.load.clients)-1, []int{0, 1}))
		s.await("partition 0 to wait", func() bool {
			return strings.Contains(s.load.runner(1, 0).core.Status().Problem, "waiting for partition 1")
		})
		s.forget()
		s.await("partition 0 to go on", func() bool { return s.load.partitions[0].folder(1).holds.Histories.Shared != 0 })
		s.heal()
		s.work(time.Millisecond)
	})
}
