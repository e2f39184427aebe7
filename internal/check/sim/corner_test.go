package sim

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// The interleavings here are too narrow for random seeds to find.

// setLinks cuts or heals, both ways, the links from one node to others.
func (s *script) setLinks(up bool, from topology.NodeID, others ...topology.NodeID) {
	cuts := 1
	if up {
		cuts = 0
	}
	for _, to := range others {
		s.link(from, to).cuts, s.link(to, from).cuts = cuts, cuts
	}
}

func (s *script) resume(ids ...topology.NodeID) {
	for _, id := range ids {
		n := s.Node(id)
		backlog := n.backlog
		n.frozen, n.backlog = false, nil
		for _, f := range backlog {
			f()
		}
	}
}

// F15: two of four acceptors do not meet every majority of the three that remain
// after a change, so their word cannot end a rebuild.
func TestALostDiskDuringAnAcceptorChangeLosesNothing(t *testing.T) {
	s := newScript(t, plainRing(1, ids(3, 1, 2, 4)))
	s.multicast(3, 1, time.Second)
	s.RunFor(3 * time.Second)

	// Node 3 is cut off, and alone in knowing that node 2 is to go.
	s.setLinks(false, 3, 1, 2, 4)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(3, 1, 4) })
	s.Node(3).adopt(s.Cluster, s.revision)

	// Node 1 wins, and is paused with node 2 before anyone has its first entry.
	won := false
	s.net.observe = func(from, _ topology.NodeID, m paxos.Message, _ []byte) {
		if _, ok := m.(*paxos.Phase2A); ok && from == 1 && !won {
			won, s.Node(1).frozen, s.Node(2).frozen = true, true, true
			s.setLinks(false, 1, 2, 4)
			s.setLinks(false, 2, 4)
		}
	}
	s.await("node 1 to win", func() bool { return won })

	// Nodes 3 and 4 are a majority of the new three, and acknowledge a message.
	s.setLinks(true, 3, 4)
	s.RunFor(3 * time.Second)
	s.multicast(3, 1, time.Second)

	// Node 4 loses its disk, and hears only the two that never knew.
	s.setLinks(false, 3, 4)
	s.Node(4).crash(false)
	s.Node(4).disks[1].wipe()
	s.setLinks(true, 1, 2, 4)
	s.setLinks(true, 2, 4)
	s.Node(4).boot()
	s.resume(1, 2)
	s.RunFor(5 * time.Second)

	s.setLinks(true, 3, 1, 2, 4)
	s.await("both messages on node 4", func() bool { return s.Node(4).Ring(1).Progress().Decided.Seq == 2 })
}

func TestALearnerFollowsAForkThatInheritsAStaleTail(t *testing.T) {
	r := plainRing(1, ids(1, 2, 3), 4)
	r.Storage = topology.Memory
	s := newScript(t, r)
	s.setLinks(false, 1, 2, 3, 4)
	for range 3 {
		s.Node(1).Ring(1).Submit(paxos.Run{Messages: [][]byte{nil}}, func(paxos.Verdict, error) {})
	}
	s.RunFor(2 * time.Second) // nodes 2 and 3 decide an entry, which node 4 learns
	s.Node(2).crash(true)
	s.Node(3).crash(true)
	s.RunFor(time.Second)
	s.setLinks(true, 1, 2, 3, 4)
	s.Node(2).boot()
	s.Node(3).boot()
	s.await("node 4 to join the new history", func() bool { return s.Node(4).Ring(1).Progress().Fork.History != 0 })
}

// F10 with F13: nodes 1 to 3 are linked but one's disk hangs, and 3 to 5 are healthy.
func TestACoordinatorWhoseMajorityHasAHungDiskGivesWay(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3, 4, 5)))
	s.setLinks(false, 1, 4, 5)
	s.Node(2).stuckUntil = forever
	_, _ = s.try(3, 1, []byte("m")) // it may outlast the wait for the disk
	s.multicast(3, 1, time.Second)
}

func TestANewHistoryStartsAboveTheOtherRings(t *testing.T) {
	r := plainRing(1, ids(1, 2, 3))
	r.Storage = topology.Memory
	s := newScript(t, r)
	ahead := s.Node(1).Ring(1).Progress().Frontier + merge.Slots(s.Cluster.Merge.Lambda, time.Hour)
	for _, n := range s.Nodes {
		n.crash(true)
	}
	for _, n := range s.Nodes {
		n.boot()
		n.Ring(1).core.Observe(ahead)
	}
	s.await("a new history", func() bool { return s.Node(1).Ring(1).Progress().Fork.History != 0 })
	if first := s.Node(1).Ring(1).Progress().Fork.First; first <= ahead {
		t.Errorf("it starts at slot %d, and another ring has reached %d", first, ahead)
	}
}

// A round trip is longer than the stagger between campaigns.
func TestAHandoverAcrossRegionsReachesItsSuccessor(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	for _, a := range s.Nodes {
		for _, b := range s.Nodes {
			s.link(a.ID, b.ID).extra = 110 * time.Millisecond
		}
	}
	s.restart(s.Node(1), time.Second)
	s.RunFor(15 * time.Second)
	settled := s.view(2)
	if s.RunFor(time.Minute); settled.Coordinator != 1 || s.view(2).Ballot != settled.Ballot {
		t.Errorf("the ballot went from %v to %v, and node 1 is preferred", settled.Ballot, s.view(2).Ballot)
	}
}

// The only voter restarts empty, and begins a new history by a topology that is out of
// date. Before that is decided it meets the old history, of which a newcomer has a part.
func TestAForkThatGivesWayDoesNotHideALoss(t *testing.T) {
	r := plainRing(1, ids(4), 1)
	r.Storage = topology.Memory
	s := newScript(t, r)
	stale := s.Cluster
	s.multicast(4, 1, time.Second)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1) })
	s.Node(1).adopt(s.Cluster, s.revision)
	s.await("node 1 to hold the log", func() bool {
		s.Node(4).adopt(stale, s.revision) // so that the change does not begin
		return s.Node(1).Ring(1).Progress().Stored >= 2
	})
	s.setLinks(false, 4, 1)
	s.multicast(4, 1, time.Second) // this one is lost

	before := s.view(4).Ballot
	s.Node(4).crash(true)
	s.Node(4).cluster, s.Node(4).revision = stale, s.revision
	s.Node(4).boot()
	s.await("node 4 to start Phase 1", func() bool { return s.view(4).Ballot > before })
	s.Node(4).adopt(s.Cluster, s.revision)
	s.RunFor(100 * time.Millisecond)
	s.setLinks(true, 4, 1)
	s.await("a new history", func() bool { return s.Node(1).Ring(1).Progress().Fork.History != 0 })
}

// One of two voters decides, alone, that it is the only one, and then forgets it all.
func TestALossBehindAnUnseenChangeOfVotersStartsANewHistory(t *testing.T) {
	r := plainRing(1, ids(1, 2))
	r.Storage = topology.Memory
	s := newScript(t, r)
	s.setLinks(false, 1, 2)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1) })
	s.Node(1).adopt(s.Cluster, s.revision)
	s.multicast(1, 1, time.Second)
	s.Node(1).crash(true)
	s.Node(1).boot()
	s.setLinks(true, 1, 2)
	s.await("a new history", func() bool { return s.Node(1).Ring(1).Progress().Fork.History != 0 })
}

// A new history inherits entries that the old one had passed over. A member that fetches
// them a few at a time must not show them to a reader of the old one.
func TestWhatAForkInheritsIsHiddenUntilTheForkIsReached(t *testing.T) {
	r := plainRing(1, ids(1, 2, 3), 4)
	r.Storage, r.Batch = topology.Memory, 0
	s := newScript(t, r)
	s.setLinks(false, 4, 1, 2, 3)
	s.setLinks(false, 1, 2, 3)
	for range 6 {
		s.Node(1).Ring(1).Submit(paxos.Run{Messages: [][]byte{make([]byte, s.tuning.Page/4)}}, func(paxos.Verdict, error) {})
	}
	s.RunFor(2 * time.Second)
	s.Node(2).crash(true)
	s.Node(3).crash(true)
	s.setLinks(true, 1, 2, 3)
	s.Node(2).boot()
	s.Node(3).boot()
	s.await("a new history", func() bool { return s.Node(2).Ring(1).Progress().Fork.History != 0 })

	s.setLinks(true, 4, 1, 2, 3)
	learner, early := s.Node(4).Ring(1), false
	s.await("node 4 to reach the fork", func() bool {
		p := learner.Progress()
		if entries, _, _ := learner.core.Decided(0, 1); p.Fork.History == 0 && len(entries) > 0 {
			t.Fatalf("instance %d is shown as part of the old history", entries[0].Instance)
		}
		early = early || p.Fork.History == 0 && p.Decided.Seq > 0
		return p.Fork.History != 0
	})
	if !early {
		t.Error("node 4 never held inherited entries alone")
	}
}

// Node 2 has just stopped being an acceptor, and the coordinator has yet to hear of that
// when the next change names it again.
func TestANodeThatHasDroppedItsLogIsNotMadeAVoter(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2)))
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1) })
	s.await("node 2 to lose its vote", func() bool { return len(s.view(1).Voters) == 1 })
	s.RunFor(3 * time.Second)

	s.cut(2, 1, 200*time.Millisecond)
	s.publish(0, func(r *topology.Ring) { r.Former = nil })
	s.Node(2).adopt(s.Cluster, s.revision)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1, 2) })
	s.Node(1).adopt(s.Cluster, s.revision)
	s.await("node 2 to vote again", func() bool { return len(s.view(1).Voters) == 2 })
}

// A power failure would undo the end of the newcomer's rebuild, and leave one voter of two.
func TestANewcomerVotesOnlyOnceItsRebuildIsOnDisk(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1), 2))
	s.multicast(1, 1, time.Second)
	s.RunFor(3 * time.Second)
	s.Node(2).syncTime, s.Node(2).disks[1] = time.Second, &disk{mode: topology.Sync}
	s.Node(2).disks[1].discard() // it has been an acceptor before
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1, 2) })
	s.await("node 2 to start rebuilding", func() bool { return s.view(1).Members[1].Rebuilding })
	s.await("node 2 to finish", func() bool { return !s.view(1).Members[1].Rebuilding })
	s.RunFor(150 * time.Millisecond)
	if !s.Node(2).disks[1].promise.Forgot {
		t.Fatal("the end of the rebuild is on disk already")
	}
	s.Node(2).disks[1].queue, s.Node(2).syncTime = nil, time.Millisecond
	s.powerFailure(nil, 0)
	s.await("node 2 to vote", func() bool { return s.Node(1).Up && s.unsettled() == "" && len(s.view(1).Voters) == 2 })
}

// What a proposer had seen of a lost history says nothing of the new one.
func TestAStrayBatchOfALostHistoryIsNotOrderedTwice(t *testing.T) {
	r := plainRing(1, ids(1), 2)
	r.Storage = topology.Memory
	s := newScript(t, r)
	for range 20 {
		s.multicast(1, 1, time.Second)
	}
	var stray paxos.Message
	s.net.observe = func(_, _ topology.NodeID, m paxos.Message, _ []byte) {
		if _, ok := m.(*paxos.Propose); ok && stray == nil {
			stray = m
		}
	}
	s.RunFor(time.Second)
	s.Node(1).crash(true)
	s.Node(2).Ring(1).Submit(paxos.Run{Messages: [][]byte{[]byte("stray")}}, func(paxos.Verdict, error) {})
	s.Node(1).boot()
	s.await("a new history", func() bool { return s.Node(2).Ring(1).Progress().Fork.History != 0 })
	s.multicast(2, 1, time.Second)

	before := s.Node(1).Ring(1).Progress().Decided.Seq
	s.Node(1).Ring(1).Step(func(c *paxos.Core) { c.Step(2, stray) })
	s.RunFor(time.Second)
	if after := s.Node(1).Ring(1).Progress().Decided.Seq; stray == nil || after != before {
		t.Errorf("the ring went from %d messages to %d at a copy of %+v", before, after, stray)
	}
}

// Node 3's grant said that it remembered, so node 2 has asked nobody else. If node 3 then
// promised as one that has forgotten, it would take itself to be rebuilt with no Recall.
func TestAnAcceptorThatForgetsWithdrawsItsGrant(t *testing.T) {
	s := newScript(t, memoryRing(ids(1, 2, 3)))
	var held *paxos.Phase1A
	promised := false
	s.net.drop = func(_, to topology.NodeID, m paxos.Message) bool {
		_, isPromise := m.(*paxos.Phase1B)
		promised = promised || isPromise
		prepare, ok := m.(*paxos.Phase1A)
		if ok && to == 3 {
			held = prepare
		}
		return ok
	}
	s.Node(1).crash(true)
	s.await("Phase 1", func() bool { return held != nil })

	// Word of a history that is below the ballot of that Phase 1 makes node 3 drop its log.
	s.setLinks(false, 3, 2)
	m := s.Node(3).Ring(1)
	m.Step(func(c *paxos.Core) { c.Step(1, &paxos.Heartbeat{Skip: paxos.Skip{History: 1}}) })
	if !s.view(3).Members[2].Rebuilding {
		t.Fatal("node 3 has not forgotten")
	}
	m.Step(func(c *paxos.Core) { c.Step(2, held) })
	if s.RunFor(100 * time.Millisecond); promised {
		t.Error("node 3 promised")
	}
}

// Node 2's Query reaches node 1 late, after a skip of node 1's successor has.
func TestADeposedCoordinatorsAnswerSkipsNoBatch(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	old := s.Node(1).Ring(1)
	later := paxos.Skip{Announcement: merge.Announcement{After: uint64(old.Progress().Decided.Instance) + 2, Slot: old.Progress().Frontier + 1e7}}
	var answer *paxos.Answer
	s.net.drop = func(_, _ topology.NodeID, m paxos.Message) bool {
		answer, _ = m.(*paxos.Answer)
		return true
	}
	old.Step(func(c *paxos.Core) { c.Step(3, &later) })
	old.Step(func(c *paxos.Core) { c.Step(2, &paxos.Query{Nonce: 1, Follows: s.view(1).Ballot}) })
	if answer == nil || answer.Skip.Slot == later.Slot && answer.Skip.After < later.After {
		t.Errorf("it has heard %+v, and answers %+v", later, answer)
	}
}
