package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// atRest returns a world whose two rings rest, with node 1 as their coordinator.
func atRest(t *testing.T) *script {
	t.Helper()
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4), plainRing(2, ids(1, 2, 3)))
	s.tickEvery = 25 * time.Millisecond
	s.awaitRest()
	return s
}

func (s *script) hears(on, other topology.NodeID) bool {
	return slices.ContainsFunc(s.view(on).Members, func(m paxos.Member) bool { return m.ID == other && m.Up })
}

func (s *script) awaitCoordinator(on, want topology.NodeID) time.Duration {
	s.t.Helper()
	return s.await("another coordinator", func() bool { return s.view(on).Coordinator == want && s.Node(on).Ring(1).core.Ready() })
}

func TestRingsAtRestSendNothingAndWakeOneByOne(t *testing.T) {
	s := atRest(t)
	s.net.observe = func(from, _ topology.NodeID, m paxos.Message, _ []byte) { t.Errorf("node %d sent a %T", from, m) }
	before := s.Node(1).Ring(1).Progress().Decided
	s.RunFor(time.Minute)
	s.net.observe = nil

	s.multicast(4, 1, 3*time.Millisecond)
	if s.Node(1).Ring(1).core.Resting() || !s.Node(1).Ring(2).core.Resting() {
		t.Error("a multicast did not wake its ring, and that alone")
	}
	after := s.Node(1).Ring(1).Progress().Decided
	if counted := after.Elapsed() - before.Elapsed(); counted < merge.Slots(s.Cluster.Merge.Lambda, time.Minute) {
		t.Errorf("the ring counted %d slots of elapsed time in a minute at rest", counted)
	}
	s.awaitRest()
	if after := s.view(4).Ballot; after != before.Ballot {
		t.Errorf("the ballot went from %v to %v", before.Ballot, after)
	}
}

func TestARingAtRestFailsOverWithoutARequest(t *testing.T) {
	for name, c := range map[string]struct {
		fault func(*script)
		limit time.Duration
	}{
		"killed":  {func(s *script) { s.Node(1).crash(true) }, 100 * time.Millisecond},
		"frozen":  {func(s *script) { s.Node(1).freeze(forever) }, time.Second},
		"unheard": {func(s *script) { s.cut(1, 2, forever); s.cut(1, 3, forever) }, time.Second},
		"deaf":    {func(s *script) { s.cut(2, 1, forever); s.cut(3, 1, forever) }, time.Second},
		"ring closed": {func(s *script) {
			s.Node(1).adopt(&topology.Cluster{Level: topology.Level2, Rings: s.Cluster.Rings[1:]}, 9)
		}, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			s := atRest(t)
			c.fault(s)
			if took := s.awaitCoordinator(3, 2); took > c.limit {
				t.Errorf("the failover took %v", took)
			}
		})
	}
}

func TestARingRestsWithoutADeadNodeAndHandsItTheRingBack(t *testing.T) {
	s := atRest(t)
	s.Node(1).freeze(20 * time.Second)
	s.awaitCoordinator(3, 2)
	s.await("the others to rest", func() bool { return s.Node(2).Ring(1).core.Resting() && s.Node(3).Ring(1).core.Resting() })
	if s.hears(2, 1) {
		t.Fatal("they did not rest until node 1 was back")
	}
	s.await("node 1 to be back", func() bool { return s.hears(2, 1) })
	s.awaitCoordinator(3, 1)
	s.awaitRest()
}

func TestWakingSurvivesLostMessages(t *testing.T) {
	s := atRest(t)
	until := s.now + 400*time.Millisecond
	s.net.drop = func(topology.NodeID, topology.NodeID, paxos.Message) bool { return s.now < until }
	s.multicast(3, 1, 2*s.tuning.Resend)
	s.awaitRest()
	for _, n := range s.Nodes {
		if seq := n.Ring(1).Progress().Decided.Seq; seq != 1 {
			t.Errorf("node %d rests at message %d", n.ID, seq)
		}
	}
}

func TestADiskThatStalledAtRestIsNoticedByTheNextWrite(t *testing.T) {
	s := atRest(t)
	s.Node(1).stuckUntil = forever
	s.multicast(1, 1, 5*time.Millisecond)
	s.awaitCoordinator(3, 2)
}

func TestMembersAgreeOnWhomToPreferOnceTheAcceptorsAreReordered(t *testing.T) {
	s := atRest(t)
	s.publish(0, func(r *topology.Ring) { r.Acceptors = ids(2, 1, 3) })
	s.awaitRest()
	if got := s.view(3).Coordinator; got != 2 {
		t.Errorf("node %d coordinates", got)
	}
}
