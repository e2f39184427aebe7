package replica

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
)

const (
	// A request waits Tuning.GiveUp for keys to switch. All of a detour has so many times as
	// long, since its caller may never wait for it.
	detourGiveUps = 5
	// lookAgainAfter paces the attempts that a ring refuses though this node's table admits them.
	lookAgainAfter = 5 * time.Millisecond
)

// A detour is a request that cannot simply be queued, because keys move or have moved. It waits
// for a table that admits it, searches for an earlier attempt, and is then queued, as often as
// it meets fault.ErrSwitching. It has a goroutine, which ends with it or with the Host.
type detour struct {
	host    *Host
	request Request
	until   Stage
	bytes   int

	ahead  <-chan struct{} // queued of the detour before it in its line, or nil
	queued chan struct{}   // closed once it has been queued, or has ended
	done   chan struct{}

	results []Results
	err     error
}

// A line is a session's requests to one ring, which keep their order while some are on detours.
type line struct {
	session Session
	ring    topology.RingID
}

// detours are those of a Host.
type detours struct {
	mu    sync.Mutex
	bytes int
	last  map[line]*detour // until it has been queued
}

// spawn runs f on a goroutine that Close waits for, unless the Host is closing. It takes no lock
// that is held while a ring or a replica is called.
func (h *Host) spawn(f func()) (started bool) {
	h.detours.mu.Lock()
	defer h.detours.mu.Unlock()
	if started = h.ctx.Err() == nil; started {
		h.wg.Go(f)
	}
	return started
}

// needsDetour reports whether a request must wait, or search, before it is queued.
func (h *Host) needsDetour(s *topology.Service, r *Request, opened uint64) (bool, error) {
	t := h.knownOwners(s).table.Load()
	if t.Serial == 0 && s.Generation == 0 && r.Epoch == 0 {
		return false, nil
	}
	if MustAwaitTable(s, t, r) {
		return true, nil
	}
	if search, err := NewSearch(s, t, r, opened); search != nil || err != nil {
		return err == nil, err
	}
	h.detours.mu.Lock()
	defer h.detours.mu.Unlock()
	return h.detours.last[line{r.Session, r.Ring(s)}] != nil, nil
}

// MustAwaitTable reports whether only a later table can say what becomes of a request.
func MustAwaitTable(s *topology.Service, t *ownership.Table, r *Request) bool {
	verdict := t.Admit(r.Epoch, r.Partitions)
	outdated := func(p int) bool { return !runs(s, t, p) && t.Map.Owns(p) }
	return verdict == ownership.Early || verdict == ownership.Frozen || slices.ContainsFunc(r.Partitions, outdated)
}

// startDetour takes over an encoded request. Unless it returns an error, it has notify called, if
// that is set.
func (h *Host) startDetour(s *topology.Service, message []byte, until Stage, notify func(Results, error)) (*detour, error) {
	var e Envelope
	if err := e.Decode(message); err != nil {
		return nil, err
	}
	e.Service = s.Name
	d := &detour{host: h, request: e.Request, until: until, bytes: waiterBytes + len(message), queued: make(chan struct{}), done: make(chan struct{})}
	in := line{e.Session, e.Ring(s)}
	if err := h.detours.join(in, d); err != nil {
		return nil, err
	}
	run := func() {
		release := sync.OnceFunc(func() { h.detours.release(in, d) })
		d.results, d.err = d.run(release)
		release()
		h.detours.leave(d)
		switch close(d.done); {
		case notify == nil:
		case d.err != nil:
			notify(nil, d.err)
		default:
			notify(d.results[0], nil)
		}
	}
	if !h.spawn(run) {
		return nil, h.stopping()
	}
	return d, nil
}

func (all *detours) join(in line, d *detour) error {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.bytes > 0 && all.bytes+d.bytes > maxWaiting {
		return fault.New(fault.ErrOverloaded, "too many requests are waiting on this node for keys to switch")
	}
	if before := all.last[in]; before != nil {
		d.ahead = before.queued
	}
	all.last[in], all.bytes = d, all.bytes+d.bytes
	return nil
}

// release lets the next in a detour's line go on.
func (all *detours) release(in line, d *detour) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if close(d.queued); all.last[in] == d {
		delete(all.last, in)
	}
}

func (all *detours) leave(d *detour) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.bytes -= d.bytes
}

func (d *detour) run(queued func()) ([]Results, error) {
	h, r := d.host, &d.request
	ctx, cancel := context.WithTimeout(h.ctx, detourGiveUps*h.cfg.Tuning.GiveUp)
	defer cancel()
	holding, cancel := context.WithTimeout(ctx, h.cfg.Tuning.GiveUp)
	defer cancel()
	for {
		s, t, err := d.clear(holding)
		if err == nil && d.ahead != nil && !base.Woken(holding, d.ahead) {
			err = fault.ErrSwitching
		}
		if err != nil {
			return nil, err
		}
		p, err := h.queue(s, r, d.until, nil)
		if queued(); err != nil {
			return nil, err
		}
		results, err := p.waitAndReissue(ctx)
		if !errors.Is(err, fault.ErrSwitching) || len(r.ReplyTo) > 0 {
			return results, err
		}
		pause, cancel := context.WithTimeout(holding, lookAgainAfter)
		_, _ = h.AwaitOwners(pause, r.Service, t.Serial) // it tries again either way
		if cancel(); holding.Err() != nil {
			return nil, err
		}
	}
}

// clear returns once the request may be queued, with the table that says so.
func (d *detour) clear(ctx context.Context) (*topology.Service, *ownership.Table, error) {
	h, r := d.host, &d.request
	s, err := h.serviceNamed(r.Service)
	if err != nil {
		return nil, nil, err
	}
	t := h.knownOwners(s).table.Load()
	for MustAwaitTable(s, t, r) {
		if t, err = h.AwaitOwners(ctx, r.Service, t.Serial); err != nil {
			return nil, nil, fault.ErrSwitching
		}
	}
	opened, _ := OpenedIn(r.Session, h.cfg.ClusterID) // submit has checked it
	search, err := NewSearch(s, t, r, opened)
	if search == nil || err != nil {
		return s, t, err
	}
	for p, q, ok := search.Next(); ok; p, q, ok = search.Next() {
		search.Hear(h.ask(ctx, s, p, 0,
			func(r *runner) answer { return r.read(ctx, q.Read()) },
			func() []byte { return q.append(newCall(opQuestion, s.Name, p)) }).ofRead())
	}
	return s, t, search.Verdict()
}

// Wait implements Pending.
func (d *detour) Wait(ctx context.Context) ([]Results, error) {
	switch {
	case base.Woken(ctx, d.done):
		return d.results, d.err
	case d.request.ReadOnly:
		return nil, because(fault.ErrUnavailable, ctx.Err())
	}
	return nil, because(fault.ErrOutcomeUnknown, ctx.Err())
}
