package sim

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

var large = make([]byte, 4000)

// writeFor has nodes multicast large messages in turn, and returns the share that succeed.
func (s *script) writeFor(d time.Duration, via ...topology.NodeID) float64 {
	ok, n := 0, 0
	for end := s.now + d; s.now < end; s.RunFor(200 * time.Millisecond) {
		n++
		s.Node(via[n%len(via)]).Ring(1).Submit(paxos.Run{Messages: [][]byte{large}}, func(_ paxos.Verdict, err error) {
			if err == nil {
				ok++
			}
		})
	}
	s.RunFor(5 * time.Second)
	return float64(ok) / float64(n)
}

func TestACoordinatorThatPassesOnlySmallMessagesIsReplaced(t *testing.T) {
	for name, choked := range map[string][][2]topology.NodeID{
		"outwards":  {{1, 2}, {1, 3}},
		"inwards":   {{2, 1}, {3, 1}},
		"both ways": {{1, 2}, {1, 3}, {2, 1}, {3, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, plainRing(1, ids(1, 2, 3)))
			s.tickEvery = 25 * time.Millisecond
			for _, l := range choked {
				s.link(l[0], l[1]).chokes++
			}
			s.writeFor(10*time.Second, 1, 2, 3)
			if id, warning := s.view(2).Coordinator, s.Node(2).Ring(1).core.Warning(); id < 2 || !strings.Contains(warning, "node 1, but large messages") {
				t.Fatalf("node %d coordinates, and node 2 says %q", id, warning)
			}
			// Node 1 is preferred, and is tried again ever more rarely.
			if share := s.writeFor(5*time.Minute, 2, 3); share < 0.93 {
				t.Errorf("%.0f%% of writes succeeded", 100*share)
			}
			for _, l := range choked {
				s.link(l[0], l[1]).chokes--
			}
			s.RunFor(12 * time.Minute)
			if id, warning := s.view(2).Coordinator, s.Node(2).Ring(1).core.Warning(); id != 1 || warning != "" {
				t.Errorf("after the repair node %d coordinates, and node 2 says %q", id, warning)
			}
		})
	}
}

func TestOneMembersChokedLinksDeposeNobody(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	for _, other := range ids(1, 3) {
		s.link(2, other).chokes, s.link(other, 2).chokes = 1, 1
	}
	before := s.view(3).Ballot
	s.writeFor(10*time.Second, 1, 2, 3)
	s.Node(2).Ring(1).Submit(paxos.Run{Messages: [][]byte{large}}, func(paxos.Verdict, error) {})
	if share := s.writeFor(time.Minute, 1, 3); share < 1 || s.view(3).Ballot != before {
		t.Errorf("%.0f%% of writes succeeded, and the ballot went from %v to %v", 100*share, before, s.view(3).Ballot)
	}
}

func TestAChokedCoordinatorIsKeptIfNobodyElseCanLead(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2)))
	s.link(1, 2).chokes = 1
	_, _ = s.try(1, 1, large)
	s.await("node 2 to shun node 1", func() bool { return s.Node(2).Ring(1).core.Warning() != "" })
	s.link(1, 2).chokes = 0
	s.RunFor(2 * s.tuning.GiveUp)
	s.multicast(2, 1, time.Second)
}

// Every member writes and reads all the time, over links of uneven speed.
// None of that may be left to a timer, the shortest of which is 50 ms.
func TestAChangeOfCoordinatorOrRouteLeavesNothingToATimer(t *testing.T) {
	for name, change := range map[string]func(*script) (gone topology.NodeID){
		"the first acceptor returns": func(s *script) topology.NodeID { s.Node(1).Ring(1).core.Prefer(2); return 0 },
		"the coordinator leaves":     func(s *script) topology.NodeID { s.Node(1).each((*paxos.Core).Leave); return 1 },
		"a member leaves":            func(s *script) topology.NodeID { s.Node(3).each((*paxos.Core).Leave); return 3 },
		"a member is killed":         func(s *script) topology.NodeID { s.Node(2).crash(true); return 2 },
		"the coordinator is killed": func(s *script) topology.NodeID {
			s.each(func(c *paxos.Core) { c.Prefer(2) })
			s.Node(1).crash(true)
			return 1
		},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(6) {
				if what, took := slowestDuring(t, seed, change); took > 45*time.Millisecond {
					t.Errorf("seed %d: %s took %v", seed, what, took)
				}
			}
		})
	}
}

func (s *script) each(input func(*paxos.Core)) {
	for _, n := range s.Nodes {
		n.each(input)
	}
}

func slowestDuring(t *testing.T, seed uint64, change func(*script) topology.NodeID) (what string, slowest time.Duration) {
	acceptors := ids(1, 2, 3, 4, 5)[:3+seed%2*2]
	s := newScript(t, plainRing(1, acceptors, 6))
	s.tickEvery, s.Rand = 25*time.Millisecond, rand.New(rand.NewPCG(seed, 1))
	s.RunFor(s.tuning.Settle)
	s.net.delay = 2 * time.Millisecond
	var gone topology.NodeID
	var repeat func(n *Node, name string, call func(m *Member, done func(error)))
	repeat = func(n *Node, name string, call func(*Member, func(error))) {
		began := s.now
		call(n.Ring(1), func(err error) {
			if took := s.now - began; n.ID != gone && (err != nil || took > slowest) {
				what, slowest = name+" through node "+string(rune('0'+n.ID)), took
			}
			n.After(s.Between(0, 5*time.Millisecond), func() { repeat(n, name, call) })
		})
	}
	for _, n := range s.Nodes {
		repeat(n, "a write", func(m *Member, done func(error)) {
			m.Submit(paxos.Run{Messages: [][]byte{nil}}, func(_ paxos.Verdict, err error) { done(err) })
		})
		repeat(n, "a read", func(m *Member, done func(error)) { m.Sync(func(_ paxos.Progress, err error) { done(err) }) })
	}
	s.RunFor(s.Between(20*time.Millisecond, 120*time.Millisecond))
	before := s.view(acceptors[len(acceptors)-1])
	gone = change(s)
	s.RunFor(1100 * time.Millisecond)
	if after := s.view(6); slices.Equal(after.Route, before.Route) && after.Ballot == before.Ballot {
		t.Fatalf("nothing changed: %+v", after)
	}
	return what, slowest
}

// A page of entries takes longer to cross the link than a Fetch is waited for.
func TestAnAcceptorCatchesUpOverASlowLink(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.tickEvery = 25 * time.Millisecond
	s.Node(3).crash(true)
	for range 8 {
		if _, err := s.try(1, 1, make([]byte, 1<<19)); err != nil {
			t.Fatal(err)
		}
	}
	s.bandwidth = Bandwidth{Link: 2.5e6} // 20 Mbit/s
	s.Node(2).crash(true)
	s.Node(3).boot()
	s.RunFor(30 * time.Second)
	if seq := s.Node(3).Ring(1).Progress().Decided.Seq; seq != 8 {
		t.Errorf("node 3 has %d messages of 8, and says %q", seq, s.Node(3).Ring(1).core.Warning())
	}
	s.multicast(1, 1, time.Second)
}

// Nodes 3 to 5 are a majority with sound links. Each of the others can decide an empty
// entry, which ends the shunning of the one before it.
func TestTwoChokedAcceptorsDoNotPassTheRingToAndFro(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3, 4, 5)))
	s.tickEvery = 25 * time.Millisecond
	for _, choked := range ids(1, 2) {
		for _, other := range s.Nodes {
			s.link(choked, other.ID).chokes, s.link(other.ID, choked).chokes = 1, 1
		}
	}
	s.writeFor(30*time.Second, 3, 4, 5)
	if share := s.writeFor(2*time.Minute, 3, 4, 5); share < 0.8 {
		t.Errorf("%.0f%% of writes succeeded, and node %d coordinates in ballot %v", 100*share, s.view(3).Coordinator, s.view(3).Ballot)
	}
}

// Node 2 is next on the route after every coordinator but itself, and nothing large reaches it.
func TestAChokedLinkWithinABareMajorityIsRoutedRound(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3, 4, 5)))
	s.tickEvery = 25 * time.Millisecond
	s.Node(4).crash(true)
	s.Node(5).crash(true)
	s.link(1, 2).chokes, s.link(2, 1).chokes = 1, 1
	s.writeFor(30*time.Second, 3)
	if share := s.writeFor(2*time.Minute, 3); share < 0.8 {
		t.Errorf("%.0f%% of writes succeeded, and node %d coordinates in ballot %v", 100*share, s.view(3).Coordinator, s.view(3).Ballot)
	}
}

// Node 3 has nothing of its own to complain of, but what it passes on for node 2 is lost too.
func TestACoordinatorThatOnlyOneWriterCannotReachIsReplaced(t *testing.T) {
	for _, writer := range ids(2, 3) {
		s := newScript(t, plainRing(1, ids(1, 2, 3)))
		s.tickEvery = 25 * time.Millisecond
		for _, other := range ids(2, 3) {
			s.link(1, other).chokes, s.link(other, 1).chokes = 1, 1
		}
		s.writeFor(30*time.Second, writer)
		if share := s.writeFor(2*time.Minute, writer); share < 0.8 {
			t.Errorf("%.0f%% of node %d's writes succeeded, and node %d coordinates", 100*share, writer, s.view(3).Coordinator)
		}
	}
}

// Nodes 4 and 5 have the logs to win, and slow disks give them time to outbid a sound
// candidate. Once each has been shunned, the ring must go to one of the others.
func TestAnAcceptorThatNothingLargeReachesIsNotElectedAgain(t *testing.T) {
	for seed := range uint64(4) {
		s := newScript(t, plainRing(1, ids(4, 5, 1, 2, 3)))
		s.tickEvery, s.Rand = 25*time.Millisecond, rand.New(rand.NewPCG(seed, 1))
		for _, n := range s.Nodes {
			n.syncTime, s.link(n.ID, 4).chokes, s.link(n.ID, 5).chokes = 150*time.Millisecond, 1, 1
		}
		s.writeFor(10*time.Second, 1, 2, 3)
		if share := s.writeFor(5*time.Second, 1, 2, 3); share < 1 {
			t.Errorf("seed %d: %.0f%% of writes succeeded, and node %d coordinates", seed, 100*share, s.view(3).Coordinator)
		}
	}
}

// Each page fills the room for unstored entries, and the idle ring sends nothing that
// would show the acceptor its gap again.
func TestAnAcceptorOnTheRouteFetchesAgainOnceItHasRoom(t *testing.T) {
	const pages = 40
	s := newScript(t, plainRing(1, ids(1, 2, 3)))
	s.tuning.Page, s.tuning.Unstored = len(large), len(large)
	s.reboot(1, 2)
	s.Node(3).crash(true)
	for range pages {
		if _, err := s.try(1, 1, large); err != nil {
			t.Fatal(err)
		}
	}
	s.net.drop = func(_, to topology.NodeID, m paxos.Message) bool {
		_, entry := m.(*paxos.Phase2A)
		return entry && to == 3
	}
	s.Node(3).boot()
	took := s.await("node 3 to catch up", func() bool { return s.Node(3).Ring(1).Progress().Decided.Seq == pages })
	if took > time.Second {
		t.Errorf("%d pages took %v", pages, took)
	}
}
