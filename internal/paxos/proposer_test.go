package paxos

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

func TestAProposerLendsItsBytesOnlyToItsOwnBatch(t *testing.T) {
	g, l := member(t)
	g.followNode2(0)
	g.propose(oneMessage, nil)
	batch := take[*Propose](g).Batch
	bodiless := func(id BatchID) Entry {
		e := l.message(first, func(h *Header) { h.Batch = id }).last()
		e.Body = nil
		return e
	}
	g.offer(first, bodiless(BatchID{3, 7, batch.Number}))
	g.require(g.log.last().Instance == 1, "it has put its own bytes into another's batch")
	g.offer(first, bodiless(batch))
	g.require(g.log.last().Instance == 2, "it has not filled in its own batch")
}

func TestAProposerThatGivesUpLetsNothingOvertakeOrImitateWhatFailed(t *testing.T) {
	g, _ := member(t)
	g.followNode2(0)
	for range maxPartBatches + 1 {
		g.propose(oneMessage, nil)
	}
	old := take[*Propose](g).Batch
	g.abandon(whyForked, false)
	g.flush()
	g.require(len(g.results) == maxPartBatches+1, "%d runs have failed, and the queued one should be among them", len(g.results))
	g.propose(oneMessage, nil)
	g.require(take[*Propose](g).Batch.Stream != old.Stream, "its next batch has the id of one that failed")
}

func TestARestartedProposerHasANewStream(t *testing.T) {
	stream := func(seed uint64) uint64 {
		g := newRig(t, ringOf(1, 2, 3), founded(1, 2, 3).stored(), func(cfg *Config) { cfg.Seed = seed })
		g.followNode2(0)
		g.propose(oneMessage, nil)
		return take[*Propose](g).Batch.Stream
	}
	if stream(1) == stream(2) {
		t.Error("it would take the verdicts on an old batch for those on a new one")
	}
}

// routed returns a member that has heard node 2 lead, by the route 2, 1, 3.
func routed(t *testing.T) *rig {
	g, _ := member(t)
	g.hear(2, func(m *Heartbeat) { m.Coordinator, m.Route = 2, Route{1, nodes{2, 1, 3}} })
	g.hear(3, func(m *Heartbeat) { m.Coordinator = 2 })
	return g
}

func TestABatchTakesTheRouteOnlyWhereNobodyWouldDropIt(t *testing.T) {
	for name, c := range map[string]struct {
		change  func(*rig)
		holders nodes
		want    topology.NodeID
	}{
		"all is well":                   {func(*rig) {}, nil, 3},
		"the next member is down":       {func(g *rig) { g.PeerDown(3) }, nil, 2},
		"it knows of no coordinator":    {func(g *rig) { g.hear(3) }, nil, 2},
		"it has had the batch":          {func(*rig) {}, nodes{3}, 2},
		"the proposer is off the route": {func(*rig) {}, nodes{learner}, 2},
		"the next member is a learner": {func(g *rig) {
			g.hear(2, func(m *Heartbeat) { m.Coordinator, m.Route = 2, Route{2, nodes{2, 1, learner}} })
			g.hear(learner, func(m *Heartbeat) { m.Coordinator = 2 })
		}, nil, 2},
	} {
		g := routed(t)
		c.change(g)
		g.require(g.nextHop(c.holders) == c.want, "%s: it goes to node %d, not %d", name, g.nextHop(c.holders), c.want)
	}
}

func TestANewWayToTheCoordinatorRepeatsEveryRequestAtOnce(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"another route": func(g *rig) {
			g.hear(2, func(m *Heartbeat) { m.Coordinator, m.Route = 2, Route{2, nodes{2, 1, 3, learner}} })
		},
		"another ballot of the same coordinator": func(g *rig) {
			g.hear(2, func(m *Heartbeat) { m.Coordinator, m.Promise.Ballot = 2, third })
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := routed(t)
			g.offer(first, founded(1, 2, 3).message(first).last())
			g.Ask(500, 0)
			g.propose(oneMessage, nil)
			g.read(nil)
			g.sent = nil
			change(g)
			g.require(take[*Propose](g) != nil, "the batch waits for a timer")
			g.require(take[*Ask](g) != nil, "the skip waits for a timer")
			g.require(take[*Query](g) != nil, "the read waits for a timer")
			g.require(take[*Heartbeat](g) != nil, "word of decisions waits for a timer")
			g.require(g.vote() == 0 || take[*Phase2B](g) != nil, "the vote waits for a timer")
		})
	}
}

func TestABatchHasNoMoreCommandsThanRevisions(t *testing.T) {
	g, _ := member(t)
	g.followNode2(0)
	g.cfg.Ring.Batch = 1 << 20
	for _, commands := range []int{merge.BatchCommands - 1, 1, 1} {
		g.require(g.Propose(Run{Messages: [][]byte{nil}, Commands: commands}, nil) == nil, "a run is refused")
	}
	g.flush()
	flying := g.proposer.flying
	g.require(len(flying) == 2 && len(flying[0].tokens) == 2, "there are %d batches, and the first has %d runs", len(flying), len(flying[0].tokens))
}
