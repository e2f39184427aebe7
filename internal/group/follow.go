package group

import (
	"context"
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/subscription"
)

// follow is Deliver for the groups that a subscription names at each position.
func (s *Service) follow(ctx context.Context, d Deliver, p *Pager) (Page, error) {
	f, err := s.follower(ctx, d.Subscriber)
	if err != nil {
		return Page{}, err
	}
	if p.at, p.fresh, err = s.followFrom(f, d); err != nil {
		return Page{}, err
	}
	began := time.Now()
	return p.Drain(func() error {
		for {
			if again, err := s.followLeg(ctx, f, p, began, min(d.Wait, MaxWait)); !again {
				return err
			}
		}
	})
}

// followFrom returns where d starts, and whether that is just the oldest message.
func (s *Service) followFrom(f *follower, d Deliver) (c cursor, fresh bool, err error) {
	if d.Cursor != "" {
		if c, err = s.parse(d.Cursor); err != nil {
			return c, false, err
		}
		// A node that is behind may know of no subscription, or of a deleted one's.
		if r := f.home.Record(f.Name); r.Subscription.Version == 0 || r.Progress.Frontier < s.passed(c, f.Home) || d.OwnCursor {
			_, err = f.existing()
		}
		if d.OwnCursor {
			c.rewinds = paxos.Rewinds(f.home.Record(f.Name).Subscription.Cursor)
		}
		return c, false, err
	}
	v, err := f.existing()
	switch own := f.home.Record(d.Member).Subscriber.Cursor; {
	case err != nil:
	case d.Member == "":
		c, err = s.acknowledged(&v)
	case len(own) > 0:
		c, err = s.decode(own)
	default:
		c, fresh = beginning(&v), true
	}
	return c, fresh, err
}

// enter returns the leg that p is in and its rings, and gives p's cursor the
// histories in which they were added.
func (s *Service) enter(ctx context.Context, f *follower, v *subscription.View, p *Pager) (leg subscription.Leg, rings []*ring.Ring, err error) {
	ahead, ok := v.From(s.passed(p.at, f.Home))
	switch {
	case v.Version == 0:
		return leg, nil, f.Missing()
	case !ok:
		return leg, nil, &fault.Trimmed{Group: uint32(f.Home), Oldest: s.format(beginning(v))}
	}
	leg = ahead[0]
	for _, source := range append([]subscription.Source{{Ring: f.Home, History: leg.History}}, leg.Sources...) {
		if n := p.at.note(source.Ring); n.history < source.History {
			n.history = source.History
			p.at.setNote(n)
		}
	}
	if rings, err = s.legRings(f, v, leg, p.at); err != nil {
		return leg, nil, err
	}
	if err := s.checkHistories(ctx, p.at, append([]*ring.Ring{f.home}, rings...)); err != nil {
		return leg, nil, err
	}
	if v.Fork.History > p.at.note(f.Home).history { // changes may have been lost
		return leg, nil, &ring.GapError{Ring: f.Home, Fork: v.Fork}
	}
	return leg, rings, nil
}

// legRings returns the rings that a reader at c needs in a leg. A retired one is
// a gap up to the leg's end.
func (s *Service) legRings(f *follower, v *subscription.View, leg subscription.Leg, c cursor) ([]*ring.Ring, error) {
	var rings []*ring.Ring
	for _, g := range leg.Rings() {
		switch end := s.order.Through(v.Point(leg.End), g); {
		case s.host.Cluster().Ring(g) != nil:
			r, err := s.subscription([]topology.RingID{g})
			if err != nil {
				return nil, err
			}
			rings = append(rings, r...)
		case leg.End == 0:
			return nil, invalid("group %d has been retired; drop it from subscriber %q", g, f.Name)
		case s.through(c, g) < end:
			return nil, &ring.GapError{Ring: g, Trimmed: end}
		}
	}
	return rings, nil
}

// followLeg is fill within one leg. It reports again if the leg has ended or the
// subscription has changed.
func (s *Service) followLeg(ctx context.Context, f *follower, p *Pager, began time.Time, wait time.Duration) (again bool, err error) {
	v, err := f.View()
	if err != nil {
		return false, err
	}
	leg, rings, err := s.enter(ctx, f, &v, p)
	if err != nil {
		return false, err
	}
	reader, err := s.newReader(p, rings)
	if err != nil {
		return false, err
	}
	defer reader.Close()
	defer reader.Watch(f.home)()
	for {
		at, e, ok, err := reader.Next(ctx)
		if err != nil && !f.Refresh(&v) {
			return true, nil // the ring may no longer matter
		}
		if err == nil && (!ok || v.Place(leg, at) == subscription.Unknown) {
			err = f.learn(&v, leg, at, rings, ok && len(p.page.Messages) == 0)
		}
		if err != nil {
			return errors.Is(err, errChanged), err
		}
		switch place := v.Place(leg, at); {
		case ok && place == subscription.Within && p.Add(at, &e):
			continue
		case ok && place != subscription.Beyond:
			return false, nil
		}
		// The reader has to get to the end of the request or of the leg, if it knows one.
		goal, last := v.Point(leg.End), p.until != nil && v.Place(leg, p.until.at) == subscription.Within
		if last {
			goal = p.until.at
		}
		switch bounded := last || leg.End != 0; {
		case bounded && (ok || reader.Passed(goal)):
			if end := (cursor{v.Point(leg.End), wholeBatch, p.at.notes, p.at.rewinds}); leg.End != 0 && (!last || s.compare(end, *p.until) == 0) {
				p.at = end
			}
			p.page.Done = last
			return !last, nil
		case len(p.page.Messages) > 0:
			return false, nil
		case bounded, reader.Blocked():
			reader.Reach(goal)
			wait = max(wait, mergeWait)
		}
		if err := f.home.Reachable(); err != nil {
			return false, err
		}
		if more, err := pause(ctx, reader, wait-time.Since(began)); !more {
			return false, err
		}
	}
}

var errChanged = errors.New("the subscription has changed")

// learn refreshes v, or returns errChanged. If v still cannot place a batch, it
// asks the home to skip past all that rings have decided, so that one answer
// serves a page, and may wait until the home has passed that batch.
func (f *follower) learn(v *subscription.View, leg subscription.Leg, at merge.Position, rings []*ring.Ring, wait bool) error {
	for f.Refresh(v) {
		if v.Place(leg, at) != subscription.Unknown {
			return nil
		}
		for _, r := range rings {
			last := merge.Position{Slot: r.Progress().Decided.DataSlot, Ring: r.ID()}
			f.home.Ask(merge.Wait{Ring: f.Home, Slot: f.Order.Through(last, f.Home), For: last.Ring})
		}
		if !wait {
			return nil
		}
		if err := f.Reach(merge.Wait{Ring: f.Home, Slot: f.Order.Through(at, f.Home), For: at.Ring}); err != nil {
			return err
		}
	}
	return errChanged
}
