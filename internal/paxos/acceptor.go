package paxos

import (
	"cmp"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// tally is what a member knows of the votes in the current ballot.
type tally struct {
	votes   []Vote
	changed bool
	passed  Instance // the highest Phase2A seen
	decided EntryID  // the most advanced entry known to be decided, in any ballot
}

func (c *Core) onPhase2A(m *Phase2A) {
	if !c.follow(m.Ballot) || c.coordinating != nil {
		return
	}
	c.setRoute(m.Route)
	e := m.Entry
	kept := c.values.take(e.Batch)
	if e.Body == nil {
		e.Body = kept
	}
	if e.Body == nil {
		e.Body = c.ownBody(e.Batch)
	}
	// Forwarding waits for neither this member's disk nor a gap in its log.
	c.forward(m.Route, m.Holders, e)
	c.tally.passed = max(c.tally.passed, e.Instance)
	c.repair.wanted = max(c.repair.wanted, e.Instance)
	if e.Complete() && c.accept(e) {
		c.acceptEarly()
		c.learn(c.tally.decided)
	} else {
		c.missed(e)
	}
}

// forward sends Phase 2A on, unless the route ends here.
func (c *Core) forward(route Route, holders []topology.NodeID, e Entry) {
	next := route.after(c.cfg.Self)
	if next == 0 || next == route.Members[0] {
		return
	}
	if slices.Contains(holders, next) {
		e.Body = nil
	}
	c.send(next, &Phase2A{c.promise.Ballot, route, holders, e})
}

// accept puts e, which is decided or is in the current coordinator's log, into
// this member's. It reports false if the entry before e is missing, or if the
// disk is too far behind.
func (c *Core) accept(e Entry) bool {
	l := &c.log
	switch {
	case e.Instance <= l.decided:
		return true
	case l.holds(e.entryID()):
	case !l.holds(EntryID{e.Prev, e.Instance - 1}) || !e.follows(l.at(e.Instance-1)) || !c.hasRoom():
		return false
	default:
		if e.Instance <= l.last().Instance {
			// What e replaces was not chosen: a coordinator's log has every value that was.
			c.replacing(e.History)
			l.truncate(e.Instance - 1)
			c.findVoters()
			c.disk.lower(e.Instance - 1)
			c.repair.matched = min(c.repair.matched, e.Instance-1)
		}
		c.append(e)
		c.resetStopwatch()
	}
	if e.Instance > c.repair.matched {
		c.repair.matched, c.repair.progress = e.Instance, c.now
	}
	return true
}

func (c *Core) append(e Entry) {
	assert(e.Slot > c.log.last().Slot, "slots do not rise")
	c.log.entries = append(c.log.entries, e)
	if _, ok := e.voters(); ok {
		c.findVoters()
	}
	if c.disk.from == 0 || e.Instance < c.disk.from {
		c.disk.from = e.Instance
	}
}

// vote returns how much of the current ballot's log this member votes for.
//
// It votes only for what is stored, since a vote must outlast a crash. And the stored log
// must end in this ballot: only then is it known to be a prefix of the coordinator's.
func (c *Core) vote() Instance {
	through := c.log.stored
	if !c.acceptor || !c.rebuilt() || c.log.at(through).Ballot != c.promise.Ballot {
		return 0
	}
	return through
}

func (c *Core) onPhase2B(m *Phase2B) {
	if c.follow(m.Ballot) {
		for _, v := range m.Votes {
			c.tally.changed = c.addVote(v) || c.tally.changed
		}
	}
}

// addVote reports whether v is news.
func (c *Core) addVote(v Vote) bool {
	if v.Through <= c.log.decided {
		return false
	}
	votes := c.tally.votes
	switch i := slices.IndexFunc(votes, func(o Vote) bool { return o.Acceptor == v.Acceptor }); {
	case i < 0:
		c.tally.votes = append(votes, v)
	case votes[i].Through < v.Through:
		votes[i] = v
	default:
		return false
	}
	return true
}

// countVotes adds this member's vote, turns a majority into a decision, and
// passes on the votes that fall short of one.
func (c *Core) countVotes() {
	t := &c.tally
	t.changed = c.addVote(Vote{c.cfg.Self, c.vote()}) || t.changed
	if chosen := c.chosen(); chosen > c.log.decided {
		c.onDecision(&Decision{EntryID{c.promise.Ballot, chosen}, c.cfg.Self})
	}
	t.votes = slices.DeleteFunc(t.votes, func(v Vote) bool { return !EntryID{c.promise.Ballot, v.Through}.after(t.decided) })
	if t.changed && len(t.votes) > 0 {
		// Every majority is complete at its last member, so votes end at the
		// last acceptor. One that is off the route votes in its heartbeats.
		if next := c.peer(c.route.after(c.cfg.Self)); next != nil && next.acceptor && next.id != c.route.Members[0] {
			c.send(next.id, &Phase2B{c.promise.Ballot, slices.Clone(t.votes)})
		}
	}
	t.changed = false
}

// chosen returns the last instance that a majority has voted for. It looks no
// further than this member's log, beyond which the voters may be others.
func (c *Core) chosen() Instance {
	last, votes := c.log.last(), c.tally.votes
	if len(votes) < c.quorum() || last.Ballot != c.promise.Ballot || !c.votersKnown() {
		return 0
	}
	slices.SortStableFunc(votes, func(a, b Vote) int { return cmp.Compare(b.Through, a.Through) })
	needed := c.quorum()
	for _, v := range votes {
		if c.isVoter(v.Acceptor) {
			needed--
		}
		if needed == 0 {
			return min(v.Through, last.Instance)
		}
	}
	return 0
}

// onDecision learns a decision and passes it on. The decider tells the
// coordinator itself, so that the members after it do not hold the ring up.
func (c *Core) onDecision(m *Decision) {
	if !m.Entry.after(c.tally.decided) {
		return
	}
	c.learn(m.Entry)
	next := c.route.after(c.cfg.Self)
	if next == 0 {
		return
	}
	coordinator := c.route.Members[0]
	if m.Decider == c.cfg.Self && coordinator != c.cfg.Self {
		c.send(coordinator, m)
	}
	if next != m.Decider && next != coordinator {
		c.send(next, m)
	}
}

// learn records that m is decided, and decides as much of the log as that shows.
func (c *Core) learn(m EntryID) {
	l := &c.log
	if m.after(c.tally.decided) {
		c.tally.decided = m
	}
	// Logs that end in one ballot are prefixes of one another, so m decides all of a shorter one.
	if last := l.last(); last.Ballot == m.Ballot {
		m.Instance = min(m.Instance, last.Instance)
	}
	// Any other log may have different entries at the same instances.
	if !l.holds(m) {
		return
	}
	for l.decided < m.Instance {
		prev, e := *l.lastDecided(), l.entry(l.decided+1)
		l.decided++
		c.repair.progress = c.now
		c.state.apply(prev, e)
		if e.History != prev.History {
			c.findVoters()
			c.resetSkips()
			c.abandon(whyForked, false)
		}
		c.frontier.Learn(uint64(e.Instance), e.Slot)
		if e.Batch.Proposer == c.cfg.Self {
			c.ownBatchDecided(e)
		}
	}
}

// values keeps the batches that passed this member on their way to the
// coordinator, until Phase 2A names them.
type values struct {
	byID map[BatchID]value
	size int
}

type value struct {
	body  []byte
	since time.Duration
}

func (v *values) keep(id BatchID, body []byte, now time.Duration, limit int) {
	v.take(id)
	if v.size >= limit {
		return // this member will have to fetch it
	}
	if v.byID == nil {
		v.byID = map[BatchID]value{}
	}
	v.byID[id] = value{body, now}
	v.size += entryOverhead + len(body)
}

func (v *values) take(id BatchID) []byte {
	kept, ok := v.byID[id]
	if ok {
		delete(v.byID, id)
		v.size -= entryOverhead + len(kept.body)
	}
	return kept.body
}

func (v *values) expire(before time.Duration) {
	for id, kept := range v.byID {
		if kept.since < before {
			v.take(id)
		}
	}
}
