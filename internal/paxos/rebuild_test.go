package paxos

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// recalled answers the Recall under way. Only a coordinator names a last entry.
func (g *rig) recalled(from topology.NodeID, b Ballot, last Instance) {
	g.step(from, &Recalled{g.rebuild.nonce, b, last})
}

func TestWhatARebuildWaitsFor(t *testing.T) {
	start := founded(1, 2, 3)
	l := start.message(first).message(first)
	later := start.message(third)
	answers := func(g *rig) {
		g.recalled(2, first, 3)
		g.recalled(3, first, 0)
	}
	for name, c := range map[string]struct {
		script  func(*rig)
		rebuilt bool
	}{
		"nothing is missing":           {func(g *rig) { answers(g); g.adopt(l) }, true},
		"the coordinator's last entry": {func(g *rig) { answers(g); g.adopt(l[:2]) }, false},
		"its disk":                     {func(g *rig) { answers(g); g.adopt(l[:2]); g.slowDisk = true; g.adopt(l) }, false},
		"its disk, after a new base":   {func(g *rig) { answers(g); g.slowDisk = true; g.fetched(stateOf(l, 3)) }, false},
		"a decision on the voters":     {func(g *rig) { answers(g); g.offer(first, l...) }, false},
		"the coordinator's answer":     {func(g *rig) { g.recalled(2, first, 0); g.recalled(3, first, 0); g.adopt(l) }, false},
		"a second voter": {func(g *rig) {
			g.recalled(2, first, 3)
			g.recalled(2, first, 3)
			g.recalled(learner, first, 0)
			g.adopt(l)
		}, false},
		"the highest ballot named":     {func(g *rig) { g.recalled(2, first, 3); g.recalled(3, second, 0); g.adopt(l) }, false},
		"that ballot's log":            {func(g *rig) { g.adopt(l); g.recalled(3, second, 3); g.recalled(2, first, 0) }, false},
		"that ballot's coordinator":    {func(g *rig) { g.recalled(3, third, 0); g.recalled(2, first, 1); g.adopt(later) }, false},
		"a later ballot's coordinator": {func(g *rig) { g.recalled(2, first, 1); g.recalled(3, third, 0); g.adopt(later) }, false},
		"answers to this Recall": {func(g *rig) {
			g.recalled(2, first, 3)
			g.step(3, &Recalled{Nonce: g.rebuild.nonce + 1, Ballot: first})
			g.adopt(l)
		}, false},
		"answers since it last forgot": {func(g *rig) { answers(g); g.forget(); g.adopt(l) }, false},
		"answers since it restarted": {func(g *rig) {
			old := g.rebuild.nonce
			g.Core = newRig(g.t, g.cfg.Ring, Stored{}.forgotten(), func(cfg *Config) { cfg.Seed++ }).Core
			g.step(2, &Recalled{old, first, 3})
			g.step(3, &Recalled{old, first, 0})
			g.adopt(l)
		}, false},
		"nobody, in a ballot that all have promised": {func(g *rig) { g.step(3, g.prepare(second)); g.adopt(start.message(second)) }, true},
		"a majority, in the ballot after that": {func(g *rig) {
			g.step(3, g.prepare(second))
			g.recalled(2, third, 2)
			g.adopt(later)
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, ringOf(1, 2, 3), Stored{}.forgotten())
			c.script(g)
			g.require(g.promise.Forgot != c.rebuilt, "rebuilt should be %v", c.rebuilt)
		})
	}
}

func TestAnAcceptorVotesOnlyOnceTheEndOfItsRebuildIsOnDisk(t *testing.T) {
	g := newRig(t, ringOf(1, 2, 3), founded(1, 2, 3).stored().forgotten())
	g.slowDisk = true
	g.recalled(2, first, 1)
	g.recalled(3, first, 0)
	g.require(!g.promise.Forgot && g.vote() == 0, "it has not rebuilt, or votes at once")
	g.catchUp()
	g.require(g.vote() == 1, "it does not vote")
}

func TestWhoAnswersARecall(t *testing.T) {
	recall := func(g *rig) *Recalled {
		g.step(2, &Recall{Nonce: 5})
		return take[*Recalled](g)
	}
	g, l := member(t)
	m := recall(g)
	g.require(m != nil && *m == Recalled{5, first, 0}, "an acceptor answers %+v", m)
	g.win()
	m = recall(g)
	g.require(m != nil && *m == Recalled{5, g.promise.Ballot, 2}, "a coordinator with an undecided entry answers %+v", m)
	g.require(recall(newRig(t, ringOf(1, 2, 3), l.stored().forgotten())) == nil, "an acceptor that has forgotten answers")
	g.require(recall(newRig(t, ringOf(2, 3), Stored{})) == nil, "a learner answers")
}

func TestAnAcceptorForgetsAgainIfTheHistoryThatItRebuiltInGivesWay(t *testing.T) {
	old := founded(1, 2, 3).message(third)
	for name, replace := range map[string]func(*rig){
		"to an entry": func(g *rig) { g.offer(third, old.last()) },
		"to a state":  func(g *rig) { g.fetched(stateOf(old, 2)) },
	} {
		t.Run(name, func(t *testing.T) {
			g, l := member(t)
			g.offer(second, l.fork(second).last())
			g.overtake(third)
			replace(g)
			written := g.lastWrite().Promise
			g.require(written != nil && written.Forgot, "it has written the promise %+v", written)
		})
	}
}

func TestForgettingIsWrittenDown(t *testing.T) {
	g, _ := member(t)
	g.forget()
	g.flush()
	g.require(len(g.writes) == 1 && *g.lastWrite().Promise == Promise{first, true}, "it has written %+v", g.writes)
}
