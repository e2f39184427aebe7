package replica

import (
	"testing"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

func TestAReplicaRestsOnlyWhileNothingDependsOnATick(t *testing.T) {
	c := newCoreRig(t, storeMachine)
	want := func(resting bool, when string) {
		t.Helper()
		if c.Flush(); c.Resting() != resting {
			t.Errorf("%s, it rests: %v", when, !resting)
		}
	}
	c.order(c.layout.own, c.request(putLarge))
	want(true, "after a write")
	c.SetTime(c.layout.service.CheckpointEvery)
	want(false, "at the end of the write's period")

	c = newCoreRig(t, storeMachine)
	c.order(c.layout.shared, c.request(storecmd.Command{Kind: storecmd.Scan}))
	want(false, "at the barrier")

	c = newCoreRig(t, storeMachine)
	c.CheckpointNow()
	want(false, "during a checkpoint")
}
