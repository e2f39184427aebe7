package sim

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// scriptRegistry lets a change.Driver work on a script, which runs on at each survey.
type scriptRegistry struct {
	registry.Registry
	s       *script
	surveys int
	giveUp  func()
}

func (r *scriptRegistry) Publish(_ context.Context, _ uint64, cluster, target *topology.Cluster) error {
	r.s.revise(cluster, target)
	return nil
}

func (r *scriptRegistry) Survey(context.Context) (registry.Survey, error) {
	if r.surveys++; r.surveys == 20 {
		r.giveUp()
	}
	r.s.RunFor(time.Second)
	survey := r.s.survey()
	for _, n := range r.s.Nodes {
		report := n.makeReport()
		for _, m := range n.members {
			seen := report.Rings[m.spec.ID]
			seen.Rebuilding = m.disk != nil && m.disk.promise.Forgot
			report.Rings[m.spec.ID] = seen
		}
		survey.Reports[n.ID] = report
	}
	return *survey, nil
}

// requireLoss runs the first half of `mrpd cluster recover`.
func (s *script) requireLoss() {
	s.t.Helper()
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	driver := change.Driver{Registry: &scriptRegistry{s: s, giveUp: cancel}, Patience: time.Minute, Progress: func(string) {}}
	if losses, err := driver.Losses(ctx); len(losses) != 1 {
		s.t.Fatalf("recover finds no loss (%v), and the ring says %q", err, s.Node(s.Cluster.Rings[0].Acceptors[0]).Ring(1).core.Problem())
	}
}

// Midway, the voters are neither the old acceptors nor the new ones.
func TestRecoverFindsALossAmongTheVotersOfAChangeUnderWay(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4, 5, 6))
	s.multicast(1, 1, time.Second)
	s.setLinks(false, 5, 1, 2, 3, 4)
	s.setLinks(false, 6, 1, 2, 3, 4)
	s.setAcceptors(4, 5, 6)
	s.RunFor(10 * time.Second)
	s.requireVoters(4, 1, 2, 4)
	s.replaceFolder(2)
	s.replaceFolder(4)
	s.setLinks(true, 5, 1, 2, 3, 4)
	s.setLinks(true, 6, 1, 2, 3, 4)
	s.RunFor(10 * time.Second)
	s.requireLoss()
}

// After a change of course, Former names newcomers that have never voted, and so have forgotten nothing.
func TestRecoverFindsALossBehindNewcomers(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1), 2, 3, 4))
	s.multicast(1, 1, time.Second)
	s.setLinks(false, 1, 2, 3, 4)
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = ids(1, 2, 3), ids(2, 3, 4) })
	s.replaceFolder(1)
	s.setLinks(true, 1, 2, 3, 4)
	s.RunFor(10 * time.Second)
	s.requireLoss()
}

// Two of the three acceptors hold everything, so nothing can have been lost.
func TestOneLostDiskDuringAChangeIsNotCalledALoss(t *testing.T) {
	s := newScript(t, plainRing(1, ids(1, 2, 3), 4))
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(1, 2, 3, 4) })
	s.setLinks(false, 2, 1, 3, 4)
	s.replaceFolder(2)
	s.RunFor(3 * time.Second)
	if problem := s.Node(2).Ring(1).core.Problem(); strings.Contains(problem, "may be gone") {
		t.Errorf("node 2 says %q", problem)
	}
}
