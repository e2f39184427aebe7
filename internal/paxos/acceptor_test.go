package paxos

import (
	"slices"
	"testing"
)

func TestOnlyAWholeEntryThatFollowsTheLogIsAccepted(t *testing.T) {
	start := founded(1, 2, 3)
	held := start.message(first)
	next := held.message(first).last()
	inHistory := func(h Ballot) Entry { return held.message(first, func(e *Header) { e.History = h }).last() }
	for name, c := range map[string]struct {
		ballot   Ballot
		entry    Entry
		accepted bool
	}{
		"the next entry":                      {second, next, true},
		"the start of a history":              {second, held.fork(second).last(), true},
		"from an earlier ballot":              {first, next, false},
		"without its body":                    {second, Entry{Header: next.Header, Verdicts: next.Verdicts}, false},
		"after another ballot's entry":        {second, start.message(second).message(second).last(), false},
		"in a history that reused the ballot": {second, inHistory(second), false},
		"in a history named by that ballot":   {second, inHistory(first), false},
	} {
		t.Run(name, func(t *testing.T) {
			g, _ := member(t)
			g.offer(first, held.last())
			g.overtake(second)
			g.offer(c.ballot, c.entry)
			g.require((g.log.last().Instance == 3) == c.accepted, "the log ends at %+v", g.log.last().entryID())
		})
	}
}

func TestARepeatedEntryKeepsThoseAfterIt(t *testing.T) {
	g, l := member(t)
	l = l.message(first).message(first)
	g.offer(first, l[1], l[2], l[1])
	g.require(g.log.last().entryID() == l.end(), "the log ends at %+v", g.log.last().entryID())
}

func TestVotersAreThoseAtTheEndOfTheLog(t *testing.T) {
	g, l := member(t)
	g.offer(first, l.voters(first, 2, 1, 2).last())
	g.require(slices.Equal(g.voters.ids, nodes{1, 2}), "with a change in the log, the voters are %v", g.voters.ids)
	g.offer(second, l.message(second).last())
	g.require(slices.Equal(g.voters.ids, nodes{1, 2, 3}), "with the change replaced, the voters are %v", g.voters.ids)
}

func TestAVoteIsForStoredEntriesOfTheCurrentBallot(t *testing.T) {
	g, l := member(t)
	g.slowDisk = true
	g.offer(first, l.message(first).last())
	g.require(g.vote() == 1, "it votes through %d while entry 2 is on its way to disk", g.vote())
	g.catchUp()
	g.require(g.vote() == 2, "it votes through %d, with entry 2 stored", g.vote())
	g.overtake(second)
	g.require(g.vote() == 0, "it votes for one ballot's entries in another")
}

func TestOnlyAnAcceptorThatRemembersVotes(t *testing.T) {
	l := founded(1, 2, 3)
	for name, g := range map[string]*rig{
		"a learner":                      newRig(t, ringOf(2, 3), Stored{}),
		"an acceptor that has forgotten": newRig(t, ringOf(1, 2, 3), Stored{}.forgotten()),
	} {
		g.offer(first, l...)
		g.require(g.vote() == 0, "%s votes", name)
	}
}

func TestAReplacedEntryIsNotTakenForStored(t *testing.T) {
	for _, oldIsStored := range []bool{false, true} {
		g, l := member(t)
		g.slowDisk = !oldIsStored
		g.offer(first, l.message(first).last())
		old := g.lastWrite().ID
		g.slowDisk = true
		g.offer(second, l.message(second).last())
		g.Stored(old)
		g.require(g.vote() == 0, "it votes for an entry whose write is pending")
	}
}

func TestAWriteStartsAtTheFirstEntryReplaced(t *testing.T) {
	g, l := member(t)
	old := l.message(first).message(first)
	g.offer(first, old[1])
	g.Step(learner, &Phase2A{Ballot: first, Entry: old[2]})
	g.offer(second, l.message(second).last())
	written := chain(g.lastWrite().Entries)
	g.require(written.end() == EntryID{second, 2}, "the write ends at %+v", written.end())
}

// The member's own disk is slow, so only the others' votes count.
func TestADecisionTakesAMajorityOfTheVotersInOneBallot(t *testing.T) {
	start := founded(1, 2, 3)
	l := start.message(second).message(second)
	votes := func(g *rig, b Ballot, votes ...Vote) { g.step(learner, &Phase2B{b, votes}) }
	for name, c := range map[string]struct {
		script  func(*rig)
		decided EntryID
	}{
		"a majority":              {func(g *rig) { votes(g, second, Vote{2, 3}, Vote{3, 3}) }, l.end()},
		"one ahead of the other":  {func(g *rig) { votes(g, second, Vote{3, 2}, Vote{2, 3}) }, l[:2].end()},
		"beyond the log":          {func(g *rig) { votes(g, second, Vote{2, 7}, Vote{3, 7}) }, l.end()},
		"one voter twice":         {func(g *rig) { votes(g, second, Vote{2, 3}, Vote{2, 3}) }, EntryID{}},
		"one that is no voter":    {func(g *rig) { votes(g, second, Vote{2, 3}, Vote{learner, 3}) }, EntryID{}},
		"in an earlier ballot":    {func(g *rig) { votes(g, first, Vote{2, 3}, Vote{3, 3}) }, EntryID{}},
		"for a log that it lacks": {func(g *rig) { votes(g, third, Vote{2, 3}, Vote{3, 3}) }, EntryID{}},
		"in a heartbeat of an earlier ballot": {func(g *rig) {
			votes(g, second, Vote{2, 3})
			g.hear(3, func(m *Heartbeat) { m.Promise.Ballot, m.Vote = first, 3 })
		}, EntryID{}},
		"one in each of two ballots": {func(g *rig) {
			votes(g, second, Vote{2, 3})
			g.offer(third, start.message(third).last())
			votes(g, third, Vote{3, 2})
		}, EntryID{}},
	} {
		t.Run(name, func(t *testing.T) {
			g, _ := member(t)
			g.slowDisk = true
			g.offer(second, l[1:]...)
			c.script(g)
			g.require(g.tally.decided == c.decided, "it takes %+v for decided, not %+v", g.tally.decided, c.decided)
		})
	}
}

// The state is from after nodes 4 and 5 have gone, and the log from before.
func TestLaterVotersDecideNothingInAnEarlierLog(t *testing.T) {
	l := founded(1, 2, 3, 4, 5).message(first).message(first).voters(first, 2, 1, 2, 3, 4).voters(first, 2, 1, 2, 3)
	g := newRig(t, ringOf(1, 2, 3), Stored{})
	g.fetched(stateOf(l, 2))
	g.offer(first, l[2])
	g.step(learner, &Phase2B{first, []Vote{{2, 3}}})
	g.require(g.log.decided == 2, "two votes of five have decided entry %d", g.log.decided)
}

func TestADecisionIsForOneBallotsEntry(t *testing.T) {
	g, l := member(t)
	g.offer(first, l.message(first).last())
	g.decide(EntryID{second, 2})
	g.require(g.log.decided == 1, "it has decided another ballot's entry")
	g.offer(second, l.message(second).last())
	g.require(g.log.decided == 2, "it has not decided the entry once that came")
}
