package paxos

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

func (g *rig) read(token any) {
	g.t.Helper()
	err := g.Sync(token)
	g.require(err == nil, "cannot read: %v", err)
	g.flush()
}

// query starts a read at a member that follows node 2, and returns what it asks.
func (g *rig) query() *Query {
	g.followNode2(0)
	g.read("read")
	return take[*Query](g)
}

func skipAfter(history Ballot, after uint64, slot merge.Slot) Skip {
	return Skip{history, merge.Announcement{After: after, Slot: slot}}
}

func TestACoordinatorAnswersAtOnceOnlyIfItAndTheAskerAreAMajority(t *testing.T) {
	three := nodes{1, 2, 3}
	for name, c := range map[string]struct {
		voters                       nodes
		asker                        topology.NodeID
		unestablished, forgot, stale bool
		answered                     bool
	}{
		"two of three":                  {voters: three, asker: 2, answered: true},
		"two of four":                   {voters: nodes{1, 2, 3, 4}, asker: 2},
		"the asker is no voter":         {voters: three, asker: 4},
		"the asker has another ballot":  {voters: three, asker: 2, stale: true},
		"the coordinator is no voter":   {voters: nodes{2, 3, 4}, asker: 2},
		"the coordinator has forgotten": {voters: three, asker: 2, forgot: true},
		"it is not established":         {voters: three, asker: 2, unestablished: true},
	} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, ringOf(1, 2, 3, 4), founded(c.voters...).stored())
			g.win()
			query := &Query{Nonce: 5, Follows: g.promise.Ballot}
			if c.stale {
				query.Follows = third
			}
			if c.forgot {
				g.forget()
			}
			if !c.unestablished {
				g.Step(learner, &Decision{g.log.last().entryID(), learner}) // a Flush would let one that is no voter hand over
			}
			g.step(c.asker, query)
			g.require((take[*Answer](g) != nil) == c.answered, "answered should be %v", c.answered)
		})
	}
}

func TestOnlyAnAcceptorThatRemembersVouchesForItsBallot(t *testing.T) {
	l := founded(1, 2, 3)
	for name, c := range map[string]struct {
		*rig
		vouches bool
	}{
		"an acceptor":                    {newRig(t, ringOf(1, 2, 3), l.stored()), true},
		"an acceptor that has forgotten": {newRig(t, ringOf(1, 2, 3), l.stored().forgotten()), false},
		"a learner":                      {newRig(t, ringOf(2, 3), l.stored()), false},
	} {
		c.require((c.query().Follows == first) == c.vouches, "%s: vouching in a Query should be %v", name, c.vouches)
		c.step(2, &Confirm{5, first})
		c.require((take[*Confirmed](c.rig) != nil) == c.vouches, "%s: confirming should be %v", name, c.vouches)
		c.overtake(second)
		c.step(2, &Confirm{6, first})
		c.require(take[*Confirmed](c.rig) == nil, "%s confirms a ballot that is over", name)
	}
}

func TestACoordinatorsReadTakesAMajorityOfTheVotersInThisRound(t *testing.T) {
	for _, forgot := range []bool{false, true} {
		g := newRig(t, ringOf(1, 2, 3, 4, 5), founded(1, 2, 3, 4, 5).stored())
		g.win()
		g.read("read")
		g.require(take[*Confirm](g) == nil, "it starts a round before it is established")
		enough := nodes{3}
		if forgot {
			g.forget()
			enough = nodes{3, 4}
		}
		g.establish()
		round := take[*Confirm](g).Nonce
		g.step(2, &Confirmed{round})
		g.step(2, &Confirmed{round})
		g.step(learner, &Confirmed{round})
		g.step(5, &Confirmed{round + 1})
		for _, id := range enough {
			g.require(len(g.results) == 0, "the read has ended before node %d confirmed", id)
			g.step(id, &Confirmed{round})
		}
		g.require(len(g.results) == 1, "the read has not ended")
	}
}

// Another member may have seen the last entry decided, or the skip, and acted on it.
func TestAnAnswerNamesTheEndOfTheCoordinatorsLogAndItsLastSkip(t *testing.T) {
	g, _ := member(t)
	g.win()
	g.establish()
	skip := g.skipTo(g.log.last().Slot + 100)
	g.propose(oneMessage, nil)
	g.step(2, &Query{5, g.promise.Ballot})
	got := take[*Answer](g).Skip
	g.require(got == skipAfter(0, 3, skip.Slot), "it answers %+v, after entry 3 and the skip %+v", got, skip)
}

func TestAReadEndsOnlyOnceTheMemberHasWhatItsOwnAnswerNames(t *testing.T) {
	g, l := member(t)
	round := g.query().Nonce
	g.read("later")
	g.step(2, &Answer{round + 1, skipAfter(0, 1, 0)})
	g.require(len(g.results) == 0, "the answer to another question has ended the read")
	g.step(2, &Answer{round, skipAfter(0, 2, 500)})
	l = l.message(first)
	g.offer(first, l.last())
	g.require(len(g.results) == 0, "the read has ended before entry 2 was learned")
	g.decide(l.end())
	g.require(len(g.results) == 1, "%d reads have ended, and one began before the question", len(g.results))
	g.require(g.Progress().Frontier == 500, "the frontier is at %d, short of the answer's skip", g.Progress().Frontier)
}

func TestAReadEndsOnlyInTheHistoryOfItsAnswer(t *testing.T) {
	g, _ := member(t)
	g.step(2, &Answer{g.query().Nonce, skipAfter(second, 1, 500)})
	g.require(len(g.results) == 0, "an answer from a later history has ended the read")

	g, _ = member(t)
	round := g.query().Nonce
	g.hearOfFork(second)
	g.step(2, &Answer{round, skipAfter(0, 1, 500)})
	g.require(len(g.results) == 0, "an answer from a history that is over has ended the read")
}
