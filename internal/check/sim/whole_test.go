package sim

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

func (s *storeScript) set(key string, balance int) {
	s.t.Helper()
	s.do(storecmd.Command{Kind: storecmd.Put, Key: key, Value: fmt.Append(nil, balance)})
}

// pay transfers from a0, in partition 0, to b0, in partition 1.
func (s *storeScript) pay(amount int64, want storecmd.Status) {
	s.t.Helper()
	if got := s.do(transfer("a0", "b0", amount)); got.Status != want || got.Kind != storecmd.Txn {
		s.t.Fatalf("a transfer of %d gave %+v", amount, got)
	}
}

func (s *storeScript) requireBalance(key, want string) {
	s.t.Helper()
	if got := s.do(storecmd.Command{Kind: storecmd.Read, Key: key}); string(got.Value) != want {
		s.t.Fatalf("%s has %q, not %q", key, got.Value, want)
	}
}

func (s *storeScript) awaitProblem(id topology.NodeID, partition int, text string) {
	s.t.Helper()
	s.await("a status with "+text, func() bool { return strings.Contains(s.load.runner(id, partition).core.Status().Problem, text) })
}

func (s *storeScript) crash(nodes ...topology.NodeID) {
	for _, id := range nodes {
		s.Node(id).crash(true)
	}
}

func (s *storeScript) boot(nodes ...topology.NodeID) {
	for _, id := range nodes {
		s.Node(id).boot()
	}
}

// withoutCheckpoints holds back those of some nodes' replicas, until they restart.
func (s *storeScript) withoutCheckpoints(nodes ...topology.NodeID) {
	for _, id := range nodes {
		s.Node(id).stuckUntil = s.now + forever
	}
}

func (s *storeScript) restore(nodes ...topology.NodeID) {
	for _, id := range nodes {
		s.Node(id).stuckUntil = 0
	}
	s.boot(nodes...)
}

// undecided leaves partition 1 inside a transfer that partition 0 has reached, and has then
// gone down without voting on.
func (s *storeScript) undecided(payers, payees []topology.NodeID) (*client, *storecmd.Result) {
	s.t.Helper()
	for _, from := range payees {
		for _, to := range payers {
			s.cut(from, to, time.Second)
		}
	}
	s.RunFor(10 * time.Millisecond)
	c, voted := s.newClient(), 0
	s.load.votes.onCast = func(*runner) { voted++ }
	result := s.begin(c, transfer("a0", "b0", 30))
	s.await("the payees' votes", func() bool { return voted == len(payees) })
	s.crash(payers...)
	return c, result
}

func TestAnUndecidedTxnWaitsForItsVoteWhateverTheClocksSay(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.set("a0", 50)
		c, result := s.undecided(ids(1, 2, 3), ids(4, 5, 6))
		s.awaitProblem(4, 1, "waiting for partition 0, on nodes [1 2 3], to vote")
		for i, n := range s.Nodes {
			n.skew += time.Duration(i-3) * 24 * time.Hour
		}
		s.reboot(5)
		s.RunFor(10 * time.Second)
		s.boot(1, 2, 3)
		s.await("the outcome", func() bool { return c.op == nil })
		if result.Status != storecmd.OK || len(result.Outcomes) != 2 {
			t.Fatalf("the transfer gave %+v", result)
		}
		s.pay(30, storecmd.Conflict)
		s.requireBalance("b0", "30")
	})
}

func TestAPartitionThatCrashesAfterItsVoteKeepsToIt(t *testing.T) {
	for name, crashed := range map[string][]topology.NodeID{"the payer": {1, 2, 3}, "the payee": {4, 5, 6}, "both": {1, 2, 3, 4, 5, 6}} {
		t.Run(name, func(t *testing.T) {
			playStore(t, apart, time.Second, func(s *storeScript) {
				s.set("a0", 50)
				s.load.votes.onCast = func(r *runner) {
					if r.node.ID == crashed[0] {
						s.load.votes.onCast = nil
						s.After(0, func() { s.reboot(crashed...) })
					}
				}
				s.pay(30, storecmd.OK)
				if s.load.votes.onCast != nil {
					t.Fatal("nothing has crashed")
				}
				s.pay(30, storecmd.Conflict)
				s.requireBalance("a0", "20")
				s.requireBalance("b0", "30")
			})
		})
	}
}

// The payer's balance no longer shows how it voted, and nor does its replay.
func TestAPartitionWithNoFoldersReplaysByTheVotesInAnothersCheckpoint(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.RunFor(time.Second)
		s.withoutCheckpoints(4, 5, 6)
		s.set("a0", 50)
		s.pay(30, storecmd.OK)
		s.pay(40, storecmd.Conflict)
		s.pay(5, storecmd.OK)
		s.set("a0", 1000)
		s.await("the payer's log to be trimmed", func() bool { return s.base(1) == s.truth[1].last.DataSlot })
		s.RunFor(3 * time.Second)
		s.reboot(1, 2, 3)
		s.crash(4, 5, 6)
		for _, n := range s.Nodes[3:6] {
			s.load.partitions[1].removeFolder(n)
		}
		s.restore(4, 5, 6)
		s.requireBalance("b0", "35")
	})
}

func TestAPartitionReplaysItsVotedTxnsWhileTheOtherIsDown(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.set("a0", 50)
		s.pay(10, storecmd.OK)
		// The next checkpoint is written late, so the notes that it leaves must have what follows it.
		for _, n := range s.Nodes[3:6] {
			n.stuckUntil = s.now + 2*time.Second
		}
		s.RunFor(1900 * time.Millisecond)
		s.withoutCheckpoints(4, 5, 6)
		s.pay(20, storecmd.OK)
		s.await("the checkpoint", func() bool { return s.saved(4, 1, sharedRing) > 0 })
		s.RunFor(10 * time.Millisecond)
		s.pay(30, storecmd.Conflict)
		s.pay(5, storecmd.OK)
		s.RunFor(10 * time.Millisecond)
		s.crash(1, 2, 3, 4, 5, 6)
		s.load.partitions[1].wipe(s.Node(6)) // it has only its peers to go by
		s.restore(4, 5, 6)
		for _, id := range ids(4, 5, 6) {
			s.awaitServing(id, 1)
		}
		s.requireBalance("b0", "35")
		s.heal()
	})
}

func TestAReplicaWhoseVotesAreGoneFetchesACheckpoint(t *testing.T) {
	playStore(t, apart, 0, func(s *storeScript) {
		s.set("a0", 50)
		for _, id := range ids(1, 2, 3, 4, 5) {
			s.cut(id, 6, 5*time.Second) // it gets the log, and no vote
		}
		s.RunFor(10 * time.Millisecond)
		s.pay(30, storecmd.OK)
		s.await("the release", func() bool { return s.counts["votes released"] > 0 })
		s.await("a fetch", func() bool { return s.counts["remote checkpoint fetched"] > 0 })
		s.awaitServing(6, 1)
		if n := s.counts["replica behind the trim point"]; n > 0 {
			t.Fatal("the replica lacked the log, not the votes")
		}
		s.crash(4, 5)
		s.requireBalance("b0", "30")
		s.heal()
	})
}

// sideBySide has both partitions on the same nodes.
var sideBySide = layout{[2][]topology.NodeID{{1, 2, 3}, {1, 2, 3}}, [3]topology.NodeID{4, 4, 4}}

func TestReplicasThatHaveLostTheirNeighboursVoteWithoutWaitingForATick(t *testing.T) {
	playStore(t, sideBySide, time.Second, func(s *storeScript) {
		s.set("a0", 50)
		s.crash(3)
		s.load.hosts[s.Node(1)].stop(0)
		s.load.hosts[s.Node(2)].stop(1)
		s.client.datagram = true
		s.pay(1, storecmd.OK)
		asked := s.now
		for range 10 {
			s.pay(1, storecmd.OK)
		}
		if took := s.now - asked; took > 500*time.Millisecond {
			t.Fatalf("ten transfers took %v", took)
		}
		s.load.eachReplica([]int{0, 1}, (*host).start)
		s.heal()
	})
}

// inMemory has partition 0 on node 1 and partition 1 on nodes 2 and 3. One ring is in node 4's memory.
type inMemory topology.RingID

func (ring inMemory) cluster(r *rand.Rand) *topology.Cluster {
	l := layout{[2][]topology.NodeID{{1}, {2, 3}}, [3]topology.NodeID{5, 5, 5}}
	l.acceptors[ring-1] = 4
	c := l.cluster(r)
	c.Rings[ring-1].Storage = topology.Memory
	return c
}

// Partition 0 loses its balance, and votes against a transfer that node 2 has booked.
func TestReplicasAgreeThoughAnotherPartitionVotesAgainInANewHistory(t *testing.T) {
	playStore(t, inMemory(1), time.Minute, func(s *storeScript) {
		s.saveWork()
		s.crash(3)
		s.withoutCheckpoints(1, 2)
		s.set("a1", 50)
		s.do(transfer("a1", "b2", 30))
		s.crash(1)
		s.forget()
		s.restore(1)
		s.awaitServing(1, 0)
		s.crash(2)
		s.boot(3)
		s.awaitProblem(3, 1, "needs all its replicas to agree on a vote")
		s.restore(2)
		s.awaitServing(3, 1)
		s.requireBalance("b2", "30")

		s.set("a1", 7) // neither has used a vote on this one
		s.do(transfer("a1", "b2", 7))
		s.requireBalance("b2", "37")
	})
}

func TestAWaitForVotesEndsWhenTheSharedRingLosesTheCommand(t *testing.T) {
	playStore(t, inMemory(sharedRing), time.Minute, func(s *storeScript) {
		s.saveWork()
		s.set("a0", 50)
		c, _ := s.undecided(ids(1), ids(2, 3))
		c.giveUp()
		s.forget()
		s.boot(1)
		s.awaitProblem(2, 1, "while a command lacked votes")
		s.awaitServing(2, 1)
		s.awaitServing(3, 1)
		s.pay(50, storecmd.OK)
	})
}

// bothInMemory is inMemory for partition 0's ring, with partition 1's in node 6's memory.
type bothInMemory struct{}

func (bothInMemory) cluster(r *rand.Rand) *topology.Cluster {
	c := layout{[2][]topology.NodeID{{1}, {2, 3}}, [3]topology.NodeID{4, 6, 5}}.cluster(r)
	c.Rings[0].Storage, c.Rings[1].Storage = topology.Memory, topology.Memory
	return c
}

// Node 2 waits for node 3 to come to a txn, and node 3 for node 2 to choose a state.
func TestADoubtEndsWhenThePeersHaveStoppedAtAFork(t *testing.T) {
	playStore(t, bothInMemory{}, time.Minute, func(s *storeScript) {
		s.saveWork()
		s.forget()
		s.await("a new history", func() bool { return s.load.partitions[0].folder(1).holds.Histories.Own != 0 })
		s.crash(3)
		c := s.newClient()
		s.begin(c, transfer("a1", "b2", 0))
		s.awaitProblem(2, 1, "needs all its replicas to agree on a vote")
		s.reboot(6)
		s.boot(3)
		s.await("the outcome", func() bool { return c.op == nil })
	})
}

// Node 2 cannot serve until node 3 has come to a txn, and node 3 has no checkpoint to get there from.
func TestADoubtEndsThoughAPeersCheckpointIsDamaged(t *testing.T) {
	playStore(t, inMemory(1), time.Minute, func(s *storeScript) {
		s.saveWork()
		s.forget()
		s.await("a new history", func() bool { return s.load.partitions[0].folder(1).holds.Histories.Own != 0 })
		s.crash(3)
		s.load.partitions[1].damage(s.Node(3))
		c := s.newClient()
		s.begin(c, transfer("a1", "b2", 0))
		s.awaitProblem(2, 1, "needs all its replicas to agree on a vote")
		s.reboot(2)
		s.RunFor(5 * time.Second)
		s.boot(3)
		s.await("a fetch", func() bool { return s.counts["remote checkpoint fetched"] > 0 })
		s.awaitServing(2, 1)
		s.awaitServing(3, 1)
		s.await("the outcome", func() bool { return c.op == nil })
	})
}
