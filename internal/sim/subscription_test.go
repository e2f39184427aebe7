package sim

import "testing"

func TestSubscriptions(t *testing.T) {
	counts := runSeeds(t, Subscriptions())
	if *seedCount < 100 {
		return
	}
	for _, name := range []string{
		"batches followed", "change of subscription", "change contested", "call cut short",
		"home dropped", "ring released", "member waits for the home",
	} {
		if counts[name] == 0 {
			t.Errorf("no run reached %q", name)
		}
	}
}
