package paxos

import (
	"maps"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// election is an acceptor's part in choosing a coordinator.
type election struct {
	preferred      topology.NodeID
	notBefore      time.Duration
	patience       time.Duration // grows while Phase 1 keeps timing out, as it does on slow disks
	campaign       *campaign
	awaitsRecovery bool // every acceptor has granted, and only the risk of a loss kept it from Phase 1
	// ticket ties a Phase1A to the Grant before it. Changing it makes this
	// acceptor refuse every Phase 1 that is already under way.
	ticket uint64
}

// A campaign probes until enough acceptors agree, then runs Phase 1 with exactly
// those.
type campaign struct {
	id        uint64
	invited   Ballot
	deadline  time.Duration
	probed    time.Duration
	last      EntryID // the end of the log, as last probed with
	grants    map[topology.NodeID]*Grant
	awaited   []topology.NodeID // in Phase 1, the promises still to come
	unanimous bool              // every acceptor takes part in Phase 1
	fork      bool
}

// Prefer names the acceptor that should coordinate when it is fit to.
func (c *Core) Prefer(id topology.NodeID) { c.election.preferred = id }

// considerCampaign starts, repeats or ends this acceptor's campaign.
func (c *Core) considerCampaign() {
	el := &c.election
	switch cp := el.campaign; {
	case cp != nil && c.now > cp.deadline:
		if cp.awaited != nil {
			el.patience = min(el.patience+c.cfg.Suspect, 2*c.cfg.Stall)
		}
		el.campaign = nil
		el.notBefore = c.now + time.Duration(c.rand.Int64N(int64(2*c.cfg.Stagger)))
	case cp != nil && cp.awaited != nil:
	case cp != nil && c.watch.coordinator != 0 && cp.invited == 0:
		el.campaign = nil
	case cp != nil && c.now-cp.probed >= c.cfg.Stagger:
		c.probe()
	case cp != nil || c.watch.coordinator != 0:
	case !c.eligible():
		c.watch.orphaned = c.now // the stagger counts from when a campaign became possible
	case c.now >= max(el.notBefore, c.watch.orphaned+time.Duration(c.rank())*c.cfg.Stagger):
		c.startCampaign(0)
	}
}

// rank counts the acceptors that get to campaign before this one: those that are
// fit, or may be about to start.
func (c *Core) rank() int {
	if c.election.preferred == c.cfg.Self {
		return 0
	}
	n, ahead := 0, true
	for _, id := range c.voters.ids {
		ahead = ahead && id != c.cfg.Self
		if p := c.peer(id); p != nil && p.mayCampaign() && (ahead || id == c.election.preferred) {
			n++
		}
	}
	return n
}

// mayCampaign reports whether p is fit to, or may be about to start.
func (p *peer) mayCampaign() bool { return !p.met || p.up && p.able() }

// eligible reports whether this member could coordinate if it won.
func (c *Core) eligible() bool {
	if !c.acceptor || c.watch.leaving || c.stalled() {
		return false
	}
	voters := c.planRoute(anyPeer, func(p *peer) bool { return !p.last.Promise.Forgot && !p.last.Stalled }).voters
	reachesMajority := !c.promise.Forgot && voters >= c.quorum()
	// With every acceptor taking part, a campaign can be won whoever has forgotten.
	reachesAll := !slices.ContainsFunc(c.peers, func(p *peer) bool { return p.acceptor && !c.linked(p) })
	return reachesMajority || reachesAll
}

func (c *Core) onHandover(m *Handover) {
	switch {
	case m.Ballot != c.promise.Ballot || c.coordinating != nil:
	case m.Successor != c.cfg.Self:
		c.election.notBefore = c.now + c.cfg.Suspect/2
	case c.eligible():
		c.startCampaign(m.Ballot)
	}
}

func (c *Core) startCampaign(invited Ballot) {
	id := c.nonce()
	c.election.campaign = &campaign{id: id, invited: invited, deadline: c.now + c.cfg.Suspect, grants: map[topology.NodeID]*Grant{}}
	c.probe()
	c.onGrant(c.cfg.Self, &Grant{id, c.election.ticket, c.promise, c.cfg.Revision})
}

func (c *Core) probe() {
	cp := c.election.campaign
	cp.probed, cp.last = c.now, c.log.last().entryID()
	c.sendToEach(func(p *peer) bool { return p.acceptor && cp.grants[p.id] == nil }, &Probe{cp.id, cp.last, cp.invited})
}

// probeAgain asks those who have not granted, since one may have changed its mind.
func (c *Core) probeAgain() {
	if cp := c.election.campaign; cp != nil && cp.awaited == nil {
		c.probe()
	}
}

// flushCampaign probes again once the log has grown. A Handover can overtake the last
// entries of its coordinator, and nobody grants to a candidate that lacks them.
func (c *Core) flushCampaign() {
	if cp := c.election.campaign; cp != nil && cp.last != c.log.last().entryID() {
		c.probeAgain()
	}
}

// covers reports whether a log that ends at last holds every value that this
// acceptor's votes may have helped to choose.
func (c *Core) covers(last EntryID) bool { return !c.log.last().entryID().after(last) }

// onProbe grants a campaign, unless this acceptor would refuse its Phase 1 or has no need of it.
// A grant binds it to nothing, so a candidate that cannot win disturbs no ballot.
func (c *Core) onProbe(p *peer, m *Probe) {
	// A working coordinator is replaced only by the successor that it has invited.
	content := c.watch.coordinator != 0 && m.Invited != c.promise.Ballot
	// A node that has missed the end of its role would hand the ring only to the acceptors
	// of its own topology, and so keep it for good.
	removed := !p.acceptor && p.last.Revision < c.cfg.Revision
	passedOver := m.Invited != c.promise.Ballot && c.passesOver(p)
	if !c.acceptor || removed || passedOver || content || c.stalled() || !c.covers(m.Last) {
		return
	}
	// An invited successor needs two more round trips, and asks only a majority for promises.
	// An acceptor outside that majority would otherwise outbid it across regions.
	if invited := m.Invited != 0 && m.Invited == c.promise.Ballot; invited {
		c.election.notBefore = max(c.election.notBefore, c.now+c.cfg.Suspect/2)
	}
	// A candidate of the first release would count on its guess of the voters. Saying that
	// it has forgotten keeps a newcomer out of that majority.
	promise := c.promise
	promise.Forgot = promise.Forgot || c.changing() && m.Last.Instance == 0
	c.send(p.id, &Grant{m.Campaign, c.election.ticket, promise, c.cfg.Revision})
}

// onGrant starts Phase 1 once the grants come from a majority that remembers, or
// from every acceptor. If a majority may have forgotten, decided values may be
// gone: a sync ring then waits for an operator, and others start a new history.
func (c *Core) onGrant(from topology.NodeID, m *Grant) {
	cp := c.election.campaign
	if cp == nil || cp.id != m.Campaign || cp.awaited != nil {
		return
	}
	cp.grants[from] = m
	// Only a voter that remembers can show that the candidate's log has all that it voted for.
	chosen := filter(c.voters.ids, func(id topology.NodeID) bool {
		g := cp.grants[id]
		return g != nil && !g.Promise.Forgot
	})
	// A majority is not enough for a candidate that has forgotten, which may have used any
	// ballot, nor for one that cannot tell whose majority it needs.
	needsEveryAcceptor := len(chosen) < c.quorum() || c.promise.Forgot || !c.votersKnown()
	if needsEveryAcceptor {
		// During a change, "every acceptor" is old and new alike: one that has
		// forgotten cannot tell how far the change had got.
		waiting := slices.ContainsFunc(c.peers, func(p *peer) bool {
			g := cp.grants[p.id]
			knowsLaterTopology := g != nil && g.Revision > c.cfg.Revision // which may have more acceptors
			return p.acceptor && g == nil || knowsLaterTopology
		})
		fork := c.mayHaveLost(len(chosen))
		// An acceptor that has missed the change would not ask the new voters before it
		// started a history of its own.
		missed := fork && c.changing() && slices.ContainsFunc(slices.Collect(maps.Values(cp.grants)), func(g *Grant) bool {
			return g.Revision < c.cfg.Revision
		})
		// A fence beyond this member's topology also shows that there may be acceptors it has not asked.
		if waiting || missed || c.voters.revision > c.cfg.Revision {
			return
		}
		c.election.awaitsRecovery = fork && !c.mayFork()
		if c.election.awaitsRecovery {
			return
		}
		chosen, cp.unanimous, cp.fork = slices.Sorted(maps.Keys(cp.grants)), true, fork
	}
	// A candidate that is no voter must promise too, since it orders under the ballot that it has promised.
	if !slices.Contains(chosen, c.cfg.Self) {
		chosen = append(chosen, c.cfg.Self)
	}

	ballot := c.nextBallot(cp)
	cp.awaited, cp.deadline = chosen, c.now+c.cfg.Suspect+c.election.patience
	for _, id := range chosen {
		if prepare := (&Phase1A{cp.id, cp.grants[id].Ticket, ballot, c.log.last().entryID()}); id == c.cfg.Self {
			c.onPhase1A(id, prepare)
		} else {
			c.send(id, prepare)
		}
	}
	if c.promise.Ballot == ballot {
		c.election.campaign = cp
	} else {
		c.election.campaign = nil
	}
}

// mayHaveLost reports whether those who have forgotten could have decided something by
// themselves, if so many of the voters remember.
func (c *Core) mayHaveLost(remembering int) bool {
	if !c.votersKnown() || !c.votersAreAcceptors() {
		return true
	}
	if c.changing() || !c.votersAsWanted() {
		// Half of the voters can be a majority of the next set, which only they knew of.
		return remembering < c.quorum()
	}
	return len(c.voters.ids)-remembering >= c.quorum()
}

func (c *Core) mayFork() bool { return c.cfg.Ring.Storage != topology.Sync || c.cfg.Ring.AcceptLoss }

// nextBallot returns a ballot above every one that this member knows of.
//
// A candidate that crashes before its own promise is synced may use a ballot again. An
// acceptor that has forgotten relies on all having taken part in the ballot that it
// promised, so such a ballot is random, and one won by a mere majority cannot repeat it.
func (c *Core) nextBallot(cp *campaign) Ballot {
	highest := max(c.promise.Ballot, c.heard)
	for _, g := range cp.grants {
		highest = max(highest, g.Promise.Ballot)
	}
	for _, p := range c.peers {
		highest = max(highest, p.last.Promise.Ballot)
	}
	switch round := highest.round() + 1; {
	case cp.fork:
		return forkBallot(round, c.wall, c.nonce())
	case cp.unanimous:
		return newBallot(round, noNode|topology.NodeID(c.nonce()>>34))
	default:
		return newBallot(round, c.cfg.Self)
	}
}

// onPhase1A promises a ballot, on three conditions. The ticket shows that the grant behind it
// has not been withdrawn. The ballot is higher than any promised, so that no ballot has two
// coordinators. And the candidate's log covers this one, so that no chosen value is lost.
func (c *Core) onPhase1A(from topology.NodeID, m *Phase1A) {
	if !c.acceptor || m.Ticket != c.election.ticket || m.Ballot <= c.promise.Ballot || !c.covers(m.Last) {
		return
	}
	c.follow(m.Ballot)
	if m.Ballot.startsHistory() {
		c.forget()
	}
	c.election.notBefore = c.now + c.cfg.Suspect/2 + c.election.patience
	if c.promise.Forgot {
		// Every acceptor takes part in this Phase 1, so no other ballot can
		// rest on what this one has forgotten.
		c.rebuild.target, c.rebuild.unanimous, c.watch.beat = m.Last.Instance+1, true, true
	}
	// The reply waits for the disk, since a promise must outlast a crash.
	c.disk.then = append(c.disk.then, func() {
		if reply := (&Phase1B{m.Campaign}); from == c.cfg.Self {
			c.onPhase1B(from, reply)
		} else {
			c.send(from, reply)
		}
	})
}

func (c *Core) onPhase1B(from topology.NodeID, m *Phase1B) {
	cp := c.election.campaign
	if cp == nil || cp.id != m.Campaign || !slices.Contains(cp.awaited, from) {
		return
	}
	if p := c.peer(from); p != nil {
		p.last.Abstains = false
	}
	cp.awaited = filter(cp.awaited, func(id topology.NodeID) bool { return id != from })
	if len(cp.awaited) == 0 {
		c.election.campaign = nil
		c.takeOver(cp.fork)
	}
}

// abandonCampaign gives up a Phase 1 that waits for a member that is now down.
func (c *Core) abandonCampaign(down topology.NodeID) {
	if cp := c.election.campaign; cp != nil && slices.Contains(cp.awaited, down) {
		c.election.campaign = nil
	}
}
