package server

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

const (
	maxParts = 256
	// bundleResults bounds the results that wait to be collected from one bundle.
	bundleResults = 8 << 20
	// Once a part has ended, the others get as long again to share its response, within these bounds.
	minGrace, maxGrace = time.Millisecond, 10 * time.Millisecond
)

var (
	errNothingToCollect = fault.New(fault.ErrInvalid, "this connection has no bundle with outcomes to come")
	errLargePart        = fault.New(fault.ErrInvalid, "a scan, a range or a txn that reads cannot be part of a bundle")
	errGivenUp          = fault.New(fault.ErrOutcomeUnknown, "its partition has not answered")
	errUncollected      = fault.New(fault.ErrOutcomeUnknown, "its results were not collected in time")
	errNoRoom           = fault.New(fault.ErrOutcomeUnknown, "the bundle has no room for its results")
)

// A bundle is one request for many partitions. Its parts have no goroutines: rings and
// replicas leave their outcomes here, and the connection's calls collect them. So a partition
// that is slow or down delays the others' outcomes by maxGrace at most.
type bundle struct {
	s        *Server
	readOnly bool
	gates    []*gate       // each write's place at its ring
	stir     chan struct{} // there is a first outcome to collect, or the last
	timeout  *time.Timer   // calls expire after commandWait
	release  func()        // from replica.API.Start

	mu       sync.Mutex
	ended    []bool
	running  int
	outcomes []*mrpd.PartOutcome // not yet collected
	bytes    int                 // of their results
	held     int                 // of those, from the budget for replies
	overload error               // that a part has met
}

func (replicasService) SubmitBundle(ctx context.Context, req *mrpd.BundleRequest) (*mrpd.BundleResponse, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.BundleResponse, error) {
		first, err := c.request(req.ID, nil, req.ReadOnly)
		switch n := len(req.Parts); {
		case err != nil:
			return nil, err
		case n == 0 || n > maxParts:
			return nil, fault.New(fault.ErrInvalid, "a bundle has 1 to %d parts, not %d", maxParts, n)
		case !req.ReadOnly && first.Number == 0:
			return nil, fault.New(fault.ErrInvalid, "a bundle of writes needs an id")
		}
		<-c.turn // as the reader, so that one call at a time has the connection's bundle
		c.conn.bundle.close()
		c.conn.bundle = c.startBundle(first, req.Parts)
		return c.conn.bundle.collect(c.call)
	})
}

func (replicasService) Collect(ctx context.Context, _ *mrpd.CollectRequest) (*mrpd.BundleResponse, error) {
	k := callOf(ctx)
	<-k.turn
	resp, err := k.conn.bundle.collect(k)
	return resp, thriftio.Exception(err)
}

// startBundle starts the parts that are valid and have room. Each is first with its own
// partition, commands and number.
func (c *serviceCall) startBundle(first replica.Request, parts []*mrpd.BundlePart) *bundle {
	n := len(parts)
	b := &bundle{s: c.conn.s, readOnly: first.ReadOnly, gates: make([]*gate, n), stir: make(chan struct{}, 1), ended: make([]bool, n), running: n}
	requests, indexes, partitions := make([]replica.Request, 0, n), make([]int, 0, n), make([]int, n)
	var whole command.Plan
	for i, part := range parts {
		r := first
		partitions[i] = int(part.Partition)
		r.Partitions, r.Epoch, r.Commands = partitions[i:i+1], uint64(part.Epoch), part.Commands
		plan, err := c.vetPart(r)
		if err == nil && plan.Large {
			err = errLargePart
		}
		if err == nil {
			err = whole.Add(plan)
		}
		if err == nil && !r.ReadOnly {
			r.Number += uint64(i)
			b.gates[i], err = b.s.takePlace(r.Ring(c.layout.Service), (*gate).tryEnter)
		}
		if err != nil {
			b.end(i, nil, err)
			continue
		}
		requests, indexes = append(requests, r), append(indexes, i)
	}
	b.release = sync.OnceFunc(c.roles.Replicas.Start(requests, func(i int, results replica.Results, err error) {
		b.end(indexes[i], results, err)
	}))
	b.timeout = time.AfterFunc(commandWait, b.expire)

	b.mu.Lock()
	defer b.mu.Unlock()
	c.brakeAt(b.overload)
	return b
}

// vetPart fails a part that it would take a wait or a search to route. Submit does those.
func (c *serviceCall) vetPart(r replica.Request) (command.Plan, error) {
	if r.Epoch > c.layout.Epoch() || c.stale(r) {
		return command.Plan{}, fault.New(fault.ErrSwitching, "the part is of epoch %d, and the node is at %d", r.Epoch, c.layout.Epoch())
	}
	if err := c.checkListed(r.Partitions); err != nil {
		return command.Plan{}, err
	}
	return vet(c.layout, r)
}

// end notes a part's outcome, unless it has one.
func (b *bundle) end(part int, results replica.Results, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended[part] {
		return
	}
	b.ended[part] = true
	b.running--
	b.gates[part].leave()
	if err == nil && !b.hold(replyBytes(results)) {
		err = errNoRoom
	}
	o := &mrpd.PartOutcome{Part: int32(part), Results: results}
	if err != nil {
		b.fail(o, err)
	}
	if errors.Is(err, fault.ErrOverloaded) && !o.Misrouted {
		b.overload = err
	}
	b.outcomes = append(b.outcomes, o)
	if len(b.outcomes) == 1 || b.running == 0 {
		base.Nudge(b.stir)
	}
}

func (b *bundle) fail(o *mrpd.PartOutcome, err error) {
	o.Results, o.Failure, o.OutcomeUnknown = nil, new(err.Error()), !b.readOnly && thriftio.MayTakeEffect(err)
	o.Misrouted = command.Misrouted(err)
}

// hold accounts for n more bytes of results, if there is room. It needs b.mu.
func (b *bundle) hold(n int) bool {
	if b.bytes+n > allowance {
		if b.bytes+n > bundleResults || !b.s.replies.tryTake(n) {
			return false
		}
		b.held += n
	}
	b.bytes += n
	return true
}

// progress returns how many outcomes wait to be collected, and how many parts have none yet.
func (b *bundle) progress() (waiting, running int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.outcomes), b.running
}

// collect waits for an outcome, and a little for the rest. They become the reply to k.
func (b *bundle) collect(k *call) (*mrpd.BundleResponse, error) {
	if b == nil {
		return nil, errNothingToCollect
	}
	k.yield()
	began := time.Now()
	var grace <-chan time.Time
	for late := false; !late; {
		waiting, running := b.progress()
		if running == 0 {
			b.timeout.Stop()
			b.release()
			break
		}
		if waiting > 0 && grace == nil {
			grace = time.After(min(max(time.Since(began), minGrace), maxGrace))
		}
		select {
		case <-b.stir:
		case <-grace:
			late = true
		case <-k.Done():
			b.giveUp()
		}
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.outcomes) == 0 {
		return nil, errNothingToCollect
	}
	resp := &mrpd.BundleResponse{Outcomes: b.outcomes}
	k.held = b.held
	k.out.Grow(b.bytes + 32*len(b.outcomes))
	b.outcomes, b.bytes, b.held = nil, 0, 0
	return resp, nil
}

// giveUp ends the parts that are still running.
func (b *bundle) giveUp() {
	for part := range b.gates {
		b.end(part, nil, errGivenUp)
	}
	b.release()
}

// expire frees all that a bundle holds. A client that stays connected and never collects
// would otherwise keep room that all replies share.
func (b *bundle) expire() {
	b.giveUp()
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, o := range b.outcomes {
		if o.Failure == nil {
			b.fail(o, errUncollected)
		}
	}
	b.s.replies.give(b.held)
	b.bytes, b.held = 0, 0
}

// close expires a bundle at once. It does nothing to a nil one.
func (b *bundle) close() {
	if b != nil {
		b.timeout.Stop()
		b.expire()
	}
}
