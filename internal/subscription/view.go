package subscription

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A View is what one node knew of a subscription at one moment.
type View struct {
	paxos.Subscription
	Legs []Leg // oldest first; none if there is no such subscription
	Fork paxos.Fork

	order    merge.Order
	home     topology.RingID
	frontier merge.Slot // Legs reflects every change at or below it
}

// View returns what this node knows now.
func (s *Subscriber) View() (View, error) {
	r := s.Rings.Record(s.Home, s.Name)
	v := View{Subscription: r.Subscription, Fork: r.Progress.Fork, order: s.Order, home: s.Home, frontier: r.Progress.Frontier}
	if v.Version != 0 {
		var err error
		if v.Legs, err = decode(v.Plan, v.Version); err != nil {
			return View{}, fmt.Errorf("subscriber %q: %w", s.Name, err)
		}
	}
	return v, nil
}

// Latest returns a view that has every change completed before the call.
func (s *Subscriber) Latest() (View, error) {
	if err := s.Rings.Sync(s.Home); err != nil {
		return View{}, err
	}
	return s.View()
}

// Refresh moves v on to what this node knows now. It reports false instead if
// the subscription has changed, so that a reader must find its leg anew.
func (s *Subscriber) Refresh(v *View) bool {
	r := s.Rings.Record(s.Home, s.Name)
	if r.Subscription.Version != v.Version || r.Progress.Fork != v.Fork {
		return false
	}
	v.frontier = r.Progress.Frontier
	return true
}

// Point returns the position of a change.
func (v *View) Point(slot merge.Slot) merge.Position {
	if slot == 0 {
		return merge.Position{}
	}
	return merge.Position{Slot: slot, Ring: v.home}
}

// Last returns the leg that the latest change began.
func (v *View) Last() Leg {
	if len(v.Legs) == 0 {
		return Leg{}
	}
	return v.Legs[len(v.Legs)-1]
}

// From returns the legs that lie ahead of a reader who has passed the home's
// slots through passed, its own first. It reports false if they do not go back
// that far.
func (v *View) From(passed merge.Slot) ([]Leg, bool) {
	for i := len(v.Legs) - 1; i >= 0; i-- {
		if v.Legs[i].Start <= passed {
			return v.Legs[i:], true
		}
	}
	return v.Legs, false
}

// A Placing says where a position lies, for a reader in some leg.
type Placing int

// The placings.
const (
	Within  Placing = iota // in the leg: deliver it
	Beyond                 // after the leg's end
	Unknown                // a change may yet come before it: wait for the home, and Refresh
)

// Place places a position that is after the start of one of v's legs.
func (v *View) Place(leg Leg, at merge.Position) Placing {
	switch {
	case leg.End != 0 && v.order.Compare(at, v.Point(leg.End)) > 0:
		return Beyond
	case leg.End == 0 && v.order.Through(at, v.home) > v.frontier:
		return Unknown
	}
	return Within
}
