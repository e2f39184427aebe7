package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// prompt is a multicast's latency with nothing in its way: a few hops and a sync.
const prompt = 3 * time.Millisecond

func TestAValueCrossesEachLinkAtMostOnce(t *testing.T) {
	ring := plainRing(1, ids(1, 2, 3), 4, 5)
	ring.Proposers = ids(1, 2, 3, 4, 5, 6)
	s := newScript(t, ring)
	var values [][]byte
	for _, via := range ring.Proposers {
		for n := range 10 {
			values = append(values, fmt.Appendf(nil, "<value %d of node %d>", n, via))
		}
	}
	arrivals := map[string][]topology.NodeID{}
	s.net.observe = func(_, to topology.NodeID, _ paxos.Message, encoded []byte) {
		for _, v := range values {
			if bytes.Contains(encoded, v) {
				arrivals[string(v)] = append(arrivals[string(v)], to)
			}
		}
	}
	for i, v := range values {
		s.Node(ring.Proposers[i/10]).Ring(1).Submit(paxos.Run{Messages: [][]byte{v}}, func(paxos.Verdict, error) {})
	}
	s.RunFor(5 * time.Second)

	for i, v := range values {
		got := slices.Sorted(slices.Values(arrivals[string(v)]))
		if want := slices.Delete(ids(1, 2, 3, 4, 5, 6), i/10, i/10+1); !slices.Equal(got, want) {
			t.Errorf("%s arrived at nodes %v, want once at each of %v", v, got, want)
		}
	}
	for _, n := range s.Nodes {
		if seq := n.Ring(1).Progress().Decided.Seq; seq != uint64(len(values)) {
			t.Errorf("node %d has learned %d of %d messages", n.ID, seq, len(values))
		}
	}
}

func TestPhase1RunsOncePerBallot(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.net.observe = func(from, _ topology.NodeID, m paxos.Message, _ []byte) {
		switch m.(type) {
		case *paxos.Probe, *paxos.Phase1A:
			t.Errorf("node %d sent %T with a coordinator in place", from, m)
		}
	}
	for i := range 100 {
		s.multicast(topology.NodeID(i%3+1), 1, prompt)
	}
}

func TestBatchesGrowUnderLoad(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	m, acked := s.Node(2).Ring(1), 0
	before := m.Progress().Decided.Instance
	for range 1000 {
		m.Submit(paxos.Run{Messages: [][]byte{nil}}, func(paxos.Verdict, error) { acked++ })
	}
	s.await("every acknowledgement", func() bool { return acked == 1000 })
	if used := m.Progress().Decided.Instance - before; used > 5 {
		t.Errorf("1000 messages at once took %d instances", used)
	}
}

func TestFailover(t *testing.T) {
	for _, c := range []struct {
		name  string
		fail  func(*script)
		limit time.Duration
	}{
		{"killed", func(s *script) { s.Node(1).crash(true) }, 150 * time.Millisecond},
		{"frozen", func(s *script) { s.Node(1).freeze(forever) }, time.Second},
		{"cut off", func(s *script) { s.separate(1, 2); s.separate(1, 3) }, time.Second},
		{"deaf", func(s *script) { s.cut(2, 1, forever); s.cut(3, 1, forever) }, time.Second},
		{"stopping", func(s *script) { s.Node(1).each((*paxos.Core).Leave) }, 10 * time.Millisecond},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newScript(t, plainRing(1, ids(1, 2, 3)))
			c.fail(s)
			s.multicast(3, 1, c.limit)
			s.multicast(2, 1, prompt)
			if v := s.view(3); v.Coordinator == 1 {
				t.Errorf("node 1 still coordinates: %+v", v)
			}
		})
	}
}

func TestANodeThatIsCutOffSoonSendsItsClientsElsewhere(t *testing.T) {
	for _, id := range ids(1, 3) {
		s := newScript(t, plainRing(1, ids(1, 2, 3)))
		s.setLinks(false, id, 1, 2, 3)
		if took, err := s.try(id, 1, nil); err == nil || took > 1250*time.Millisecond {
			t.Errorf("a multicast through node %d took %v, error %v", id, took, err)
		}
	}
}

func TestThePreferredCoordinatorGetsItsRingBack(t *testing.T) {
	s := newScript(t, plainRing(1, ids(2, 1, 3)))
	s.restart(s.Node(2), 2*time.Second)
	s.RunFor(3 * time.Second)
	s.multicast(2, 1, prompt)
	s.await("node 2 to coordinate again", func() bool { return s.view(1).Coordinator == 2 })
}

func TestABrokenLinkIsRoutedRoundWithNoDuel(t *testing.T) {
	for _, link := range [][2]topology.NodeID{{1, 2}, {2, 1}, {2, 3}, {3, 2}, {3, 1}, {1, 3}} {
		for _, both := range []bool{false, true} {
			t.Run(fmt.Sprint(link, both), func(t *testing.T) {
				s := newScript(t, plainRing(1, ids(1, 2, 3)))
				ballot := s.view(1).Ballot
				if s.cut(link[0], link[1], forever); both {
					s.cut(link[1], link[0], forever)
				}
				s.RunFor(2 * time.Second)
				for range 20 {
					s.multicast(1, 1, prompt)
					s.multicast(2, 1, 300*time.Millisecond) // a node off the route learns by heartbeat
					s.multicast(3, 1, 300*time.Millisecond)
					s.RunFor(time.Second)
				}
				if now := s.view(1).Ballot; now != ballot {
					t.Errorf("the ballot went from %v to %v", ballot, now)
				}
			})
		}
	}
}

func TestAMajorityThatReachesOnlyItselfGoesOn(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3, 4, 5)))
	for _, id := range ids(3, 4, 5) {
		s.separate(2, id)
	}
	s.separate(1, 4)
	s.separate(1, 5)
	s.Node(2).crash(true)
	s.RunFor(3 * time.Second)
	for _, via := range ids(3, 4, 5) {
		s.multicast(via, 1, prompt)
	}
}

func TestACutOffNodeDisturbsNobodyOnItsReturn(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	ballot := s.view(1).Ballot
	for _, id := range ids(1, 2) {
		s.cut(3, id, 20*time.Second)
		s.cut(id, 3, 20*time.Second)
	}
	s.RunFor(21 * time.Second)
	s.multicast(3, 1, prompt)
	if now := s.view(3).Ballot; now != ballot {
		t.Errorf("the ballot went from %v to %v", ballot, now)
	}
}

func TestASilentMemberIsBypassed(t *testing.T) {
	for _, victim := range ids(2, 3, 4) {
		s := newScript(t, plainRing(1, ids(1, 2, 3), 4, 5))
		s.Node(victim).crash(false)
		s.multicast(5, 1, 1100*time.Millisecond)
		s.RunFor(time.Second)
		s.multicast(5, 1, prompt)
		s.multicast(1, 1, prompt)
	}
}

func TestAHungDiskHoldsNobodyUp(t *testing.T) {
	for _, victim := range ids(1, 2, 3) {
		s := newScript(t, plainRing(1, ids(1, 2, 3)))
		s.Node(victim).stuckUntil = forever
		for range 100 {
			s.multicast(victim%3+1, 1, 2*prompt)
			s.RunFor(50 * time.Millisecond)
		}
		if got := s.view(victim%3 + 1).Coordinator; got == victim {
			t.Errorf("node %d still coordinates with a hung disk", got)
		}
	}
}

func TestASlowLearnerHoldsNobodyUp(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4))
	s.link(3, 4).extra = 3 * time.Second // it is alive, but entries reach it late
	for range 100 {
		s.multicast(1, 1, prompt)
		s.RunFor(100 * time.Millisecond)
	}
	for range 100 {
		s.multicast(2, 1, prompt)
		s.RunFor(100 * time.Millisecond)
	}
	s.await("the learner to catch up", func() bool { return s.Node(4).Ring(1).Progress().Decided.Seq == 200 })
}

func TestWithoutAMajorityRequestsFailAndSayWhy(t *testing.T) {
	s := newScript(t, plainRing(7, ids(1, 2, 3)))
	s.Node(2).crash(true)
	s.Node(3).crash(true)
	s.RunFor(10 * time.Millisecond)
	took, err := s.try(1, 7, nil)
	if !errors.Is(err, fault.ErrUnavailable) || took > 2*time.Second || err.Error() != "ring 7: no majority of its 3 acceptors: cannot reach nodes 2, 3" {
		t.Errorf("got %v after %v", err, took)
	}
}

func TestADeposedCoordinatorServesNoRead(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.separate(1, 2)
	s.separate(1, 3)
	s.Node(1).freeze(2 * time.Second)
	s.multicast(2, 1, time.Second)
	var outcome error
	s.Node(1).After(0, func() {
		if s.view(1).Coordinator != 1 {
			t.Error("node 1 already knows that it is deposed")
		}
		s.Node(1).Ring(1).Sync(func(_ paxos.Progress, err error) { outcome = cmp.Or(err, errors.New("it was served")) })
	})
	if s.await("the read's outcome", func() bool { return outcome != nil }); !errors.Is(outcome, fault.ErrUnavailable) {
		t.Errorf("the read ended with: %v", outcome)
	}
}

func TestAnEmptyDiskDoesNotVoteUntilItHasRebuilt(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.Node(3).crash(true)
	s.multicast(1, 1, time.Second) // on nodes 1 and 2 only
	s.Node(1).crash(true)
	s.loseDisk(s.Node(2), 0)
	s.Node(3).boot()
	s.RunFor(5 * time.Second)
	if _, err := s.try(3, 1, nil); err == nil || !strings.Contains(err.Error(), "must rebuild node 2") {
		t.Fatalf("nodes 2 and 3 both lack a message, and the outcome was: %v", err)
	}

	s.Node(1).boot()
	s.await("node 2 to rebuild", func() bool { return s.unsettled() == "" })
	s.Node(1).crash(true)
	s.multicast(3, 1, time.Second)
	if seq := s.Node(3).Ring(1).Progress().Decided.Seq; seq != 2 {
		t.Errorf("the ring has %d messages, want 2", seq)
	}
}

func TestASyncRingGoesOnWithoutItsMajorityOnlyWhenTold(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.multicast(3, 1, prompt)
	s.RunFor(time.Second)
	for _, id := range ids(1, 2) {
		s.restart(s.Node(id), 0)
		s.Node(id).disks[1].wipe()
	}
	s.RunFor(10 * time.Second)
	if _, err := s.try(3, 1, nil); err == nil || !strings.Contains(err.Error(), "nodes 1, 2 have lost their data") {
		t.Fatalf("got %v", err)
	}

	s.truth[1].mayFork = true
	s.publish(0, func(r *topology.Ring) { r.AcceptLoss = true })
	s.await("the ring to go on", func() bool { return s.unsettled() == "" })
	s.multicast(1, 1, prompt)
	if p := s.Node(1).Ring(1).Progress(); p.Fork.History == 0 || p.Decided.Seq != 2 {
		t.Errorf("want a new history that keeps the survivor's message, got %+v", p)
	}
}

func TestAMemoryRingWaitsForAllItsAcceptorsAfterAMajorityRestarts(t *testing.T) {
	ring := plainRing(1, ids(1, 2, 3))
	ring.Storage = topology.Memory
	s := newScript(t, ring)
	s.multicast(3, 1, prompt)
	s.Node(3).freeze(10 * time.Second)
	s.restart(s.Node(1), 0)
	s.restart(s.Node(2), 0)
	s.RunFor(5 * time.Second)
	if _, err := s.try(1, 1, nil); !errors.Is(err, fault.ErrUnavailable) {
		t.Fatalf("two empty acceptors went on without the third: %v", err)
	}
	s.await("the ring to go on", func() bool { return s.unsettled() == "" })
	if p := s.Node(1).Ring(1).Progress(); p.Fork.History == 0 || p.Decided.Seq != 1 {
		t.Errorf("want a new history that keeps the survivor's message, got %+v", p)
	}
}

func TestADeadAcceptorIsReplaced(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4))
	s.multicast(1, 1, prompt)
	s.Node(1).crash(true)
	s.apply(func(c *topology.Cluster) { c.Rings[0].Acceptors = ids(4, 2, 3) })
	s.await("the change", func() bool { return s.target == nil })
	s.Node(2).crash(true)
	s.multicast(4, 1, time.Second)
	if seq := s.Node(4).Ring(1).Progress().Decided.Seq; seq != 2 {
		t.Errorf("the ring has %d messages, want 2", seq)
	}
}
