package group

import (
	"context"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ring"
)

// End returns a cursor at or after every message acknowledged before the call.
func (s *Service) End(ctx context.Context, groups []topology.RingID) (string, error) {
	rings, err := s.subscription(groups)
	if err != nil {
		return "", err
	}
	return s.end(ctx, rings, merge.Position{})
}

// end is End, and is no earlier than a position that one of rings has reached.
func (s *Service) end(ctx context.Context, rings []*ring.Ring, least merge.Position) (string, error) {
	end := cursor{at: least, seq: wholeBatch}
	for _, r := range rings {
		progress, err := r.Sync(ctx)
		if err != nil {
			return "", err
		}
		if last := (merge.Position{Slot: progress.Decided.DataSlot, Ring: r.ID()}); s.order.Compare(last, end.at) > 0 {
			end.at = last
		}
		end.setNote(note{ring: r.ID(), history: progress.Fork.History})
	}
	// Whatever is multicast from now on must come after this cursor, or a reader
	// that starts from it would miss that.
	for _, r := range rings {
		if err := r.Reach(ctx, merge.Wait{Ring: r.ID(), Slot: s.order.Through(end.at, r.ID()), For: end.at.Ring}); err != nil {
			return "", err
		}
	}
	return s.format(end), nil
}

// CursorAfter returns the cursor just after message seq of g, for the reader that d's
// Groups, Cursor and Subscriber describe. Reading on from it meets every gap that
// follows the message. If the message's place is no longer known, because later ones
// are trimmed too or g has left the reader's history, it is the cursor before all.
func (s *Service) CursorAfter(ctx context.Context, d Deliver, g topology.RingID, seq uint64) (string, error) {
	rings, err := s.subscription(append([]topology.RingID{g}, d.Groups...))
	if err != nil {
		return "", err
	}
	known, _, err := s.resume(ctx, d.Subscriber, rings)
	if err == nil && d.Cursor != "" {
		known, err = s.parse(d.Cursor)
	}
	if err != nil {
		return "", err
	}
	c := cursor{seq: wholeBatch}
	for _, n := range known.notes {
		c.notes = append(c.notes, note{ring: n.ring, history: n.history})
	}
	r, err := s.host.Ring(g)
	if err != nil {
		return "", err
	}
	switch progress := r.Progress(); {
	case seq == 0 || progress.Fork.History != c.note(g).history:
	case seq > progress.Decided.Seq:
		return "", invalid("group %d has no message %d; its last is %d", g, seq, progress.Decided.Seq)
	case seq == progress.Base.Seq:
		c.at = merge.Position{Slot: progress.Base.DataSlot, Ring: g}
	default:
		page, err := r.Locate(ctx, seq)
		if err != nil {
			return "", err
		}
		if len(page.Entries) > 0 && page.Fork == progress.Fork {
			e := &page.Entries[0]
			if c.at = (merge.Position{Slot: e.Slot, Ring: g}); seq != e.Seq {
				c.seq = seq
			}
		}
	}
	return s.format(c), nil
}
