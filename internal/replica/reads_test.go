package replica

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// Any replica may have run whatever the merge delivers before the own ring's next slot.
func TestAReadWaitsForAllThatPrecedesTheSlotAfterItsSync(t *testing.T) {
	const own = 2
	for _, shared := range []topology.RingID{1, 3} {
		for _, m := range []uint64{1, 4} {
			for frontier := merge.Slot(8); frontier < 12; frontier++ {
				c := newCoreRig(t, storeMachine)
				c.layout.own, c.layout.shared, c.layout.M = own, shared, m
				c.reads.syncing = &round{reads: []*Read{{}}, cluster: c.cfg.Cluster}
				c.Synced(paxos.Progress{Frontier: frontier}, nil)
				target, next := c.reads.placed[0].target, merge.Position{Slot: frontier + 1, Ring: own}
				if c.layout.Through(target, own) != frontier || c.layout.Through(target, shared) != c.layout.Through(next, shared) {
					t.Errorf("with M = %d and the shared ring %d, a sync at slot %d waits for %v", m, shared, frontier, target)
				}
			}
		}
	}
}

func TestASyncOfAnotherHistoryOrStreamPlacesNoRead(t *testing.T) {
	for name, c := range map[string]struct {
		round   round
		history paxos.Ballot
	}{
		"another history":   {history: 7},
		"an earlier stream": {round: round{void: true}},
	} {
		core := newCoreRig(t, storeMachine)
		core.reads.syncing, c.round.reads = &c.round, []*Read{{}}
		if core.Synced(paxos.Progress{Frontier: 5, Fork: paxos.Fork{History: c.history}}, nil); len(core.reads.placed) > 0 {
			t.Errorf("a sync of %s has placed its reads", name)
		}
	}
}

func TestAPositionIsAppliedOnlyOnceItsBatchHasLeftTheQueue(t *testing.T) {
	at := merge.Position{Slot: 5, Ring: 1}
	c := newCoreRig(t, storeMachine)
	must(t, c.executor.Add(executor.Batch{At: at}))
	if c.applied(at) || !c.applied(merge.Position{Slot: 4, Ring: 1}) {
		t.Error("a batch that waits at the barrier counts as applied, or the slot before it does not")
	}
}

// The head is what the replica has applied when it serves the read, which can be long after the sync.
func TestAHeadIsNotStrictIfASwitchHasComeSinceItsSync(t *testing.T) {
	for _, switched := range []string{"", "own", "shared"} {
		c := newCoreRig(t, storeMachine)
		c.cfg.Cluster.Service("store").Strict = true
		read := new(Read)
		c.Read(read)
		c.Flush()
		c.Synced(paxos.Progress{Frontier: 1}, nil)
		rings := map[string]topology.RingID{"own": c.layout.own, "shared": c.layout.shared}
		c.stream.decided = map[topology.RingID]paxos.Header{rings[switched]: {StrictSince: 5}}
		c.order(c.layout.own, c.request(putLarge))
		c.order(c.layout.own, c.request(putLarge))
		if served := c.Flush().Reads; len(served) != 1 || read.Strict != (switched == "") {
			t.Errorf("with a switch in ring %q, %d reads were served, and strict is %t", switched, len(served), read.Strict)
		}
	}
}
