package sim

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A plant is a bug put into the production source, for the simulator to catch.
type plant struct {
	name      string
	file      string // under internal/
	old, with string
	test      string
}

var plants = []plant{
	{"vote before sync", "paxos/acceptor.go", "through := c.log.stored", "through := c.log.last().Instance", "TestSeeds"},
	{"quorum one short", "paxos/voters.go", "return len(c.voters.ids)/2 + 1", "return max(len(c.voters.ids)/2, 1)", "TestSeeds"},
	{"Phase 1 ignores earlier votes", "paxos/election.go", "return !c.log.last().mark().after(last)", "return true", "TestSeeds"},
	{"skip beyond the horizon", "paxos/coordinator.go", "l.last().History, l.last().Horizon", "l.last().History, l.last().Slot", "TestSeeds"},
	{"vote after forgetting", "paxos/core.go", "promise:  stored.Promise,", "promise: Promise{Ballot: stored.Promise.Ballot},", "TestSeeds"},
}

// TestPlantedBugsAreCaught compiles the simulator against each bug in turn.
func TestPlantedBugsAreCaught(t *testing.T) {
	for _, p := range plants {
		t.Run(p.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", p.overlay(t), "-run", "^"+p.test+"$", ".", "-seeds", "3000")
			out, err := cmd.CombinedOutput()
			_, caught, found := strings.Cut(string(out), "violation: ")
			if err == nil || !found {
				t.Fatalf("the simulator did not catch it: %v\n%s", err, out)
			}
			caught, _, _ = strings.Cut(caught, "\n")
			t.Logf("%.150s", caught)
		})
	}
}

func (p plant) overlay(t *testing.T) string {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path, err := filepath.Abs(filepath.Join("..", p.file))
	must(err)
	source, err := os.ReadFile(path)
	must(err)
	if n := strings.Count(string(source), p.old); n != 1 {
		t.Fatalf("%s has %q %d times, not once", p.file, p.old, n)
	}
	dir := t.TempDir()
	patched, overlay := filepath.Join(dir, "patched.go"), filepath.Join(dir, "overlay.json")
	must(os.WriteFile(patched, []byte(strings.Replace(string(source), p.old, p.with, 1)), 0o600))
	spec, err := json.Marshal(map[string]map[string]string{"Replace": {path: patched}})
	must(err)
	must(os.WriteFile(overlay, spec, 0o600))
	return overlay
}
