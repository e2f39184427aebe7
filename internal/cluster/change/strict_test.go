package change

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func storeOfTwo(t *testing.T, strict bool) *topology.Cluster {
	t.Helper()
	c, err := topology.Parse("file", fmt.Appendf(nil, `
rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [2]}]
store: {strict: %v, partitions: [{ring: 1, replicas: [1]}, {ring: 2, replicas: [2]}]}`, strict))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// surveyAt has both nodes up to date, and those of switched vouch for their rings.
func surveyAt(revision uint64, cluster, target *topology.Cluster, switched ...topology.NodeID) *registry.Survey {
	s := &registry.Survey{Reports: map[topology.NodeID]registry.Report{}}
	s.Revision, s.Cluster, s.Target, s.Alive = revision, cluster, target, map[topology.NodeID]bool{1: true, 2: true}
	for id := range s.Alive {
		r := registry.RingReport{Ready: true, Switched: in(switched)(id)}
		s.Reports[id] = registry.Report{Revision: revision, Rings: map[topology.RingID]registry.RingReport{topology.RingID(id): r}}
	}
	return s
}

func TestAStoreIsReadAsStrictOnlyBetweenItsSwitches(t *testing.T) {
	for _, on := range []bool{true, false} {
		before, target := storeOfTwo(t, !on).Raised(topology.Level2), storeOfTwo(t, on)
		during := Next(surveyAt(4, before, target)).Cluster
		if !during.Services[0].Strict || during.Ring(2).StrictSince != 5 || during.StrictAsOf(2, 5) {
			t.Fatalf("on %v: during the switch the cluster is\n%s", on, during.Marshal())
		}
		if waits := Next(surveyAt(5, during, target, 1)).Waits; len(waits) != 1 || !strings.HasPrefix(waits[0], "ring 2 ") {
			t.Fatalf("on %v: it waits for %q", on, waits)
		}
		step := Next(surveyAt(5, during, target, 1, 2))
		if len(step.Waits) > 0 || step.Cluster.StrictAsOf(2, 5) != on || !Complete(surveyAt(6, step.Cluster, nil), target) {
			t.Fatalf("on %v: it waits for %q, to publish\n%s", on, step.Waits, step.Cluster.Marshal())
		}
		if before.StrictAsOf(2, 5) {
			t.Errorf("on %v: a node that has missed the switch takes the store for strict", on)
		}
	}
}

func TestASwitchIsRefusedIfItCouldNotFinish(t *testing.T) {
	q := Request{Target: storeOfTwo(t, true)}
	old, ringDown := surveyAt(4, storeOfTwo(t, false), nil), surveyAt(4, storeOfTwo(t, false).Raised(topology.Level2), nil)
	delete(ringDown.Alive, 2)
	for want, s := range map[string]*registry.Survey{"service store: strict needs feature level 2": old, "ring 2 must record": ringDown} {
		if _, err := q.Plan(s); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
