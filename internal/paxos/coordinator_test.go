package paxos

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// farAhead is a slot, or a time, that a rig's clock is far from reaching.
const farAhead = 1 << 44

func TestASuccessorStartsBeyondItsPredecessorWhateverItsClock(t *testing.T) {
	l := founded(1, 2, 3).message(first, func(h *Header) { h.Horizon, h.Time = farAhead, farAhead })
	g := newRig(t, ringOf(1, 2, 3), l.stored())
	g.win()
	e := g.log.last()
	g.require(e.Slot > farAhead && e.Time >= farAhead, "its first entry is %+v", e)
}

func TestADeposedCoordinatorOrdersNothing(t *testing.T) {
	g, _ := member(t)
	g.win()
	last := g.log.last().entryID()
	g.overtake(third)
	g.step(2, &Propose{Batch: BatchID{2, 1, 1}, Body: oneMessage.append(nil)})
	g.require(g.log.last().entryID() == last, "it has ordered %+v", g.log.last().entryID())
}

func TestAStreamsBatchesAreOrderedOnceEachInTurn(t *testing.T) {
	g, _ := member(t)
	g.win()
	start := g.log.last().Instance
	for _, number := range []uint64{2, 1, 4, 2, 1, 3, 4} {
		g.step(2, &Propose{Batch: BatchID{2, 7, number}, Seen: start, Body: oneMessage.append(nil)})
	}
	g.require(g.log.last().Instance == start+4, "it has ordered %d batches, not 4", g.log.last().Instance-start)
	for n := range Instance(4) {
		number := g.log.at(start + n + 1).Batch.Number
		g.require(number == uint64(n+1), "batch %d is in place %d", number, n+1)
	}
}

// skipTo asks the coordinator for a skip, and returns the one that it announces, if any.
func (g *rig) skipTo(slot merge.Slot) *Skip {
	g.step(learner, &Ask{slot, slot})
	return take[*Skip](g)
}

// An earlier coordinator's entries, with slots below the horizon, may yet be decided.
func TestACoordinatorAnnouncesNoSkipUntilItIsEstablished(t *testing.T) {
	g, _ := member(t)
	g.win()
	g.require(g.skipTo(g.log.last().Slot) == nil, "it has announced a skip")
	g.establish()
	g.require(take[*Skip](g) != nil, "it has announced no skip")
}

func TestASkipStaysBelowTheDecidedHorizonAndBehindWhatIsOrdered(t *testing.T) {
	g, _ := member(t)
	g.win()
	g.establish()
	horizon := g.log.last().Horizon
	g.propose(oneMessage, nil)
	undecided := *g.log.last()
	skip := g.skipTo(farAhead)
	g.require(skip != nil && skip.Slot == horizon, "it announces %+v, with the horizon at %d", skip, horizon)
	g.require(g.Progress().Frontier < undecided.Slot, "its frontier has passed a batch that is undecided")
}

func TestTheElapsedCountNeverOutrunsTheMonotonicClock(t *testing.T) {
	l := founded(1, 2, 3).message(first, func(h *Header) { h.Slot, h.Horizon, h.Level, h.Drift = 9000, farAhead, topology.Level2, 2000 })
	for name, start := range map[string]func(*testing.T) *rig{
		"from its disk": func(t *testing.T) *rig { return newRig(t, ringOf(1, 2, 3), l.stored()) },
		"from Phase 2": func(t *testing.T) *rig {
			g, _ := member(t)
			g.wait(time.Minute)
			g.adopt(l)
			return g
		},
		"from a peer's state": func(t *testing.T) *rig {
			g, _ := member(t)
			g.wait(time.Minute)
			g.fetched(stateOf(l, 2))
			return g
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t)
			g.wait(time.Second)
			g.win()
			g.require(g.log.last().Elapsed() == 8000, "a second after 7000, the count is %d", g.log.last().Elapsed())
		})
	}
}

// Only an idle ring's skips and a wrong clock can put the count ahead of the slots.
func TestTheElapsedCountDoesNotMakeUpForTimeThatItLost(t *testing.T) {
	g, _ := member(t)
	g.SetTime(g.clock+time.Hour, merge.Epoch.Add(time.Second))
	g.win()
	g.establish()
	before := g.log.last().Elapsed()
	g.require(before <= g.log.last().Slot, "the count is ahead of the slot: %+v", g.log.last())
	g.skipTo(farAhead)
	g.require(g.log.last().Slot >= farAhead && g.log.last().Elapsed() == before, "with no time passed, the count went from %d to %d", before, g.log.last().Elapsed())
}

func TestAnEntrysLevelIsTheHighestThatTheRingOrTheClusterHasReached(t *testing.T) {
	for _, c := range []struct{ ring, cluster, want topology.Level }{
		{0, topology.Level2 - 1, 0},
		{0, topology.Level2, topology.Level2},
		{topology.Level2, topology.Level2 - 1, topology.Level2},
	} {
		l := founded(1, 2, 3).message(first, func(h *Header) { h.Level = c.ring })
		g := newRig(t, ringOf(1, 2, 3), l.stored(), func(cfg *Config) { cfg.Level = c.cluster })
		g.win()
		g.require(g.log.last().Level == c.want, "%+v: the entry has level %d", c, g.log.last().Level)
	}
}

func TestASuccessorRulesByTheEntriesThatItInherits(t *testing.T) {
	named := Run{Name: "a", Number: 1, Messages: [][]byte{nil}}
	g, l := member(t)
	g.offer(first, l.then(first, named).last())
	g.win()
	g.propose(named, nil)
	g.require(len(g.state.senders.byName) == 0, "its decided state has what is undecided")
	g.establish()
	g.require(g.results[0].Verdict == Verdict{Duplicate, 1}, "a retry gets the verdict %+v", g.results[0].Verdict)
}

func TestACoordinatorStepsDownAtAnyWordOfAHigherBallot(t *testing.T) {
	g, _ := member(t)
	g.win()
	g.hear(3, func(m *Heartbeat) { m.Promise.Ballot = third })
	g.require(g.coordinating == nil, "it goes on in a ballot that node 3 has left")
}
