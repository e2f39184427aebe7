package keeper

import (
	"time"

	"github.com/tidwall/btree"
)

// A timer says when a keeper is to act on a lease, unless that has been renewed again.
type timer struct {
	id       uint64
	renewed  uint64 // the lease's Renewed, when the timer was set
	deadline time.Duration
}

// timers holds one timer for each lease. None has a pointer, so they cost the collector nothing.
type timers struct {
	byID       map[uint64]timer
	byDeadline *btree.BTreeG[timer]
}

func newTimers() timers {
	sooner := func(a, b timer) bool { return a.deadline < b.deadline || a.deadline == b.deadline && a.id < b.id }
	return timers{map[uint64]timer{}, btree.NewBTreeGOptions(sooner, btree.Options{NoLocks: true})}
}

func (ts timers) set(t timer) {
	ts.remove(t.id)
	ts.byID[t.id] = t
	ts.byDeadline.Set(t)
}

func (ts timers) remove(id uint64) {
	if t, ok := ts.byID[id]; ok {
		delete(ts.byID, id)
		ts.byDeadline.Delete(t)
	}
}

// due returns the first timers whose deadline is not after now, and at most limit.
func (ts timers) due(now time.Duration, limit int) (due []timer) {
	ts.byDeadline.Scan(func(t timer) bool {
		if t.deadline > now {
			return false
		}
		due = append(due, t)
		return len(due) < limit
	})
	return due
}
