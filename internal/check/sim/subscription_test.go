package sim

import (
	"fmt"
	"testing"
)

// It runs an eighth as many seeds as TestSeeds.
func TestSeedsOfSubscriptions(t *testing.T) {
	s := Subscriptions()
	s.Trace = traceOutput()
	counts := runSeeds(t, (*seedCount+7)/8, func(seed uint64) (Report, error) {
		report, err := Run(seed, s)
		if err != nil {
			err = fmt.Errorf("%w\nreplay it with: go test ./internal/check/sim -run %s -seeds 1 -first %d -narrate", err, t.Name(), seed)
		}
		return report, err
	})
	for _, name := range []string{
		"batches followed", "change of subscription", "change contested", "call cut short",
		"home dropped", "ring released", "member waits for the home",
	} {
		if counts[name] == 0 && *seedCount >= 300 {
			t.Errorf("no run reached %q", name)
		}
	}
}
