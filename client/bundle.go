package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

const (
	// eagerBundles is how many bundles may be under way before only full batches leave. It is
	// above eagerBatches, so one partition that does not answer cannot take all the places.
	eagerBundles = eagerBatches + 1
	// eagerParts likewise bounds their batches together. Each batch costs its ring a round of
	// messages, so with many partitions one full bundle does more than four thin ones.
	eagerParts = 8
	// A bundle counts against these for placeTime at most, and partTime more for each batch.
	// That frees its place when several partitions do not answer.
	placeTime, partTime = 10 * time.Millisecond, 2 * time.Millisecond
	// bundleBytes closes a bundle. With one more batch it is still within any node's limit.
	bundleBytes = 1 << 20

	// How long a lane stays out of bundles: after its part has failed, and after a node has
	// refused the call itself, as those of the first release do.
	apartAfterFailure = 5 * time.Second
	apartAfterRefusal = time.Minute
)

// A bundle is batches for different partitions on their way as one request. It makes one
// attempt. Each batch that this leaves without results goes on by itself, under the same id.
type bundle struct {
	*dispatcher
	ctx     context.Context // ends when no caller waits, or at Close
	cancel  context.CancelFunc
	batches []*commandBatch
	lone    bool        // it has a single call
	place   *time.Timer // nil once it no longer counts against eagerBundles; guarded by s.mu
	// answered are the calls that its goroutine has yet to wake. It wakes the last of them once
	// it is free again, so that their callers' next calls start no other.
	answered []*call
}

// encoders keeps the memory of requests that have been sent.
var encoders = sync.Pool{New: func() any { return thriftio.NewEncoder(thriftio.Binary, 0) }}

// newBundle needs s.mu.
func (d *dispatcher) newBundle(batches []*commandBatch) *bundle {
	u := &bundle{dispatcher: d, batches: batches, lone: len(batches) == 1 && len(batches[0].calls) == 1}
	u.ctx, u.cancel = context.WithCancel(d.s.c.ctx)
	for _, b := range batches {
		b.bundle = u
	}
	d.bundles++
	d.bundled += len(batches)
	u.place = time.AfterFunc(placeTime+time.Duration(len(batches))*partTime, func() {
		d.s.mu.Lock()
		defer d.s.mu.Unlock()
		if u.place != nil { // so its goroutine is still running, and Close waits for any that this starts
			u.givePlace()
			d.staff()
		}
	})
	return u
}

func (u *bundle) run() {
	defer u.cancel()
	if u.lone {
		// There is nothing to share, and the first replica's datagram may be the quickest answer.
		b := u.batches[0]
		b.ctx, b.cancel = u.ctx, u.cancel
		b.run()
		return
	}
	r := u.s.c.newRoute()
	sent, err := u.attempt(r.node(), r.patience())
	if err == nil {
		return
	}
	deserted := u.ctx.Err() != nil
	if !deserted {
		r.retry(err) // so that the batches start at another node, if this one is failing
	}
	u.s.mu.Lock()
	defer u.s.mu.Unlock()
	for _, b := range u.batches {
		if b.bundle != u {
			continue
		}
		if errors.Is(err, ErrInvalid) {
			b.keepApart(apartAfterRefusal)
		} else if !deserted {
			b.cause = err
		}
		u.detach(b, sent)
	}
}

// attempt sends the bundle to one node, and deals with outcomes until it has them all. After
// an error, sent says whether the batches that have none may take effect.
func (u *bundle) attempt(node *endpoint, patience time.Duration) (sent bool, err error) {
	if err := u.ctx.Err(); err != nil {
		return false, err
	}
	req := &mrpd.BundleRequest{ServiceName: u.s.name, ReadOnly: u.readOnly}
	if !u.readOnly {
		if err := u.s.number(u.ctx, node, patience, u.batches...); err != nil {
			return false, err
		}
	}
	c, err := node.get(u.ctx, patience)
	if err != nil {
		return false, err
	}
	defer func() { node.put(u.ctx, c, err) }()

	size, parts := 0, make([]mrpd.BundlePart, len(u.batches))
	req.ID, req.Parts = u.batches[0].id(), make([]*mrpd.BundlePart, len(parts))
	u.s.mu.Lock()
	for i, b := range u.batches {
		b.prepare() // if all its callers have left, the node refuses the part for being empty
		parts[i], req.Parts[i] = mrpd.BundlePart{Partition: int32(b.parts[0]), Commands: b.commands, Epoch: int64(b.key.epoch)}, &parts[i]
		size += b.size
	}
	u.s.mu.Unlock()
	encoder := encoders.Get().(*thriftio.Encoder)
	defer encoders.Put(encoder)
	encoder.Positioner = &u.s.c.seen

	frame := encoder.Call("Replicas:submitBundle", req, size)
	for left := len(parts); left > 0; frame, sent = collectFrame, true {
		wake(u.answered)
		u.answered = nil
		var resp mrpd.BundleResponse
		if err := c.exchange(u.ctx, frame, &resp); err != nil {
			return sent || ambiguous(err), err
		}
		left -= len(resp.Outcomes)
		if !u.accept(resp.Outcomes, left > 0) {
			return true, fault.New(ErrOutcomeUnknown, "%s: the outcomes do not match the bundle", node.addr)
		}
	}
	return true, nil
}

var collectFrame = thriftio.Call("Replicas:collect", &mrpd.CollectRequest{}, 0)

// accept answers the callers of the parts that have results, and sends the others on by
// themselves. It reports whether the outcomes made sense.
func (u *bundle) accept(outcomes []*mrpd.PartOutcome, more bool) bool {
	u.s.mu.Lock()
	defer u.s.mu.Unlock()
	for _, o := range outcomes {
		if o.Part < 0 || int(o.Part) >= len(u.batches) || u.batches[o.Part].bundle != u {
			return false
		}
		b := u.batches[o.Part]
		if o.Failure == nil && len(o.Results) == len(b.commands) {
			u.answered = append(u.answered, b.answer([][][]byte{o.Results}, nil)...)
			b.bundle = nil
			b.releaseSession()
			b.land()
			continue
		}
		if len(b.commands) > 0 && !o.Misrouted {
			b.keepApart(apartAfterFailure)
		}
		u.detach(b, o.OutcomeUnknown || o.Failure == nil)
	}
	if more { // the rest are slow, and must not hold others up
		u.givePlace()
		u.staff()
		u.endIfDeserted()
	}
	return len(outcomes) > 0
}

// The methods below need s.mu.

// detach has a batch go on by itself, on a goroutine of its own.
func (u *bundle) detach(b *commandBatch, mayHaveRun bool) {
	b.bundle, b.doubtful = nil, mayHaveRun && !u.readOnly
	b.exposed = b.doubtful
	b.ctx, b.cancel = context.WithCancel(u.s.c.ctx)
	if b.waiting == 0 {
		b.cancel()
	}
	u.s.c.work.Go(func() {
		b.run()
		u.s.mu.Lock()
		defer u.s.mu.Unlock()
		b.land()
		u.staff()
	})
}

// endIfDeserted ends the attempt if no caller waits for it.
func (u *bundle) endIfDeserted() {
	if !slices.ContainsFunc(u.batches, func(b *commandBatch) bool { return b.bundle == u && b.waiting > 0 }) {
		u.cancel()
	}
}

func (u *bundle) givePlace() {
	if u.place != nil {
		u.place.Stop()
		u.place = nil
		u.bundles--
		u.bundled -= len(u.batches)
	}
}

// land follows run.
func (u *bundle) land() {
	u.givePlace()
	if u.lone {
		u.batches[0].land()
	}
}
