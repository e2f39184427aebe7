package client

import (
	"errors"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

const (
	// inboxBytes bounds the pages that wait for a watch's caller, beyond one.
	inboxBytes = 4 << 20
	// maxStarts bounds the watches that one request starts, so that it is never too large.
	maxStarts = 256
)

// errInboxFull ends a watch at its node, which then costs nothing until the caller has caught
// up and started it again.
var errInboxFull = errors.New("the watch's caller has fallen behind")

// tooManyWatches is a node's refusal to start one more.
type tooManyWatches struct{ error }

func (e tooManyWatches) Unwrap() error { return e.error }

// A watchLink carries all of a Client's watches at one node, over one connection. While there
// are any it has two goroutines, which Client.Close stops by closing the connection.
type watchLink struct {
	stir chan struct{} // there is something to send

	// The endpoint's watchMu guards these, and the inboxes.
	inboxes map[int64]*inbox
	lastID  int64
	starts  []*mrpd.WatchStart
	stops   []int64
}

// A watchPage is a mrpd.WatchResponse. The watches that it is for share it.
type watchPage struct {
	changes []Change
	through uint64
	partial bool
	cursor  string
	bytes   int
}

// An inbox is one watch on a link.
type inbox struct {
	mu   *sync.Mutex
	link *watchLink
	id   int64
	stir chan struct{} // there is something to take

	pages []*watchPage
	bytes int
	err   error // that follows the pages
}

// watch starts a watch at the node. The caller must stop it.
func (e *endpoint) watch(req *mrpd.WatchRequest, patience time.Duration) *inbox {
	e.c.mu.RLock() // so that Close either waits for the link, or comes before this
	defer e.c.mu.RUnlock()
	e.watchMu.Lock()
	defer e.watchMu.Unlock()
	if e.watches == nil {
		l := &watchLink{stir: make(chan struct{}, 1), inboxes: map[int64]*inbox{}}
		if e.c.ctx.Err() != nil {
			return &inbox{mu: &e.watchMu, link: l, err: ErrClosed}
		}
		e.watches = l
		e.c.work.Go(func() { e.runLink(l, patience) })
	}
	l := e.watches
	l.lastID++
	in := &inbox{mu: &e.watchMu, link: l, id: l.lastID, stir: make(chan struct{}, 1)}
	l.inboxes[in.id], l.starts = in, append(l.starts, &mrpd.WatchStart{ID: in.id, Watch: req})
	base.Nudge(l.stir)
	return in
}

// take returns the next page, or the error that has ended the watch, or neither.
func (in *inbox) take() (*watchPage, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(in.pages) == 0 {
		return nil, in.err
	}
	page := in.pages[0]
	in.pages[0] = nil
	in.pages, in.bytes = in.pages[1:], in.bytes-page.bytes
	return page, nil
}

func (in *inbox) stop() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.end(ErrClosed)
}

// end takes the watch off its link, unless it is off already. It is called under the lock.
func (in *inbox) end(why error) {
	if l := in.link; in.err == nil {
		in.err = why
		delete(l.inboxes, in.id)
		l.stops = append(l.stops, in.id)
		base.Nudge(l.stir)
		base.Nudge(in.stir)
	}
}

// add is called under the lock.
func (in *inbox) add(page *watchPage) {
	if len(in.pages) > 0 && in.bytes+page.bytes > inboxBytes {
		in.end(errInboxFull)
		return
	}
	in.pages, in.bytes = append(in.pages, page), in.bytes+page.bytes
	base.Nudge(in.stir)
}

// runLink returns when the link has no watches, or has failed and ended them.
func (e *endpoint) runLink(l *watchLink, patience time.Duration) {
	c, err := e.get(e.c.ctx, patience)
	if err == nil {
		err = e.converse(l, c)
		e.put(e.c.ctx, c, err)
	}
	if err != nil {
		e.watchMu.Lock()
		defer e.watchMu.Unlock()
		e.watches = nil
		for _, in := range l.inboxes {
			in.end(err)
		}
	}
}

// converse keeps one long poll open. To start or stop watches it sends a second, which ends
// the wait of the first.
func (e *endpoint) converse(l *watchLink, c *conn) error {
	const most = 2
	expected, received := make(chan struct{}, most), make(chan error, most)
	defer close(expected)
	e.c.work.Go(func() {
		for range expected {
			var resp mrpd.WatchManyResponse
			err := c.receive(&resp)
			if err == nil {
				e.deliver(l, resp.Updates)
			}
			if received <- err; err != nil {
				return // what came next would follow a gap
			}
		}
	})
	for owed := 0; ; {
		if owed < most {
			req, over := e.nextPoll(l, owed)
			if over {
				return nil
			}
			if req != nil {
				if err := c.send(e.c.encoder(0).Call("Store:watchMany", req, 0)); err != nil {
					return err
				}
				owed++
				expected <- struct{}{}
				continue
			}
		}
		select {
		case <-l.stir:
		case err := <-received:
			if err != nil {
				return err
			}
			owed--
		}
	}
}

// nextPoll returns the request to send while some replies are owed, if there is one. If it
// says that the link is over, the next watch makes a new one.
func (e *endpoint) nextPoll(l *watchLink, owed int) (req *mrpd.WatchManyRequest, over bool) {
	e.watchMu.Lock()
	defer e.watchMu.Unlock()
	unchanged := len(l.starts)+len(l.stops) == 0
	switch {
	case unchanged && owed > 0:
		return nil, false
	case unchanged && len(l.inboxes) == 0:
		e.watches = nil
		return nil, true
	}
	req, l.stops = &mrpd.WatchManyRequest{Stop: l.stops}, nil
	for ; len(l.starts) > 0 && len(req.Start) < maxStarts; l.starts = l.starts[1:] {
		if start := l.starts[0]; l.inboxes[start.ID] != nil {
			req.Start = append(req.Start, start)
		}
	}
	if len(l.inboxes) > 0 {
		req.WaitMs = int32(maxPoll.Milliseconds())
	}
	return req, false
}

func (e *endpoint) deliver(l *watchLink, updates []*mrpd.WatchUpdate) {
	for _, u := range updates {
		page, err := pageOf(u)
		e.watchMu.Lock()
		for _, id := range u.Ids {
			switch in := l.inboxes[id]; {
			case in == nil:
			case err != nil:
				in.end(err)
			default:
				in.add(page)
			}
		}
		e.watchMu.Unlock()
	}
}

func pageOf(u *mrpd.WatchUpdate) (*watchPage, error) {
	const overhead = 128 // of a page or a change in memory
	switch {
	case u.Invalid != nil:
		return nil, fault.New(ErrInvalid, "%s", u.Invalid.Message)
	case u.Overloaded != nil:
		return nil, tooManyWatches{fault.New(ErrOverloaded, "%s", u.Overloaded.Message)}
	case u.Refused != nil:
		return nil, &Refusal{Kind: fault.Reason(u.Refused.Reason), Text: u.Refused.Message, Oldest: uint64(u.Refused.OldestRevision)}
	case u.Unavailable != nil:
		return nil, fault.New(ErrUnavailable, "%s", u.Unavailable.Message)
	case u.Page == nil:
		return nil, fault.New(ErrUnavailable, "a node has ended a watch for a reason that this client does not know")
	}
	page := &watchPage{through: uint64(u.Page.Revision), partial: u.Page.Partial, cursor: u.Page.Cursor, bytes: overhead}
	entry := func(e *mrpd.StoreEntry) Entry {
		page.bytes += overhead + len(e.Key) + len(e.Value)
		return Entry{
			Key: string(e.Key), Value: unshared(e.Value), Version: uint64(e.Version),
			Revision: uint64(e.Revision), CreateRevision: uint64(e.CreateRevision), Lease: uint64(e.Lease),
		}
	}
	for _, c := range u.Page.Changes {
		if c.Entry == nil {
			return nil, fault.New(ErrUnavailable, "a node has sent a change with no entry")
		}
	}
	page.changes = thriftio.Each(u.Page.Changes, func(c *mrpd.StoreChange) Change {
		change := Change{Entry: entry(c.Entry), Deleted: c.Removed}
		if c.Previous != nil {
			change.Previous = new(entry(c.Previous))
		}
		return change
	})
	return page, nil
}
