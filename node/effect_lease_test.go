package node

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

func TestAFullDiskRefusesOnlyTheGrantOfALease(t *testing.T) {
	for _, kind := range []storecmd.Kind{storecmd.LeaseGrant, storecmd.LeaseRenew, storecmd.LeaseExpire, storecmd.LeaseRevoke} {
		c := storecmd.LeaseCommand{Kind: kind, ID: 1, TTL: time.Second}
		if grows := effect(topology.StoreService, c.Encode()).Growth > 0; grows != (kind == storecmd.LeaseGrant) {
			t.Errorf("kind %d counts as growth: %v", kind, grows)
		}
	}
}
