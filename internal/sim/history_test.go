package sim

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

func memoryRing(acceptors []topology.NodeID, learners ...topology.NodeID) topology.Ring {
	r := plainRing(1, acceptors, learners...)
	r.Storage = topology.Memory
	return r
}

func (s *script) history(on topology.NodeID) paxos.Ballot {
	return s.Node(on).Ring(1).Progress().Fork.History
}

// A rebuilding acceptor starts from the new history's state, at a base in the old one.
// A learner that has yet to hear of the fork then tells it of the old one's skips.
func TestAPageClaimsNoSkipOfAnotherHistory(t *testing.T) {
	r := memoryRing(ids(1, 2, 3), 4)
	r.Batch = 0
	s := newScript(t, r)
	s.multicast(1, 1, time.Second)
	s.RunFor(time.Second)
	s.Node(1).Ring(1).Trim(s.Node(1).Ring(1).Progress().Decided.Slot)
	s.RunFor(time.Second)

	s.setLinks(false, 1, 2, 3, 4)
	for range 8 {
		s.Node(1).Ring(1).Submit(paxos.Run{Messages: [][]byte{make([]byte, s.tuning.Page/4)}}, func(paxos.Verdict, error) {})
	}
	s.RunFor(2 * time.Second)
	s.Node(4).Ring(1).Ask(merge.Wait{Ring: 1, Slot: s.Node(4).Ring(1).Progress().Frontier + 1000})
	s.RunFor(time.Second)
	s.setLinks(false, 4, 1, 2, 3)
	s.Node(2).crash(true)
	s.Node(3).crash(true)
	s.setLinks(true, 1, 2, 3)
	s.Node(2).boot()
	s.Node(3).boot()
	s.await("a new history", func() bool { return s.history(3) != 0 })
	s.RunFor(time.Second)

	s.Node(3).crash(true)
	s.link(4, 3).cuts = 0
	s.link(1, 3).extra, s.link(2, 3).extra = 60*time.Millisecond, 60*time.Millisecond
	s.Node(3).boot()
	m, truth, midway := s.Node(3).Ring(1), s.truth[1], false
	s.await("node 3 to reach the fork", func() bool {
		p := m.Progress()
		if p.Fork.History != truth.history {
			return false
		}
		midway = midway || p.Decided.History != truth.history
		entries, through, ok := m.core.Decided(p.Base.DataSlot, 1<<30)
		if want := truth.countThrough(through) - truth.countThrough(p.Base.DataSlot); ok && len(entries) != want {
			t.Fatalf("a page through slot %d has %d batches, and its history has %d", through, len(entries), want)
		}
		if held := p.Decided.DataSlot; truth.countThrough(p.Frontier) > truth.countThrough(held) {
			t.Fatalf("the frontier is at slot %d, with batches missing after slot %d", p.Frontier, held)
		}
		return p.Decided.History == truth.history
	})
	if !midway {
		t.Error("node 3 never had the new history's state with the old one's log")
	}
}

// loseEverything replaces the only acceptor's folder, and returns the history that follows.
func (s *script) loseEverything() paxos.Ballot {
	s.t.Helper()
	s.replaceFolder(1)
	s.truth[1] = newTruth(s.World, s.Cluster.Rings[0])
	s.truth[1].mayFork = true
	s.await("a new history", func() bool { return s.history(1) != 0 })
	return s.history(1)
}

func TestHistoriesWithNoRecordOfEachOtherHaveDifferentNames(t *testing.T) {
	s := newScript(t, memoryRing(ids(1)))
	var last paxos.Ballot
	for range 5 {
		h := s.loseEverything()
		if h <= last {
			t.Fatalf("history %v follows %v", h, last)
		}
		last = h
	}
	seen := map[paxos.Ballot]bool{}
	for began := s.now; len(seen) < 5; {
		s.Node(1).skew = began - s.now // the clock reads the same at each start
		h := s.loseEverything()
		if seen[h] {
			t.Fatalf("history %v is repeated", h)
		}
		seen[h] = true
	}
}

func TestALearnerOfALostHistoryFollowsARingWhoseClockWentBack(t *testing.T) {
	s := newScript(t, memoryRing(ids(1), 2))
	lost := s.loseEverything()
	s.await("the learner", func() bool { return s.history(2) == lost })
	for range 10 { // so that the ring's new log does not reach the end of the learner's
		s.multicast(2, 1, time.Second)
	}
	s.setLinks(false, 1, 2)
	s.Node(2).freeze(time.Second)
	s.Node(1).skew = -time.Hour
	if h := s.loseEverything(); h > lost {
		t.Fatalf("history %v is above %v, though the clock went back", h, lost)
	}
	// The checks pass over both histories, and start again with the next.
	s.truth[1] = &truth{world: s.World, ring: 1, mayFork: true, seen: s.truth[1].seen, history: lost + 1}
	s.setLinks(true, 1, 2)
	s.await("the learner to follow", func() bool { return s.history(2) > lost && s.history(2) == s.history(1) })
	s.multicast(2, 1, time.Second)
}

// The second fork goes on from an acceptor that never got the first one's entry, and whose
// stale tail reaches beyond all that the learner has learned of that history.
func TestALearnerFollowsAForkThatPassesOverItsHistory(t *testing.T) {
	r := memoryRing(ids(1, 2, 3, 4, 5), 6)
	r.Batch = 0
	s := newScript(t, r)
	s.setLinks(false, 1, 2, 3, 4, 5, 6)
	for range 10 {
		s.Node(1).Ring(1).Submit(paxos.Run{Messages: [][]byte{nil}}, func(paxos.Verdict, error) {})
	}
	s.RunFor(3 * time.Second)

	// Node 1 promises, and is cut off again before any entry reaches it.
	s.net.drop = func(_, to topology.NodeID, m paxos.Message) bool { return to == 1 && paxos.IsBulk(m) }
	s.reboot(3, 4, 5)
	s.setLinks(true, 1, 2, 3, 4, 5)
	s.await("the first fork", func() bool { return s.history(2) != 0 })
	s.setLinks(false, 1, 2, 3, 4, 5)
	s.net.drop = nil
	s.await("the learner", func() bool { return s.history(6) != 0 })
	first := s.history(6)

	s.reboot(2, 3, 4, 5)
	s.setLinks(true, 1, 2, 3, 4, 5, 6)
	s.await("the second fork", func() bool { return s.history(1) > first })
	s.multicast(1, 1, time.Second)
	s.await("the learner to follow", func() bool { return s.history(6) == s.history(1) })
	s.multicast(6, 1, time.Second)
}

// Node 1 alone has the first step of a change when it is killed, so it takes two voters to
// be left and starts a new history. Nodes 2 and 3 promise, but never get its first entry,
// and are still a majority of the voters that they know.
func TestAForkDuringAChangeLeavesNoSecondMajority(t *testing.T) {
	r := plainRing(1, ids(1, 2, 3))
	r.Storage = topology.Async
	s := newScript(t, r)
	s.multicast(1, 1, time.Second)
	s.RunFor(3 * time.Second)
	s.net.drop = func(from, _ topology.NodeID, m paxos.Message) bool { return from == 1 && paxos.IsBulk(m) }
	s.setAcceptors(1)
	disk := s.Node(1).disks[1]
	before := len(disk.entries)
	s.await("the first step", func() bool { return len(disk.entries) > before })
	s.RunFor(300 * time.Millisecond)
	disk.synced = disk.image

	s.setLinks(false, 2, 3)
	s.reboot(1)
	s.await("node 1 to win", func() bool { return s.view(1).Coordinator == 1 })
	s.setLinks(false, 1, 2, 3)
	s.setLinks(true, 2, 3)
	s.Node(2).unregistered, s.Node(3).unregistered, s.net.drop = true, true, nil
	s.RunFor(3 * time.Second)

	_, errAlone := s.try(1, 1, []byte("through node 1"))
	_, errOthers := s.try(2, 1, []byte("through node 2"))
	if errAlone == nil && errOthers == nil {
		t.Fatalf("both sides acknowledge: node 1 with voters %v in history %v, and node 2 with %v in %v",
			s.view(1).Voters, s.history(1), s.view(2).Voters, s.history(2))
	}
	s.setLinks(true, 1, 2, 3)
	s.Node(2).unregistered, s.Node(3).unregistered = false, false
	s.awaitChange()
	s.multicast(1, 1, time.Second)
}

// If node 1 became the only voter, nodes 2 and 3 could start a second history without it.
func TestAForkWaitsForAcceptorsThatHaveMissedTheChange(t *testing.T) {
	s := newScript(t, memoryRing(ids(2, 3), 1))
	s.Node(2).unregistered, s.Node(3).unregistered = true, true
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1) })
	s.Node(1).takeUpRevision()
	s.setLinks(false, 2, 3)
	s.reboot(1, 2, 3)
	if s.RunFor(5 * time.Second); s.history(1) != 0 {
		t.Fatalf("node 1 has started a history with the voters %v", s.view(1).Voters)
	}
	s.Node(2).unregistered, s.Node(3).unregistered = false, false
	s.await("a new history", func() bool { return s.history(1) != 0 })
}

// The change ends on the word of node 3, which then forgets that it was the only voter.
func TestAForkGoesOnWithTheVotersThatAChangeHasReached(t *testing.T) {
	r := plainRing(1, ids(1, 2, 3))
	r.Storage = topology.Async
	s := newScript(t, r)
	for _, n := range s.Nodes {
		n.disks[1].synced = n.disks[1].image
	}
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(3) })
	before := s.Node(1).disks[1].synced
	s.await("the change", func() bool { return s.view(3).Settled && len(s.view(3).Voters) == 1 })
	for _, n := range s.Nodes {
		n.disks[1].synced = before
	}
	s.reboot(1, 2, 3)
	s.await("a new history", func() bool { return s.history(3) != 0 })
	s.requireVoters(3, 3)
}
