package group

import (
	"cmp"
	"context"
	"sort"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// A Start is a place among some groups' messages. At most one field is set, and with none
// it is the oldest message kept.
type Start struct {
	Cursor string        // after it
	Now    bool          // after all that was acknowledged before the call
	Since  time.Duration // at the first message that is no older, by its coordinator's clock
	Seq    uint64        // at this message of the one group
}

func (st Start) check() error {
	switch st {
	case Start{Cursor: st.Cursor}, Start{Now: true}, Start{Since: max(st.Since, 0)}, Start{Seq: st.Seq}:
		return nil
	}
	return invalid("a start is one of a cursor, now, a time that is not negative, and a seq")
}

// Find returns the cursor of a Start in some groups, or with none in the subscriber's. It also
// counts the messages before it that the subscriber, if there is one, has not acknowledged.
func (s *Service) Find(ctx context.Context, subscriber string, groups []topology.RingID, start Start) (_ string, passedOver uint64, _ error) {
	sc, err := s.scopeOf(ctx, subscriber, groups)
	if err != nil {
		return "", 0, err
	}
	c, err := s.find(ctx, sc, start)
	if err != nil {
		return "", 0, err
	}
	if c.rewinds = sc.at.rewinds; !sc.exists {
		return s.format(c), 0, nil
	}
	for _, r := range sc.rings {
		progress := r.Progress()
		unread, err := s.backlog(ctx, sc, sc.at, r, progress)
		left, leftErr := s.backlog(ctx, sc, c, r, progress)
		if err = cmp.Or(err, leftErr); err != nil {
			return "", 0, err
		}
		passedOver += unread.Messages - min(left.Messages, unread.Messages)
	}
	return s.format(c), passedOver, nil
}

// find returns the cursor of a Start in a scope whose rings have been synced.
func (s *Service) find(ctx context.Context, sc *scope, start Start) (c cursor, err error) {
	if err := start.check(); err != nil {
		return c, err
	}
	rings, text := sc.rings, start.Cursor
	switch groups := sc.groups(); {
	case start.Now && sc.view != nil:
		text, err = s.SubscriptionEnd(ctx, sc.follower.Name)
	case start.Now:
		text, err = s.end(ctx, rings, merge.Position{})
	case start.Seq != 0 && len(groups) != 1:
		err = invalid("a seq is a place in one group, and here the groups are %v", groups)
	case start.Seq != 0:
		rings = plainRings{all: rings}.among(groups)
	}
	switch {
	case err != nil:
	case text != "":
		c, err = s.parse(text)
	default:
		c, err = s.findInEach(ctx, rings, start)
	}
	if err != nil || sc.view == nil {
		return c, err
	}
	home := sc.follower.Home
	if _, remembered := sc.view.From(s.passed(c, home)); !remembered {
		c.at, c.seq = beginning(sc.view).at, wholeBatch
	}
	if n := c.note(home); start.Cursor == "" {
		n.history = sc.view.Fork.History
		c.setNote(n)
	}
	return c, nil
}

// findInEach is find for a time, a seq or the oldest message.
func (s *Service) findInEach(ctx context.Context, rings []*ring.Ring, start Start) (_ cursor, err error) {
	places, since := map[topology.RingID]cursor{}, time.Now().Add(-start.Since)
	for _, r := range rings {
		progress, seq := r.Progress(), start.Seq
		if start.Since != 0 {
			if seq, err = firstSince(ctx, r, progress, since); err != nil {
				return cursor{}, err
			}
		}
		if seq == 0 {
			places[r.ID()] = oldest(r.ID(), progress)
		} else if places[r.ID()], err = s.before(ctx, r, progress, seq); err != nil {
			return cursor{}, err
		}
	}
	return s.join(places), nil
}

// firstSince returns the seq of the first message kept that was ordered at t or later, or else
// that of the next to come. Times never fall along a log.
func firstSince(ctx context.Context, r *ring.Ring, progress paxos.Progress, t time.Time) (_ uint64, err error) {
	first := min(progress.Base.Seq, progress.Decided.Seq) + 1
	older := sort.Search(int(progress.Decided.Seq+1-first), func(i int) bool {
		var page ring.Page
		if err == nil {
			page, err = r.Locate(ctx, first+uint64(i))
		}
		return len(page.Entries) > 0 && int64(page.Entries[0].Time) >= t.UnixMilli()
	})
	return first + uint64(older), err
}

// before returns the cursor just before message seq of a ring, which may be the next to come.
func (s *Service) before(ctx context.Context, r *ring.Ring, progress paxos.Progress, seq uint64) (cursor, error) {
	c := cursor{merge.Position{Slot: progress.Decided.DataSlot, Ring: r.ID()}, wholeBatch, []note{{ring: r.ID(), history: progress.Fork.History}}, 0}
	switch last := progress.Decided.Seq; {
	case seq > last+1:
		return c, invalid("group %d has no message %d; its last is %d", r.ID(), seq, last)
	case seq == last+1:
		return c, nil
	}
	page, err := r.Locate(ctx, seq)
	switch {
	case err != nil:
		return c, err
	case len(page.Entries) == 0 || seq <= progress.Base.Seq:
		return c, s.trimmed(oldest(r.ID(), progress), r.ID(), r.Progress())
	}
	if e := &page.Entries[0]; seq == firstSeq(e) {
		c.at.Slot = e.Slot - 1
	} else {
		c.at.Slot, c.seq = e.Slot, seq-1
	}
	return c, nil
}

// trimmed returns the error for a cursor that is before the oldest message that a ring keeps.
func (s scheme) trimmed(c cursor, id topology.RingID, progress paxos.Progress) error {
	return &fault.Trimmed{Group: uint32(id), Oldest: s.format(s.pastGap(c, &ring.GapError{Ring: id, Trimmed: max(progress.Base.DataSlot, 1)}))}
}

func firstSeq(e *paxos.Entry) uint64 {
	for seq := range e.Messages() {
		return seq
	}
	return e.Seq + 1
}
