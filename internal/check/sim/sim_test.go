package sim

import (
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

var (
	seedCount   = flag.Uint64("seeds", 300, "how many seeds to run")
	firstSeed   = flag.Uint64("first", 1, "the first seed")
	only        = flag.String("only", "", "give every seed to one scenario: multicast, store, log or moving")
	maxFailures = flag.Int("failures", 1, "stop after this many seeds have failed")
	trace       = flag.Bool("narrate", false, "print every fault and message")
)

const multicast, moving = "multicast", "moving"

// mix gives half the seeds to the services.
var mix = []string{
	multicast, topology.StoreService, multicast, topology.StoreService,
	multicast, topology.LogService, multicast, moving,
}

func traceOutput() io.Writer {
	if *trace {
		return os.Stdout
	}
	return nil
}

func runSeed(seed uint64) (Report, error) {
	name, s := mix[seed%uint64(len(mix))], Multicast()
	if *only != "" {
		name = *only
	}
	if name == moving {
		s = Moving()
	} else if name != multicast {
		s = Service(name)
	}
	s.Trace = traceOutput()
	report, err := Run(seed, s)
	if err != nil {
		err = fmt.Errorf("%w\nreplay it with: go test ./internal/check/sim -run '^TestSeeds$' -seeds 1 -first %d -only %s -narrate", err, seed, name)
	}
	return report, err
}

func TestSeeds(t *testing.T) {
	if *only != "" && !slices.Contains(mix, *only) {
		t.Fatalf("-only takes multicast, store, log or moving, not %q", *only)
	}
	if counts := runSeeds(t, *seedCount, runSeed); *seedCount >= 300 && *only == "" {
		requirePaths(t, counts)
	}
}

// runSeeds runs so many seeds, on every processor, and returns what they counted.
func runSeeds(t *testing.T, count uint64, run func(seed uint64) (Report, error)) map[string]int {
	t.Helper()
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // a run holds little, and makes much garbage
	var mu sync.Mutex
	counts := map[string]int{}
	failures := 0
	runs, ctx := errgroup.WithContext(t.Context())
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for seed := *firstSeed; seed < *firstSeed+count && ctx.Err() == nil; seed++ {
		runs.Go(func() error {
			report, err := run(seed)
			mu.Lock()
			defer mu.Unlock()
			for name, n := range report.Counts {
				counts[name] += n
			}
			if err != nil {
				t.Error(err)
				failures++
			}
			if failures < *maxFailures {
				return nil
			}
			return err
		})
	}
	if _ = runs.Wait(); t.Failed() {
		t.FailNow()
	}
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		t.Logf("%9d %s", counts[name], name)
	}
	return counts
}

// requirePaths keeps the seeds from passing by reaching nothing.
func requirePaths(t *testing.T, counts map[string]int) {
	t.Helper()
	paths := []string{
		"messages", "duplicate filtered", "linearizable read", "overloaded", "new history", "unsynced write lost",
		"change completed", "change of course", "ring added", "ring retired under a reader",
		"undecided entries replaced", "fetch from disk", "log started afresh from a peer's",
		"table of senders full", "table of sessions full", "sender forgotten", "reader told of a gap", "page read from another node",
		"large message dropped", "stale node handed a ring", "progress in spite of lasting faults", "four to six partitions",
		"inputs gathered in a pass", "fault while a ring rests", "rest disturbed",
		"effect after a cause in another ring", "lead waited out",
		"batch found in real-time order", "strict write refused",

		"changes watched", "watch resumed after an error", "watcher read history", "revision given in parts", "watcher told where history starts",

		"store commands found linearizable", "log commands found linearizable", "writes of unknown outcome", "write retried",
		"revision shared by partitions", "scan at a past revision", "scan at a strict head",
		"read without the log", "result fetched", "session expired", "checkpoint not written", "replica behind the trim point",
		"killed between a checkpoint and word of it", "remote checkpoint fetched", "transfer broken off",
		"replica removed", "service went on in a new history", "read abandoned at the barrier", "partitions served while another was down",

		"lease expired", "put under a lease that has ended",

		"voted txn ran", "voted txn ran its else", "voted txn refused whole", "voted txn over four to six partitions", "voted ahead",
		"struck between a vote and its outcome", "votes released", "too many votes kept",

		"keys switched under faults", "hashed keys switched", "home moved", "source thawed", "step late or repeated",
		"keys aimed anew on their way", "change of partitions turned back", "boundaries moved", "replica born of a seed", "partition removed",
		"keys found with their owner after a switch", "stale request refused", "stale read refused", "earlier attempt found",
		"results reshaped for an old client", "aimed at a birth", "aimed at a freeze", "aimed at a switch", "shared ring added", "quota changed",
	}
	for _, m := range slices.Concat(mishaps, plainChanges, new(serviceLoad).mishaps()) {
		paths = append(paths, m.name)
	}
	for _, m := range moments {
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
	for seed := range uint64(2 * len(mix)) {
		first, err := runSeed(seed)
		if err != nil {
			t.Fatal(err)
		}
		again, err := runSeed(seed)
		if err != nil || again.Digest != first.Digest || !maps.Equal(again.Counts, first.Counts) {
			t.Errorf("seed %d gave %v, then %v, %v", seed, first, again, err)
		}
		if seen[first.Digest] {
			t.Errorf("seed %d repeats another's run", seed)
		}
		seen[first.Digest] = true
	}
}
