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
	last      Mark // the end of the log, as last probed with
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
		if p := c.peer(id); p != nil && (p.up && p.able() || !p.met) && (ahead || id == c.election.preferred) {
			n++
		}
	}
	return n
}

// eligible reports whether this member could coordinate if it won.
func (c *Core) eligible() bool {
	if !c.acceptor || c.watch.leaving || c.stalled() {
		return false
	}
	voters := c.planRoute(func(*peer) bool { return true }, func(p *peer) bool { return !p.last.Promise.Forgot && !p.last.Stalled }).voters
	return !c.promise.Forgot && voters >= c.quorum() ||
		!slices.ContainsFunc(c.peers, func(p *peer) bool { return p.acceptor && !c.linked(p) })
}

func (c *Core) onHandover(m *Handover) {
	switch {
	case m.Ballot != c.promise.Ballot || c.lead != nil:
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
	cp.probed, cp.last = c.now, c.log.last().mark()
	for _, p := range c.peers {
		if p.acceptor && cp.grants[p.id] == nil {
			c.send(p.id, &Probe{cp.id, cp.last, cp.invited})
		}
	}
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
	if cp := c.election.campaign; cp != nil && cp.last != c.log.last().mark() {
		c.probeAgain()
	}
}

// covers reports whether a log that ends at last holds every value that this
// acceptor's votes may have helped to choose.
func (c *Core) covers(last Mark) bool { return !c.log.last().mark().after(last) }

func (c *Core) onProbe(p *peer, m *Probe) {
	content := c.watch.coordinator != 0 && m.Invited != c.promise.Ballot
	// A node that has missed the end of its role would hand the ring only to the acceptors
	// of its own topology, and so keep it for good.
	removed := !p.acceptor && p.last.Revision < c.cfg.Revision
	passedOver := m.Invited != c.promise.Ballot && c.passesOver(p)
	if !c.acceptor || removed || passedOver || content || c.stalled() || !c.covers(m.Last) {
		return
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
	var chosen []topology.NodeID
	for _, id := range c.voters.ids {
		if g := cp.grants[id]; g != nil && !g.Promise.Forgot {
			chosen = append(chosen, id)
		}
	}
	if len(chosen) < c.quorum() || c.promise.Forgot || !c.votersKnown() {
		// During a change, "every acceptor" is old and new alike: one that has
		// forgotten cannot tell how far the change had got.
		waiting := slices.ContainsFunc(c.peers, func(p *peer) bool {
			g := cp.grants[p.id]
			return p.acceptor && g == nil || g != nil && g.Revision > c.cfg.Revision
		})
		fork := c.mayHaveLost(len(chosen))
		// An acceptor that has missed the change would not ask the new voters before it
		// started a history of its own.
		missed := fork && c.changing() && slices.ContainsFunc(slices.Collect(maps.Values(cp.grants)), func(g *Grant) bool {
			return g.Revision < c.cfg.Revision
		})
		if waiting || missed || c.voters.revision > c.cfg.Revision {
			return
		}
		c.election.awaitsRecovery = fork && !c.mayFork()
		if c.election.awaitsRecovery {
			return
		}
		chosen, cp.unanimous, cp.fork = slices.Sorted(maps.Keys(cp.grants)), true, fork
	}
	if !slices.Contains(chosen, c.cfg.Self) {
		chosen = append(chosen, c.cfg.Self)
	}

	ballot := c.nextBallot(cp)
	cp.awaited, cp.deadline = chosen, c.now+c.cfg.Suspect+c.election.patience
	for _, id := range chosen {
		if prepare := (&Phase1A{cp.id, cp.grants[id].Ticket, ballot, c.log.last().mark()}); id == c.cfg.Self {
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
	if cp.awaited = slices.DeleteFunc(cp.awaited, func(id topology.NodeID) bool { return id == from }); len(cp.awaited) == 0 {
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
