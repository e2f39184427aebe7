package sim

import (
	"context"
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ring"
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
	var starts []ring.Start
	for _, id := range leg.Rings() {
		starts = append(starts, ring.Start{Ring: id, After: l.order.Through(f.at, id)})
	}
	reader, end := n.merge(starts), v.Point(leg.End)
	for {
		at, _, ok, err := reader.Next(context.Background())
		if _, isGap := errors.AsType[*ring.GapError](err); isGap {
			l.world.Failf("%v, which a member at %v needs in the leg %+v of version %d", err, f.at, leg, v.Version)
		}
		if !ok {
			break
		}
		switch v.Place(leg, at) {
		case subscription.Within:
			f.at, f.delivered = at, append(f.delivered, at)
		case subscription.Beyond:
			f.at = end
			return true
		case subscription.Unknown:
			l.world.Count("member waits for the home")
			n.Ring(homeRing).Ask(merge.Wait{Ring: homeRing, Slot: l.order.Through(at, homeRing), For: at.Ring})
			return false
		}
	}
	if leg.End != 0 && reader.Passed(end) {
		f.at = end
		return true
	}
	reader.Reach(end)
	return false
}
