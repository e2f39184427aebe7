package paxos

import (
	"cmp"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// after returns the member that follows id, which is the coordinator for the
// last one. It returns zero if id is off the route or alone on it.
func (r Route) after(id topology.NodeID) topology.NodeID {
	i := slices.Index(r.Members, id)
	if i < 0 || len(r.Members) == 1 {
		return 0
	}
	return r.Members[(i+1)%len(r.Members)]
}

func (c *Core) setRoute(r Route) {
	if r.Number > c.route.Number {
		c.route, c.proposer.direct = r, false
		c.repeatRequests()
	}
}

// repeatRequests sends again, at once, whatever awaits an answer. It is called when the
// way to the coordinator changes: what was under way may have gone to a member that has
// stepped down or is bypassed, and the timers are far longer than an election.
func (c *Core) repeatRequests() {
	c.proposer.resend, c.skips.resend = true, true
	c.tally.changed, c.watch.beat = true, true // votes and decisions
	c.retrySyncs()
}

// nextHop returns where a batch goes from here on its way to the coordinator, having
// passed holders. It takes the route if it can, so that each link carries it once, and
// otherwise goes to the gateway.
//
// It passes over learners, so that a slow one delays no batch; they get its bytes with
// Phase 2A. It avoids a member that has yet to name the same coordinator, which would
// drop it. And a proposer that is off the route would not hear of a change in it.
func (c *Core) nextHop(holders []topology.NodeID) topology.NodeID {
	p := c.peer(c.route.after(c.cfg.Self))
	if p == nil || !p.up || !p.acceptor || slices.Contains(holders, p.id) {
		return c.watch.gateway
	}
	agrees := c.watch.coordinator != 0 && p.last.Coordinator == c.watch.coordinator
	fromRoute := len(holders) == 0 || slices.Contains(c.route.Members, holders[0])
	if agrees && fromRoute {
		return p.id
	}
	return c.watch.gateway
}

// supervise keeps the coordinator's route working, and gives the ring up when
// it cannot or another member should have it.
func (c *Core) supervise() {
	c.benchSlowMember()
	// If no majority anywhere has working disks, the ring is best kept for reads.
	hopeless := len(c.voters.ids)-len(c.stalledVoters()) < c.quorum()
	votes := func(p *peer) bool { return !p.last.Abstains && (!p.last.Stalled || hopeless) }
	plan := c.planRoute(func(p *peer) bool { return !p.last.Leaving && c.now >= p.benched }, votes)
	if plan.voters < c.quorum() {
		plan = c.planRoute(isAcceptor, votes)
	}
	if plan.voters < c.quorum() || c.outnamed() {
		c.stepDown()
		return
	}
	if !slices.Equal(plan.members, c.route.Members) {
		c.setRoute(Route{c.route.Number + 1, plan.members})
		c.coordinating.pace = pace{since: c.now, from: c.log.last().Instance}
		// Repeating the last entry shows each member whether it has a gap.
		if last := c.log.last().Instance; last > c.log.before.Instance {
			c.forward(c.route, nil, *c.log.entry(last))
		}
	}
	if c.coordinating.successor == 0 {
		if p := c.betterCoordinator(); p != nil {
			c.handOver(p.id)
		} else {
			c.changeVoters()
		}
	}
}

func (c *Core) betterCoordinator() *peer {
	mustGo := c.watch.leaving || c.stalled() || c.inTheWay()
	for _, id := range c.route.Members[1:] {
		p := c.peer(id)
		wouldBeInTheWay := c.inTheWay() && !c.wanted(id)
		if !c.fit(p) || !c.isVoter(id) || wouldBeInTheWay || !c.reachesMajority(p) {
			continue
		}
		if mustGo || c.prefers(p) || c.yieldsTo(p) {
			return p
		}
	}
	return nil
}

// reachesMajority reports whether p, which is linked to this member, is linked to enough
// voters to win. Handing over to one that is not would only cost an election.
func (c *Core) reachesMajority(p *peer) bool {
	n := len(filter(c.voters.ids, func(id topology.NodeID) bool {
		other := c.peer(id)
		linked := other != nil && slices.Contains(p.last.Hears, id) && (!other.up || slices.Contains(other.last.Hears, p.id))
		return id == p.id || id == c.cfg.Self || linked
	}))
	return n >= c.quorum()
}

// prefers reports whether to hand the ring to p though nothing is wrong. A member with
// another revision may prefer this one in turn, and hand it back.
func (c *Core) prefers(p *peer) bool {
	return p.id == c.election.preferred && p.last.Revision == c.cfg.Revision && c.hasProvedItself(p)
}

// yieldsTo reports whether to hand the ring to p because p has a revision that this member has long
// lacked. Only a coordinator carries a revision out in the log, so a change would wait for this one.
func (c *Core) yieldsTo(p *peer) bool {
	return p.last.Revision > c.cfg.Revision && c.now-c.watch.upToDate > c.cfg.Settle && c.hasProvedItself(p)
}

func (c *Core) hasProvedItself(p *peer) bool {
	return c.now-p.fitSince > c.cfg.Settle && c.now >= p.choke.until && c.keepsUp(p)
}

// keepsUp reports whether p has stored what was ordered a while ago, and hears
// every acceptor on the route. Handing over to it then costs no pause.
func (c *Core) keepsUp(p *peer) bool {
	return p.last.Last.Ballot == c.promise.Ballot && p.last.Vote >= c.coordinating.pace.from && !slices.ContainsFunc(c.route.Members, func(id topology.NodeID) bool {
		return id != p.id && !slices.Contains(p.last.Hears, id)
	})
}

// pace is the coordinator's check that entries get round the route in time.
type pace struct {
	since time.Duration
	from  Instance // the last entry at that time
	due   Instance // if not zero, every member must have been passed this entry
}

// benchSlowMember takes the first member that entries are slow to reach off the
// route for a while. It then fetches them, at its own pace.
func (c *Core) benchSlowMember() {
	pc := &c.coordinating.pace
	if c.now-pc.since < c.cfg.Resend || len(c.route.Members) == 0 {
		return
	}
	for _, id := range c.route.Members[1:] {
		if p := c.peer(id); p != nil && p.up && p.last.Passed < pc.due {
			p.benched, p.fitSince = c.now+c.cfg.Settle<<min(p.strikes, 2), c.now
			p.strikes++
			break
		}
	}
	last := c.log.last().Instance
	pc.due = 0
	if last > pc.from {
		pc.due = last
	}
	pc.since, pc.from = c.now, last
}

// A plan is a possible route, and the number of acceptors on it that vote.
type plan struct {
	members []topology.NodeID
	voters  int
}

// planRoute finds a route from this member through the usable ones that it is
// linked to, in which each hears the one before. Acceptors come first, with as
// many voters as can be had; within that, ids rise and wrap round. A benched one
// that a majority needs comes last, where another link brings it the entries.
func (c *Core) planRoute(usable, votes func(*peer) bool) plan {
	var acceptors, others []*peer
	start := len(filter(c.peers, func(p *peer) bool { return p.id < c.cfg.Self }))
	for i := range c.peers {
		switch p := c.peers[(start+i)%len(c.peers)]; {
		case !c.linked(p) || !usable(p):
		case p.acceptor:
			acceptors = append(acceptors, p)
		default:
			others = append(others, p)
		}
	}
	slices.SortStableFunc(acceptors, func(a, b *peer) int { return cmp.Compare(max(a.benched, c.now), max(b.benched, c.now)) })
	self := plan{members: []topology.NodeID{c.cfg.Self}}
	if c.isVoter(c.cfg.Self) {
		self.voters = 1
	}
	best := longestPath(self, acceptors, func(p *peer) bool { return c.isVoter(p.id) && votes(p) })
	for _, p := range others {
		if slices.Contains(p.last.Hears, best.members[len(best.members)-1]) {
			best.members = append(best.members, p.id)
		}
	}
	return best
}

// longestPath extends path by the best order of some of rest. When all links
// work, the first order that it tries is complete and it stops there.
func longestPath(path plan, rest []*peer, votes func(*peer) bool) plan {
	best := path
	for i, p := range rest {
		if !slices.Contains(p.last.Hears, path.members[len(path.members)-1]) {
			continue
		}
		longer := plan{append(slices.Clip(path.members), p.id), path.voters}
		if votes(p) {
			longer.voters++
		}
		longer = longestPath(longer, slices.Delete(slices.Clone(rest), i, i+1), votes)
		if longer.voters > best.voters || longer.voters == best.voters && len(longer.members) > len(best.members) {
			best = longer
		}
		if len(best.members) == len(path.members)+len(rest) {
			break
		}
	}
	return best
}
