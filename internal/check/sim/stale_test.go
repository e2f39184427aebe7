package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// In the scripts here, some node goes by a topology that is out of date.

func (s *script) setAcceptors(acceptors ...topology.NodeID) {
	s.apply(func(c *topology.Cluster) { c.Rings[0].Acceptors = acceptors })
}

func (s *script) awaitChange() {
	s.t.Helper()
	s.await("the change to end", func() bool { return s.target == nil })
}

func (s *script) requireVoters(on topology.NodeID, want ...topology.NodeID) {
	s.t.Helper()
	if got := sorted(s.view(on).Voters); !slices.Equal(got, want) {
		s.t.Fatalf("node %d has the voters %v, not %v", on, got, want)
	}
}

// replaceFolder restarts a node empty, and so with the topology in force.
func (s *script) replaceFolder(id topology.NodeID) {
	n := s.Node(id)
	n.crash(true)
	n.disks[1].wipe()
	n.unregistered, n.cluster, n.revision = false, s.Cluster, s.revision
	n.boot()
}

// rollBack starts a change. The stale nodes take it up, and at that moment lose the
// registry and the rest. The change is turned back, and they meet the rest again.
func (s *script) rollBack(to, stale, rest []topology.NodeID) {
	s.t.Helper()
	old := s.Cluster.Rings[0].Acceptors
	s.multicast(1, 1, time.Second)
	s.setAcceptors(to...)
	s.await("the change to begin", func() bool { return len(s.Cluster.Rings[0].Former) > 0 })
	for _, id := range stale {
		s.setLinks(false, id, rest...)
		s.Node(id).adopt(s.Cluster, s.revision)
		s.Node(id).unregistered = true
	}
	s.RunFor(10 * time.Second)
	s.setAcceptors(old...)
	s.awaitChange()
	for _, id := range stale {
		s.setLinks(true, id, rest...)
	}
	s.RunFor(15 * time.Second)
	s.invite(1)
	s.RunFor(10 * time.Second)
}

// invite has an acceptor take the ring over, as if it had been handed it.
func (s *script) invite(id topology.NodeID) {
	s.t.Helper()
	s.Node(id).each(func(c *paxos.Core) { invite(c, id) })
	s.await("the successor to coordinate", func() bool { return s.view(id).Coordinator == id })
}

func TestAChangeThatWasRolledBackCannotHappenLater(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.rollBack(ids(1), ids(1), ids(2, 3))
	s.requireVoters(1, 1, 2, 3)

	s.setLinks(false, 1, 2, 3)
	if _, err := s.try(1, 1, []byte("alone")); err == nil {
		t.Fatal("one acceptor of three acknowledged a message")
	}
}

func TestStaleNewcomersCannotTakeARingAway(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4, 5))
	s.rollBack(ids(1, 4, 5), ids(1, 4, 5), ids(2, 3))
	for _, n := range s.Nodes {
		n.unregistered = false
	}
	s.RunFor(5 * time.Second)
	s.requireVoters(2, 1, 2, 3)
	s.multicast(2, 1, time.Second)
}

// Only node 1, which is down, ever hears of the change. The others have nothing to undo.
func TestARollbackFencesAChangeThatNoRunningNodeSaw(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3, 4)))
	s.setAcceptors(1, 2, 3)
	s.await("the change to begin", func() bool { return len(s.Cluster.Rings[0].Former) > 0 })
	stale := s.Node(1)
	stale.crash(true)
	stale.cluster, stale.revision, stale.unregistered = s.Cluster, s.revision, true
	s.setAcceptors(1, 2, 3, 4)
	s.prompt = 0
	s.await("the turn", func() bool { return len(s.Cluster.Rings[0].Acceptors) == 4 })
	s.prompt = 0.1
	s.awaitChange()

	stale.boot()
	s.RunFor(time.Second)
	s.invite(1)
	s.RunFor(10 * time.Second)
	s.requireVoters(1, 1, 2, 3, 4)
}

// The voters are as wanted all along, so only the fence is left to wait for.
func TestARingIsNotSettledBeforeItsFenceIsDecided(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.prompt = 0
	s.publish(0, func(r *topology.Ring) { r.Former = ids(1, 2, 3) })
	s.Node(2).adopt(s.Cluster, s.revision)
	if s.RunFor(time.Second); s.view(2).Settled {
		t.Fatal("it is settled, though its coordinator has an older revision")
	}
	s.Node(1).adopt(s.Cluster, s.revision)
	s.await("the fence", func() bool { return s.view(2).Settled })
}

func TestNodesThatPreferEachOtherDoNotPassTheRingToAndFro(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.Node(2).unregistered = true
	s.setAcceptors(2, 1, 3)
	s.awaitChange()
	s.Node(1).Ring(1).core.Prefer(2)
	before := s.view(3).Ballot
	if s.RunFor(time.Minute); s.view(3).Ballot != before {
		t.Errorf("the ballot went from %v to %v", before, s.view(3).Ballot)
	}
}

func TestACoordinatorThatLongLacksARevisionHandsTheRingOver(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.multicast(1, 1, time.Second)
	s.RunFor(time.Minute)
	s.Node(1).unregistered = true
	s.publish(0, func(r *topology.Ring) { r.Former = ids(1, 2, 3) })
	s.Node(2).adopt(s.Cluster, s.revision)
	if s.RunFor(3 * time.Second); s.view(2).Coordinator != 1 {
		t.Fatal("node 1 had no time to learn the revision")
	}
	s.await("the ring to record the revision", func() bool { return s.view(2).Settled })
	before := s.view(2).Ballot
	if s.RunFor(time.Minute); s.view(2).Ballot != before {
		t.Errorf("the ballot went from %v to %v", before, s.view(2).Ballot)
	}
}

// Node 3 has never run, so it has forgotten nothing, and makes a majority with node 1.
func TestALateAcceptorAndOneLostDiskDoNotStopAChange(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4))
	s.Node(3).crash(true)
	delete(s.Node(3).disks, 1)
	s.multicast(1, 1, time.Second)
	s.Node(4).crash(true)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1, 2, 4) })
	s.RunFor(time.Second)
	s.replaceFolder(2)
	for _, n := range s.Nodes {
		n.cluster, n.revision = s.Cluster, s.revision
		n.boot()
	}
	s.await("the change", func() bool { return s.view(1).Settled })
	s.multicast(1, 1, time.Second)
	if p := s.Node(1).Ring(1).Progress(); p.Decided.Seq != 2 || p.Fork.History != 0 {
		t.Errorf("the ring went on to %+v", p)
	}
}

// After a change of course, Former names a majority of newcomers whose logs are empty.
func TestNewcomersDoNotStartALogOfTheirOwn(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1), 2, 3))
	s.multicast(1, 1, time.Second)
	s.setLinks(false, 1, 2, 3)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = ids(1, 2, 3), ids(2, 3) })
	if s.RunFor(5 * time.Second); s.view(2).Coordinator != 0 {
		t.Fatalf("node %d coordinates, without the only voter", s.view(2).Coordinator)
	}
	s.setLinks(true, 1, 2, 3)
	s.await("the change", func() bool { return s.view(2).Settled })
}

// Node 4 still takes itself for the first acceptor, by a change that was turned back.
func TestAStaleNewcomerDoesNotKeepTheRing(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4, 5, 6))
	s.multicast(1, 1, time.Second)
	s.setAcceptors(4, 5, 6)
	s.await("the change to begin", func() bool { return len(s.Cluster.Rings[0].Former) > 0 })
	s.Node(4).adopt(s.Cluster, s.revision)
	s.Node(4).unregistered = true
	s.setLinks(false, 4, 1, 2, 3, 5, 6)
	s.setAcceptors(1, 2, 3)
	s.awaitChange()
	s.setLinks(true, 4, 1, 2, 3, 5, 6)
	s.RunFor(2 * time.Second)

	s.replaceFolder(1)
	s.RunFor(time.Minute)
	if v := s.view(1); v.Members[0].Rebuilding || v.Coordinator > 3 {
		t.Errorf("node %d coordinates the voters %v, and node 1 is rebuilding: %v", v.Coordinator, v.Voters, v.Members[0].Rebuilding)
	}
	s.setAcceptors(1, 2, 5)
	if s.RunFor(time.Minute); s.target != nil {
		t.Errorf("the next change waits for %q", s.awaited)
	}
}

func TestAnAcceptorWithAnOldTopologyTrimsNothing(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.Node(3).unregistered = true
	s.publish(0, func(r *topology.Ring) { r.Retention.Time = time.Hour })
	s.multicast(1, 1, time.Second)
	trims := func() bool {
		s.RunFor(2 * time.Second)
		m := s.Node(3).Ring(1)
		m.Trim(m.Progress().Decided.Slot)
		return m.Progress().Base.Seq > 0
	}
	if trims() {
		t.Error("it trims by the old retention")
	}
	if s.Node(3).unregistered = false; !trims() {
		t.Error("it does not trim once it has the new one")
	}
}

// A candidate of the first release takes Former for the voters if its log is empty.
func TestANewcomerIsNoPartOfAnEmptyCandidatesMajority(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1), 2, 3))
	s.setLinks(false, 1, 2, 3)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = ids(1, 2, 3), ids(2, 3) })
	s.RunFor(2 * time.Second)
	var grant *paxos.Grant
	s.net.observe = func(_, _ topology.NodeID, m paxos.Message, _ []byte) {
		if g, ok := m.(*paxos.Grant); ok {
			grant = g
		}
	}
	s.Node(3).Ring(1).Step(func(c *paxos.Core) { c.Step(2, &paxos.Probe{Campaign: 1}) })
	if grant == nil || !grant.Promise.Forgot {
		t.Errorf("node 3 answered %+v", grant)
	}
}

// Raft's known bug. Node 1 alone has added node 5. Its successor, which cannot get an entry
// to a majority of four, would remove node 1 and go on with two of three, while node 1 could
// still win with nodes 4 and 5.
func TestTwoUndecidedChangesOfVotersCannotBothGoOn(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3, 4), 5))
	s.prompt = 0
	s.RunFor(3 * time.Second)
	change := func(acceptors []topology.NodeID, seenBy ...topology.NodeID) {
		s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = sorted(r.Former, r.Acceptors), acceptors })
		for _, id := range seenBy {
			s.Node(id).takeUpRevision()
		}
	}
	added := false
	s.net.drop = func(from, to topology.NodeID, m paxos.Message) bool {
		if a, ok := m.(*paxos.Phase2A); ok && !added && a.Entry.Instance > 1 && len(a.Entry.Body) > 0 {
			added = true
			s.setLinks(false, 1, 2, 3, 4, 5)
			s.setLinks(false, 5, 2, 3, 4)
		}
		return added && to == 4 && from != 1 && from != 5 && paxos.IsBulk(m)
	}
	change(ids(1, 2, 3, 4, 5), 1, 2, 3, 4, 5)
	s.await("node 1 to add node 5", func() bool { return added })
	change(ids(2, 3, 4), 2, 3, 4)
	s.await("a successor", func() bool { return s.view(2).Coordinator == 2 })
	s.Node(2).Ring(1).Submit(paxos.Run{Messages: [][]byte{[]byte("through node 2")}}, func(paxos.Verdict, error) {})
	if s.RunFor(3 * time.Second); s.truth[1].last.Seq > 0 {
		t.Errorf("nodes 2 and 3 have decided a message, with the voters %v", s.view(2).Voters)
	}

	s.setLinks(false, 4, 2, 3)
	s.setLinks(true, 1, 4, 5)
	s.setLinks(true, 4, 5)
	s.RunFor(5 * time.Second)
	s.multicast(1, 1, time.Second)
}
