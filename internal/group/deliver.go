package group

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/fault"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

const (
	// mergeWait is the least time that Deliver gives other rings to skip past a
	// message it already holds.
	mergeWait = time.Second
	// watchEvery is how often a waiting Deliver checks that its rings can decide.
	watchEvery = 250 * time.Millisecond
	// messageOverhead is the least that a message counts for in a page beyond its data.
	messageOverhead = 96
)

// Deliver returns the next page of some groups' messages.
func (s *Service) Deliver(ctx context.Context, d Deliver) (Page, error) {
	if d.MaxMessages < 0 || d.MaxBytes < 0 || d.Wait < 0 {
		return Page{}, invalid("a page's limits and its wait cannot be negative")
	}
	p := pager{
		scheme:   s.scheme,
		messages: min(cmp.Or(d.MaxMessages, MaxBatchMessages), MaxBatchMessages),
		bytes:    min(cmp.Or(d.MaxBytes, MaxBatchBytes), MaxBatchBytes),
	}
	if d.Until != "" {
		until, err := s.parse(d.Until)
		if err != nil {
			return Page{}, err
		}
		p.until = &until
	}
	if len(d.Groups) == 0 && d.Subscriber != "" {
		return s.follow(ctx, d, &p)
	}
	rings, err := s.subscription(d.Groups)
	if err != nil {
		return Page{}, err
	}
	if d.Cursor != "" {
		p.at, err = s.parse(d.Cursor)
	} else {
		p.at, p.fresh, err = s.resume(ctx, d.Subscriber, rings)
	}
	if err == nil {
		err = s.checkHistories(ctx, p.at, rings)
	}
	if err != nil {
		return Page{}, err
	}
	return s.drain(&p, func() error { return s.fill(ctx, &p, rings, min(d.Wait, MaxWait)) })
}

// drain returns the page that fill makes in p, or reports the gap that it meets.
func (s scheme) drain(p *pager, fill func() error) (Page, error) {
	for {
		err := fill()
		var gap *ring.GapError
		switch {
		case err == nil || len(p.page.Messages) > 0: // an error will come up again
			p.page.Cursor = s.format(p.at)
			return p.page, nil
		case !errors.As(err, &gap):
			return Page{}, err
		}
		p.at = s.pastGap(p.at, gap)
		if !p.fresh || p.at.at != (merge.Position{}) {
			return Page{}, &fault.Trimmed{Group: uint32(gap.Ring), Oldest: s.format(p.at), Lost: gap.Trimmed == 0}
		}
		// The caller asked for the oldest message, which has changed meanwhile.
	}
}

// checkHistories deals with a cursor from a history that this node does not know.
// Either the node is behind, or that history is lost with all trace of it.
func (s *Service) checkHistories(ctx context.Context, c cursor, rings []*ring.Ring) error {
	for _, r := range rings {
		if history := c.note(r.ID()).history; history != 0 && history > r.Progress().Fork.History {
			progress, err := r.Sync(ctx)
			if err != nil {
				return err
			}
			if history > progress.Fork.History {
				oldest := s.pastGap(c, &ring.GapError{Ring: r.ID(), Fork: progress.Fork})
				return &fault.Trimmed{Group: uint32(r.ID()), Oldest: s.format(oldest), Lost: true}
			}
		}
	}
	return nil
}

// pastGap returns the first cursor from c on that a gap does not affect.
func (s scheme) pastGap(c cursor, gap *ring.GapError) cursor {
	n := c.note(gap.Ring)
	if gap.Trimmed != 0 {
		n.floor = gap.Trimmed
	} else {
		if s.through(c, gap.Ring) >= gap.Fork.First {
			c.at, c.seq, n.floor = merge.Position{Slot: gap.Fork.First, Ring: gap.Ring}, wholeBatch, 0
		}
		n.history = gap.Fork.History
	}
	c.setNote(n)
	return c
}

// newReader returns a reader from p's cursor on, which the caller must close.
func (s *Service) newReader(p *pager, rings []*ring.Ring) (*ring.Reader, error) {
	var starts []ring.Start
	for _, r := range rings {
		starts = append(starts, ring.Start{Ring: r.ID(), After: s.through(p.at, r.ID()), History: p.at.note(r.ID()).history})
	}
	return s.host.NewReader(starts, max(min(p.bytes, p.messages<<10)/max(len(rings), 1), 1))
}

// fill reads into p until it is full, or has something and would have to wait.
func (s *Service) fill(ctx context.Context, p *pager, rings []*ring.Ring, wait time.Duration) error {
	reader, err := s.newReader(p, rings)
	if err != nil {
		return err
	}
	defer reader.Close()
	began := time.Now()
	for {
		at, e, ok, err := reader.Next(ctx)
		switch {
		case err != nil:
			return err
		case ok && p.add(at, &e):
			continue
		case ok:
			return nil
		}
		if p.page.Done = p.until != nil && reader.Passed(p.until.at); p.page.Done || len(p.page.Messages) > 0 {
			return nil
		}
		if reader.Blocked() {
			wait = max(wait, mergeWait)
		}
		if more, err := pause(ctx, reader, wait-time.Since(began)); !more {
			return err
		}
	}
}

// pause waits for reader to have more, and reports whether it may have.
func pause(ctx context.Context, reader *ring.Reader, limit time.Duration) (bool, error) {
	if limit <= 0 {
		return false, reader.Reachable()
	}
	timer := time.NewTimer(min(limit, watchEvery))
	defer timer.Stop()
	select {
	case <-reader.Wake():
		return true, nil
	case <-timer.C:
		err := reader.Reachable()
		return err == nil, err
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

// A pager gathers messages into a page.
type pager struct {
	scheme
	page            Page
	at              cursor
	fresh           bool // it starts at the oldest message, whichever that is
	until           *cursor
	messages, bytes int // the room left
}

// add takes the messages of a batch, and reports whether there is room for more.
func (p *pager) add(at merge.Position, e *paxos.Entry) bool {
	for seq, data := range e.Messages() {
		next := cursor{at, seq, p.at.notes}
		if seq == e.Seq {
			next.seq = wholeBatch
		}
		if p.compare(next, p.at) <= 0 {
			continue
		}
		if p.page.Done = p.until != nil && p.compare(next, *p.until) > 0; p.page.Done {
			return false
		}
		text := p.format(next)
		if p.bytes -= max(messageOverhead, len(text)) + len(data); p.bytes < 0 && len(p.page.Messages) > 0 {
			return false
		}
		p.at = next
		p.page.Messages = append(p.page.Messages, Message{at.Ring, seq, text, data})
		if p.messages--; p.messages == 0 {
			return false
		}
	}
	return true
}
