package executor

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A sessionClock says which sessions have expired in one ring, from feature level 2 on.
//
// A session names the slot at which it ends, but slots are not time: they jump at a
// failover, and to keep up with other rings. So this clock counts in slots, moves only
// as fast as the ring's Elapsed, and takes in a jump no sooner than a session's life
// after it. By then every session from before the jump has had its life.
//
// It never goes back, so a session that it has passed is refused for good. It follows
// from the headers of the ring's batches alone, so all replicas agree on it.
type sessionClock struct {
	// first is the slot of the first batch that it saw, or zero until then. The first
	// level's rule may have forgotten any session that ends before it.
	first merge.Slot
	// now is its reading, which is never above the ring's slot.
	now merge.Slot
	// next is what it would read had it been set to the ring's slot when this period
	// began. It is set to that when the period ends.
	next merge.Slot
	// age is how long this period has lasted. A period lasts at least a session's life.
	age merge.Slot

	history paxos.Ballot // of the last batch
	elapsed merge.Slot   // of the last batch
}

func (c *sessionClock) started() bool { return c.first != 0 }

// advance moves the clock to a batch, and reports whether a period begins with it.
func (c *sessionClock) advance(h *paxos.Header, life merge.Slot) (newPeriod bool) {
	if !c.started() {
		*c = sessionClock{first: h.Slot, now: h.Elapsed(), next: h.Slot, history: h.History, elapsed: h.Elapsed()}
		return true
	}
	// Two histories' counts cannot be compared, so no time passes between them.
	var passed merge.Slot
	if h.History == c.history && h.Elapsed() > c.elapsed {
		passed = h.Elapsed() - c.elapsed
	}
	c.history, c.elapsed = h.History, h.Elapsed()
	c.now = max(c.now, min(c.now+passed, h.Slot))
	c.next = min(c.next+passed, h.Slot)
	c.age += passed
	if c.age < life {
		return false
	}
	c.now, c.next, c.age = max(c.now, c.next), h.Slot, 0
	return true
}

func (c *sessionClock) append(b []byte) []byte {
	b = wire.AppendUints(b, c.first, c.now, c.next, c.age, c.elapsed)
	return wire.AppendUint(b, c.history)
}

func readSessionClock(r *wire.Reader) sessionClock {
	slot := func() merge.Slot { return merge.Slot(r.Uint()) }
	c := sessionClock{first: slot(), now: slot(), next: slot(), age: slot(), elapsed: slot(), history: paxos.Ballot(r.Uint())}
	if !c.started() {
		r.Fail("a clock of sessions that has no first slot")
	}
	return c
}
