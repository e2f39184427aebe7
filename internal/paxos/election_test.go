package paxos

import (
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// prepare returns the Phase 1A that node 3 would send after a grant.
func (g *rig) prepare(b Ballot) *Phase1A {
	g.t.Helper()
	last := g.log.last().entryID()
	g.step(3, &Probe{Campaign: 7, Last: last})
	grant := take[*Grant](g)
	g.require(grant != nil, "a fit candidate gets no grant")
	return &Phase1A{7, grant.Ticket, b, last}
}

func TestAPromiseIsSentOnlyOnceItIsOnDisk(t *testing.T) {
	g, _ := member(t)
	g.slowDisk = true
	g.step(3, g.prepare(second))
	g.require(take[*Phase1B](g) == nil, "it has promised before its disk has the promise")
	g.require(len(g.writes) == 1 && *g.lastWrite().Promise == Promise{Ballot: second}, "it has written %+v", g.writes)
	g.catchUp()
	g.require(take[*Phase1B](g) != nil, "it has not promised")
}

func TestAPromiseIsOnlyForAHigherBallotAndALogAsAdvanced(t *testing.T) {
	l := founded(1, 2, 3).message(second).message(second)
	for name, c := range map[string]struct {
		ballot   Ballot
		last     EntryID
		promised bool
	}{
		"the same log":                      {third, l.end(), true},
		"a shorter log of a later ballot":   {third, EntryID{second + 1, 2}, true},
		"a shorter log":                     {third, l[:2].end(), false},
		"a longer log of an earlier ballot": {third, EntryID{first, 9}, false},
		"the same ballot":                   {second, l.end(), false},
		"a lower ballot":                    {first, l.end(), false},
	} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, ringOf(1, 2, 3), l.stored())
			m := g.prepare(c.ballot)
			m.Last = c.last
			g.step(3, m)
			g.offer(second, l.message(second).last()) // a promise would leave with the next write
			g.require((take[*Phase1B](g) != nil) == c.promised, "the promise should be %v", c.promised)
		})
	}
}

func TestAStoredEntryCountsAsAPromise(t *testing.T) {
	l := founded(1, 2, 3)
	stored := l.stored()
	stored.Tail = l.message(second)[1:]
	g := newRig(t, ringOf(1, 2, 3), stored)
	g.offer(first, l.message(first).last())
	g.require(g.log.last().Ballot == second, "an earlier ballot has replaced a later one's entry")
}

func TestAGrantEndsWithWhatItVouchedFor(t *testing.T) {
	for name, event := range map[string]func(*rig){
		"another acceptor rebuilds": func(g *rig) { g.step(2, &Recall{Nonce: 5}) },
		"this one forgets":          func(g *rig) { g.forget() },
		"this one restarts": func(g *rig) {
			g.Core = newRig(g.t, g.cfg.Ring, Stored{}.forgotten(), func(cfg *Config) { cfg.Seed++ }).Core
		},
	} {
		t.Run(name, func(t *testing.T) {
			g, _ := member(t)
			m := g.prepare(second)
			event(g)
			g.step(3, m)
			g.require(take[*Phase1B](g) == nil, "it has promised on the strength of the old grant")
			g.step(3, g.prepare(second))
			g.require(take[*Phase1B](g) != nil, "it has not promised after a new grant")
		})
	}
}

func TestWhoseGrantsStartPhase1(t *testing.T) {
	const waits, elects, forks = "waits", "runs Phase 1", "starts a history"
	three, four, five := nodes{1, 2, 3}, nodes{1, 2, 3, 4}, nodes{1, 2, 3, 4, 5}
	for name, c := range map[string]struct {
		ring           topology.Ring
		log            chain
		grants, forgot nodes
		want           string
	}{
		"a majority":                      {ringOf(five...), founded(five...), nodes{2, 3}, nil, elects},
		"a minority":                      {ringOf(five...), founded(five...), nodes{2}, nil, waits},
		"half":                            {ringOf(four...), founded(four...), nodes{2}, nil, waits},
		"one that is no voter yet":        {changingRing(three, four...), founded(three...), nodes{4}, nil, waits},
		"one that has forgotten":          {ringOf(three...), founded(three...), nodes{2}, nodes{2}, waits},
		"a candidate that has forgotten":  {ringOf(five...), founded(five...), nodes{2, 3, 4}, nodes{1}, waits},
		"all, and a minority forgot":      {ringOf(three...), founded(three...), nodes{2, 3}, nodes{1}, elects},
		"all, and a majority forgot":      {ringOf(three...), founded(three...), nodes{2, 3}, nodes{2, 3}, waits},
		"the same, in memory":             {inMemory(ringOf(three...)), founded(three...), nodes{2, 3}, nodes{2, 3}, forks},
		"all but one, in memory":          {inMemory(ringOf(five...)), founded(five...), nodes{2, 3, 4}, nodes{2, 3, 4}, waits},
		"all, and half forgot":            {ringOf(four...), founded(four...), nodes{2, 3, 4}, nodes{3, 4}, elects},
		"the same, during a change":       {changingRing(three, four...), founded(four...), nodes{2, 3, 4}, nodes{3, 4}, waits},
		"the same, after a missed change": {ringOf(five...), founded(four...), nodes{2, 3, 4, 5}, nodes{3, 4}, waits},
		"all but a voter that has left":   {ringOf(four...), founded(five...), nodes{2, 3, 4}, nodes{1}, waits},
		"all, by a topology that is old":  {ringOf(three...), founded(three...).voters(first, 2, three...), nodes{2, 3}, nodes{1}, waits},
		"a majority of guessed voters":    {inMemory(changingRing(three, 1, 2)), nil, nodes{2}, nil, waits},
		"all of guessed voters":           {inMemory(changingRing(three, 1, 2)), nil, nodes{2, 3}, nil, forks},
	} {
		t.Run(name, func(t *testing.T) {
			stored := c.log.stored()
			stored.Promise.Forgot = slices.Contains(c.forgot, self)
			g := newRig(t, c.ring, stored)
			g.grant(g.campaign(), c.grants, c.forgot...)
			got := waits
			if take[*Phase1A](g) != nil {
				if got = elects; g.election.campaign.fork {
					got = forks
				}
			}
			g.require(got == c.want, "it %s; want: it %s", got, c.want)
		})
	}
}

func TestACandidateWithAnOldTopologyCannotKnowThatAllHaveGranted(t *testing.T) {
	g := newRig(t, ringOf(1, 2, 3), founded(1, 2, 3).stored().forgotten())
	campaign := g.campaign()
	g.grant(campaign, nodes{2})
	g.step(3, &Grant{Campaign: campaign, Revision: 2})
	g.require(take[*Phase1A](g) == nil, "it runs Phase 1, though node 3 may know of more acceptors")
}

func TestAnswersToAnEarlierCampaignDoNotCount(t *testing.T) {
	g, _ := member(t)
	earlier, campaign := g.campaign(), g.campaign()
	g.grant(earlier, nodes{2})
	g.require(take[*Phase1A](g) == nil, "it runs Phase 1 on an old grant")
	g.grant(campaign, nodes{2})
	g.step(2, &Phase1B{earlier})
	g.require(g.coordinating == nil, "it leads on an old promise")
	g.step(2, &Phase1B{campaign})
	g.require(g.coordinating != nil, "it does not lead")
}

func TestACandidateWaitsForEveryPromiseAndItsOwnDisk(t *testing.T) {
	for _, voters := range []nodes{{1, 2, 3}, {2, 3}} {
		g := newRig(t, ringOf(1, 2, 3), founded(voters...).stored())
		g.slowDisk = true
		campaign := g.campaign()
		g.grant(campaign, nodes{2, 3})
		g.step(2, &Phase1B{campaign})
		g.step(3, &Phase1B{campaign})
		g.require(g.log.last().Instance == 1, "with the voters %v, it orders entries in a ballot that is not on its disk", voters)
		g.catchUp()
		g.require(g.log.last().Instance == 2, "with the voters %v, it orders nothing", voters)
	}
}

func TestACampaignEndsWithWhatItRestedOn(t *testing.T) {
	for name, event := range map[string]func(*rig){
		"a higher ballot":       func(g *rig) { g.overtake(third) },
		"other acceptors":       func(g *rig) { g.Update(changingRing(nodes{1, 2, 3}, 1, 2, 3, 4), 2) },
		"the candidate forgets": func(g *rig) { g.forget() },
		"other voters": func(g *rig) {
			g.repair.nonce = 5
			g.step(2, &Fetched{Nonce: 5, Decided: 2, Entries: founded(1, 2, 3).voters(first, 2, 1, 2, 3, 4)[1:]})
		},
	} {
		t.Run(name, func(t *testing.T) {
			g, _ := member(t)
			campaign := g.campaign()
			g.grant(campaign, nodes{2})
			g.require(take[*Phase1A](g) != nil, "it does not run Phase 1")
			event(g)
			g.step(2, &Phase1B{campaign})
			g.require(g.coordinating == nil, "it leads")
		})
	}
}

func TestACandidateProbesAgainOnceItMayBeGranted(t *testing.T) {
	g, l := member(t)
	g.campaign()
	l = l.message(first)
	g.offer(first, l.last())
	g.require(take[*Probe](g).Last == l.end(), "it has not probed with its longer log")

	g.hear(3, func(m *Heartbeat) { m.Coordinator = 2 })
	g.hear(3)
	g.require(take[*Probe](g) != nil, "it has not probed a member that has lost its coordinator")
}

// The candidate starts twice from the same disk, as after a crash before its promise was synced.
func TestAMajorityCannotRepeatABallotThatAllWereAskedFor(t *testing.T) {
	ballot := func(grants nodes, forgot ...topology.NodeID) Ballot {
		g := newRig(t, ringOf(1, 2, 3, 4), founded(1, 2, 3, 4).stored())
		g.grant(g.campaign(), grants, forgot...)
		return take[*Phase1A](g).Ballot
	}
	if all, most := ballot(nodes{2, 3, 4}, 3, 4), ballot(nodes{2, 3}); all == most {
		t.Errorf("both campaigns use ballot %v", all)
	}
}

// An old topology may still name it as an acceptor.
func TestALearnerTakesNoPartInAnElection(t *testing.T) {
	g := newRig(t, ringOf(2, 3), Stored{})
	g.step(3, &Probe{Campaign: 7})
	g.require(take[*Grant](g) == nil, "it grants")
}

func TestAnAcceptorWithACoordinatorGrantsOnlyToTheSuccessorInvited(t *testing.T) {
	g, l := member(t)
	g.followNode2(0)
	g.step(3, &Probe{Campaign: 7, Last: l.end()})
	g.require(take[*Grant](g) == nil, "it grants to a member that has merely lost touch")
	g.step(3, &Probe{Campaign: 7, Last: l.end(), Invited: first})
	g.require(take[*Grant](g) != nil, "it does not grant to the successor")
}

func TestANodeThatHasMissedTheEndOfItsRoleGetsNoGrant(t *testing.T) {
	for _, stale := range []bool{false, true} {
		g, l := member(t)
		g.Update(g.cfg.Ring, 5)
		g.hear(learner, func(m *Heartbeat) {
			if m.Revision = 5; stale {
				m.Revision = 4
			}
		})
		g.step(learner, &Probe{Campaign: 7, Last: l.end()})
		g.require((take[*Grant](g) == nil) == stale, "with a stale topology: %v, it has answered wrongly", stale)
	}
}
