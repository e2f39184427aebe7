package sim

import "testing"

// It runs an eighth as many seeds as TestSeeds.
func TestSeedsOfSubscriptions(t *testing.T) {
	s, counts := Subscriptions(), map[string]int{}
	s.Trace = traceOutput()
	for i := range (*seedCount + 7) / 8 {
		report, err := Run(*firstSeed+i, s)
		if err != nil {
			t.Fatalf("%v\nreplay it with: go test ./internal/sim -run %s -seeds 1 -first %d -narrate", err, t.Name(), *firstSeed+i)
		}
		for name, n := range report.Counts {
			counts[name] += n
		}
	}
	for _, name := range []string{
		"batches followed", "change of subscription", "change contested", "call cut short",
		"home dropped", "ring released", "member waits for the home",
	} {
		if counts[name] == 0 && *seedCount >= 300 {
			t.Errorf("no run reached %q", name)
		}
	}
}
