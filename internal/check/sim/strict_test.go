package sim

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Every batch in these scripts is also checked by realtime.go.

// disjoint returns two rings that have no node in common. Node 7 is a learner of the first.
func disjoint(strict bool) []topology.Ring {
	rings := []topology.Ring{plainRing(1, ids(1, 2, 3), 1, 7), plainRing(2, ids(4, 5, 6), 4)}
	rings[0].Strict, rings[1].Strict = strict, strict
	return rings
}

// write multicasts as a client does, and returns how long the outcome took.
func (s *script) write(via topology.NodeID, ring topology.RingID) (took time.Duration, err error) {
	s.t.Helper()
	done := false
	s.Node(via).Ring(ring).multicast(paxos.Run{Messages: [][]byte{nil}}, func(_ paxos.Verdict, _ paxos.Ballot, e error) { done, err = true, e })
	took = s.await("an outcome", func() bool { return done })
	return took, err
}

// acknowledged requires a write to succeed, and returns its slot.
func (s *script) acknowledged(via topology.NodeID, ring topology.RingID) merge.Slot {
	s.t.Helper()
	if _, err := s.write(via, ring); err != nil {
		s.t.Fatal(err)
	}
	return s.truth[ring].last.DataSlot
}

// runAhead puts a ring's clock an hour on, as a coordinator with a wrong wall clock would.
func (s *script) runAhead(via topology.NodeID, ring topology.RingID) {
	slot := s.truth[ring].last.Slot + merge.Slots(s.Cluster.Merge.Lambda, time.Hour)
	s.Node(via).Ring(ring).Ask(merge.Wait{Ring: ring, Slot: slot})
	s.await("the jump", func() bool { return s.Node(via).Ring(ring).Progress().Frontier >= slot })
}

func (s *script) setStrict(strict bool) {
	s.apply(func(target *topology.Cluster) { setStrict(target, func(bool) bool { return strict }) })
	s.await("the change", func() bool { return s.target == nil })
}

func TestStrictRingsFollowRealTimeAndOthersDoNot(t *testing.T) {
	for _, strict := range []bool{false, true} {
		s := newScript(t, disjoint(strict)...)
		s.runAhead(1, 1)
		if first, second := s.acknowledged(7, 1), s.acknowledged(5, 2); first < second != strict {
			t.Errorf("strict %v: a write at slot %d was followed by one at slot %d", strict, first, second)
		}
	}
}

func TestStrictOrderAddsNoRoundTrip(t *testing.T) {
	var took [2]time.Duration
	for i, strict := range []bool{false, true} {
		s := newScript(t, disjoint(strict)...)
		for range 100 {
			for ring, via := range ids(2, 4) {
				d, err := s.write(via, topology.RingID(ring+1))
				s.must(err)
				took[i] += d
			}
		}
	}
	if took[1] > took[0]*11/10 {
		t.Errorf("the writes took %v in strict rings, and %v in others", took[1], took[0])
	}
}

func TestACoordinatorGivesItsPromisesUnasked(t *testing.T) {
	rings := make([]topology.Ring, 8)
	for i := range rings {
		rings[i] = plainRing(topology.RingID(i+1), ids(1, 2, 3), 1, 2, 3)
		rings[i].Strict = true
	}
	s := newScript(t, rings...)
	writeAll := func() {
		for _, r := range rings {
			s.acknowledged(2, r.ID)
		}
	}
	writeAll()
	before := s.counts[notesSent]
	writeAll()
	if notes := s.counts[notesSent] - before; notes > 3*len(rings) {
		t.Errorf("%d writes took %d notes", len(rings), notes)
	}
}

func TestADeposedCoordinatorPromisesNothingBeyondItsHorizon(t *testing.T) {
	s := newScript(t, disjoint(true)...)
	s.acknowledged(7, 1) // so node 7 has learned to ask node 4
	s.separate(4, 5)
	s.separate(4, 6)
	s.Node(5).peerDown(4)
	s.Node(6).peerDown(4)
	s.await("a rival", func() bool { return s.Node(5).Ring(2).core.Ready() && s.Node(5).Ring(2).core.Coordinator() == 5 })
	if s.Node(4).Ring(2).core.Coordinator() != 4 {
		t.Fatal("node 4 already knows that it is deposed")
	}
	s.runAhead(1, 1)
	if first, second := s.acknowledged(7, 1), s.acknowledged(5, 2); second < first {
		t.Errorf("a write at slot %d was followed by one at slot %d", first, second)
	}
}

func TestAPromiseGoesRoundABrokenLink(t *testing.T) {
	s := newScript(t, disjoint(true)...)
	s.acknowledged(7, 1)
	s.separate(7, 4)
	s.runAhead(1, 1)
	s.acknowledged(7, 1)
	s.RunFor(time.Second)
	if took, err := s.write(7, 1); err != nil || took > 10*time.Millisecond {
		t.Errorf("the next write took %v, error %v", took, err)
	}
}

func TestAStuckRingHoldsItsSetUpByName(t *testing.T) {
	s := newScript(t, disjoint(true)...)
	r := s.reader(7, 1)
	s.Node(4).crash(true)
	s.Node(5).crash(true)
	s.RunFor(100 * time.Millisecond)
	named := func(err, kind error) bool { return errors.Is(err, kind) && strings.HasPrefix(err.Error(), "ring 2: ") }
	if _, err := s.write(7, 1); !named(err, fault.ErrOutcomeUnknown) {
		t.Fatalf("the first write: %v", err)
	}
	if _, err := s.write(7, 1); !named(err, fault.ErrUnavailable) || s.truth[1].last.Seq != 1 {
		t.Fatalf("the second write: %v, with %d messages decided", err, s.truth[1].last.Seq)
	}
	if err := r.merge.Reachable(); r.seqs[1] != 0 || !named(err, fault.ErrUnavailable) {
		t.Fatalf("the reader has %d messages, and error %v", r.seqs[1], err)
	}
	if holdups := s.Node(7).gate.Holdups(); len(holdups) != 1 || holdups[0].Ring != 2 {
		t.Fatalf("the status has %v", holdups)
	}
	s.Node(5).boot()
	s.await("the delivery", func() bool { return r.seqs[1] == 1 })
	s.acknowledged(7, 1)
}

func TestANodeThatLosesEveryRingBlamesNoneOnAnother(t *testing.T) {
	rings := []topology.Ring{plainRing(1, ids(1, 2, 3), 1), plainRing(2, ids(1, 2, 3), 1)}
	rings[0].Strict, rings[1].Strict = true, true
	s := newScript(t, rings...)
	s.Node(2).crash(true)
	s.Node(3).crash(true)
	s.RunFor(5 * time.Second)
	if _, err := s.write(1, 1); err == nil || !strings.HasPrefix(err.Error(), "ring 1: no majority") || len(s.Node(1).gate.Holdups()) > 0 {
		t.Errorf("got %v, and the status has %v", err, s.Node(1).gate.Holdups())
	}
}

func TestAPlainRingCanLeaveItsSetWhileAnotherIsStuck(t *testing.T) {
	s := newScript(t, disjoint(true)...)
	s.Node(4).crash(true)
	s.Node(5).crash(true)
	s.RunFor(sessionTimeout)
	s.setStrict(false)
	s.acknowledged(7, 1)
}

func TestASwitchCoversTheWritesBeforeIt(t *testing.T) {
	s := newScript(t, disjoint(false)...)
	s.runAhead(1, 1)
	first := s.acknowledged(2, 1)
	for _, from := range ids(1, 2, 3, 7) {
		for _, to := range ids(4, 5, 6) {
			s.cut(from, to, 3*time.Second)
		}
	}
	s.setStrict(true)
	if second := s.acknowledged(5, 2); second < first {
		t.Errorf("a write at slot %d was followed by one at slot %d", first, second)
	}
}

func TestASwitchWaitsForAStaleCoordinator(t *testing.T) {
	s := newScript(t, disjoint(false)...)
	s.Node(1).unregistered = true
	s.apply(func(target *topology.Cluster) { setStrict(target, func(bool) bool { return true }) })
	if s.RunFor(5 * time.Second); s.target == nil {
		t.Fatal("the switch has ended, and ring 1 has no record of it")
	}
	s.Node(1).unregistered = false
	s.await("the change", func() bool { return s.target == nil })
}

// Within a round of M slots the lower ring comes first, so it must give up the rest of that.
func TestStrictOrderHoldsWithinARound(t *testing.T) {
	s := newScript(t, disjoint(true)...)
	s.Cluster.Merge.M = 100_000
	s.reboot(1, 2, 3, 4, 5, 6, 7)
	s.await("the rings", func() bool { return s.unsettled() == "" })
	for range 5 {
		if first, second := s.acknowledged(4, 2), s.acknowledged(1, 1); second/100_000 <= first/100_000 {
			t.Fatalf("a write at slot %d was followed by one at slot %d", first, second)
		}
	}
}

func TestANodeThatHasMissedASwitchServesNothingAfterIt(t *testing.T) {
	s := newScript(t, disjoint(false)...)
	r := s.reader(7, 1)
	s.Node(7).unregistered = true
	s.setStrict(true)
	s.runAhead(1, 1)
	for _, kind := range []error{fault.ErrOutcomeUnknown, fault.ErrUnavailable} {
		if _, err := s.write(7, 1); !errors.Is(err, kind) || !strings.Contains(err.Error(), "let it reach ZooKeeper") || r.seqs[1] > 0 {
			t.Fatalf("got %v, and the reader %d messages", err, r.seqs[1])
		}
	}
	// Nor does a stale coordinator take the switch out of the log.
	s.Node(2).unregistered = true
	s.Node(2).adopt(s.Node(7).cluster, s.Node(7).revision)
	s.Node(1).crash(true)
	s.await("node 2 to coordinate", func() bool { return s.view(3).Coordinator == 2 && s.Node(3).Ring(1).core.Ready() })
	if s.acknowledged(3, 1); s.truth[1].last.StrictSince == 0 || r.seqs[1] > 0 {
		t.Fatalf("the log ends with %+v, and the reader has %d messages", s.truth[1].last, r.seqs[1])
	}
	s.Node(7).unregistered = false
	s.await("the deliveries", func() bool { return r.seqs[1] == 2 })
}

func TestAStrictRingWithALeadDragsNoClockOn(t *testing.T) {
	rings := disjoint(true)
	rings[0].Lead = 50 * time.Millisecond
	s := newScript(t, rings...)
	began, first := s.now, s.acknowledged(4, 2)
	for range 40 {
		s.acknowledged(1, 1)
		if took, err := s.write(4, 2); err != nil || took > 10*time.Millisecond {
			t.Fatalf("a write to the other ring took %v, error %v", took, err)
		}
	}
	if passed, most := s.truth[2].last.Slot-first, merge.Slots(1e6, s.now-began+100*time.Millisecond); passed > most {
		t.Errorf("%d slots have passed in %v", passed, s.now-began)
	}
}

func TestAnIdleSetRests(t *testing.T) {
	s := newScript(t, disjoint(true)...)
	s.acknowledged(7, 1)
	s.acknowledged(5, 2)
	s.awaitRest()
	notes := s.counts[notesSent]
	s.RunFor(10 * time.Second)
	busy := slices.ContainsFunc(s.Nodes, func(n *Node) bool { return n.gate.Busy() })
	if s.restless() != "" || busy || s.counts[notesSent] != notes {
		t.Errorf("%q, and %d more notes", s.restless(), s.counts[notesSent]-notes)
	}
	// The other ring's horizon has run out meanwhile.
	if took, err := s.write(7, 1); err != nil || took > 10*time.Millisecond {
		t.Errorf("the next write took %v, error %v", took, err)
	}
}

// What a node last saw as a member of a ring must not outlast its membership, since nothing
// would correct it.
func TestANodeThatLeavesARingWhileCutOffFromItGoesOnWriting(t *testing.T) {
	rings := disjoint(true)
	rings[1].Learners = ids(4, 7)
	s := newScript(t, rings...)
	const outage = 5 * time.Second
	healed := s.now + outage
	for _, id := range rings[1].Acceptors {
		s.cut(id, 7, outage)
	}
	s.await("the holdup", func() bool { return len(s.Node(7).gate.Holdups()) > 0 })
	s.publish(1, func(r *topology.Ring) { r.Learners = ids(4) })
	s.await("node 7 to leave", func() bool { return s.Node(7).Ring(2) == nil })
	s.RunFor(healed - s.now)
	s.acknowledged(7, 1)
	if holdups := s.Node(7).gate.Holdups(); len(holdups) > 0 {
		t.Errorf("the status has %v", holdups)
	}
}
