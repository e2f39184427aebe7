package paxos

import (
	"errors"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
)

func TestAnAcceptorServesUndecidedEntriesOnlyOfItsCurrentBallot(t *testing.T) {
	g, l := member(t)
	g.offer(first, l.message(first).last())
	served := func() int {
		g.step(3, &Fetch{Nonce: 5, From: 2})
		return len(take[*Fetched](g).Entries)
	}
	g.require(served() == 1, "it does not serve its ballot's entry")
	g.overtake(second)
	g.require(served() == 0, "it serves one ballot's entry as part of another's log")
}

func TestAnAcceptorThatFetchesIsGivenAllThatIsNotTrimmed(t *testing.T) {
	g, l := member(t)
	l = l.message(first).message(first)
	g.adopt(l)
	g.Trim(l[1].Header)
	g.step(3, &Fetch{Nonce: 5, From: 1, Keeps: true})
	base := take[*Fetched](g).Base.Instance
	g.require(base == 2, "it is told to start after entry %d, though entry 3 is kept", base)
}

func TestWhatAMemberTakesFromAFetch(t *testing.T) {
	l := founded(1, 2, 3).message(first)
	bodiless := Entry{Header: l[1].Header, Verdicts: l[1].Verdicts}
	for name, c := range map[string]struct {
		reply         Fetched
		last, decided Instance
	}{
		"a decided entry":                      {Fetched{Ballot: first, Decided: 2, Entries: l[1:]}, 2, 2},
		"an undecided entry of its own ballot": {Fetched{Ballot: second, Decided: 1, Entries: l[1:]}, 2, 1},
		"an undecided entry of another":        {Fetched{Ballot: first, Decided: 1, Entries: l[1:]}, 1, 1},
		"an entry without its body":            {Fetched{Ballot: second, Decided: 2, Entries: []Entry{bodiless}}, 1, 1},
	} {
		g, _ := member(t)
		g.overtake(second)
		g.fetched(c.reply)
		g.require(g.log.last().Instance == c.last && g.log.decided == c.decided, "after %s, the log ends at %d and is decided through %d", name, g.log.last().Instance, g.log.decided)
	}
}

func TestAPromiseCancelsAFetch(t *testing.T) {
	g, l := member(t)
	nonce := g.startFetch()
	g.overtake(second)
	g.step(2, &Fetched{Nonce: nonce, Ballot: first, Decided: 2, Entries: l.message(first)[1:]})
	g.require(g.log.last().Instance == 1, "it has taken the answer")

	g.startFetch()
	g.step(2, &Fetched{Nonce: nonce, Ballot: first, Decided: 2, Entries: l.message(first)[1:]})
	g.require(g.log.last().Instance == 1, "it has taken the answer for that to its next Fetch")
}

// Otherwise it would go on to take, and vote for, an earlier ballot's entries.
func TestAFetchedDecisionEndsEarlierBallots(t *testing.T) {
	l := founded(1, 2, 3).message(second)
	for name, reply := range map[string]Fetched{"an entry": {Ballot: second, Decided: 2, Entries: l[1:]}, "a state": stateOf(l, 2)} {
		g, _ := member(t)
		g.fetched(reply)
		g.require(g.promise.Ballot == second, "after %s, its ballot is %v", name, g.promise.Ballot)
	}
}

func TestAStateWhoseBaseItHoldsCostsAnAcceptorNoEntry(t *testing.T) {
	g, l := member(t)
	l = l.message(first).message(first)
	g.offer(first, l...)
	g.fetched(stateOf(l[:2], 2))
	g.require(g.log.last().entryID() == l.end(), "it has dropped an entry that it voted for")
}

func TestANewBaseIsNotTakenForStored(t *testing.T) {
	g, start := member(t)
	g.slowDisk = true
	g.offer(first, start.message(first).message(first)...)
	old := g.lastWrite().ID
	l := start.message(second).message(second)
	g.fetched(stateOf(l[:2], 2))
	g.require(g.lastWrite().Reset, "the old log stays on disk")
	g.require(g.Progress().Stored == 0, "readers are sent to a disk that still has the old log")
	g.offer(second, l.last())
	g.Stored(old)
	g.require(g.vote() < 3, "it votes for an entry whose write is pending")
}

func TestAProposerThatSkipsItsOwnBatchIsToldThatTheOutcomeIsUnknown(t *testing.T) {
	g, l := member(t)
	g.followNode2(0)
	g.propose(oneMessage, "write")
	batch := take[*Propose](g).Batch
	g.fetched(stateOf(l.message(first, func(h *Header) { h.Batch = batch }), 2))
	g.require(len(g.results) == 1 && errors.Is(g.results[0].Err, fault.ErrOutcomeUnknown), "the results are %+v", g.results)
}

func TestAFetchFromAMemberThatGoesDownIsSentElsewhereAtOnce(t *testing.T) {
	g, _ := member(t)
	g.startFetch()
	g.hear(3, func(m *Heartbeat) { m.Decided = EntryID{first, 2} })
	g.PeerDown(2)
	g.flush()
	g.require(take[*Fetch](g) != nil, "it waits for a timer")
}

func TestAnOverdueFetchIsStillGoodUntilAPromise(t *testing.T) {
	for _, promised := range []bool{false, true} {
		g, l := member(t)
		nonce := g.startFetch()
		g.during(2*g.cfg.Resend, func() { g.followNode2(100) })
		if promised {
			g.overtake(second)
		}
		g.step(2, &Fetched{Nonce: nonce, Ballot: first, Decided: 2, Entries: l.message(first)[1:]})
		g.require((g.log.last().Instance == 1) == promised, "with a promise between: %v, the log ends at %d", promised, g.log.last().Instance)
	}
}

// Replicas drop their votes through Progress.Base, and readers are told that it is gone.
func TestALearnerDoesNotTakeWhereItJoinedForTheTrimPoint(t *testing.T) {
	l := founded(2, 3, 4).message(first).message(first)
	g := newRig(t, ringOf(2, 3, 4), Stored{})
	g.install(l.last().Header, l.state().encode())
	require := func(want Instance) {
		t.Helper()
		own, told := g.Progress().Base.Instance, g.heartbeat().Base.Instance
		g.require(own == want && told == want, "it takes entry %d for trimmed and tells of %d, not %d", own, told, want)
	}
	g.require(g.Progress().Decided.Instance == 3, "it has not joined: %+v", g.Progress())
	require(0)
	g.hear(2, func(m *Heartbeat) { m.Base, m.Coordinator = l[0].Header, 2 })
	require(1)
	g.PeerDown(2)
	require(1)
}
