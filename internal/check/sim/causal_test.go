package sim

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// tell multicasts for a client, and returns how long the acknowledgement takes. The world
// checks the message's place against what the client has seen.
func (s *script) tell(client *witness, via topology.NodeID, ring topology.RingID) time.Duration {
	s.t.Helper()
	n, was := s.Node(via), client.seen
	run := paxos.Run{Messages: [][]byte{fmt.Append(nil, "at ", s.now)}}
	n.bring(*client, run)
	n.Ring(ring).submit(run, func(r paxos.Result, p paxos.Progress) {
		s.must(r.Err)
		n.reveal(client, merge.Position{Slot: p.Decided.DataSlot, Ring: ring})
	})
	return s.await("an acknowledgement", func() bool { return client.seen != was })
}

// The rings share no node, and the writes go through members that must pass them on.
func TestAnEffectFollowsItsCauseAfterAFailover(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3)), plainRing(2, ids(4, 5, 6)))
	s.Node(5).skew = time.Hour
	s.Node(4).crash(true)
	s.RunFor(2 * time.Second)
	client := new(witness)
	for via := range topology.NodeID(3) {
		s.tell(client, 6, 2)
		s.tell(client, 3-via, 1)
	}
	if got := s.counts["effect after a cause in another ring"]; got != 5 {
		t.Errorf("%d effects were checked, want 5", got)
	}
}

// With long rounds, a later slot of a lower ring comes earlier in the order.
func TestAnEffectLeavesItsCausesRound(t *testing.T) {
	s := &script{World: newWorld(1, Scenario{}), t: t}
	s.net.delay = 200 * time.Microsecond
	s.start(Scenario{
		Cluster: func(*rand.Rand) *topology.Cluster {
			rings := []topology.Ring{plainRing(1, ids(1)), plainRing(2, ids(2))}
			return &topology.Cluster{Level: topology.Level2, Rings: rings, Merge: topology.Merge{M: 1000, Delta: time.Second, Lambda: 1000}}
		},
		Workload: func(*World) Workload { return s },
	})
	s.await("the rings to form", func() bool { return s.unsettled() == "" })
	client := new(witness)
	for range 3 {
		s.tell(client, 2, 2)
		s.tell(client, 1, 1)
	}
}

func TestCausalOrderDragsNoClockAfterALead(t *testing.T) {
	const lead = 60 * time.Millisecond
	rings := []topology.Ring{plainRing(1, ids(1, 2, 3)), plainRing(2, ids(2, 3, 1)), plainRing(3, ids(3, 1, 2))}
	rings[1].Lead, rings[2].Lead = lead, lead
	s := newScript(t, rings...)
	s.reader(1, 1, 2, 3)
	client := new(witness)
	round := func() {
		s.tell(client, 2, 2)
		s.tell(client, 3, 3)
		if took := s.tell(client, 1, 1); took > lead/4 {
			t.Fatalf("a write to the ring without a lead took %v", took)
		}
	}
	round()
	first, began := s.truth[1].last.Slot, s.now
	for range 20 {
		round()
	}
	if rate := float64(merge.Duration(1e6, s.truth[1].last.Slot-first)) / float64(s.now-began); rate > 1.05 {
		t.Errorf("slot time ran at %.2f times real time", rate)
	}
}
