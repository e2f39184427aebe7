package sim

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// requireSteadyRing cuts some links for good, one way each. Once the ring has had time to
// settle, every write through the majority must succeed, and the ballot must stand.
func requireSteadyRing(t *testing.T, nodes int, majority []topology.NodeID, cuts [][2]topology.NodeID) {
	t.Helper()
	s := newScript(t, plainRing(1, ids(1, 2, 3, 4, 5)[:nodes]))
	s.tickEvery = 25 * time.Millisecond
	for _, c := range cuts {
		s.cut(c[0], c[1], forever)
	}
	s.writeFor(s.tuning.Settle, ids(1, 2, 3, 4, 5)[:nodes]...)
	highest := func() (b paxos.Ballot) {
		for _, n := range s.Nodes {
			b = max(b, s.view(n.ID).Ballot)
		}
		return b
	}
	before := highest()
	if share := s.writeFor(2*s.tuning.Settle, majority...); share < 1 || highest() != before {
		t.Errorf("with %v cut, %.0f%% of writes through %v succeeded, and the ballot went from %v to %v", cuts, 100*share, majority, before, highest())
	}
}

// It tries a tenth as many patterns as TestSeeds runs seeds, up to 400.
func TestAnyBrokenLinksOutsideAMajorityLeaveTheRingSteady(t *testing.T) {
	for pattern := range min(*seedCount/10, 400) {
		r := rand.New(rand.NewPCG(pattern, 2))
		nodes := Pick(r, 3, 5, 5, 5)
		majority, share := someNodes(r, nodes, nodes/2+1), Pick(r, 0.2, 0.4, 0.6)
		var cuts [][2]topology.NodeID
		for _, from := range ids(1, 2, 3, 4, 5)[:nodes] {
			for _, to := range ids(1, 2, 3, 4, 5)[:nodes] {
				within := slices.Contains(majority, from) && slices.Contains(majority, to)
				if from != to && !within && r.Float64() < share {
					cuts = append(cuts, [2]topology.NodeID{from, to})
				}
			}
		}
		requireSteadyRing(t, nodes, majority, cuts)
	}
}

// Node 1 is preferred, and hears everyone, but only node 2 hears it.
func TestTheRingIsNotHandedToAnAcceptorThatCannotWin(t *testing.T) {
	requireSteadyRing(t, 5, ids(2, 4, 5), [][2]topology.NodeID{{1, 3}, {1, 4}, {1, 5}, {2, 3}, {3, 4}})
}
