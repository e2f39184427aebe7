package replica

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// Only node 9 has heard of level 2, and it proposes through the others. Nobody votes on a batch
// at level 1, so the partition that has the condition's key would run the txn alone.
func TestATxnIsWholeThoughItsProposerHasNotHeardOfLevel2(t *testing.T) {
	c := newCluster(t, withOutsider)
	c.spec.Level = topology.Level1
	c.start(1, 2, 3)
	c.ready(1, 2, 3)
	c.caller(1, "store").add("a", "z")
	raised := *c.spec
	raised.Level, c.spec = topology.Level2, &raised
	c.start(9)

	txn := storecmd.Command{
		Kind: storecmd.Txn, Conditions: []storecmd.Condition{{Test: storecmd.Exists, Key: "a"}},
		Ops: []storecmd.Op{{Kind: storecmd.DeleteRange, Range: &storecmd.Range{}}},
	}
	if r, err := c.caller(9, "store").store(txn); err != nil || r.Status != storecmd.OK || r.Outcomes[0].Count != 2 {
		t.Fatalf("the txn gave %+v, %v", r, err)
	}
}
