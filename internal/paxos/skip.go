package paxos

import (
	"time"

	"github.com/mrpd/mrpd/internal/merge"
)

// idleAfter is how many times Tuning.Ahead a ring must be quiet to count as idle.
const idleAfter = 50

// skips is a member's part in rate leveling. Skips cost no consensus round and
// no disk: below the decided horizon the coordinator just announces them. It
// does so when asked, and every Δ if the ring has a lead.
type skips struct {
	latest Skip // the furthest heard of in the current history
	wanted Ask  // by this member's readers, and by members that ask through it
	resend bool
	sent   time.Duration
	due    bool // Δ has passed
	last   time.Duration

	elsewhere merge.Slot // the furthest that another ring is known to have got
}

// Observe tells the core of a slot that another ring has reached. A new history
// starts above it, so that a reader of both rings never has to go back.
func (c *Core) Observe(slot merge.Slot) { c.skips.elsewhere = max(c.skips.elsewhere, slot) }

// Ask asks the ring to reach slot. The last grace slots are left to its clock:
// a batch from a ring with a lead is early by that much.
func (c *Core) Ask(slot, grace merge.Slot) {
	if slot > c.frontier.Promised() {
		c.addAsk(Ask{slot, slot - min(slot, grace)})
	}
}

// Join returns an Ask for all that a and b ask for.
func (a Ask) Join(b Ask) Ask { return Ask{max(a.Slot, b.Slot), max(a.Jump, b.Jump)} }

func (c *Core) addAsk(a Ask) {
	if joined := c.skips.wanted.Join(a); joined != c.skips.wanted {
		c.skips.wanted, c.skips.resend = joined, true
	}
}

func (c *Core) onAsk(p *peer, m *Ask) {
	forRingWithLead := m.Jump < m.Slot
	if delay := c.cfg.Ring.Lead - c.cfg.Merge.Delta; c.coordinating != nil && delay > 0 && !forRingWithLead {
		// The lead has not been enough, so this ring is behind the asker's, which has
		// moved on while the question travelled. Two rings with a lead must not reason
		// so about each other: each would overtake the other in turn, without end.
		c.coordinating.leveler.Jump(c.clock, m.Jump+merge.Slots(c.cfg.Merge.Lambda, delay))
	}
	if c.skips.latest.Slot >= m.Slot {
		c.send(p.id, new(c.skips.latest))
		return
	}
	p.asked = p.asked.Join(*m)
	c.addAsk(*m)
}

func (c *Core) onSkip(m *Skip) {
	if m.History != c.history() || c.beforeFork() {
		return
	}
	c.frontier.Announce(m.Announcement)
	if m.Slot <= c.skips.latest.Slot {
		return
	}
	c.skips.latest = *m
	for _, p := range c.peers {
		if p.asked.Slot != 0 || c.coordinating != nil && c.cfg.Ring.Lead > 0 && p.up {
			c.send(p.id, m)
		}
		if p.asked.Slot <= m.Slot {
			p.asked = Ask{}
		}
	}
}

func (c *Core) resetSkips() {
	decided := c.log.lastDecided()
	c.skips.latest, c.skips.resend = Skip{History: decided.History}, true
	c.frontier = merge.Frontier{}
	c.frontier.Learn(uint64(decided.Instance), decided.Slot)
}

func (c *Core) tickSkips() {
	s := &c.skips
	if c.now-s.sent >= c.cfg.Heartbeat {
		s.resend = true
	}
	if c.now-s.last >= c.cfg.Merge.Delta/2 {
		s.due, s.last = true, c.now
	}
}

func (c *Core) flushSkips() {
	s := &c.skips
	waiting := s.wanted.Slot > s.latest.Slot
	switch {
	case c.established():
		if waiting || c.cfg.Ring.Lead > 0 {
			c.levelRate(waiting)
		}
	case waiting && s.resend && c.coordinating == nil && c.watch.gateway != 0:
		s.resend, s.sent = false, c.now
		c.send(c.watch.gateway, new(s.wanted))
	}
	s.due = false
}

// levelRate moves the coordinator's ring on, and keeps its horizon ahead.
func (c *Core) levelRate(waiting bool) {
	s, leveler := &c.skips, &c.coordinating.leveler
	if leveler.Jump(c.clock, s.wanted.Jump) > merge.Slots(c.cfg.Merge.Lambda, c.cfg.Ahead/16) {
		c.coordinating.busy = c.now
	}
	clock := leveler.Clock(c.clock)
	if clock+c.horizonSpan()/2 > c.log.last().Horizon && c.coordinating.successor == 0 && c.hasRoom() {
		c.order(&Propose{})
	}
	answerable := s.wanted.Jump > s.latest.Slot || clock >= s.wanted.Slot
	if s.due || waiting && answerable {
		if skip := c.announce(); skip.Slot > s.latest.Slot {
			c.onSkip(&skip)
		}
	}
}

// announce gives up the slots that the established coordinator's clock has passed.
//
// An idle ring gives up some more, so that a busy one need not ask it for each
// batch. Its next batch is then early, and the others jump to it. A ring that has
// had to jump does not count as idle, or two could drive each other's clocks on
// without end. Rings with a lead are not jumped to, so this is not for them.
func (c *Core) announce() Skip {
	decided, through := c.log.lastDecided(), c.clock
	if wanted := c.skips.wanted; c.now-c.coordinating.busy > idleAfter*c.cfg.Ahead && c.cfg.Ring.Lead == 0 && wanted.Jump == wanted.Slot {
		through += c.cfg.Ahead
	}
	// It stays below the decided horizon, which is where any later coordinator starts.
	return Skip{decided.History, merge.Announcement{
		After: uint64(c.log.last().Instance),
		Slot:  c.coordinating.leveler.Skip(through, decided.Horizon),
	}}
}

func (c *Core) horizonSpan() merge.Slot {
	return merge.Slots(c.cfg.Merge.Lambda, c.cfg.Horizon) + 4*merge.Slot(c.cfg.Merge.M)
}
