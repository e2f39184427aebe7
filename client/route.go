package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// What a node last said to a route.
type verdict uint8

const (
	undetermined verdict = iota
	outOfService         // it refused the connection, was unavailable, or is no node
	lacksRole
	stranger // it belongs to another cluster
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
// not, r.cause is the reason. It never waits, so Client.rediscover must come first.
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
	case errors.Is(err, ErrWrongCluster):
		v = stranger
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

	r.widen()
	if !slices.Contains(r.verdicts, undetermined) {
		if !slices.Contains(r.verdicts, outOfService) { // so waiting would not help
			if !slices.Contains(r.verdicts, stranger) {
				r.cause = fault.New(ErrWrongNode, "no node given can serve this: %v", err)
			}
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
	case errors.Is(err, ErrWrongCluster):
		return 4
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
	select {
	case <-time.After(d/2 + rand.N(d)):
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
	// cluster, if set, returns the cluster that the response names, or "" for none. The
	// call then needs no other proof, and may go to a node that has not joined one.
	cluster func() string
	after   thriftio.Positioner // nil for the Client's own position
}

// attempt makes the call at one node, and reports whether it was sent.
func (q *rpc) attempt(ctx context.Context, node *endpoint, patience time.Duration) (sent bool, err error) {
	connect := node.get
	if q.cluster != nil {
		connect = node.open
	}
	c, err := connect(ctx, patience)
	if err != nil {
		return false, err
	}
	out := node.c.encoder(0)
	if q.after != nil || strings.HasPrefix(q.method, "Admin:") { // a status must not depend on any ring
		out.Positioner = q.after
	}
	err = c.exchange(ctx, out.Call(q.method, q.request(), 0), q.response)
	if err == nil && q.cluster != nil && q.cluster() != "" {
		c.cluster = q.cluster()
		err = node.c.recognise(node.addr, c.cluster)
	}
	node.put(ctx, c, err)
	return true, err
}

// call makes a call with a fixed request, starting at the preferred node.
func (c *Client) call(ctx context.Context, method string, request, response thrift.TStruct, writes bool) error {
	return c.newRoute().call(ctx, rpc{method: method, request: func() thrift.TStruct { return request }, response: response, writes: writes})
}

// call tries q on one node after another, in the caller's goroutine.
func (r *route) call(ctx context.Context, q rpc) error {
	defer r.reset()
	unknown := false
	for {
		if why := r.c.interruption(ctx); why != nil {
			return ended(why, r.cause, unknown)
		}
		began := time.Now()
		sent, err := q.attempt(ctx, r.node(), r.patience())
		if err == nil {
			return nil
		}
		if sent && q.writes && ambiguous(err) {
			unknown = true
		}
		r.c.rediscover(ctx, err)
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
