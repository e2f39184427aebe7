package group

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/subscription"
)

// A scope is what a reader delivers, and where its subscriber stands: in some groups, or in
// those that a subscription names at each position.
type scope struct {
	scheme
	rings  []*ring.Ring // with a subscription, those of all its legs that this node is a member of
	at     cursor
	exists bool // there is such a subscriber

	follower *follower // these two are nil without a subscription
	view     *subscription.View
}

// groups returns those that the reader delivers from the latest change on.
func (sc *scope) groups() []topology.RingID {
	if sc.view != nil {
		return sc.view.Last().Rings()
	}
	return plainRings{all: sc.rings}.IDs()
}

// A span is the slots of a ring above after, up to through.
type span struct{ after, through merge.Slot }

// spans returns the stretches of a ring that the reader has ahead of it at c, in order.
func (sc *scope) spans(c cursor, id topology.RingID) (spans []span) {
	passed := sc.through(c, id)
	if sc.view == nil {
		return []span{{passed, math.MaxUint64}}
	}
	for _, leg := range sc.view.Legs {
		next := span{max(passed, sc.order.Through(sc.view.Point(leg.Start), id)), math.MaxUint64}
		if leg.End != 0 {
			next.through = sc.order.Through(sc.view.Point(leg.End), id)
		}
		if leg.Has(id) && next.after < next.through {
			spans = append(spans, next)
		}
	}
	return spans
}

// scopeOf returns the scope of a reader of groups, or with none that of its subscriber, which
// must then exist. It reflects all that was completed before the call.
func (s *Service) scopeOf(ctx context.Context, subscriber string, groups []topology.RingID) (*scope, error) {
	if len(groups) > 0 || subscriber == "" {
		rings, err := s.subscription(groups)
		if err != nil {
			return nil, err
		}
		at, fresh, err := s.resume(ctx, subscriber, rings)
		return &scope{scheme: s.scheme, rings: rings, at: at, exists: !fresh}, err
	}
	f, err := s.follower(ctx, subscriber)
	if err != nil {
		return nil, err
	}
	v, err := f.Latest()
	if err != nil {
		return nil, err
	}
	// Without a subscription, any ring may be one of the subscriber's.
	needed, rings := s.plainIDs(), f.all
	if v.Version != 0 {
		needed, rings = v.Last().Rings(), f.ringsOf(&v)
	}
	if err := cmp.Or(s.checkMember(f, needed), cmp.Or(syncEach(ctx, rings)...)); err != nil {
		return nil, err
	}
	sc, err := s.knownScope(ctx, subscriber, rings)
	if err == nil && !sc.exists {
		err = invalid("there is no subscriber %q", subscriber)
	}
	return sc, err
}

// knownScope returns a subscriber's scope, as far as this node has learned. Without a
// subscription, it is those of rings in which the name has acknowledged.
func (s *Service) knownScope(ctx context.Context, subscriber string, rings []*ring.Ring) (_ *scope, err error) {
	sc := &scope{scheme: s.scheme, exists: true}
	if s.hasSubscription(subscriber) {
		if sc.follower, err = s.follower(ctx, subscriber); err != nil {
			return nil, err
		}
		v, err := sc.follower.View()
		if err != nil {
			return nil, err
		}
		if v.Version != 0 { // or it has just been deleted
			sc.view, sc.rings = &v, sc.follower.ringsOf(&v)
			sc.at, err = s.acknowledged(&v)
			return sc, err
		}
	}
	sc.rings = slices.DeleteFunc(slices.Clone(rings), func(r *ring.Ring) bool { return !r.Record(subscriber).Subscribed })
	sc.exists = len(sc.rings) > 0
	sc.at, _, err = s.standing(subscriber, sc.rings)
	for _, r := range sc.rings {
		// A ring that a subscription is adding has no cursor yet, and keeps only what follows.
		if held, n := r.Record(subscriber).Subscriber, sc.at.note(r.ID()); len(held.Cursor) == 0 {
			n.floor = held.Through
			sc.at.setNote(n)
		}
	}
	return sc, err
}

// hasSubscription goes by what this node has learned, which is nothing unless it is a member of the home.
func (s *Service) hasSubscription(subscriber string) bool {
	home, err := s.host.Ring(subscription.Home(s.host.Cluster()))
	return err == nil && home.Record(subscriber).Subscription.Version != 0
}

// ringsOf returns this node's rings that any leg of v delivers.
func (f *follower) ringsOf(v *subscription.View) []*ring.Ring {
	var ids []topology.RingID
	for _, leg := range v.Legs {
		ids = append(ids, leg.Rings()...)
	}
	return f.among(ids)
}
