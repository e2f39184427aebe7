package load

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// An audience is some watches. Their goroutines end at close, or when one fails.
type audience struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	running sync.WaitGroup
}

// listen runs n watches, and returns once all have started.
func listen(ctx context.Context, n int, watch func(a *audience, i int, started func()) error) (*audience, error) {
	a, started := new(audience), make(chan struct{}, n)
	a.ctx, a.fail = context.WithCancelCause(ctx)
	for i := range n {
		a.running.Go(func() { a.fail(fmt.Errorf("watch %d ended: %w", i, watch(a, i, func() { started <- struct{}{} }))) })
	}
	for range n {
		select {
		case <-started:
		case <-a.ctx.Done():
			return nil, a.close()
		}
	}
	return a, nil
}

// close ends the watches, and returns what had gone wrong before that.
func (a *audience) close() error {
	err := context.Cause(a.ctx)
	a.fail(nil)
	a.running.Wait()
	return err
}

// A sender is a caller whose puts are watched. It has one put under way.
type sender struct {
	puts    atomic.Uint32
	unheard atomic.Int32  // the watchers that have yet to see the last
	heard   chan struct{} // told when that comes to 0
}

// Events puts keys that are watched: each by a watcher of its own or, if shared, all by every watcher.
// A request lasts from the put until its last watcher has the event. The check fails if any put has
// failed, or an event was missing, repeated or wrong.
func Events(ctx context.Context, s FullStore, watchers, size, callers int, shared bool) (Work, error) {
	const prefix, header = "watched", 8 // a value starts with its caller, and the count of that one's puts
	t, senders, hearers := NewTable(s, prefix, watchers, size), make([]sender, callers), 1
	if shared {
		hearers = watchers
	}
	for i := range senders {
		senders[i].heard = make(chan struct{}, 1)
	}
	var events, puts atomic.Int64
	a, err := listen(ctx, watchers, func(a *audience, i int, started func()) error {
		watched, last := t.cells[i].key, make([]uint32, callers)
		if shared {
			watched = prefix
		}
		return s.Watch(a.ctx, i, watched, !shared, started, func(key string, value []byte) {
			if len(value) != size || !shared && key != watched {
				a.fail(fmt.Errorf("a watcher of %s was sent %d bytes for %s", watched, len(value), key))
				return
			}
			caller, count := binary.BigEndian.Uint32(value), binary.BigEndian.Uint32(value[4:])
			if int(caller) >= callers || count == last[caller] || count != senders[caller].puts.Load() {
				a.fail(fmt.Errorf("a watcher of %s was sent put %d of caller %d again, or out of turn", watched, count, caller))
				return
			}
			last[caller] = count
			events.Add(1)
			if from := &senders[caller]; from.unheard.Add(-1) == 0 {
				from.heard <- struct{}{}
			}
		})
	})
	return Work{
		Op: func(ctx context.Context, caller int) error {
			if a.ctx.Err() != nil {
				return context.Cause(a.ctx)
			}
			from, value := &senders[caller], make([]byte, header, size)
			from.unheard.Store(int32(hearers))
			binary.BigEndian.PutUint32(value, uint32(caller))
			binary.BigEndian.PutUint32(value[4:], from.puts.Add(1))
			value = append(value, newPayload(size).bytes(size-header)...)
			puts.Add(1)
			// The event may come before the put's answer, which must not add to the time.
			a.running.Go(func() {
				if err := s.Put(a.ctx, caller, t.cells[rand.N(watchers)].key, value); err != nil {
					a.fail(err)
				}
			})
			select {
			case <-from.heard:
				return nil
			case <-ctx.Done():
				a.fail(fmt.Errorf("%d watchers never saw a put: %w", from.unheard.Load(), ctx.Err()))
			case <-a.ctx.Done():
			}
			return context.Cause(a.ctx)
		},
		Check: func(context.Context) (float64, error) {
			err := a.close()
			if want := puts.Load() * int64(hearers); err == nil && events.Load() != want {
				err = fmt.Errorf("the watchers had %d events, and not %d", events.Load(), want)
			}
			return 1, err
		},
	}, err
}

// Leases are keys that each have a lease of their own, and a watcher that sees them go.
// The caller must call Close.
type Leases struct {
	watch      *audience
	due, ended []time.Time
	allEnded   chan struct{}
}

// GrantLeases grants n leases, whose ends are spread evenly over a time from first on. A lease is
// due its time to live after its grant was sent, which is the earliest that it may end.
func GrantLeases(ctx context.Context, s FullStore, n int, first time.Time, over time.Duration) (_ *Leases, err error) {
	const prefix = "leased"
	t, left := NewTable(s, prefix, n, 0), n
	l := &Leases{due: make([]time.Time, n), ended: make([]time.Time, n), allEnded: make(chan struct{})}
	l.watch, err = listen(ctx, 1, func(a *audience, _ int, started func()) error {
		return s.Watch(a.ctx, 0, prefix, false, started, func(key string, value []byte) {
			if i, found := t.find(key); found && len(value) == 0 && l.ended[i].IsZero() {
				l.ended[i] = time.Now()
				if left--; left == 0 {
					close(l.allEnded)
				}
			}
		})
	})
	if err != nil {
		return nil, err
	}
	err = Each(ctx, fillers, n, func(ctx context.Context, caller, i int) error {
		sent, end := time.Now(), first.Add(over*time.Duration(i)/time.Duration(n))
		ttl := max(end.Sub(sent), 0).Truncate(time.Second) + time.Second
		l.due[i] = sent.Add(ttl)
		return s.PutLeased(ctx, caller, t.cells[i].key, []byte("held"), ttl)
	})
	if err != nil {
		return nil, cmp.Or(l.watch.close(), err)
	}
	return l, nil
}

// Await waits for the leases to end, until patience has passed since the last was due. It returns
// how late each was that did, and fails if one was early.
func (l *Leases) Await(patience time.Duration) (late Window, err error) {
	select {
	case <-l.allEnded:
	case <-l.watch.ctx.Done():
	case <-time.After(time.Until(slices.MaxFunc(l.due, time.Time.Compare)) + patience):
	}
	if err := l.watch.close(); err != nil {
		return late, err
	}
	for i, at := range l.ended {
		if !at.IsZero() {
			late.Took = append(late.Took, at.Sub(l.due[i]))
		}
	}
	if slices.Sort(late.Took); len(late.Took) > 0 && late.Took[0] < 0 {
		return late, fmt.Errorf("a lease ended %v early", -late.Took[0])
	}
	return late, nil
}

// Close stops the watcher, if Await has not.
func (l *Leases) Close() { _ = l.watch.close() }
