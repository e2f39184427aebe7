package group

import (
	"bytes"
	"context"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// resume returns the cursor that a subscriber has acknowledged, or else the one
// before the oldest messages kept, which is fresh. Each ring holds a copy of the
// subscriber's cursor, and a crash may have left some behind, so the furthest counts.
func (s *Service) resume(ctx context.Context, subscriber string, rings []*ring.Ring) (c cursor, fresh bool, err error) {
	if subscriber != "" {
		if err := checkSubscriber(subscriber); err != nil {
			return c, false, err
		}
	}
	oldest := cursor{seq: wholeBatch}
	var acked []byte
	for _, r := range rings {
		progress, err := r.Sync(ctx)
		if err != nil {
			return c, false, err
		}
		oldest.setNote(note{r.ID(), progress.Fork.History, progress.Base.DataSlot})
		if subscriber == "" {
			continue
		}
		if c := r.Record(subscriber).Subscriber.Cursor; bytes.Compare(c, acked) > 0 {
			acked = c
		}
	}
	if acked == nil {
		return oldest, true, nil
	}
	c, err = s.decode(acked)
	return c, false, err
}

// Acknowledge records that a subscriber has consumed its groups through a cursor.
// It creates the subscriber, and never moves it back. An empty cursor leaves a
// subscriber where it is, and puts a new one before the oldest messages kept.
// With no groups, it is the subscriber's subscription that moves.
func (s *Service) Acknowledge(ctx context.Context, subscriber string, groups []topology.RingID, text string) error {
	if len(groups) == 0 {
		return s.acknowledgeSubscription(ctx, subscriber, text)
	}
	rings, err := s.subscribed(subscriber, groups)
	if err != nil {
		return err
	}
	return s.acknowledge(ctx, subscriber, rings, text)
}

func (s *Service) acknowledge(ctx context.Context, subscriber string, rings []*ring.Ring, text string) (err error) {
	var c cursor
	if text != "" {
		c, err = s.parse(text)
	} else {
		c, _, err = s.resume(ctx, subscriber, rings)
	}
	if err != nil {
		return err
	}
	encoded := [][]byte{s.encode(nil, c)}
	return submitToAll(ctx, rings, func(id topology.RingID) paxos.Run {
		return paxos.Run{Kind: paxos.Acknowledge, Name: subscriber, Number: uint64(s.through(c, id)), Messages: encoded}
	})
}

// Unsubscribe makes groups forget a subscriber. With no groups, all do, and its
// subscription is deleted.
func (s *Service) Unsubscribe(ctx context.Context, subscriber string, groups []topology.RingID) error {
	if len(groups) == 0 {
		return s.deleteSubscription(ctx, subscriber)
	}
	rings, err := s.subscribed(subscriber, groups)
	if err != nil {
		return err
	}
	return submitToAll(ctx, rings, func(topology.RingID) paxos.Run {
		return paxos.Run{Kind: paxos.Unsubscribe, Name: subscriber}
	})
}

func (s *Service) subscribed(subscriber string, groups []topology.RingID) ([]*ring.Ring, error) {
	if err := checkSubscriber(subscriber); err != nil {
		return nil, err
	}
	return s.subscription(groups)
}

// submitToAll orders a run in each ring, all at once, and returns the first error.
func submitToAll(ctx context.Context, rings []*ring.Ring, run func(topology.RingID) paxos.Run) error {
	results := make(chan error, len(rings))
	for _, r := range rings {
		err := r.Submit(run(r.ID()), func(v paxos.Verdict, err error) {
			if err == nil {
				err = refusal(r.ID(), v, "subscribers")
			}
			results <- err
		})
		if err != nil {
			return err
		}
	}
	for range rings {
		select {
		case err := <-results:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
