package paxos

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// forkGap is how far a new history starts beyond the horizon that survived. A
// later horizon may have been lost, and readers may have passed the slots below it.
const forkGap = time.Minute

// coordination is a coordinator's state for one ballot.
type coordination struct {
	tip     *state // at the last entry
	leveler merge.Leveler
	history Ballot
	busy    time.Duration // when it last ordered messages, or its clock was far behind

	waiting []waitingBatch
	size    int // of waiting

	pace      pace
	successor topology.NodeID // set while handing over
	deadline  time.Duration   // for the entries in flight to be decided before that
}

type waitingBatch struct {
	*Propose
	since time.Duration
}

// takeOver makes this member the coordinator of the ballot it has been promised.
func (c *Core) takeOver(fork bool) {
	l := &c.log
	if c.state.instance > l.last().Instance {
		holdsFork := l.last().History > c.state.fork.History // an earlier ballot's, not yet decided
		assert(fork || holdsFork, "a coordinator lacks decided entries")
		c.state.rewind(*l.lastDecided())
		c.findVoters()
	}
	tip := c.state.clone()
	for i := l.decided + 1; i <= l.last().Instance; i++ {
		tip.apply(*l.at(i - 1), l.entry(i))
	}
	// An earlier coordinator may have skipped to any slot up to the horizon, so this one starts above it.
	history, above := l.last().History, l.last().Horizon
	needsHigherName := c.outnamed() && c.heard < c.promise.Ballot
	if fork || needsHigherName {
		history = c.promise.Ballot
		above = max(above, c.skips.elsewhere, merge.SlotAt(c.cfg.Merge.Lambda, c.wall)) + merge.Slots(c.cfg.Merge.Lambda, forkGap)
	}
	c.coordinating = &coordination{
		tip:     tip,
		leveler: merge.NewLeveler(c.cfg.Merge.Lambda, c.cfg.Ring.Lead, c.clock, c.wall, above).On(c.cfg.Grid),
		history: history,
	}
	c.repair = repair{matched: l.last().Instance}
	for _, p := range c.peers {
		p.fitSince = c.now
	}
	// The entries of earlier ballots are decided along with this one.
	switch {
	case fork:
		// The change that led to these acceptors may have ended, on the strength of entries
		// that are now lost. No earlier voters can rival them: see startsHistory.
		c.orderVoters(c.cfg.Ring.Acceptors)
	case c.voters.at == 0:
		c.orderVoters(c.voters.ids)
	default:
		c.order(&Propose{})
	}
	c.review()
}

func (c *Core) stepDown() {
	if c.coordinating != nil {
		c.coordinating, c.route, c.watch.beat = nil, Route{}, true
		c.setGateway(0, 0)
	}
}

// established reports whether the coordinator has had an entry decided. Until
// then it does not know how much of its log is.
func (c *Core) established() bool {
	return c.coordinating != nil && c.log.lastDecided().Ballot == c.promise.Ballot
}

// onPropose queues a batch at the coordinator, or passes it on towards there.
func (c *Core) onPropose(m *Propose) {
	if co := c.coordinating; co != nil {
		co.drop(func(w waitingBatch) bool { return w.Batch == m.Batch && w.Seen < m.Seen })
		queued := slices.ContainsFunc(co.waiting, func(w waitingBatch) bool { return w.Batch == m.Batch })
		// A stream's next batch gets extra room, since the queue may be full of those that wait for it.
		next, _ := co.tip.admits(m)
		hasRoom := co.size < c.cfg.Queue || next && co.size < 2*c.cfg.Queue
		if !queued && hasRoom {
			co.waiting = append(co.waiting, waitingBatch{m, c.now})
			co.size += entryOverhead + len(m.Body)
		}
		return
	}
	next := c.nextHop(m.Holders)
	if next == 0 || slices.Contains(m.Holders, next) || slices.Contains(m.Holders, c.cfg.Self) {
		return
	}
	c.noteRelayed(m, next)
	c.values.keep(m.Batch, m.Body, c.now, c.cfg.Queue)
	c.send(next, &Propose{m.Batch, m.Seen, m.History, append(slices.Clip(m.Holders), c.cfg.Self), m.Body, m.After})
}

func (co *coordination) drop(unwanted func(waitingBatch) bool) {
	co.waiting = slices.DeleteFunc(co.waiting, func(w waitingBatch) bool {
		if !unwanted(w) {
			return false
		}
		co.size -= entryOverhead + len(w.Body)
		return true
	})
}

// flushCoordinator orders the waiting batches that are next in their streams,
// as far as the window allows.
func (c *Core) flushCoordinator() {
	co := c.coordinating
	if co == nil {
		return
	}
	if co.successor != 0 {
		c.finishHandover()
		return
	}
	if c.owesStamp() && c.hasRoom() {
		c.order(&Propose{})
	}
	for again := c.windowOpen() && !c.paused(); again; {
		again = false
		co.drop(func(w waitingBatch) bool {
			next, later := co.tip.admits(w.Propose)
			if !next {
				return !later || c.now-w.since > c.cfg.Resend
			}
			if !c.windowOpen() {
				return false
			}
			c.order(w.Propose)
			again = true
			return true
		})
	}
}

func (c *Core) windowOpen() bool {
	return c.log.bytesAfter(c.log.decided) < c.cfg.Window && c.hasRoom()
}

// order starts Phase 2 for a batch, which may be empty.
func (c *Core) order(p *Propose) {
	prev := *c.log.last()
	c.placeAfter(p.After)
	e := Entry{Body: p.Body, Header: Header{
		Instance: prev.Instance + 1,
		Ballot:   c.promise.Ballot,
		Prev:     prev.Ballot,
		History:  c.coordinating.history,
		Slot:     c.coordinating.leveler.Next(c.clock),
		Time:     max(prev.Time, uint64(max(c.wall.UnixMilli(), 0))),
		Batch:    p.Batch,
	}}
	e.Horizon = max(prev.Horizon, e.Slot+c.horizonSpan())
	c.stamp(&e.Header)
	c.coordinating.tip.rule(prev, &e)
	if e.HasMessages() {
		c.coordinating.busy = c.now
	}
	c.append(e)
	c.forward(c.route, p.Holders, e)
}

// handOver stops ordering, so that successor can take over with nothing in flight.
func (c *Core) handOver(successor topology.NodeID) {
	c.coordinating.successor, c.coordinating.deadline = successor, c.now+c.cfg.Suspect/2
}

func (c *Core) finishHandover() {
	if c.log.decided == c.log.last().Instance || c.now > c.coordinating.deadline {
		c.sendToEach(isAcceptor, &Handover{c.promise.Ballot, c.coordinating.successor})
		c.stepDown()
		c.election.notBefore = c.now + c.cfg.Suspect/2
	}
}
