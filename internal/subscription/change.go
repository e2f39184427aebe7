package subscription

import (
	"cmp"
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Rings is one node's plain rings. Its calls may wait.
type Rings interface {
	// IDs returns the rings that the node is a member of, by id.
	IDs() []topology.RingID
	// Record returns what a ring holds under a name, as far as the node has learned.
	Record(id topology.RingID, name string) paxos.Record
	// Sync waits until the node has learned all that any had before the call.
	Sync(id topology.RingID) error
	// Reach makes a ring skip to a slot, and waits until it has.
	Reach(w merge.Wait) error
	// Submit waits until the node has learned the outcome of each request. If one
	// is OutOfOrder, it returns a *fault.OutOfOrder.
	Submit(requests ...Request) error
}

// A Request is a run for a ring.
type Request struct {
	Ring topology.RingID
	Run  paxos.Run
}

// A Subscriber acts on one subscription through one node, which must be a member
// of Home. Any call may be cut short and repeated, here or on another node.
type Subscriber struct {
	Name  string
	Home  topology.RingID
	Order merge.Order
	Rings Rings
	// Resume returns the cursor from which the name goes on in rings where it has acknowledged.
	// The first change needs it if there are any.
	Resume func([]topology.RingID) ([]byte, error)
}

// Missing returns the error for a subscription that does not exist.
func (s *Subscriber) Missing() error {
	return fault.New(fault.ErrInvalid, "subscriber %q has no subscription; add a group to it first, or name the groups", s.Name)
}

func (s *Subscriber) request(id topology.RingID, kind paxos.RunKind, number merge.Slot, messages ...[]byte) Request {
	return Request{id, paxos.Run{Kind: kind, Name: s.Name, Number: uint64(number), Messages: messages}}
}

// Change adds and drops rings at one point, which lies after their messages that
// were acknowledged before the call and before those multicast after it. The
// node must be a member of each, except for a ring that has been retired.
//
// The first change starts from the rings in which the name is a subscriber
// already, and from what it has acknowledged there.
func (s *Subscriber) Change(add, drop []topology.RingID) error {
	named := slices.DeleteFunc(s.Rings.IDs(), func(id topology.RingID) bool {
		return !slices.Contains(add, id) && !slices.Contains(drop, id)
	})
	err := untilUncontested(func() error { return s.tryChange(add, drop, named) })
	if err != nil {
		return err
	}
	point := merge.Position{Slot: s.Rings.Record(s.Home, s.Name).Subscription.Version, Ring: s.Home}
	for _, id := range named {
		if err := s.Rings.Reach(merge.Wait{Ring: id, Slot: s.Order.Through(point, id), For: s.Home}); err != nil {
			return err
		}
	}
	return nil
}

// untilUncontested repeats a change that lost to another. Each loss is some other
// caller's progress.
func untilUncontested(try func() error) error {
	for {
		err := try()
		if _, lost := errors.AsType[*fault.OutOfOrder](err); !lost {
			return err
		}
	}
}

func (s *Subscriber) tryChange(add, drop, named []topology.RingID) error {
	v, err := s.Latest()
	if err == nil && v.Version == 0 {
		err = s.adopt(&v)
	}
	if err != nil {
		return err
	}
	if len(v.Legs) == 0 && len(add) == 0 {
		return s.Missing()
	}
	last := v.Last()
	next := Leg{History: v.Fork.History, Sources: slices.DeleteFunc(slices.Clone(last.Sources), func(s Source) bool {
		return slices.Contains(drop, s.Ring)
	})}
	if v.Version != 0 && len(next.Sources) == len(last.Sources) && !slices.ContainsFunc(add, func(id topology.RingID) bool { return !last.Has(id) }) {
		return nil
	}
	// A node that has started from a peer's state knows of changes beyond its frontier.
	seen := max(v.frontier, v.Version)
	for _, id := range named {
		added := slices.Contains(add, id) && !last.Has(id)
		progress, err := s.precede(id, added, seen)
		if err != nil {
			return err
		}
		if added {
			next.Sources = append(next.Sources, Source{id, progress.Fork.History})
		}
	}
	slices.SortFunc(next.Sources, func(a, b Source) int { return cmp.Compare(a.Ring, b.Ring) })
	plan, err := s.fit(append(v.Legs, next), v.Through)
	if err != nil {
		return err
	}
	return s.Rings.Submit(s.request(s.Home, paxos.Replan, v.Version, plan, v.Cursor))
}

// precede puts all that a ring has decided before the home's next batch. A ring
// that is being added is held first, so it cannot trim what follows the point.
// The hold outranks the Release of anyone whose view is no later than seen.
func (s *Subscriber) precede(id topology.RingID, hold bool, seen merge.Slot) (progress paxos.Progress, err error) {
	if hold {
		err = s.Rings.Submit(s.request(id, paxos.Hold, seen+1))
	} else {
		err = s.Rings.Sync(id)
	}
	if err != nil {
		return progress, err
	}
	progress = s.Rings.Record(id, s.Name).Progress
	end := merge.Position{Slot: progress.Decided.Slot, Ring: id}
	return progress, s.Rings.Reach(merge.Wait{Ring: s.Home, Slot: s.Order.Through(end, s.Home), For: id})
}

// adopt gives v a first leg, of the rings in which the name has a cursor.
func (s *Subscriber) adopt(v *View) (err error) {
	first := Leg{History: v.Fork.History}
	for _, id := range s.Rings.IDs() {
		if err := s.Rings.Sync(id); err != nil {
			return err
		}
		if len(s.Rings.Record(id, s.Name).Subscriber.Cursor) > 0 {
			first.Sources = append(first.Sources, Source{Ring: id})
		}
	}
	if first.Has(s.Home) {
		first.History = 0 // the cursor says which it is
	}
	if len(first.Sources) > 0 {
		v.Legs = []Leg{first}
		v.Cursor, err = s.Resume(first.Rings())
	}
	return err
}

// fit encodes legs. To stay within bounds it forgets the oldest, but none that
// the subscriber has yet to acknowledge.
func (s *Subscriber) fit(legs []Leg, acked merge.Slot) ([]byte, error) {
	for ; ; legs = legs[1:] {
		if plan := encode(legs); len(plan) <= paxos.MaxPlan {
			return plan, nil
		}
		if end := legs[0].End; end == 0 || end > acked {
			return nil, fault.New(fault.ErrInvalid,
				"subscriber %q has no room for another change until it acknowledges a cursor past the earlier ones", s.Name)
		}
	}
}

// Acknowledge moves the subscription to a cursor, unless it is further already.
// The cursor has passed the home's points through passed, and each ring's batches
// as far as through says. A dropped ring is let go once its last leg is passed.
//
// A cursor with more rewinds than the subscription's moves it either way, and one with
// fewer fails with a *fault.OutOfOrder.
func (s *Subscriber) Acknowledge(v *View, cursor []byte, passed merge.Slot, through func(topology.RingID) merge.Slot) error {
	// The rings may trim only what the subscription will not resume before.
	if err := s.Rings.Submit(s.request(s.Home, paxos.Advance, passed, cursor)); err != nil {
		return err
	}
	if rewinds := paxos.Rewinds(cursor) > paxos.Rewinds(v.Cursor); !rewinds {
		passed = max(passed, v.Through)
	}
	ahead, _ := v.From(passed)
	var requests []Request
	for _, id := range s.Rings.IDs() {
		needed := slices.ContainsFunc(ahead, func(l Leg) bool { return l.Has(id) })
		switch r := s.Rings.Record(id, s.Name); {
		case needed, r.Subscriber.Held > v.Version: // or a change that adds it has not finished
			requests = append(requests, s.request(id, paxos.Acknowledge, through(id), cursor))
		case r.Subscribed && paxos.Rewinds(cursor) > 0:
			requests = append(requests, s.request(id, paxos.Release, v.Version, cursor))
		case r.Subscribed:
			requests = append(requests, s.request(id, paxos.Release, v.Version))
		}
	}
	return s.Rings.Submit(requests...)
}

// Delete forgets the subscription, and the name in each of the node's rings. The
// subscription goes last, or a new one might adopt what was left of it.
func (s *Subscriber) Delete() error {
	var requests []Request
	for _, id := range s.Rings.IDs() {
		requests = append(requests, s.request(id, paxos.Unsubscribe, 0))
	}
	if err := s.Rings.Submit(requests...); err != nil {
		return err
	}
	return untilUncontested(func() error {
		v, err := s.Latest()
		if err != nil || v.Version == 0 {
			return err
		}
		return s.Rings.Submit(s.request(s.Home, paxos.Replan, v.Version, nil))
	})
}
