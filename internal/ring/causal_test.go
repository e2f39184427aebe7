package ring

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

func TestALeadIsWaitedOutOnlyFromLevel2(t *testing.T) {
	for level, want := range map[topology.Level]time.Duration{topology.Level1: 0, topology.Level2: time.Second} {
		cluster := &topology.Cluster{Level: level, Merge: topology.Merge{M: 1, Lambda: 1e6}, Rings: []topology.Ring{{ID: 1, Lead: time.Second}}}
		h := &Host{causal: causal.NewTracker(cluster.Merge), started: time.Now()}
		h.members.Store(newMembership(cluster, 1))
		if got := h.early(merge.Position{Slot: 1e12, Ring: 1}); got != want {
			t.Errorf("at level %d a batch waits for %v", level, got)
		}
	}
}
