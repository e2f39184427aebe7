package paxos

import (
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func (g *rig) requireVoters(when string, want ...topology.NodeID) {
	g.t.Helper()
	g.require(slices.Equal(g.voters.ids, want), "%s the voters are %v, not %v", when, g.voters.ids, want)
}

// changing returns an established coordinator that has just been told of a change.
func changing(t *testing.T, from nodes, to ...topology.NodeID) *rig {
	g := newRig(t, ringOf(from...), founded(from...).stored())
	g.win()
	g.establish()
	g.Update(changingRing(from, to...), 2)
	g.flush()
	return g
}

// Nodes 1 and 2 are a majority of the voters to come, but not of those in force.
func TestVotersChangeOnlyOnceTheCoordinatorIsEstablished(t *testing.T) {
	g := newRig(t, changingRing(nodes{1, 2, 3, 4}, 1, 2, 3), founded(1, 2, 3, 4).stored())
	g.win()
	g.votes(2, 2)
	g.requireVoters("with nothing of its own decided,", 1, 2, 3, 4)
	g.votes(3, 3)
	g.requireVoters("once it is established", 1, 2, 3)
}

func TestVotersChangeOneAtATime(t *testing.T) {
	g := changing(t, nodes{1, 2, 3, 4, 5}, 1, 2, 3)
	g.votes(2, 3)
	g.requireVoters("after one step", 1, 2, 3, 5)
	g.votes(2, 2)
	g.requireVoters("with that step undecided,", 1, 2, 3, 5)
	g.votes(3, 3)
	g.requireVoters("with that step decided,", 1, 2, 3)
}

func TestANewcomerVotesOnlyOnceItHasCaughtUpUnderThisRevision(t *testing.T) {
	g := changing(t, nodes{1, 2, 3}, 1, 2, 3, 4)
	g.hear(4)
	g.votes(2, 3)
	g.requireVoters("while node 4 lacks the log,", 1, 2, 3)
	g.hear(4, func(m *Heartbeat) { m.Vote, m.Revision = g.log.last().Instance, 1 })
	g.requireVoters("while node 4 has another revision,", 1, 2, 3)
	g.votes(4)
	g.requireVoters("in the end", 1, 2, 3, 4)
}

func TestAStepLeavesAWorkingMajority(t *testing.T) {
	g := changing(t, nodes{1, 2, 3}, 1, 2)
	g.votes(3)
	g.requireVoters("while node 2 lacks the log,", 1, 2, 3)
	g.votes(2)
	g.requireVoters("in the end", 1, 2)
}

func TestACoordinatorThatIsRebuildingChangesNoVoters(t *testing.T) {
	g := newRig(t, changingRing(nodes{1, 2, 3}, 1, 2), founded(1, 2, 3).stored().forgotten())
	campaign := g.campaign()
	g.grant(campaign, nodes{2, 3})
	g.slowDisk = true
	g.step(2, &Phase1B{campaign})
	g.step(3, &Phase1B{campaign})
	g.votes(2, 3, 2)
	g.require(g.established(), "it is not established")
	g.requireVoters("until its rebuild is on disk,", 1, 2, 3)
	g.catchUp()
	g.votes(2)
	g.requireVoters("in the end", 1, 2)
}

func TestARingIsSettledOnlyByADecidedFenceAroundTheWantedVoters(t *testing.T) {
	start := founded(1, 2, 3, 4)
	done := start.voters(first, 2, 1, 2, 3)
	for name, c := range map[string]struct {
		log     chain
		decided int
		settled bool
	}{
		"decided":           {done, 2, true},
		"undecided":         {done, 1, false},
		"by an older fence": {start.voters(first, 1, 1, 2, 3), 2, false},
		"one too many":      {start.voters(first, 2, 1, 2, 3, 4), 2, false},
		"one too few":       {founded(1, 2, 3).voters(first, 2, 1, 2), 2, false},
		"another voter":     {start.voters(first, 2, 1, 2, 4), 2, false},
	} {
		g := newRig(t, changingRing(nodes{1, 2, 3, 4}, 1, 2, 3), c.log[:c.decided].stored(), func(cfg *Config) { cfg.Revision = 2 })
		g.offer(first, c.log...)
		g.require(g.View().Settled == c.settled, "%s: settled should be %v", name, c.settled)
	}
	g := newRig(t, ringOf(1, 2, 3), Stored{})
	g.require(!g.View().Settled, "a ring that has decided nothing is settled")
}

func TestANewRingDecidesOnItsVotersFirst(t *testing.T) {
	g := newRig(t, ringOf(1, 2, 3), Stored{})
	g.win()
	g.require(g.voters.at == 1, "its first entry does not set the voters")
}
