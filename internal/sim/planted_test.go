package sim

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A plant is a bug put into the production source, for the simulator to catch. In
// with, BUG stands for whether it is switched on.
type plant struct {
	name      string
	file      string // under internal/
	old, with string
	args      string // of the test that must fail
}

const (
	multicastSeeds = "-test.run ^TestSeeds$ -seeds 3000 -only multicast"
	storeSeeds     = "-test.run ^TestSeeds$ -seeds 3000 -only store"
	logSeeds       = "-test.run ^TestSeeds$ -seeds 3000 -only log"
)

var plants = []plant{
	{"vote before sync", "paxos/acceptor.go", "through := c.log.stored", "through := either(BUG, c.log.last().Instance, c.log.stored)", multicastSeeds},
	{"quorum one short", "paxos/voters.go", "return len(c.voters.ids)/2 + 1", "return max(len(c.voters.ids)/2+either(BUG, 0, 1), 1)", multicastSeeds},
	{"Phase 1 ignores earlier votes", "paxos/election.go", "return !c.log.last().mark().after(last)", "return BUG || !c.log.last().mark().after(last)", multicastSeeds},
	{"skip beyond the horizon", "paxos/coordinator.go", "l.last().History, l.last().Horizon", "l.last().History, either(BUG, l.last().Slot, l.last().Horizon)", multicastSeeds},
	{"vote after forgetting", "paxos/core.go", "stored.Promise,", "either(BUG, Promise{Ballot: stored.Promise.Ballot}, stored.Promise),", multicastSeeds},

	{"no barrier, in a scan", "replica/apply.go", "b.at.Ring == c.shared && c.barrier", "!BUG && b.at.Ring == c.shared && c.barrier", "-test.run ^TestAScanSees"},
	{"no barrier, in a multi-append", "replica/barrier.go", "return len(b.waiting) > 0 &&", "return !BUG && len(b.waiting) > 0 &&", logSeeds},
	{"reads without the ring's sync", "replica/reads.go", "c.reads.waiting = append(c.reads.waiting, r)",
		"if BUG { c.reads.placed = append([]*round{{reads: []*Read{r}}}, c.reads.placed...); return }; c.reads.waiting = append(c.reads.waiting, r)", storeSeeds},
	{"sessions off", "replica/apply.go", "} else if inSession {", "} else if inSession && !BUG {", storeSeeds},
	{"sessions left out of checkpoints", "replica/state.go", "t.records.Scan(func(r record) bool {", "t.records.Scan(func(r record) bool { if BUG { return false }", storeSeeds},
	{"checkpoint named one batch early", "replica/schedule.go", "return c.cut(b.at)", "return c.cut(merge.Position{Slot: b.at.Slot - either[merge.Slot](BUG, 1, 0), Ring: b.at.Ring})", storeSeeds},
	{"older checkpoint after a failure", "replica/schedule.go", "c.search.need.Position = checkpoint.Position",
		"c.search.need.Position = either(BUG, c.search.need.Position, checkpoint.Position)", "-test.run ^TestAMachineThatFails"},
	{"trim quorum of one", "recovery/trim.go", "(len(slots)-1)/2", "either(BUG, len(slots)-1, (len(slots)-1)/2)", storeSeeds},
	{"one partition trims the shared ring", "recovery/trim.go", "if t.ring != part.Ring &&", "if BUG && i != partition || t.ring != part.Ring &&", storeSeeds},
}

// switchSource is added to each package that has a plant.
const switchSource = `package %s

import "os"

var planted = os.Getenv("MRPD_PLANTED")

func either[T any](first bool, a, b T) T {
	if first {
		return a
	}
	return b
}
`

// TestPlantedBugsAreCaught compiles the simulator once, with every bug, and then
// switches on one at a time.
func TestPlantedBugsAreCaught(t *testing.T) {
	binary := filepath.Join(t.TempDir(), "planted.test")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-overlay", overlay(t), "-o", binary, ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0") // to share make build's cache
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	run := func(t *testing.T, name, args string) (string, error) {
		cmd := exec.CommandContext(t.Context(), binary, strings.Fields(args)...)
		cmd.Env = append(os.Environ(), "MRPD_PLANTED="+name)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	if out, err := run(t, "", "-test.run ^(TestSeeds|TestAScanSees.*|TestAMachineThatFails.*)$ -seeds 16"); err != nil {
		t.Fatalf("it fails with no bug switched on: %v\n%s", err, out)
	}
	for _, p := range plants {
		t.Run(p.name, func(t *testing.T) {
			out, err := run(t, p.name, p.args)
			before, caught, found := strings.Cut(out, "violation: ")
			if err == nil || !found {
				t.Fatalf("the simulator did not catch it: %v\n%s", err, out)
			}
			caught, _, _ = strings.Cut(caught, "\n")
			t.Logf("%s%.150s", before[strings.LastIndex(before, "\n")+1:], caught)
		})
	}
}

// overlay writes the sources with their plants, and returns the file that lists them.
func overlay(t *testing.T) string {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	sources := map[string]string{}
	for _, p := range plants {
		path, err := filepath.Abs(filepath.Join("..", p.file))
		must(err)
		if sources[path] == "" {
			source, err := os.ReadFile(path)
			must(err)
			sources[path] = string(source)
		}
		if n := strings.Count(sources[path], p.old); n != 1 {
			t.Fatalf("%s has %q %d times, not once", p.file, p.old, n)
		}
		sources[path] = strings.Replace(sources[path], p.old, strings.ReplaceAll(p.with, "BUG", fmt.Sprintf("(planted == %q)", p.name)), 1)
		sources[filepath.Join(filepath.Dir(path), "planted.go")] = fmt.Sprintf(switchSource, filepath.Dir(p.file))
	}
	dir, replace := t.TempDir(), map[string]string{}
	for path, source := range sources {
		replace[path] = filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
		must(os.WriteFile(replace[path], []byte(source), 0o600))
	}
	spec, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	must(err)
	path := filepath.Join(dir, "overlay.json")
	must(os.WriteFile(path, spec, 0o600))
	return path
}
