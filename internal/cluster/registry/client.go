package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// The pauses between attempts.
const (
	shortPause = 25 * time.Millisecond
	longPause  = time.Second
)

// A client implements Registry. One goroutine, run, owns the session and carries
// out every call. newClient starts it and Close stops it.
type client struct {
	name    string // of what holds the tree, for messages
	paths   layout
	connect connector
	log     *slog.Logger
	timeout time.Duration
	process string // tells this client's registrations from another's

	view    atomic.Pointer[View]
	report  atomic.Pointer[Report]
	changed chan struct{}
	wake    chan struct{}
	calls   chan call
	stop    context.CancelFunc
	stopped chan struct{}

	// Owned by run.
	pinned      string // the cluster id
	self        *Member
	nodes       map[topology.NodeID]nodeRecord // every one ever seen
	unreachable bool
	sessions    int // how many it has had
}

type call struct {
	do   func(session) error
	done chan error // capacity 1
}

func newClient(name, root string, connect connector, opts Options) *client {
	ctx, stop := context.WithCancel(context.Background())
	c := &client{
		name:    name,
		paths:   layout{root},
		connect: connect,
		log:     cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		timeout: opts.SessionTimeout,
		process: randomID(),
		changed: make(chan struct{}, 1),
		wake:    make(chan struct{}, 1),
		calls:   make(chan call),
		stop:    stop,
		stopped: make(chan struct{}),
		pinned:  opts.ClusterID,
		nodes:   map[topology.NodeID]nodeRecord{},
	}
	c.view.Store(new(View))
	c.report.Store(new(Report))
	go c.run(ctx)
	return c
}

func (c *client) View() View               { return *c.view.Load() }
func (c *client) Changed() <-chan struct{} { return c.changed }

func (c *client) Close() error {
	c.stop()
	<-c.stopped
	return nil
}

func (c *client) run(ctx context.Context) {
	defer close(c.stopped)
	for pause := shortPause; ; pause = min(2*pause, longPause) {
		s, err := c.connect(ctx, func() { base.Nudge(c.wake) })
		if err == nil {
			c.sessions++
			err = c.serve(ctx, s)
			s.close()
			v := c.View()
			v.AcceptLoss = nil
			c.publish(v)
		}
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			pause = shortPause
		case !c.unreachable: // one outage is one problem, however each attempt fails
			c.unreachable = true
			v := c.View()
			v.Problem = fmt.Sprintf("%s is unreachable: %v", c.name, err)
			c.publish(v)
		}
		if base.Sleep(ctx, pause/2+rand.N(pause/2)) != nil {
			return
		}
	}
}

// serve keeps the view fresh and answers calls until s is lost or ctx ends. It
// fails only if s never worked.
func (c *client) serve(ctx context.Context, s session) error {
	err := c.refresh(s)
	if errors.Is(err, errLost) {
		return err
	}
	for !errors.Is(err, errLost) {
		var retry <-chan time.Time
		if err != nil { // no watch tells when a permission is granted, say
			retry = time.After(longPause)
		}
		select {
		case <-ctx.Done():
			return nil
		case call := <-c.calls:
			result := call.do(s)
			err = c.refresh(s)
			call.done <- result
			continue
		case <-c.wake:
		case <-retry:
		}
		err = c.refresh(s)
	}
	return nil
}

// do runs f on the client's goroutine, again and again while it meets a conflict
// or loses its session. If do fails, f may still be running.
func (c *client) do(ctx context.Context, f func(session) error) error {
	for {
		done := make(chan error, 1)
		select {
		case c.calls <- call{f, done}:
		case <-ctx.Done():
			return c.gaveUp(ctx)
		case <-c.stopped:
			return fault.New(fault.ErrUnavailable, "the registry is closed")
		}
		select {
		case err := <-done:
			if !errors.Is(err, errLost) && !errors.Is(err, errConflict) {
				return err
			}
		case <-ctx.Done():
			return c.gaveUp(ctx)
		}
		time.Sleep(shortPause)
	}
}

// gaveUp returns an error that matches both fault.ErrUnavailable and ctx's error.
func (c *client) gaveUp(ctx context.Context) error {
	why := cmp.Or(c.View().Problem, "no answer yet from "+c.name)
	return fault.New(errors.Join(fault.ErrUnavailable, ctx.Err()), "%s (%v)", why, ctx.Err())
}
