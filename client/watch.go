package client

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A Watch says what to watch. The zero Watch is the whole store, from now.
type Watch struct {
	Key      string // one key, in place of the next three
	From, To string // both included; an empty one leaves that end open
	Prefix   string
	// Revision is the first to report. To go on from a read or an Event, give one more than
	// its revision. With 0 the watch is from now, and its first Event has no Changes: it
	// says that no write which begins from then on can be missed.
	Revision uint64
	// Previous also reports the entry that each change replaced.
	Previous bool
	// Progress, if above 0, yields an Event with no Changes after each such time with no other.
	Progress time.Duration
}

// An Event is all that one revision did to the watched keys, in the order of its operations.
// With no Changes, it says that there have been no more through Revision.
type Event struct {
	Revision uint64
	// Changes may be shared with the Client's other watches. Keep them, but do not modify them.
	Changes []Change
}

// A Change is one write of one key.
type Change struct {
	Entry    // afterwards; if it is Deleted, only Key and Revision are set
	Deleted  bool
	Previous *Entry // nil unless it was asked for, and the key was present
}

// Watch yields every change to some keys, once, in revision order. If a node fails it goes on
// at another. It ends only with an error: that of ctx, ErrUnavailable after Config.GiveUpAfter,
// or ErrCompacted if the store's history no longer has what comes next. After that, read the
// keys again, and watch from there. It needs feature level 2.
//
// A Client's watches share one connection to a node. One that is slow holds no other up.
func (s *Store) Watch(ctx context.Context, w Watch) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		err := s.checkWatch(ctx, w)
		if err == nil {
			f := &follower{Watch: w, c: s.via.c, yield: func(e Event) bool { return yield(e, nil) }}
			err = f.run(ctx)
		}
		if err != nil {
			yield(Event{}, err)
		}
	}
}

func (s *Store) checkWatch(ctx context.Context, w Watch) error {
	if w.Progress < 0 || w.Revision > math.MaxInt64 {
		return fault.New(ErrInvalid, "a watch's Progress cannot be negative, or its Revision above 63 bits")
	}
	changes := &storecmd.Command{Kind: storecmd.Changes, Key: w.Key, From: w.From, To: w.To, Prefix: w.Prefix, PerPartition: true}
	_, _, err := command.PlanOf(ctx, s.via, func(l command.Layout) (command.Plan, error) {
		plan, err := changes.Plan(l)
		return plan, cmp.Or(l.Level.Require(topology.Level2, "a watch"), err)
	})
	return err
}

// A follower is one run of a watch's iterator, in its caller's goroutine.
type follower struct {
	Watch
	c     *Client
	yield func(Event) bool

	cursor   string    // after the last page taken; empty before the first
	through  uint64    // the revision of that page
	partial  []Change  // of a revision that has yet to end
	yielded  time.Time // when an Event last was, if Progress is set
	finished bool      // the caller wants no more
}

// run returns nil if the caller has had enough.
func (f *follower) run(ctx context.Context) error {
	r := f.c.newRoute()
	for f.yielded = time.Now(); ; {
		in := r.node().watch(f.request(), r.patience())
		err := f.drain(ctx, in, r)
		in.stop()
		if f.finished {
			return nil
		}
		if why := f.c.interruption(ctx); why != nil {
			return ended(why, r.cause, false)
		}
		if errors.Is(err, errInboxFull) {
			continue
		}
		f.c.rediscover(ctx, err)
		if _, full := errors.AsType[tooManyWatches](err); full && r.failures >= 4*len(r.verdicts) {
			return err // every node has had its tries, and watches do not drain as a queue does
		}
		if !r.retry(err) {
			return ended(nil, r.cause, false)
		}
		r.pause(ctx, err)
	}
}

func (f *follower) request() *mrpd.WatchRequest {
	return &mrpd.WatchRequest{
		Key: []byte(f.Key), Keys: &mrpd.KeyRange{FromKey: []byte(f.From), ToKey: []byte(f.To), Prefix: []byte(f.Prefix)},
		FromRevision: int64(f.Revision), Cursor: f.cursor, Previous: f.Previous,
	}
}

// drain yields what comes to an inbox, until that, ctx or the caller ends it.
func (f *follower) drain(ctx context.Context, in *inbox, r *route) error {
	for started := false; ; {
		page, err := in.take()
		switch {
		case err != nil || ctx.Err() != nil:
			return err
		case page != nil:
			started = true
			r.reset()
			f.takePage(page)
		default:
			var quiet <-chan time.Time
			if f.Progress > 0 && started {
				quiet = time.After(f.Progress - time.Since(f.yielded))
			}
			select {
			case <-in.stir:
			case <-ctx.Done():
			case <-quiet:
				f.emit(Event{Revision: f.through})
			}
		}
		if f.finished {
			return nil
		}
	}
}

func (f *follower) takePage(page *watchPage) {
	changes := page.changes
	if isFirst := f.cursor == ""; isFirst && f.Revision == 0 {
		start := page.through
		if len(changes) > 0 {
			start = changes[0].Revision - 1
		}
		f.emit(Event{Revision: start})
	}
	f.cursor, f.through = page.cursor, page.through
	if page.partial || len(f.partial) > 0 {
		f.partial = append(f.partial, changes...)
		if page.partial || len(changes) == 0 {
			return
		}
		changes, f.partial = f.partial, nil
	}
	for len(changes) > 0 {
		n := 1
		for n < len(changes) && changes[n].Revision == changes[0].Revision {
			n++
		}
		f.emit(Event{Revision: changes[0].Revision, Changes: slices.Clip(changes[:n])})
		changes = changes[n:]
	}
}

func (f *follower) emit(e Event) {
	f.finished = f.finished || !f.yield(e)
	if f.Progress > 0 {
		f.yielded = time.Now()
	}
}
