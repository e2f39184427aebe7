package sim

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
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

// stateAheadOfLog leaves node 1 cut off with a short log, and node 2 with the same log and
// a state that covers ten entries more. Node 3, the coordinator, is then down.
func (s *script) stateAheadOfLog(others ...topology.NodeID) {
	s.multicast(3, 1, time.Second)
	s.RunFor(time.Second)
	for _, id := range others {
		m := s.Node(id).Ring(1)
		m.Trim(m.Progress().Decided.Slot)
	}
	s.RunFor(time.Second)
	s.setLinks(false, 1, others...)
	for range 10 {
		s.multicast(3, 1, 5*time.Second)
	}
	s.net.drop = func(_, to topology.NodeID, m paxos.Message) bool {
		f, ok := m.(*paxos.Fetched)
		return ok && to == 2 && f.State == nil
	}
	s.reboot(2)
	s.await("node 2 to be given a state", func() bool { return s.Node(2).Ring(1).Progress().Base.Instance > 0 })
	s.RunFor(50 * time.Millisecond)
	s.Node(3).crash(true)
}

// Node 2 holds a fork's entry, which makes node 4 the only voter. It must not count the old voters.
func TestAStateAheadOfTheLogDoesNotHideAForksVoters(t *testing.T) {
	s := newScript(t, memoryRing(ids(3, 2, 1), 4))
	s.stateAheadOfLog(2, 3, 4)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(4) })
	s.Node(3).boot()
	for _, n := range s.Nodes {
		n.takeUpRevision()
	}
	s.RunFor(time.Second)
	var fork paxos.Instance
	s.net.drop = func(from, to topology.NodeID, m paxos.Message) bool {
		switch m := m.(type) {
		case *paxos.Probe:
			return from != 1
		case *paxos.Phase2A:
			if fork == 0 {
				fork = m.Entry.Instance
			}
			return to != 2 && m.Entry.Instance > fork
		case *paxos.Phase2B:
			return to == 2 && m.Votes[0].Through <= fork
		case *paxos.Fetched:
			return to == 2 || fork != 0 && len(m.Entries) > 0 && m.Entries[len(m.Entries)-1].Instance > fork
		case *paxos.Heartbeat, *paxos.Decision:
			return to == 2 && fork != 0
		}
		return false
	}
	s.setLinks(true, 1, 2, 3, 4)
	s.await("the fork", func() bool { return s.history(1) != 0 })
	s.setLinks(false, 4, 1, 2, 3)
	history, acked := s.history(1), false
	s.Node(1).stuckUntil = s.now + 20*time.Millisecond
	s.Node(1).Ring(1).Submit(paxos.Run{Messages: [][]byte{[]byte("m")}}, func(_ paxos.Verdict, err error) { acked = err == nil })
	s.RunFor(50 * time.Millisecond)
	if acked {
		t.Error("a message is acknowledged that the only voter has never seen")
	}
	s.net.drop = nil
	s.await("node 4 to coordinate", func() bool { return s.view(4).Coordinator == 4 })
	s.multicast(4, 1, time.Second)
	if s.history(4) != history {
		t.Error("there is another history")
	}
}

// Node 2 holds a fork's undecided entry, and wins the next election, which is no fork.
func TestAStateAheadOfTheLogCanCoordinateAfterAFork(t *testing.T) {
	s := newScript(t, memoryRing(ids(3, 2, 1, 4)))
	s.stateAheadOfLog(2, 3, 4)
	s.Node(4).crash(true)
	candidate := topology.NodeID(1)
	s.net.drop = func(from, to topology.NodeID, m paxos.Message) bool {
		_, probe := m.(*paxos.Probe)
		return probe && from != candidate || to > 2 && paxos.IsBulk(m)
	}
	s.Node(3).boot()
	s.Node(4).boot()
	s.setLinks(true, 1, 2, 3, 4)
	s.await("the fork", func() bool { return s.view(1).Coordinator == 1 })
	s.RunFor(300 * time.Millisecond)
	candidate = 2
	s.reboot(3, 4)
	s.await("node 2 to win", func() bool { return s.view(2).Coordinator == 2 })
	s.net.drop = nil
	s.await("the new history", func() bool { return s.history(2) != 0 })
	s.multicast(2, 1, 5*time.Second)
}
