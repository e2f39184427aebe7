package replica

import (
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// When says when a Read runs. With the zero When it follows a sync of the partition's ring,
// and so is linearizable. Any other needs no sync, and runs as soon as one of its conditions holds.
type When struct {
	// Through, unless it is zero, holds once the replica is complete through that revision: it
	// has applied every command at or below it that it ever will. The rings are asked to skip
	// there, so it must be one that a replica of the service has applied, or a lower one.
	Through uint64
	// After and Wait count if Wait is above zero. They hold once the replica has applied a
	// command above the revision After, and once that much time has passed.
	After uint64
	Wait  time.Duration
}

// ErrNoRevisions is the fault.ErrUnavailable of a head that comes too soon after an upgrade.
var ErrNoRevisions = unavailable("a partition's rings have yet to reach feature level 2")

// A parkedRead waits for its When.
type parkedRead struct {
	*Read
	since time.Duration
}

// lastRevision returns the revision through which the replica has been given commands, or
// zero if one may yet be applied that has no revision. If that waits only for batches that
// are decided, it has the rings get there, and reports that it is coming.
//
// The executor learns of feature level 2 from a batch that has messages, and an idle service
// has none. So until then this goes by the last entries of the rings.
func (c *Core) lastRevision() (revision uint64, coming bool) {
	if last := c.executor.Revision(); last != 0 {
		return c.withinEpoch(last)
	}
	f := c.feed
	if f.unstampedEnd == nil {
		var end merge.Position
		for _, id := range c.layout.rings {
			decided := f.Decided(id)
			if decided.Level < topology.Level2 {
				return 0, false
			}
			if p := (merge.Position{Slot: decided.DataSlot, Ring: id}); p.Slot != 0 && c.layout.Compare(p, end) > 0 {
				end = p
			}
		}
		f.unstampedEnd = &end
	}
	if !c.applied(*f.unstampedEnd) {
		f.Reach(*f.unstampedEnd)
		return 0, true
	}
	return c.withinEpoch(merge.FirstRevision)
}

// serveParked runs the parked reads that are due, and has the rings skip for the others.
func (c *Core) serveParked(last uint64) (err error) {
	var furthest merge.Position
	c.reads.parked = slices.DeleteFunc(c.reads.parked, func(r parkedRead) bool {
		if err != nil {
			return false
		}
		target := c.layout.revisions.Position(r.Through)
		reached := r.Through != 0 && last != 0 && (r.Through <= last || c.hasLookedForMark() && c.applied(target))
		news := r.Wait > 0 && last > r.After
		overdue := r.Unsynced || r.Wait > 0 && c.now-r.since >= r.Wait
		stale := r.Ask == nil && errors.Is(c.fence(r.Read), fault.ErrMoved)
		switch {
		case !reached && !news && !overdue && !stale:
			if c.layout.Compare(target, furthest) > 0 {
				furthest = target
			}
			return false
		case c.readsFull():
			return false
		case reached:
			err = c.serve(r.Read, last, max(last, r.Through))
		default:
			err = c.serve(r.Read, last, last)
		}
		return err == nil
	})
	if furthest != (merge.Position{}) {
		c.feed.Reach(furthest)
	}
	return err
}
