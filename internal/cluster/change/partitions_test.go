package change

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// storeOn returns a file whose store has some settings, and partitions given as "RING" or
// "RING, from: KEY". Ring 1N is on node N, and the shared ring 10 on node 1.
func storeOn(t *testing.T, settings string, partitions ...string) *topology.Cluster {
	t.Helper()
	rings, parts := "{id: 10, acceptors: [1]}", ""
	for _, p := range partitions {
		rings += fmt.Sprintf(", {id: %s, acceptors: [%c]}", p[:2], p[1])
		parts += fmt.Sprintf("{replicas: [%c], ring: %s}, ", p[1], p)
	}
	c, err := topology.Parse("test", fmt.Appendf(nil, "rings: [%s]\nstore: {shared_ring: 10, partitions: [%s], %s}", rings, parts, settings))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// moved returns a survey in which the nodes have done all that they could. Each partition holds 120 MiB.
func moved(c, target *topology.Cluster) *registry.Survey {
	s := healthy(c.Raised(topology.Level2), target, 1, 2, 3, 4, 5)
	for _, report := range s.Reports {
		for _, r := range c.Rings {
			report.Rings[r.ID] = registry.RingReport{Coordinator: r.Acceptors[0], Ready: true, Settled: true, Covered: true, Switched: true}
			report.Replicas[r.ID] = registry.ReplicaReport{
				Serving: true, Durable: true, Bytes: 120 << 20, Generation: c.Services[0].Generation, Settled: true, Saved: true,
			}
		}
	}
	return s
}

// take takes one step, and returns the cluster as a node would read it.
func take(t *testing.T, c, target *topology.Cluster) (_ *topology.Cluster, done bool) {
	t.Helper()
	step := Next(moved(c, target))
	stored, err := topology.Parse("stored", step.Cluster.Marshal())
	if err != nil || len(step.Waits) > 0 {
		t.Fatalf("%v, and it waits for %q before:\n%s", err, step.Waits, step.Cluster.Marshal())
	}
	return stored, step.Target == nil
}

// walk returns the revisions of a change, the first of which is c.
func walk(t *testing.T, c, target *topology.Cluster) []*topology.Cluster {
	t.Helper()
	q := Request{Target: target}
	q.Retire = q.Emptied(c)
	if _, err := q.Plan(moved(c, nil)); err != nil {
		t.Fatal(err)
	}
	all := []*topology.Cluster{c}
	for range 10 {
		next, done := take(t, all[len(all)-1], target)
		if !done {
			all = append(all, next)
			continue
		}
		if s := moved(next, nil); !Complete(s, target) || !Complete(s, next.Declared()) {
			t.Fatalf("the change ends in:\n%s", next.Marshal())
		}
		return all
	}
	t.Fatal("the change does not end")
	return nil
}

// states writes the store's partitions in each revision, as ID:RING, with + for Standby and - for Retiring.
func states(revisions ...*topology.Cluster) string {
	var all []string
	for _, c := range revisions {
		var words []string
		s := c.Services[0]
		for _, id := range s.IDs() {
			p := s.Partitions[id]
			word := fmt.Sprintf("%d:%d%s", id, p.Ring, p.From)
			if p.Standby {
				word += "+"
			} else if p.Retiring {
				word += "-"
			}
			words = append(words, word)
		}
		all = append(all, strings.Join(words, " "))
	}
	return strings.Join(slices.Compact(all), " | ")
}

func last(revisions []*topology.Cluster) *topology.Cluster { return revisions[len(revisions)-1] }

func TestPartitionsComeAndGoAndIDsAreUsedAgain(t *testing.T) {
	c := storeOn(t, "", "11", "12")
	for _, change := range []struct {
		rings []string
		want  string
	}{
		{[]string{"13", "12"}, "0:11 1:12 | 0:11 1:12 2:13+ | 0:11- 1:12 2:13 | 1:12 2:13"},
		{[]string{"12", "13"}, "1:12 2:13"},
		{[]string{"12", "13", "14", "15"}, "1:12 2:13 | 0:14+ 1:12 2:13 3:15+ | 0:14 1:12 2:13 3:15"},
		{[]string{"13"}, "0:14 1:12 2:13 3:15 | 0:14- 1:12- 2:13 3:15- | 2:13"},
	} {
		revisions := walk(t, c, storeOn(t, "", change.rings...))
		if got := states(revisions...); got != change.want {
			t.Fatalf("to %v: got %s, want %s", change.rings, got, change.want)
		}
		for i, next := range revisions[1:] {
			rose := next.Services[0].Generation > revisions[i].Services[0].Generation
			if changed := states(next) != states(revisions[i]); rose != changed {
				t.Errorf("from %s to %s the generation rose: %v", states(revisions[i]), states(next), rose)
			}
		}
		c = last(revisions)
	}
	if first := c.Services[0].Owners; len(first.Members) != 2 || first.Members[0].Ring != 11 || !slices.Equal(c.Retired, []topology.RingID{11, 12, 14, 15}) {
		t.Errorf("it ends as:\n%s", c.Marshal())
	}
}

func TestAChangeOfPartitionsCanBeTurnedBackUntilOneIsRemoved(t *testing.T) {
	for _, settings := range []string{"partitioning: range", "partitioning: range, strict: true"} {
		old := storeOn(t, settings, "11", "12, from: m")
		for _, halfway := range walk(t, old, storeOn(t, settings, "13", "11, from: t")) {
			if len(halfway.Retired) > 0 {
				break
			}
			if got := states(last(walk(t, halfway, old))); got != "0:11 1:12m" {
				t.Errorf("from %s it goes back to %s", states(halfway), got)
			}
		}
	}
}

func TestANewRingJoinsAStrictSetBeforeAnyKeyMayReachIt(t *testing.T) {
	old, target := storeOn(t, "strict: true", "11"), storeOn(t, "strict: true", "11", "12")
	grown, _ := take(t, old, target)
	s := moved(grown, target)
	for _, report := range s.Reports {
		report.Rings[11] = registry.RingReport{Ready: true}
	}
	if step := Next(s); states(step.Cluster) != "0:11 1:12+" || !strings.Contains(fmt.Sprint(step.Waits), "ring 11 and the others of its set") {
		t.Errorf("it waits for %q before %s", step.Waits, states(step.Cluster))
	}
	if !grown.StrictAsOf(11, s.Revision+1) {
		t.Error("the store is not strict meanwhile")
	}
	// A node that goes by grown must be able to tell from the log that the store is no longer strict.
	s.Target, s.Revision = storeOn(t, "", "11", "12"), s.Revision+1
	if leaving := Next(s).Cluster; grown.StrictAsOf(11, leaving.Ring(11).StrictSince) || leaving.StrictAsOf(11, 0) {
		t.Errorf("the store stays strict in:\n%s", leaving.Marshal())
	}
	s.Target = old
	if step := Next(s); step.Cluster.Ring(12) != nil || len(step.Waits) > 0 {
		t.Errorf("to go back, it waits for %q before %s", step.Waits, states(step.Cluster))
	}
}

func TestAPartitionOutlastsEveryDoubt(t *testing.T) {
	target := storeOn(t, "", "11")
	draining, _ := take(t, storeOn(t, "", "11", "12"), target)
	for says, doubt := range map[string]func(*registry.ReplicaReport){
		"":                                 func(*registry.ReplicaReport) {},
		"the keys of store to move (full)": func(r *registry.ReplicaReport) { r.Settled = false },
		"the keys of store to move":        func(r *registry.ReplicaReport) { r.Generation-- },
		"node 1 to save a checkpoint":      func(r *registry.ReplicaReport) { r.Saved = false },
	} {
		s := moved(draining, target)
		for id, report := range s.Reports {
			for ring, r := range report.Replicas {
				doubt(&r)
				report.Replicas[ring] = r
			}
			report.Moves = map[string]registry.MoveReport{"store": {Problem: "full"}}
			s.Reports[id] = report
		}
		step := Next(s)
		if waits := strings.Join(step.Waits, "\n"); states(step.Cluster) != "0:11" || step.Grace == 0 || !strings.Contains(waits, says) || (says == "") != (waits == "") {
			t.Errorf("it waits for %q, want %q, before %s", waits, says, states(step.Cluster))
		}
	}
}

func TestThePlanSaysHowMuchMovesOrWhyNothingCan(t *testing.T) {
	const ranged = "partitioning: range"
	hashed, split := storeOn(t, "", "11", "12"), storeOn(t, ranged, "11", "12, from: m")
	three := storeOn(t, "", "11", "12", "13")
	reworded := func(c *topology.Cluster, pairs ...string) *topology.Cluster {
		c, err := topology.Parse("test", []byte(strings.NewReplacer(pairs...).Replace(string(c.Marshal()))))
		if err != nil {
			t.Fatal(err)
		}
		return c
	}
	asLog := []string{"store:", "log:", "quota: none", ""}
	for _, c := range []struct {
		from, to *topology.Cluster
		spoil    func(*registry.Survey, *Request)
		says     string
	}{
		{hashed, three, nil, "of its 240 MiB, about 80 MiB will move"},
		{hashed, storeOn(t, "", "11", "13"), nil, "about 120 MiB will move"},
		{split, storeOn(t, ranged, "11"), nil, "about 120 MiB will move"},
		{split, storeOn(t, ranged, "11", "12, from: k"), nil, "up to 120 MiB will move"},
		{split, storeOn(t, ranged, "11", "13, from: k"), nil, "120 MiB to 240 MiB will move"},
		{hashed, storeOn(t, "quota: 200MiB", "11"), nil, "refused: a partition of store would hold about 240 MiB"},
		{split, storeOn(t, ranged+", quota: 200MiB", "12"), nil, "refused: a partition of store would hold about 240 MiB"},
		{hashed, split, nil, "refused: never from one to the other"},
		{reworded(hashed, asLog...), reworded(three, asLog...), nil, "refused: the partitions of the log cannot change"},
		{reworded(hashed, "shared_ring: 10", ""), reworded(three, "shared_ring: 10", ""), nil, "refused: only if it has a shared_ring"},
		{reworded(hashed, "sync", "async"), reworded(three, "sync", "async"), nil, "warning: ring 10 has storage async"},
		{three, hashed, func(_ *registry.Survey, q *Request) { q.Retire = nil }, "refused: --retire 13"},
		{hashed, three, func(s *registry.Survey, _ *Request) { s.Cluster.Level = 0 }, "refused: needs feature level 2"},
		{hashed, three, func(s *registry.Survey, _ *Request) {
			s.Reports[2].Replicas[12] = registry.ReplicaReport{Serving: true, Immovable: true}
		}, "refused: on node 2 is no services.Mover"},
	} {
		s, q := moved(c.from, nil), Request{Target: c.to}
		q.Retire = q.Emptied(c.from)
		if c.spoil != nil {
			c.spoil(s, &q)
		}
		plan, err := q.Plan(s)
		says, refused := strings.CutPrefix(c.says, "refused: ")
		if errors.Is(err, ErrRefused) != refused || !strings.Contains(fmt.Sprint(plan, err), says) {
			t.Errorf("got %q and %v, want %q", plan, err, c.says)
		}
	}
}

func TestTheTimeLeftGoesByTheRateSoFar(t *testing.T) {
	var g gauge
	began := time.Unix(1, 0)
	for _, c := range []struct {
		second      time.Duration
		moved, left int64
		want        string
	}{
		{0, 100, 900, ""}, {1, 100, 900, "10% moved, 900 B to go"}, {2, 200, 800, ""}, {10, 400, 600, "40% moved, 600 B to go, about 20s"},
	} {
		if got := g.line(began.Add(c.second*time.Second), registry.MoveReport{Moved: c.moved, Left: c.left}); got != c.want {
			t.Errorf("at %d s: got %q, want %q", c.second, got, c.want)
		}
	}
}
