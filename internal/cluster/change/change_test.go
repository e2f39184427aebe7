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

const baseFile = `
rings:
  - {id: 1, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3], storage: sync}
store: {quota: 1GB, partitions: [{ring: 11, replicas: [1, 2, 3]}]}
`

// edited returns baseFile with pairs of old and new text replaced.
func edited(t *testing.T, pairs ...string) *topology.Cluster {
	t.Helper()
	c, err := topology.Parse("test", []byte(strings.NewReplacer(pairs...).Replace(baseFile)))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// healthy returns a survey in which the running nodes have done all that they could.
func healthy(c, target *topology.Cluster, running ...topology.NodeID) *registry.Survey {
	s := &registry.Survey{
		View:    registry.View{Cluster: c, Target: target, Revision: 5, Alive: map[topology.NodeID]bool{}},
		Reports: map[topology.NodeID]registry.Report{},
	}
	for _, id := range running {
		report := registry.Report{
			Revision: 5, Rings: map[topology.RingID]registry.RingReport{},
			Replicas: map[topology.RingID]registry.ReplicaReport{11: {Serving: true, Durable: true}},
		}
		for _, r := range c.Rings {
			report.Rings[r.ID] = registry.RingReport{Coordinator: 2, Ready: true, Settled: true, Covered: true, Hears: running}
		}
		s.Alive[id], s.Reports[id] = true, report
	}
	return s
}

func TestRefusals(t *testing.T) {
	all := nodes{1, 2, 3}
	for says, test := range map[string]struct {
		running nodes
		edits   []string
	}{
		"M defines":                      {all, []string{"rings:", "merge: {m: 2}\nrings:"}},
		"λ defines":                      {all, []string{"rings:", "merge: {lambda: 2}\nrings:"}},
		"delta changes":                  {all, []string{"rings:", "merge: {delta: 1s}\nrings:"}},
		"under the limit":                {all, []string{"rings:", "limits: {message: 1MB}\nrings:"}},
		"quota needs feature level 2":    {all, []string{"1GB", "2GB"}},
		"drop its log":                   {all, []string{"sync", "async"}},
		"never from one to the other":    {all, []string{"quota", "partitioning: range, quota"}},
		"to be a partition of store":     {all, []string{"[{ring", "[{ring: 1, replicas: [1]}, {ring"}},
		"service store is removed":       {all, []string{"store:", "#"}},
		"log needs feature level 2":      {all, []string{"store:", "  - {id: 21, acceptors: [1]}\nlog: {partitions: [{ring: 21, replicas: [1]}]}\nstore:"}},
		"to be a partition of log":       {all, []string{"store:", "log: {partitions: [{ring: 1, replicas: [1]}]}\nstore:"}},
		"--retire 1":                     {all, []string{"id: 1,", "id: 2,"}},
		"ring 1 must itself decide":      {nodes{1}, []string{"id: 1, acceptors: [1, 2, 3]", "id: 1, acceptors: [1]"}},
		"no majority of acceptors [2 3]": {nodes{1, 2}, []string{"id: 1, acceptors: [1, ", "id: 1, acceptors: ["}},
		"no majority of replicas [3]":    {nodes{1, 2}, []string{"replicas: [1, 2, ", "replicas: ["}},
		"could lose its state":           {nodes{4}, []string{"replicas: [1, 2, 3]", "replicas: [4]"}},
		"no node is running":             {nil, []string{"storage", "batch: off, storage"}},
	} {
		_, err := Request{Target: edited(t, test.edits...)}.Plan(healthy(edited(t), nil, test.running...))
		if !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want a refusal with %q", err, says)
		}
	}
	behind := healthy(edited(t), nil, all...)
	behind.Revision--
	if _, err := (Request{Target: edited(t, "storage", "batch: off, storage")}).Plan(behind); err == nil || !strings.Contains(err.Error(), "rebuild") {
		t.Errorf("a registry that is behind its nodes got %v", err)
	}
}

func TestTheStoreRemembersTheQuotaThatItBeganWith(t *testing.T) {
	s := healthy(edited(t).Raised(topology.Level2), nil, 1, 2, 3)
	for _, quota := range []string{"2GB", "none", "1GB", "3GB"} {
		s.Target = edited(t, "1GB", quota)
		if _, err := (Request{Target: s.Target}).Plan(s); err != nil {
			t.Fatal(err)
		}
		stored, err := topology.Parse("stored", Next(s).Cluster.Marshal())
		if err != nil {
			t.Fatal(err)
		}
		s.Cluster = stored
		s.Reports[2].Replicas[11] = registry.ReplicaReport{Serving: true, OldQuota: true}
		last := Next(s)
		if got := last.Cluster.Service("store").StartingQuota(); got != 1e9 || last.Target != nil || len(last.Waits) != 1 {
			t.Fatalf("at %s the store began with %d, and the change waits for %q", quota, got, last.Waits)
		}
	}
}

func TestOldRolesOutlastEveryDoubt(t *testing.T) {
	target := edited(t, "[1, 2, 3]", "[2, 3, 4]")
	ring := func(s *registry.Survey, id topology.NodeID, r registry.RingReport) { s.Reports[id].Rings[1] = r }
	for says, doubt := range map[string]func(*registry.Survey){
		"": func(*registry.Survey) {},
		"ring 1 to decide on acceptors": func(s *registry.Survey) { // the coordinator may have been deposed
			ring(s, 3, registry.RingReport{Ready: true})
			ring(s, 4, registry.RingReport{Ready: true})
		},
		"node 1 to take up revision 5": func(s *registry.Survey) { s.Reports[1] = registry.Report{Revision: 4} },
		"node 4 to serve store partition 0 and hold a checkpoint": func(s *registry.Survey) {
			s.Reports[4].Replicas[11] = registry.ReplicaReport{Serving: true}
		},
		"node 2 to hear that replicas [2 3 4] of store partition 0 hold": func(s *registry.Survey) {
			s.Reports[2].Rings[11] = registry.RingReport{Coordinator: 2, Ready: true, Settled: true}
		},
		"node 4, which is not running": func(s *registry.Survey) { *s = *healthy(s.Cluster, target, 1, 2, 3) },
		"node 4 to catch up in ring 1": func(s *registry.Survey) { ring(s, 4, registry.RingReport{Settled: true}) },
	} {
		s := healthy(grow(edited(t), target, 5), target, 1, 2, 3, 4)
		doubt(s)
		step := Next(s)
		if waits := strings.Join(step.Waits, "\n"); !step.Cluster.Equal(target) || !strings.Contains(waits, says) || (says == "") != (waits == "") {
			t.Errorf("it waits for %q, want %q, before:\n%s", waits, says, step.Cluster.Marshal())
		}
	}
}

func TestNoChangeBeginsInARingThatHasNotDecided(t *testing.T) {
	s := healthy(edited(t), edited(t, "[1, 2, 3]", "[2, 3, 4]"), 1, 2, 3, 4)
	for _, report := range s.Reports {
		report.Rings[1] = registry.RingReport{}
	}
	if waits := Next(s).Waits; !slices.Equal(waits, []string{"ring 1 to decide on acceptors [1 2 3]"}) {
		t.Errorf("it waits for %q", waits)
	}
}

func TestAChangeOfCourseKeepsEveryPossibleVoter(t *testing.T) {
	original := edited(t)
	grown := grow(grow(original, edited(t, "[1, 2, 3]", "[4, 5, 6]", "id: 1,", "id: 2,"), 2), original, 3)
	stored, err := topology.Parse("stored", grown.Marshal())
	if err != nil || !stored.Equal(grown) {
		t.Fatalf("%v in:\n%s", err, grown.Marshal())
	}
	if r := stored.Ring(11); !slices.Equal(r.Former, nodes{1, 2, 3, 4, 5, 6}) || !slices.Equal(r.Acceptors, nodes{1, 2, 3}) || stored.Ring(2).Since != 2 {
		t.Errorf("got:\n%s", stored.Marshal())
	}
	// The newcomers need not be running for the cluster to go back.
	step := Next(healthy(stored, original, 1, 2, 3))
	if len(step.Waits) > 0 || !step.Cluster.Declared().Equal(original) || !slices.Equal(step.Cluster.Retired, []topology.RingID{2}) {
		t.Errorf("it waits for %q before:\n%s", step.Waits, step.Cluster.Marshal())
	}
}

func TestANodeIsGivenNoMoreRingsThanItCanHold(t *testing.T) {
	withRings := func(n int) *topology.Cluster {
		var more strings.Builder
		for i := range n - 2 {
			fmt.Fprintf(&more, "  - {id: %d, acceptors: [2]}\n", 100+i)
		}
		return edited(t, "store:", more.String()+"store:")
	}
	full, beyond := withRings(topology.MaxRings), withRings(topology.MaxRings+1)
	if _, err := (Request{Target: full}).Plan(healthy(edited(t), nil, 1, 2, 3)); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := (Request{Target: beyond}).Plan(healthy(full, nil, 1, 2, 3)); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), "node 2 would be a member of 1025 rings") {
		t.Errorf("beyond the limit: %v", err)
	}
	changed := beyond.Clone()
	changed.Rings[0].Batch = 1024
	if _, err := (Request{Target: changed}).Plan(healthy(beyond, nil, 1, 2, 3)); err != nil {
		t.Errorf("a cluster that is beyond the limit already cannot change: %v", err)
	}
}
