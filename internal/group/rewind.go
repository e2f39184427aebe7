package group

import (
	"cmp"
	"context"
	"errors"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// Rewind moves a subscriber to a Start, back or on. With no groups it moves in all of its own.
//
// It is an acknowledgement of a cursor that counts one more rewind than the subscriber's.
// Readers that start afterwards inherit the count, and rings refuse the cursors of the others.
func (s *Service) Rewind(ctx context.Context, subscriber string, groups []topology.RingID, to Start) error {
	if err := cmp.Or(s.host.Cluster().Level.Require(topology.Level2, "rewinding a subscriber"), checkSubscriber(subscriber)); err != nil {
		return err
	}
	sc, err := s.scopeOf(ctx, subscriber, groups)
	if err != nil {
		return err
	}
	switch {
	case !sc.exists:
		return invalid("there is no subscriber %q in those groups", subscriber)
	case len(groups) > 0 && s.hasSubscription(subscriber):
		return invalid("subscriber %q has a subscription, which moves as a whole; name no groups", subscriber)
	}
	c, err := s.find(ctx, sc, to)
	if err != nil {
		return err
	}
	// A subscriber is never moved to where it could not read on.
	for _, r := range sc.rings {
		if progress := r.Progress(); len(sc.spans(c, r.ID())) > 0 && sc.spans(c, r.ID())[0].after < progress.Base.DataSlot {
			return s.trimmed(c, r.ID(), progress)
		}
	}
	c.rewinds = 1 + max(sc.at.rewinds, knownRewinds(subscriber, s.plainRings(ctx).all))
	if sc.view != nil {
		return s.moveSubscription(sc.follower, sc.view, c)
	}
	return s.move(ctx, subscriber, sc.rings, c)
}

func (s *Service) canRewind() bool { return s.host.Cluster().Level >= topology.Level2 }

// knownRewinds returns how often a subscriber has been rewound, as far as this node has learned.
func knownRewinds(subscriber string, rings []*ring.Ring) (rewinds uint64) {
	for _, r := range rings {
		rewinds = max(rewinds, paxos.Rewinds(r.Record(subscriber).Subscriber.Cursor))
	}
	return rewinds
}

// latestRewinds counts every rewind that was completed before the call.
func latestRewinds(ctx context.Context, subscriber string, rings []*ring.Ring) (uint64, error) {
	err := cmp.Or(syncEach(ctx, rings)...)
	return knownRewinds(subscriber, rings), err
}

// explainRewound puts a ring's refusal of an acknowledgement in a user's words.
func explainRewound(subscriber string, err error) error {
	if _, refused := errors.AsType[*fault.OutOfOrder](err); refused {
		return invalid("subscriber %q has been rewound, and this cursor was not delivered to it since; read again under its name", subscriber)
	}
	return err
}
