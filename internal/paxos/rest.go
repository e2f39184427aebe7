package paxos

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A member rests once it has had nothing to do for a while, and all that it hears agree with
// it. It then needs no ticks, sends no heartbeats of its own, and its timers stand still.
// The count of elapsed time goes by the owner's clock, and runs on. Safety is untouched,
// since a member that rests is like one that is paused.
//
// Each member rests and wakes by itself, so there is no call to wake up that could be lost:
//
//   - One that is awake sends heartbeats, and one that rests answers each. So those who are
//     awake judge their peers as they always do.
//   - One that rests wakes when an input gives it work, or shows it a peer that disagrees.
//     That peer is awake, and repeats itself.
//   - A peer that says nothing is vouched for by its node's pulses (pulse.go). The owner calls
//     PeerDown when those stop, and PeerChanged when they start or change.
type rest struct {
	resting  bool
	since    time.Duration // when it last had something to do
	standing standing      // at the last Flush
}

// A standing is the part of a member's heartbeat that its own work moves on. The others must
// hear of a change in it, so the member stays awake for a while after one.
type standing struct {
	promise    Promise
	base, last Instance
	skip       merge.Slot
}

// Rest lets the member rest if it may. Call it after Tick, with Pulses.Hears.
func (c *Core) Rest(hearsNode func(topology.NodeID) bool) {
	// Pulses say nothing about a peer that is silent in this ring while its node is not: it may
	// be shunned, or have yet to open the ring. Nor do they about one whose node sends none.
	vouchedFor := !slices.ContainsFunc(c.peers, func(p *peer) bool { return p.up != hearsNode(p.id) })
	if !vouchedFor || !c.idle() || !c.steady() {
		c.wake()
	} else if c.now-c.rest.since >= c.cfg.Rest {
		c.rest.resting = true
	}
}

// Resting reports whether the member needs no ticks, as of the last Flush.
func (c *Core) Resting() bool { return c.rest.resting }

// PeerChanged reports that a node's pulses have started, or that it may have closed some rings.
func (c *Core) PeerChanged(id topology.NodeID) {
	if c.peer(id) != nil {
		c.wake()
	}
}

// countRest is for time spent at rest. It counts only towards how long a peer has been fit, so
// that one which becomes the preferred coordinator need not prove itself again.
func (c *Core) countRest(d time.Duration) {
	for _, p := range c.peers {
		if p.up {
			p.fitSince -= d
		}
	}
}

// wake also starts the wait for the next rest afresh.
func (c *Core) wake() {
	c.rest.since = c.now
	if c.rest.resting {
		c.rest.resting, c.watch.beat = false, true
	}
}

// flushRest wakes the member if its inputs call for that, and otherwise answers heartbeats.
func (c *Core) flushRest() {
	r := &c.rest
	was := r.standing
	r.standing = standing{c.promise, c.log.base.Instance, c.log.last().Instance, c.skips.latest.Slot}
	disturbed := r.resting && !c.steady()
	if r.standing != was || !c.idle() || disturbed {
		c.wake()
	}
	for _, p := range c.peers {
		if r.resting && p.awaitsBeat {
			c.send(p.id, c.heartbeat())
		}
		p.awaitsBeat = false
	}
}

// idle reports whether no request, entry or write is waiting for anything at this member.
func (c *Core) idle() bool {
	proposing := len(c.proposer.queue)+len(c.proposer.flying) > 0
	syncing := c.syncs.local > 0 || c.syncs.round != nil || len(c.syncs.waiting) > 0
	asking := c.skips.wanted.Slot > c.skips.latest.Slot
	deciding := c.log.decided < c.log.last().Instance || c.behind() || c.repair.nonce != 0
	holding := len(c.values.byID) > 0 || c.coordinating != nil && len(c.coordinating.waiting) > 0
	return !proposing && !syncing && !asking && !deciding && !holding && len(c.disk.pending) == 0
}

// steady reports whether the ring is in order, so that no timer would change anything.
func (c *Core) steady() bool {
	// A build that serves only the first level sends no pulses, and a lead needs a skip every Δ.
	if c.cfg.Level < topology.Level2 || c.cfg.Ring.Lead > 0 {
		return false
	}
	led := c.watch.coordinator != 0 && c.log.last().Ballot == c.promise.Ballot && c.election.campaign == nil
	// Timers stand still at rest, so a wait that had not run out would delay a failover days later.
	holdsBack := c.now < c.election.notBefore
	if !led || holdsBack || !c.settled() || c.promise.Forgot || c.watch.leaving {
		return false
	}
	up := len(filter(c.peers, func(p *peer) bool { return p.up }))
	noneBenched := len(c.route.Members) == 1+up
	return noneBenched && !slices.ContainsFunc(c.peers, func(p *peer) bool {
		owedTheRing := c.coordinating != nil && p.id == c.election.preferred
		penalized := c.now < max(p.choke.until, p.benched)
		return penalized || p.up && (owedTheRing || !c.agrees(p, up))
	})
}

// agrees reports whether p's last heartbeat shows it as far on as this member, under the same
// coordinator, and hearing the same members. So no ring rests on a link that works one way.
func (c *Core) agrees(p *peer, up int) bool {
	m, last := &p.last, c.log.last().entryID()
	sameLeader := m.Promise == c.promise && m.Coordinator == c.watch.coordinator
	sameLog := m.Last == last && m.Decided == last && m.History == c.latestHistory()
	sameLinks := len(m.Hears) == up && !slices.ContainsFunc(m.Hears, func(id topology.NodeID) bool {
		other := c.peer(id)
		return id != c.cfg.Self && (other == nil || !other.up)
	})
	return sameLeader && sameLog && sameLinks && m.Revision == c.cfg.Revision && !m.Stalled && !m.Leaving
}
