package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/fault"
	"github.com/mrpd/mrpd/internal/thriftio"
)

// What a node last said to a route.
type verdict uint8

const (
	undetermined verdict = iota
	outOfService         // it refused the connection, was unavailable, or is no node
	lacksRole
)

// A route is the retry policy of one call, reader or stream: which node to try
// next, after what pause, and when to give up. It is not safe for concurrent use.
type route struct {
	c  *Client
	at int // index in c.known()

	// Since the last success:
	verdicts []verdict
	outSince time.Time
	failures int
	silences int
	cause    error // the most telling failure
}

func (c *Client) newRoute() *route {
	r := &route{c: c, at: int(c.preferred.Load())}
	r.widen()
	return r
}

// widen takes in the nodes that the Client has discovered since.
func (r *route) widen() {
	r.verdicts = append(r.verdicts, make([]verdict, len(r.c.known())-len(r.verdicts))...)
}

func (r *route) node() *endpoint { return r.c.known()[r.at] }

// patience is how long a probe may take, or zero if there is nowhere else to go.
// It doubles whenever every node has seemed silent, since the likely cause is then
// a slow network or a busy client.
func (r *route) patience() time.Duration {
	others, candidates := 0, 1
	for i, v := range r.verdicts {
		if i != r.at && v != lacksRole {
			others++
		}
		if i != r.at && v == undetermined {
			candidates++
		}
	}
	if others == 0 {
		return 0
	}
	return probeTimeout << min(r.silences/candidates, 4)
}

// reset forgets the failures so far.
func (r *route) reset() {
	clear(r.verdicts)
	r.outSince, r.failures, r.silences, r.cause = time.Time{}, 0, 0, nil
}

// retry notes a failure, chooses the next node, and reports whether to go on. If
// not, r.cause is the reason.
func (r *route) retry(err error) bool {
	r.failures++
	link, isLink := errors.AsType[*linkError](err)
	v := undetermined
	switch {
	case isLink && (link.refused || errors.Is(link.err, errNoNode)):
		v = outOfService
	case isLink:
		if errors.Is(link.err, errSilent) {
			r.silences++
		}
	case errors.Is(err, ErrUnavailable), errors.Is(err, ErrOutcomeUnknown):
		v = outOfService
	case errors.Is(err, ErrWrongNode):
		v = lacksRole
	case errors.Is(err, ErrOverloaded):
	default:
		r.cause = err
		return false
	}
	if weight(err) >= weight(r.cause) {
		r.cause = err
	}
	r.verdicts[r.at] = v
	if v == undetermined {
		r.outSince = time.Time{}
	} else if r.outSince.IsZero() {
		r.outSince = time.Now()
	}

	if r.c.cfg.Discover && v == lacksRole {
		r.c.discover() // the role may have just moved
	}
	if r.widen(); !slices.Contains(r.verdicts, undetermined) {
		if !slices.Contains(r.verdicts, outOfService) {
			r.cause = fault.New(ErrWrongNode, "no node given can serve this: %v", err)
			return false
		}
		if time.Since(r.outSince) >= r.c.cfg.GiveUpAfter {
			return false
		}
	}
	// A full queue soon drains, so a node gets a few tries before it is left.
	if !errors.Is(err, ErrOverloaded) || r.failures%4 == 0 {
		r.advance(v != lacksRole)
	}
	return true
}

// advance moves to the next node that may have the role. If the node left is
// failing, other calls stop starting at it.
func (r *route) advance(failing bool) {
	from := r.at
	for r.at = (r.at + 1) % len(r.verdicts); r.verdicts[r.at] == lacksRole; {
		r.at = (r.at + 1) % len(r.verdicts)
	}
	if failing {
		r.c.preferred.CompareAndSwap(int32(from), int32(r.at))
	}
}

// weight ranks failures by how much they tell the user.
func weight(err error) int {
	_, link := errors.AsType[*linkError](err)
	switch {
	case err == nil:
		return 0
	case errors.Is(err, ErrWrongNode):
		return 1
	case link:
		return 2
	}
	return 3
}

// pause waits before the next attempt, or until ctx ends: not at all until every
// node has been tried, and then for longer each time.
func (r *route) pause(ctx context.Context, last error) {
	round := r.failures / len(r.verdicts)
	if r.failures%len(r.verdicts) != 0 && !errors.Is(last, ErrOverloaded) {
		return
	}
	d := 2 * time.Millisecond << min(round, 6)
	t := time.NewTimer(d/2 + rand.N(d))
	defer t.Stop()
	select {
	case <-t.C:
	case <-ctx.Done():
	case <-r.c.ctx.Done():
	}
}

// An rpc is a call that is safe to repeat.
type rpc struct {
	method string
	// request is called for each attempt.
	request  func() thrift.TStruct
	response thrift.TStruct
	writes   bool // it has an effect, so its outcome can be unknown
}

// call makes a call with a fixed request, starting at the preferred node.
func (c *Client) call(ctx context.Context, method string, request, response thrift.TStruct, writes bool) error {
	return c.newRoute().call(ctx, rpc{method, func() thrift.TStruct { return request }, response, writes})
}

// call tries q on one node after another, in the caller's goroutine.
func (r *route) call(ctx context.Context, q rpc) error {
	defer r.reset()
	unknown := false
	for {
		if why := r.c.interruption(ctx); why != nil {
			return ended(why, r.cause, unknown)
		}
		node, began := r.node(), time.Now()
		c, err := node.get(ctx, r.patience())
		if err == nil {
			err = c.exchange(ctx, thriftio.Call(q.method, q.request(), 0), q.response)
			node.put(ctx, c, err)
			if err == nil {
				return nil
			}
			unknown = unknown || q.writes && ambiguous(err)
		}
		if why := r.c.interruption(ctx); why != nil {
			if r.cause == nil && errors.Is(why, context.DeadlineExceeded) && time.Since(began) > quiet {
				r.cause = err // the node had its chance
			}
			return ended(why, r.cause, unknown)
		}
		if !r.retry(err) {
			return ended(nil, r.cause, unknown)
		}
		r.pause(ctx, err)
	}
}

// interruption returns why a call under ctx must stop, if it must.
func (c *Client) interruption(ctx context.Context) error {
	if c.ctx.Err() != nil {
		return ErrClosed
	}
	return ctx.Err()
}
