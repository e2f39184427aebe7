package keeper

import "time"

const (
	// maxGap is the longest between two answers of a store that serves.
	maxGap = time.Second
	// grace is how long holders have to come back after an outage, before any lease ends.
	grace = 2 * time.Second
)

// A servedClock counts the time in which the store has been seen to serve. It never runs
// faster than the monotonic clock. It stands still while the store is down, since holders
// cannot renew then, and also while the keeper is frozen, which cannot tell the difference.
type servedClock struct {
	now        time.Duration
	graceUntil time.Duration // by now
	lastCall   time.Duration // when it ended, by the monotonic clock
	started    bool
}

// count takes the end of a call, by the monotonic clock.
func (c *servedClock) count(at time.Duration, answered bool) {
	switch gap := at - c.lastCall; {
	case !c.started:
	case answered && gap <= maxGap:
		c.now += gap
	default:
		c.graceUntil = c.now + grace
	}
	c.lastCall, c.started = at, true
}

func (c *servedClock) inGrace() bool { return c.now < c.graceUntil }
