package group

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// groupsNote stands for no ring. In a stored cursor, the history of its note is the
// checksum of the groups that were acknowledged together.
const groupsNote = 0

func groupsChecksum(rings []*ring.Ring) paxos.Ballot {
	var ids []byte
	for _, r := range rings {
		ids = wire.AppendUint(ids, r.ID())
	}
	return 1<<32 | paxos.Ballot(wire.Checksum(ids))
}

// oldest returns the cursor before the oldest message that a ring keeps.
func oldest(id topology.RingID, progress paxos.Progress) cursor {
	return cursor{seq: wholeBatch, notes: []note{{ring: id, history: progress.Fork.History, floor: progress.Base.DataSlot}}}
}

// resume returns where a subscriber goes on in some rings, as of a sync of each.
func (s *Service) resume(ctx context.Context, subscriber string, rings []*ring.Ring) (c cursor, fresh bool, err error) {
	if subscriber != "" {
		if err := checkSubscriber(subscriber); err != nil {
			return c, false, err
		}
	}
	if err := cmp.Or(syncEach(ctx, rings)...); err != nil {
		return c, false, err
	}
	return s.standing(subscriber, rings)
}

// standing returns the cursor that stands, in each ring, after what a subscriber has
// acknowledged there, or else before the oldest message kept. It is fresh if it has
// acknowledged in none. How far it has read one ring says nothing about another, unless
// it acknowledged them together: a crash may then have left a copy behind.
func (s *Service) standing(subscriber string, rings []*ring.Ring) (_ cursor, fresh bool, _ error) {
	places, stored := map[topology.RingID]cursor{}, map[topology.RingID][]byte{}
	together, fresh := groupsChecksum(rings), true
	var furthest cursor // of the copies that were acknowledged for all of rings
	var furthestStored []byte
	var latest cursor // of all the copies
	for _, r := range rings {
		record := r.Record(subscriber)
		own := record.Subscriber.Cursor
		if len(own) == 0 {
			places[r.ID()] = oldest(r.ID(), record.Progress)
			continue
		}
		c, err := s.decode(own)
		if err != nil {
			return c, false, err
		}
		if fresh || s.compare(c, latest) > 0 {
			latest = c
		}
		places[r.ID()], stored[r.ID()], fresh = c, own, false
		if c.note(groupsNote).history == together && bytes.Compare(own, furthestStored) > 0 {
			furthest, furthestStored = c, own
		}
	}
	for id, place := range places {
		switch own, hasCopy := stored[id]; {
		case hasCopy && bytes.Compare(furthestStored, own) > 0:
			places[id] = furthest
		case !hasCopy && !fresh && place.note(id).history > latest.note(id).history:
			// The ring may have lost its copy along with its messages. The reader must meet that gap.
			places[id] = latest
		}
	}
	return s.join(places), fresh, nil
}

// toStore returns a cursor as the given rings keep it. The first feature level has neither
// the note of groups nor a note's seq, without which some messages may come twice.
func (s *Service) toStore(c cursor, together []*ring.Ring) []byte {
	c.notes = slices.DeleteFunc(slices.Clone(c.notes), func(n note) bool { return n.ring == groupsNote })
	if !s.canRewind() {
		for i := range c.notes {
			c.notes[i].seq = 0
		}
	} else if len(together) > 1 && len(c.notes) < maxNotes {
		c.setNote(note{ring: groupsNote, history: groupsChecksum(together)})
	}
	return s.encode(nil, c)
}

// syncEach syncs rings all at once, and returns the error of each.
func syncEach(ctx context.Context, rings []*ring.Ring) []error {
	errs := make([]error, len(rings))
	var syncs sync.WaitGroup
	for i, r := range rings {
		syncs.Go(func() { _, errs[i] = r.Sync(ctx) })
	}
	syncs.Wait()
	return errs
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
	// A cursor of another subscriber, or of a deleted one, must not pass for a rewind.
	if err == nil && c.rewinds > knownRewinds(subscriber, rings) {
		var rewinds uint64
		rewinds, err = latestRewinds(ctx, subscriber, rings)
		c.rewinds = min(c.rewinds, rewinds)
	}
	if err != nil {
		return err
	}
	return s.move(ctx, subscriber, rings, c)
}

// move gives each ring its copy of a subscriber's cursor.
func (s *Service) move(ctx context.Context, subscriber string, rings []*ring.Ring, c cursor) error {
	encoded := [][]byte{s.toStore(c, rings)}
	return explainRewound(subscriber, submitToAll(ctx, rings, func(id topology.RingID) paxos.Run {
		return paxos.Run{Kind: paxos.Acknowledge, Name: subscriber, Number: uint64(s.through(c, id)), Messages: encoded}
	}))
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
