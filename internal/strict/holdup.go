package strict

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Holdup names a ring for which strict order waits in vain. The zero Holdup is none.
type Holdup struct {
	Ring topology.RingID
	Why  string // follows "ring N: "
}

// Err returns the Holdup as an error of some kind, or nil if there is none.
func (h Holdup) Err(kind error) error {
	if h == (Holdup{}) {
		return nil
	}
	return fault.New(kind, "ring %d: %s", h.Ring, h.Why)
}

// patience is longer than a failover takes.
func (c *Core) patience() time.Duration { return c.tuning.Suspect + c.tuning.GiveUp }

// stuck reports whether a strict ring cannot be expected to promise anything soon.
func (c *Core) stuck(r *ring) bool {
	return r.member.CutOff || r.owes() && c.now-r.moved > c.patience()
}

// leftBehind reports whether the ring's log has long named a revision that this node lacks. A
// new one reaches the nodes at slightly different times, and that is no holdup.
func (c *Core) leftBehind(r *ring) bool {
	return r.member.StrictSince > c.revision && c.now-r.switchedAt > c.patience()
}

func holdupBy(r *ring) Holdup {
	if r.spec.Service == "" {
		return Holdup{r.spec.ID, "it does not answer, and so holds up every strict group"}
	}
	return Holdup{r.spec.ID, fmt.Sprintf("it does not answer, and so holds up every write to the strict %s service", r.spec.Service)}
}

func (c *Core) holdupByTopology(id topology.RingID, since uint64) Holdup {
	return Holdup{id, fmt.Sprintf("strict was switched in revision %d of the topology, and node %d has only revision %d; let it reach ZooKeeper",
		since, c.self, c.revision)}
}

// Refusal says why a ring's next batch would be held up. A write is best refused before it has
// any effect, or the readers of a ring that is well would wait for that batch too.
func (c *Core) Refusal(id topology.RingID) Holdup {
	own := c.ring(id)
	if own == nil {
		return Holdup{}
	}
	if c.leftBehind(own) {
		return c.holdupByTopology(id, own.member.StrictSince)
	}
	if own.member.Coordinator == 0 {
		return Holdup{} // the ring's own trouble is the better reason
	}
	for _, r := range own.set {
		if r != own && c.stuck(r) {
			return holdupBy(r)
		}
	}
	return Holdup{}
}

// Holdup says why a batch that is not cleared will not be soon, if that is known.
func (c *Core) Holdup(b Batch) Holdup {
	own := c.ring(b.Ring)
	if own == nil || c.outdated(b) {
		return c.Refusal(b.Ring)
	}
	for _, r := range own.set {
		if r != own && r.promised < c.order.Through(b.Position, r.spec.ID) && c.stuck(r) {
			return holdupBy(r)
		}
	}
	return Holdup{}
}

// giveUp returns the error for a writer that should wait no longer. Its batch is decided, and
// will be delivered, but it cannot be told where that stands in time.
func (c *Core) giveUp(w waiter) error {
	if c.outdated(w.Batch) && c.now-w.since > c.patience() {
		return c.holdupByTopology(w.Ring, w.StrictSince).Err(fault.ErrOutcomeUnknown)
	}
	return c.Holdup(w.Batch).Err(fault.ErrOutcomeUnknown)
}

// Holdups returns all that hold strict order up on this node, by ring. Where a whole set is
// stuck, no ring is to blame for the others.
func (c *Core) Holdups() (all []Holdup) {
	for _, r := range c.rings {
		switch {
		case c.leftBehind(r):
			all = append(all, c.holdupByTopology(r.spec.ID, r.member.StrictSince))
		case c.stuck(r) && slices.ContainsFunc(r.set, func(other *ring) bool { return !c.stuck(other) }):
			all = append(all, holdupBy(r))
		}
	}
	return all
}

// Close fails every writer that is waiting. Call it instead of Flush.
func (c *Core) Close() (results []Result) {
	for _, w := range c.waiters {
		results = append(results, Result{w.done, fault.New(fault.ErrOutcomeUnknown, "ring %d: node %d is stopping", w.Ring, c.self)})
	}
	c.waiters = nil
	return results
}
