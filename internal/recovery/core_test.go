package recovery

import (
	"testing"

	"github.com/mrpd/mrpd/internal/merge"
)

func TestEveryStateIsReachedAndAllButOneLeadToServing(t *testing.T) {
	reach := func(from state) map[state]bool {
		seen := map[state]bool{from: true}
		for range moves {
			for s := range seen {
				for _, next := range moves[s] {
					seen[next] = true
				}
			}
		}
		return seen
	}
	for s := range phaseOf {
		if reached, serves := reach(loading)[s], reach(s)[serving]; !reached || serves == (s == stopped) {
			t.Errorf("state %s is reached: %v; it leads to serving: %v", s, reached, serves)
		}
	}
}

func TestAReplicaDeletesOnlyACheckpointThatNoTrimDependsOn(t *testing.T) {
	at := func(slot merge.Slot, size uint64) Checkpoint {
		return Checkpoint{Position: merge.Position{Slot: slot, Ring: 21}, Bytes: size}
	}
	for name, c := range map[string]struct {
		source, other Checkpoint
		want          bool
	}{
		"a majority is ahead":        {at(20, 50), at(20, 50), true},
		"only the source is":         {at(20, 50), at(5, 50), false},
		"the other has none":         {at(20, 50), Checkpoint{}, false},
		"theirs would still not fit": {at(20, 500), at(20, 500), false},
	} {
		core := NewCore(Config{Self: 3, Order: merge.Order{M: 1}, Found: at(10, 100), Tuning: DefaultTuning()})
		core.peers.SetReplicas(nodes{3, 4, 5})
		core.peers.Hear(0, 4, Report{Phase: Serving, Checkpoint: c.source})
		core.peers.Hear(0, 5, Report{Phase: Serving, Checkpoint: c.other})
		if got := core.mayDiscardFor(4, Need{}, 0); got != c.want {
			t.Errorf("%s: it may delete its own: %v", name, got)
		}
	}
}
