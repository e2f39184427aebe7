package group

import (
	"context"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/ring"
)

const (
	// mergeWait is the least time that Deliver gives other rings to skip past a
	// message it already holds.
	mergeWait = time.Second
	// watchEvery is how often a waiting Deliver checks that its rings can decide.
	watchEvery = 250 * time.Millisecond
)

// Deliver returns the next page of some groups' messages.
func (s *Service) Deliver(ctx context.Context, d Deliver) (Page, error) {
	if d.MaxMessages < 0 || d.MaxBytes < 0 || d.Wait < 0 {
		return Page{}, invalid("a page's limits and its wait cannot be negative")
	}
	p := s.newPager(d)
	page, err := s.read(ctx, d, p)
	if err != nil {
		return Page{}, err
	}
	return page, s.host.Show(ctx, p.last)
}

// read has p gather the page that d asks for.
func (s *Service) read(ctx context.Context, d Deliver, p *Pager) (Page, error) {
	if d.Until != "" {
		until, err := s.parse(d.Until)
		if err != nil {
			return Page{}, err
		}
		p.until = &until
	}
	if len(d.Groups) == 0 && d.Subscriber != "" {
		return s.follow(ctx, d, p)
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
	if err == nil && d.OwnCursor && d.Subscriber != "" && s.canRewind() {
		p.at.rewinds, err = latestRewinds(ctx, d.Subscriber, rings)
	}
	if err == nil {
		err = s.checkHistories(ctx, p.at, rings)
	}
	if err != nil {
		return Page{}, err
	}
	return p.Drain(func() error { return s.fill(ctx, p, rings, min(d.Wait, MaxWait)) })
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

// newReader returns a reader from p's cursor on, which the caller must close.
func (s *Service) newReader(p *Pager, rings []*ring.Ring) (*ring.Reader, error) {
	var starts []ring.Start
	for _, r := range rings {
		starts = append(starts, p.Start(r.ID()))
	}
	return s.host.NewClientReader(starts, max(min(p.bytes, p.messages<<10)/max(len(rings), 1), 1))
}

// fill reads into p until it is full, or has something and would have to wait.
func (s *Service) fill(ctx context.Context, p *Pager, rings []*ring.Ring, wait time.Duration) error {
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
		case ok && p.Add(at, &e):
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
	reader.Rest()
	select {
	case <-reader.Wake():
		return true, nil
	case <-time.After(min(limit, watchEvery)):
		err := reader.Reachable()
		return err == nil, err
	case <-ctx.Done():
		return false, ctx.Err()
	}
}
