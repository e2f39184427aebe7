package change

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// storeSharing is storeOfTwo with a shared ring.
func storeSharing(t *testing.T, id topology.RingID, strict bool) *topology.Cluster {
	t.Helper()
	c, err := topology.Parse("file", fmt.Appendf(nil, `
rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [2]}, {id: %d, acceptors: [1]}]
store: {strict: %v, shared_ring: %[1]d, partitions: [{ring: 1, replicas: [1]}, {ring: 2, replicas: [2]}]}`, id, strict))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// surveySwitched has both nodes vouch for some rings.
func surveySwitched(revision uint64, cluster, target *topology.Cluster, switched ...topology.RingID) *registry.Survey {
	s := surveyAt(revision, cluster, target)
	for _, report := range s.Reports {
		for _, r := range cluster.Rings {
			report.Rings[r.ID] = registry.RingReport{Ready: true, Switched: slices.Contains(switched, r.ID)}
		}
	}
	return s
}

func TestASharedRingTakesRequestsOnlyOnceEveryRingHasRecordedIt(t *testing.T) {
	for _, strict := range [][2]bool{{false, false}, {false, true}, {true, false}, {true, true}} {
		before, target := storeOfTwo(t, strict[0]).Raised(topology.Level2), storeSharing(t, 9, strict[1])
		if _, err := (Request{Target: target}).Plan(surveyAt(4, before, nil)); err != nil {
			t.Fatal(err)
		}
		pending, err := topology.Parse("stored", Next(surveyAt(4, before, target)).Cluster.Marshal())
		if err != nil {
			t.Fatal(err)
		}
		if s := pending.Services[0]; s.SharedRing != 0 || s.PendingRing != 9 || pending.Ring(2).StrictSince != 5 || !pending.IsStrict(pending.Ring(9)) {
			t.Fatalf("strict %v: the first step is to\n%s", strict, pending.Marshal())
		}
		if pending.StrictAsOf(2, 5) != strict[0] {
			t.Errorf("strict %v: the pending ring changes how the store is read", strict)
		}
		if waits := Next(surveySwitched(5, pending, target, 1, 9)).Waits; len(waits) != 1 || !strings.HasPrefix(waits[0], "ring 2 ") {
			t.Fatalf("strict %v: it waits for %q", strict, waits)
		}
		s := surveySwitched(5, pending, target, 1, 2, 9)
		for s.Target != nil {
			step := Next(s)
			if len(step.Waits) > 0 || s.Revision > 9 || step.Cluster.Services[0].SharedRing != 9 {
				t.Fatalf("strict %v: it waits for %q, to publish\n%s", strict, step.Waits, step.Cluster.Marshal())
			}
			s = surveySwitched(s.Revision+1, step.Cluster, step.Target, 1, 2, 9)
		}
		sameLanes := slices.Equal(s.Cluster.Services[0].Lanes()[:2], before.Services[0].Lanes())
		if !Complete(s, target) || !sameLanes || s.Cluster.StrictAsOf(9, 5) != strict[1] {
			t.Errorf("strict %v: it ends with\n%s", strict, s.Cluster.Marshal())
		}
	}
}

func TestAWaitNamesTheCoordinatorThatLacksThePendingRing(t *testing.T) {
	target := storeSharing(t, 9, false)
	pending := Next(surveyAt(4, storeOfTwo(t, false).Raised(topology.Level2), target)).Cluster
	pending.Ring(2).Learners = nodes{1, 2}
	s := surveySwitched(5, pending, target, 1, 9)
	s.Reports[1].Rings[2] = registry.RingReport{Coordinator: 2}
	s.Reports[2] = registry.Report{Revision: 4}
	if waits := Next(s).Waits; len(waits) != 1 || !strings.Contains(waits[0], "node 2, has not reported revision 5") {
		t.Errorf("it waits for %q", waits)
	}
}

func TestChangesOfASharedRingThatAreRefused(t *testing.T) {
	without, with := storeOfTwo(t, false), storeSharing(t, 9, false)
	ringDown := surveyAt(4, without.Raised(topology.Level2), nil)
	delete(ringDown.Alive, 2)
	pending := surveyAt(5, Next(surveyAt(4, ringDown.Cluster, with)).Cluster, with)
	noLane := surveyAt(4, without.Raised(topology.Level2), nil)
	noLane.Cluster.Services[0].StoredLanes = []topology.Lane{{Ring: 1, Number: 0}, {Ring: 2, Number: topology.Lanes - 1}}
	for _, c := range []struct {
		from *registry.Survey
		to   *topology.Cluster
		want string
	}{
		{surveyAt(4, without, nil), with, "adding a shared ring to service store needs feature level 2"},
		{ringDown, with, "ring 2 must record the new shared ring"},
		{noLane, with, "cannot take rings [9]"},
		{pending, without, "shared_ring changes from 9 to unset"},
		{pending, storeSharing(t, 8, false), "shared_ring changes from 9 to 8"},
	} {
		if _, err := (Request{Target: c.to}).Plan(c.from); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
