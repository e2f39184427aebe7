package sim

import (
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/subscription"
)

// A follower is a member of the subscriber. Like a client it keeps only its
// position, and carries that from node to node.
type follower struct {
	load      *subscriptionLoad
	naps      time.Duration // the longest that it stops reading
	node      *Node         // nil while it naps
	at        merge.Position
	delivered []merge.Position
}

func (f *follower) start() {
	w := f.load.world
	if f.naps > 0 && w.Chance(0.3) {
		f.node = nil
		w.After(w.Between(0, f.naps), f.start)
		return
	}
	w.After(w.Between(0, 300*time.Millisecond), f.start)
	n := f.load.anyNode()
	f.node = n
	n.After(0, func() {
		if f.node == n {
			f.read()
		}
	})
}

func (f *follower) read() {
	for f.readLeg() {
	}
}

// readLeg delivers what it can of the follower's leg, and reports whether it got to the end.
func (f *follower) readLeg() bool {
	l, n := f.load, f.node
	// A node that is behind the member may not know that a ring has been dropped.
	if home, passed := n.Ring(homeRing), l.order.Through(f.at, homeRing); home.Progress().Frontier < passed {
		home.Ask(merge.Wait{Ring: homeRing, Slot: passed})
		return false
	}
	v := l.view(l.subscriber(&caller{node: n}))
	if v.Version == 0 {
		return false
	}
	if f.at == (merge.Position{}) {
		f.at = v.Point(v.Legs[0].Start)
	}
	ahead, ok := v.From(l.order.Through(f.at, homeRing))
	if !ok {
		l.world.Failf("the subscription has forgotten the leg of a member at %v", f.at)
	}
	leg := ahead[0]
	merger := merge.NewMerger[paxos.Entry](l.order, leg.Rings())
	for _, id := range leg.Rings() {
		merger.Skip(id, l.order.Through(f.at, id))
	}
	for moved := true; moved; {
		moved = f.pull(merger, &v, leg)
		for at, _, ok := merger.Next(); ok; at, _, ok = merger.Next() {
			switch v.Place(leg, at) {
			case subscription.Within:
				f.at, f.delivered, moved = at, append(f.delivered, at), true
			case subscription.Beyond:
				f.at = v.Point(leg.End)
				return true
			case subscription.Unknown:
				l.world.Count("member waits for the home")
				n.Ring(homeRing).Ask(merge.Wait{Ring: homeRing, Slot: l.order.Through(at, homeRing), For: at.Ring})
				return false
			}
		}
	}
	end := v.Point(leg.End)
	if leg.End != 0 && merger.Passed(end) {
		f.at = end
		return true
	}
	for _, wait := range append(merger.Waits(), merger.WaitsFor(end)...) {
		n.Ring(wait.Ring).Ask(wait)
	}
	return false
}

func (f *follower) pull(merger *merge.Merger[paxos.Entry], v *subscription.View, leg subscription.Leg) (moved bool) {
	for _, id := range leg.Rings() {
		if merger.Queued(id) > 0 {
			continue
		}
		after := merger.Frontier(id)
		entries, through, trimmed := f.node.Ring(id).Read(after)
		if trimmed != 0 {
			f.load.world.Failf("ring %d trimmed what a member at slot %d needs in the leg %+v of version %d", id, after, leg, v.Version)
		}
		for _, e := range entries {
			merger.Add(id, e.Slot, e)
		}
		merger.Skip(id, through)
		moved = moved || through > after
	}
	return moved
}
