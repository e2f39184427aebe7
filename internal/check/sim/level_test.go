package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

func twoRings(t *testing.T) (*script, *reader) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 3), plainRing(2, ids(2, 3, 1), 3))
	return s, s.reader(3, 1, 2)
}

func TestAnIdleRingWritesNothing(t *testing.T) {
	s, r := twoRings(t)
	s.deliver(r, 1)
	s.RunFor(time.Second)
	before := s.truth[1].last.Instance + s.truth[2].last.Instance
	s.RunFor(time.Minute)
	if after := s.truth[1].last.Instance + s.truth[2].last.Instance; after != before {
		t.Errorf("idle rings decided %d instances", after-before)
	}
}

func TestAnIdleRingSkipsWithoutItsDiskOrWaitingForDelta(t *testing.T) {
	s, r := twoRings(t)
	before := s.truth[2].last.Instance
	for range 1000 {
		if took := s.deliver(r, 1); took > prompt {
			t.Fatalf("a delivery took %v", took)
		}
		s.RunFor(10 * time.Millisecond)
	}
	if used := s.truth[2].last.Instance - before; used > 6 {
		t.Errorf("the idle ring used %d instances in about 12 s", used)
	}
}

func TestAnIdleRingIsNotAskedForEachBatch(t *testing.T) {
	s, r := twoRings(t)
	s.RunFor(time.Second)
	asks := 0
	s.net.observe = func(_, _ topology.NodeID, m paxos.Message, _ []byte) {
		if _, ok := m.(*paxos.Ask); ok {
			asks++
		}
	}
	began := s.now
	for range 500 {
		s.deliver(r, 1)
	}
	if most := 2 * int((s.now-began)/s.tuning.Ahead); asks > most || most > 300 {
		t.Errorf("%d asks for 500 batches, in time for %d", asks, most)
	}
	if took := s.deliver(r, 2); took > prompt {
		t.Errorf("the idle ring's next batch took %v", took)
	}
}

// Readers that ask each ring to reach the other must not make slots outrun time.
func TestSkippingAheadDoesNotSpeedUpSlotTime(t *testing.T) {
	s, r := twoRings(t)
	s.RunFor(time.Second)
	s.deliver(r, 1)
	one, two := s.Node(3).Ring(1), s.Node(3).Ring(2)
	began, first := s.now, one.Progress().Frontier
	for range 3000 {
		s.deliver(r, 1)
		one.core.Ask(two.Progress().Frontier, 0)
		s.RunFor(time.Millisecond)
	}
	if used, due := one.Progress().Frontier-first, merge.Slots(s.Cluster.Merge.Lambda, s.now-began); used > due+due/20 {
		t.Errorf("%d slots were used in time for %d", used, due)
	}
}

func TestAWrongClockCostsNoLastingLatency(t *testing.T) {
	for _, jump := range []time.Duration{time.Hour, -time.Hour} {
		s, r := twoRings(t)
		for _, n := range s.Nodes {
			n.skew = jump
		}
		s.restart(s.Node(1), 0) // ring 1's next coordinator starts from the wrong clock
		s.RunFor(2 * time.Second)
		s.deliver(r, 1)
		s.deliver(r, 2)
		for i := range 50 {
			if took := s.deliver(r, topology.RingID(i%2+1)); took > prompt {
				t.Fatalf("after a jump of %v, a delivery took %v", jump, took)
			}
		}
	}
}

func TestALeadHidesTheDistanceToASharedRing(t *testing.T) {
	const oneWay = 40 * time.Millisecond
	slowest := func(lead time.Duration) (local, shared time.Duration) {
		global := plainRing(2, ids(4, 5, 6), 1)
		global.Lead = lead
		s := newScript(t, plainRing(1, ids(1, 2, 3), 1), global)
		for _, far := range global.Acceptors {
			s.link(1, far).extra, s.link(far, 1).extra = oneWay, oneWay
		}
		r := s.reader(1, 1, 2)
		s.RunFor(time.Second)
		for range 30 {
			shared = max(shared, s.deliver(r, 2))
			for range 10 {
				local = max(local, s.deliver(r, 1))
				s.RunFor(7 * time.Millisecond)
			}
		}
		return local, shared
	}
	if local, _ := slowest(0); local < 2*oneWay {
		t.Errorf("with no lead a local message took at most %v, less than a round trip", local)
	}
	const lead = oneWay + 10*time.Millisecond
	if local, shared := slowest(lead); local > prompt || shared > oneWay+lead+10*time.Millisecond {
		t.Errorf("with a lead, local messages took up to %v and shared ones %v", local, shared)
	}
}

// A failover puts a ring's slots seconds ahead, and the shared ring hears of that late.
func TestALeadStillHidesTheDistanceAfterALocalFailover(t *testing.T) {
	const oneWay = 40 * time.Millisecond
	global := plainRing(2, ids(4, 5, 6), 1)
	global.Lead = oneWay + 10*time.Millisecond
	s := newScript(t, plainRing(1, ids(2, 3, 1), 1), global)
	for _, far := range global.Acceptors {
		s.link(1, far).extra, s.link(far, 1).extra = oneWay, oneWay
	}
	r := s.reader(1, 1, 2)
	s.deliver(r, 1)
	s.Node(2).crash(true)
	for range 5 {
		s.deliver(r, 1)
		s.RunFor(100 * time.Millisecond)
	}
	for range 50 {
		if took := s.deliver(r, 1); took > prompt {
			t.Fatalf("a local message took %v", took)
		}
		s.RunFor(7 * time.Millisecond)
	}
}

func TestRingsWithALeadDoNotDriveEachOthersSlotsOn(t *testing.T) {
	const lead = 60 * time.Millisecond
	for _, leads := range [][2]time.Duration{{0, 0}, {0, lead}, {lead, lead}, {lead / 3, lead}} {
		for _, waits := range []bool{false, true} {
			a, b := plainRing(1, ids(1, 2, 3)), plainRing(2, ids(2, 3, 1))
			a.Lead, b.Lead = leads[0], leads[1]
			s := newScript(t, a, b)
			r := s.reader(3, 1, 2)
			s.deliver(r, 1)
			s.deliver(r, 2)
			first, began := s.truth[1].frontier, s.now
			for i := 0; s.now-began < 2*time.Second; i++ {
				if ring := topology.RingID(i%2 + 1); waits {
					s.deliver(r, ring)
				} else {
					s.Node(3).Ring(ring).Submit(paxos.Run{Messages: [][]byte{nil}}, func(paxos.Verdict, error) {})
					s.RunFor(time.Millisecond)
				}
			}
			if used, due := s.truth[1].frontier-first, merge.Slots(s.Cluster.Merge.Lambda, s.now-began); used > due+due/20 {
				t.Errorf("with leads %v, %d slots were used in time for %d", leads, used, due)
			}
		}
	}
}

// The table of senders is full, so it forgets whoever seems to have been quiet for a minute.
func TestNoClockMakesARingForgetASenderEarly(t *testing.T) {
	for name, jump := range map[string]func(*script){
		"a failover to a fast clock": func(s *script) {
			s.Node(2).skew, s.Node(3).skew = time.Hour, time.Hour
			s.Node(1).crash(true)
		},
		"another ring far ahead": func(s *script) {
			s.Node(1).skew = time.Hour
			s.Node(3).Ring(1).Ask(merge.Wait{Slot: s.truth[1].frontier + merge.Slots(s.Cluster.Merge.Lambda, time.Hour)})
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, plainRing(1, ids(1, 2, 3)))
			s.tuning.SenderTable = 2000
			s.powerFailure(nil, 0)
			s.RunFor(3 * time.Second)
			send := func(sender string) (outcome paxos.Outcome) {
				done := false
				s.Node(3).Ring(1).Submit(paxos.Run{Name: sender, Number: 1, Messages: [][]byte{nil}}, func(v paxos.Verdict, err error) {
					s.must(err)
					outcome, done = v.Outcome, true
				})
				s.await("a verdict", func() bool { return done })
				return outcome
			}
			for n := 0; send(fmt.Sprint(n)) == paxos.Ordered; n++ {
				if n > s.tuning.SenderTable/100 {
					t.Fatal("the table never fills")
				}
			}
			jump(s)
			s.RunFor(time.Second)
			if newcomer, retry := send("new"), send("0"); newcomer != paxos.TableFull || retry != paxos.Duplicate {
				t.Fatalf("a new sender got outcome %d, and a retry %d", newcomer, retry)
			}
			if s.RunFor(s.tuning.SenderMemory); send("new") != paxos.Ordered {
				t.Error("the table has no room a minute later")
			}
		})
	}
}
