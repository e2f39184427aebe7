package group

import (
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/subscription"
)

// A Change adds groups to a subscriber's subscription and drops others, at one
// point of the total order.
type Change struct {
	Subscriber string
	Add, Drop  []topology.RingID
	// Seed starts a subscription that does not exist yet with the cluster's lowest
	// group, from its oldest message.
	Seed bool
}

// A Subscription is what a subscriber follows.
type Subscription struct {
	Exists bool
	Groups []topology.RingID // after the latest change
	Cursor string            // where a reader with no cursor of its own starts
}

// A follower is one request's hold on a subscription.
type follower struct {
	subscription.Subscriber
	plainRings
	home *ring.Ring
}

func (s *Service) follower(ctx context.Context, name string) (*follower, error) {
	if err := checkSubscriber(name); err != nil {
		return nil, err
	}
	id := subscription.Home(s.host.Cluster())
	if id == 0 {
		return nil, invalid("the cluster has no plain group")
	}
	rings := s.plainRings(ctx)
	home := rings.ring(id)
	if home == nil {
		return nil, fault.New(fault.ErrWrongNode, "node %d is not a member of group %d, which keeps the subscriptions", s.self, id)
	}
	resume := func(ids []topology.RingID) ([]byte, error) {
		c, _, err := s.standing(name, rings.among(ids))
		return s.toStore(c, nil), err
	}
	return &follower{subscription.Subscriber{Name: name, Home: id, Order: s.order, Rings: rings, Resume: resume}, rings, home}, nil
}

// existing returns the latest view of a subscription that must exist.
func (f *follower) existing() (subscription.View, error) {
	v, err := f.Latest()
	if err == nil && v.Version == 0 {
		err = f.Missing()
	}
	return v, err
}

// checkMember fails unless this node is a member of those groups that are not retired.
func (s *Service) checkMember(f *follower, groups []topology.RingID) error {
	for _, g := range groups {
		if s.host.Cluster().Ring(g) != nil && f.ring(g) == nil {
			return fault.New(fault.ErrWrongNode, "node %d is not a member of group %d", s.self, g)
		}
	}
	return nil
}

// Change changes a subscription, and creates it if need be. It is safe to repeat.
func (s *Service) Change(ctx context.Context, c Change) error {
	c.Add, c.Drop = slices.Compact(slices.Sorted(slices.Values(c.Add))), slices.Compact(slices.Sorted(slices.Values(c.Drop)))
	for _, g := range c.Add {
		if _, err := s.plain(g); err != nil {
			return err
		}
		if slices.Contains(c.Drop, g) {
			return invalid("group %d cannot be both added and dropped", g)
		}
	}
	f, err := s.follower(ctx, c.Subscriber)
	if err != nil {
		return err
	}
	v, err := f.Latest()
	if err != nil {
		return err
	}
	for _, g := range c.Drop {
		// A retired group is unknown, and must be dropped all the same.
		if _, err := s.plain(g); err != nil && !slices.ContainsFunc(v.Legs, func(l subscription.Leg) bool { return l.Has(g) }) {
			return err
		}
	}
	if err := s.checkMember(f, slices.Concat(c.Add, c.Drop)); err != nil {
		return err
	}
	if c.Seed && v.Version == 0 {
		if err := s.acknowledge(ctx, c.Subscriber, []*ring.Ring{f.home}, ""); err != nil {
			return err
		}
	}
	return f.Change(c.Add, c.Drop)
}

// Subscription returns a subscriber's subscription, with every change completed
// before the call.
func (s *Service) Subscription(ctx context.Context, subscriber string) (Subscription, error) {
	f, err := s.follower(ctx, subscriber)
	if err != nil {
		return Subscription{}, err
	}
	v, err := f.Latest()
	if err != nil || v.Version == 0 {
		return Subscription{}, err
	}
	c, err := s.acknowledged(&v)
	return Subscription{true, v.Last().Rings(), s.format(c)}, err
}

// SubscriptionEnd is End for the groups of a subscription, now and in the past.
func (s *Service) SubscriptionEnd(ctx context.Context, subscriber string) (string, error) {
	f, err := s.follower(ctx, subscriber)
	if err != nil {
		return "", err
	}
	v, err := f.existing()
	if err == nil {
		err = s.checkMember(f, v.Last().Rings())
	}
	if err != nil {
		return "", err
	}
	rings := slices.DeleteFunc(slices.Clone(f.all), func(r *ring.Ring) bool { return r != f.home && !v.Last().Has(r.ID()) })
	return s.end(ctx, rings, v.Point(v.Version))
}

// acknowledged returns where a subscription goes on from.
func (s scheme) acknowledged(v *subscription.View) (cursor, error) {
	if len(v.Cursor) == 0 {
		return beginning(v), nil
	}
	return s.decode(v.Cursor)
}

// beginning returns the cursor before a subscription's oldest leg.
func beginning(v *subscription.View) cursor {
	return cursor{at: v.Point(v.Legs[0].Start), seq: wholeBatch}
}

// passed returns the slot through which c has passed the home's points.
func (s scheme) passed(c cursor, home topology.RingID) merge.Slot {
	return s.through(cursor{at: c.at, seq: c.seq}, home)
}

func (s *Service) acknowledgeSubscription(ctx context.Context, subscriber, text string) error {
	f, err := s.follower(ctx, subscriber)
	if err != nil {
		return err
	}
	v, err := f.existing()
	if err != nil || text == "" {
		return err
	}
	c, err := s.parse(text)
	if err != nil {
		return err
	}
	c.rewinds = min(c.rewinds, paxos.Rewinds(v.Cursor)) // or another subscriber's cursor might pass for a rewind
	return s.moveSubscription(f, &v, c)
}

func (s *Service) moveSubscription(f *follower, v *subscription.View, c cursor) error {
	ahead, ok := v.From(s.passed(c, f.Home))
	if !ok {
		return nil // the subscription is past it already
	}
	if err := s.checkMember(f, ahead[0].Rings()); err != nil {
		return err
	}
	through := func(id topology.RingID) merge.Slot { return s.through(c, id) }
	return explainRewound(f.Name, f.Acknowledge(v, s.toStore(c, nil), s.passed(c, f.Home), through))
}

func (s *Service) deleteSubscription(ctx context.Context, subscriber string) error {
	f, err := s.follower(ctx, subscriber)
	if err != nil {
		return err
	}
	v, err := f.Latest()
	if err == nil {
		err = s.checkMember(f, v.Last().Rings())
	}
	if err != nil {
		return err
	}
	return f.Delete()
}

// plainRings is the subscription.Rings of one request.
type plainRings struct {
	ctx context.Context
	all []*ring.Ring
}

func (s *Service) plainRings(ctx context.Context) plainRings {
	return plainRings{ctx, slices.DeleteFunc(slices.Clone(s.host.Rings()), func(r *ring.Ring) bool { return r.Spec().Service != "" })}
}

// among returns those that have one of ids.
func (p plainRings) among(ids []topology.RingID) []*ring.Ring {
	return slices.DeleteFunc(slices.Clone(p.all), func(r *ring.Ring) bool { return !slices.Contains(ids, r.ID()) })
}

func (p plainRings) ring(id topology.RingID) *ring.Ring {
	if i := slices.IndexFunc(p.all, func(r *ring.Ring) bool { return r.ID() == id }); i >= 0 {
		return p.all[i]
	}
	return nil
}

func (p plainRings) IDs() (ids []topology.RingID) {
	for _, r := range p.all {
		ids = append(ids, r.ID())
	}
	return ids
}

func (p plainRings) Record(id topology.RingID, name string) paxos.Record {
	return p.ring(id).Record(name)
}

func (p plainRings) Sync(id topology.RingID) error {
	_, err := p.ring(id).Sync(p.ctx)
	return err
}

func (p plainRings) Reach(w merge.Wait) error { return p.ring(w.Ring).Reach(p.ctx, w) }

func (p plainRings) Submit(requests ...subscription.Request) error {
	var rings []*ring.Ring
	runs := map[topology.RingID]paxos.Run{}
	for _, r := range requests {
		rings, runs[r.Ring] = append(rings, p.ring(r.Ring)), r.Run
	}
	return submitToAll(p.ctx, rings, func(id topology.RingID) paxos.Run { return runs[id] })
}
