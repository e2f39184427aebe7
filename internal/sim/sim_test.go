package sim

import (
	"flag"
	"io"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"
)

var (
	seedCount = flag.Uint64("seeds", 150, "how many seeds each scenario runs")
	firstSeed = flag.Uint64("first", 1, "the first seed")
	trace     = flag.Bool("narrate", false, "print every fault and message")
)

func traceOutput() io.Writer {
	if *trace {
		return os.Stdout
	}
	return nil
}

// runSeeds runs a scenario on the seeds that the flags name, and returns the sum
// of their counts.
func runSeeds(t *testing.T, s Scenario) map[string]int {
	t.Helper()
	s.Trace = traceOutput()
	defer debug.SetGCPercent(debug.SetGCPercent(2000)) // a run holds little, and makes much garbage
	var mu sync.Mutex
	total := map[string]int{}
	runs, ctx := errgroup.WithContext(t.Context())
	runs.SetLimit(2)
	for seed := *firstSeed; seed < *firstSeed+*seedCount && ctx.Err() == nil; seed++ {
		runs.Go(func() error {
			report, err := Run(seed, s)
			mu.Lock()
			defer mu.Unlock()
			for name, n := range report.Counts {
				total[name] += n
			}
			return err
		})
	}
	if err := runs.Wait(); err != nil {
		t.Fatalf("%v\nreplay it with: go test ./internal/sim -run '^%s$' -seeds 1 -narrate -first SEED", err, t.Name())
	}
	for _, name := range slices.Sorted(maps.Keys(total)) {
		t.Logf("%9d %s", total[name], name)
	}
	return total
}

func TestSeeds(t *testing.T) {
	counts := runSeeds(t, Multicast())
	if *seedCount < 100 {
		return
	}
	paths := []string{
		"messages", "duplicate filtered", "linearizable read", "overloaded", "new history", "unsynced write lost",
		"change of acceptors completed", "undecided entries replaced", "fetch from disk", "log started afresh from a peer's",
	}
	for _, m := range mishaps {
		paths = append(paths, m.name)
	}
	for _, name := range paths {
		if counts[name] == 0 {
			t.Errorf("no run reached %q", name)
		}
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	seen := map[uint64]bool{}
	for seed := range uint64(10) {
		first, err := Run(seed, Multicast())
		if err != nil {
			t.Fatal(err)
		}
		again, err := Run(seed, Multicast())
		if err != nil || again.Digest != first.Digest || !maps.Equal(again.Counts, first.Counts) {
			t.Errorf("seed %d gave %v, then %v, %v", seed, first, again, err)
		}
		if seen[first.Digest] {
			t.Errorf("seed %d repeats another's run", seed)
		}
		seen[first.Digest] = true
	}
}
