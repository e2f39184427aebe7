package paxos

import (
	"errors"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/merge"
)

func TestHistoriesAreNamedByRoundThenClockThenChance(t *testing.T) {
	at := merge.Epoch.Add(time.Hour)
	const most = 1<<64 - 1
	for name, c := range map[string]struct{ earlier, later Ballot }{
		"a higher round":           {forkBallot(1<<20, at, most), forkBallot(1<<20+1, at.Add(-time.Minute), 0)},
		"a second later":           {forkBallot(2, at, most), forkBallot(1, at.Add(time.Second), 0)},
		"a millisecond later":      {forkBallot(1, at, most), forkBallot(1, at.Add(time.Millisecond), 0)},
		"at the same reading":      {forkBallot(1, at, 0), forkBallot(1, at, most)},
		"beside any node's ballot": {newBallot(1<<20, 1<<31-1), forkBallot(1<<20, at, 0)},
	} {
		if c.later <= c.earlier {
			t.Errorf("%s: %v is not above %v", name, c.later, c.earlier)
		}
	}
}

func TestANewHistoryStartsBeyondAllThatIsKnownOfTheOld(t *testing.T) {
	l := founded(1, 2, 4).message(first, func(h *Header) { h.Horizon = farAhead })
	g := newRig(t, inMemory(ringOf(1, 2, 3)), l.stored())
	lost := newBallot(1<<30, 2)
	g.hearOfFork(lost)
	g.win(2, 3)
	e := g.log.last()
	g.require(e.History == e.Ballot && e.History > lost, "it starts the history %v, after %v", e.History, lost)
	g.require(e.Slot > farAhead+merge.Slots(1000, forkGap), "it starts at slot %d, which readers of a lost horizon may have passed", e.Slot)
	g.requireVoters("in the new history", 1, 2, 3)
}

func TestACoordinatorThatHearsOfALostHistoryWithAHigherNameStartsAnother(t *testing.T) {
	g, _ := member(t)
	g.win()
	g.hearOfFork(third)
	g.require(g.coordinating == nil, "it goes on leading")
	g.win()
	g.require(g.log.last().History > third, "it goes on in the history %v", g.log.last().History)
}

func TestAMemberOnItsWayToAForkShowsNothing(t *testing.T) {
	l := founded(1, 2, 3).message(first).message(first)
	for name, tell := range map[string]func(*rig){
		"by a heartbeat": func(g *rig) { g.hearOfFork(second) },
		"by a Fetch":     func(g *rig) { g.fetched(Fetched{History: second}) },
		"by its state": func(g *rig) {
			reply := stateOf(l.fork(second), 2)
			reply.History = 0
			g.fetched(reply)
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, ringOf(1, 2, 3), l[:1].stored(), func(cfg *Config) { cfg.SnapshotEvery = 1 })
			tell(g)
			g.writes = nil
			g.adopt(l)
			g.step(2, new(skipAfter(0, 3, 500)))

			entries, through, _ := g.Decided(l[1].Slot, 1<<20)
			g.require(len(entries) == 0 && through == l[1].Slot, "a page has %d entries, through slot %d", len(entries), through)
			_, held := g.Holding(2)
			g.require(!held, "it shows the entry with a message")
			p := g.Progress()
			g.require(p.Stored == 0, "it lets its disk be read")
			g.require(p.Frontier < 500, "it has taken a skip")
			for _, w := range g.writes {
				g.require(w.Snapshot == nil, "it has written a snapshot")
			}
		})
	}
}

func TestSkipsBelongToOneHistory(t *testing.T) {
	g, l := member(t)
	g.step(2, new(skipAfter(second, 1, 400)))
	g.require(g.Progress().Frontier == l.last().Slot, "it has taken a later history's skip")
	g.step(2, new(skipAfter(0, 1, 500)))
	l = l.fork(second)
	g.adopt(l)
	g.require(g.Progress().Frontier == l.last().Slot, "it has carried a skip into the new history")
	g.step(2, new(skipAfter(0, 1, 600)))
	g.require(g.Progress().Frontier == l.last().Slot, "it has taken the old history's skip")
}

func TestAMemberDropsWhatTheRingHasLost(t *testing.T) {
	start := founded(1, 2, 3)
	kept := start.fork(second).message(second)
	for name, tell := range map[string]func(*rig){
		"a decided entry that does not follow": func(g *rig) { g.fetched(Fetched{Ballot: second, Decided: 3, Entries: kept[2:]}) },
		"a later history with no more entries": func(g *rig) {
			g.hear(2, func(m *Heartbeat) { m.Skip.History, m.Decided = second, kept[:2].end() })
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, ringOf(1, 2, 3), start.message(first).stored())
			tell(g)
			g.require(g.log.last().Instance == 0, "it keeps the lost entry")
			g.require(g.promise == Promise{second, true}, "its promise is %+v", g.promise)
		})
	}
}

func TestAMemberTakesNoEntryOfAHistoryThatItHasLeft(t *testing.T) {
	start := founded(1, 2, 3)
	l := start.fork(second)
	g := newRig(t, ringOf(1, 2, 3), l.stored())
	g.fetched(Fetched{Ballot: first, Decided: 3, Entries: start.message(first).message(first)[2:]})
	g.require(g.log.last().entryID() == l.end(), "the log ends at %+v", g.log.last().entryID())
}

// The batch may have been delivered in the old history, so it cannot be sent again.
func TestAProposerGivesUpWhatIsInFlightAtAFork(t *testing.T) {
	l := founded(1, 2, 3).fork(second)
	for name, cross := range map[string]func(*rig){
		"by an entry": func(g *rig) { g.adopt(l) },
		"by a state":  func(g *rig) { g.fetched(stateOf(l, 2)) },
		"by dropping its log": func(g *rig) {
			g.hear(3, func(m *Heartbeat) { m.Skip.History = second })
		},
	} {
		t.Run(name, func(t *testing.T) {
			g, _ := member(t)
			g.followNode2(0)
			g.propose(oneMessage, "write")
			cross(g)
			g.require(len(g.results) == 1 && errors.Is(g.results[0].Err, fault.ErrOutcomeUnknown), "the results are %+v", g.results)
		})
	}
}

// The member was given the state of entries that were lost before it could fetch them.
func TestAForkSetsBackAStateThatIsAheadOfTheLog(t *testing.T) {
	named := Run{Name: "a", Number: 1, Messages: [][]byte{nil}}
	kept := founded(1, 2, 3).message(first)
	lost := kept.then(first, named).message(first)
	for name, fork := range map[string]func(*rig){
		"as a follower":      func(g *rig) { g.adopt(kept.fork(second)) },
		"as the coordinator": func(g *rig) { g.win(2, 3) },
	} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, inMemory(ringOf(1, 2, 3)), Stored{})
			g.fetched(stateOf(lost, 2))
			fork(g)
			g.require(g.state.senders.byName["a"] == nil, "it would filter a lost message as a duplicate")
		})
	}
}

func TestAnAcceptorGoesOnlyByTrimsOfItsOwnHistory(t *testing.T) {
	g, _ := member(t)
	g.hear(2, func(m *Heartbeat) { m.Base = Header{Slot: 500} })
	g.hear(3, func(m *Heartbeat) { m.Base = Header{Slot: 900, History: second} })
	g.require(g.TrimmedByPeers() == 500, "it would trim through slot %d", g.TrimmedByPeers())
}

// Node 2 answers with an entry from before the member's history.
func TestAMemberDropsItsHistoryOnlyForADecidedEntryOfOneWhoHasReachedALater(t *testing.T) {
	start := founded(1, 2, 3)
	for name, c := range map[string]struct {
		reached, heard Ballot
		decided        Instance
		dropped        bool
	}{
		"it has reached one":           {third, third, 3, true},
		"it has only heard of one":     {0, third, 3, false},
		"it has reached one since":     {third, 0, 3, false},
		"the entry is not yet decided": {third, third, 2, false},
	} {
		g := newRig(t, ringOf(1, 2, 3), start.fork(second).stored())
		nonce := g.startFetch()
		g.hear(2, func(m *Heartbeat) { m.Skip.History, m.Decided.Instance = c.reached, 9 })
		g.step(2, &Fetched{Nonce: nonce, Decided: c.decided, History: c.heard, Entries: start.message(first).message(first)[2:]})
		g.require((g.log.last().Instance == 0) == c.dropped, "%s: dropped should be %v", name, c.dropped)
	}
}

func TestAForkDoesNotKeepGuessedVoters(t *testing.T) {
	g := newRig(t, inMemory(changingRing(nodes{1, 2, 3}, 1, 2)), Stored{})
	g.win()
	g.requireVoters("in the new history", 1, 2)
}
