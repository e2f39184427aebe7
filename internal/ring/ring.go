package ring

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/strict"
	"github.com/mrpd/mrpd/internal/transport"
)

// A Ring is this node's member of one ring. It is safe for concurrent use.
type Ring struct {
	id     topology.RingID
	host   *Host
	logger *slog.Logger

	config     atomic.Pointer[config]
	acceptor   atomic.Pointer[acceptor] // nil unless this node is one
	trimTo     atomic.Uint64            // a service's trim point, as a slot
	frontier   atomic.Uint64            // that of progress
	resting    atomic.Bool              // the core needs no ticks
	gated      atomic.Bool              // the gate has a part in it, or has had
	sweepDue   atomic.Bool              // the janitor has been woken for it
	holds      holds
	ages       ages       // the janitor's
	lastSearch lastSearch // the janitor's

	lifecycle sync.Mutex // held while the core is replaced or closed; taken before mu
	ended     bool       // closed for good

	mu          sync.Mutex
	core        *paxos.Core
	closed      string         // why, while it is
	stepped     bool           // the core has had inputs since its last flush
	progress    paxos.Progress // as of that flush
	coordinator topology.NodeID
	swept       uint64 // Header.Bytes when the janitor was last woken
	watchers    []*watcher
	readers     map[*Ring]int // of this ring and that one together
	partners    []*Ring       // its keys; replaced, never changed
	counters    Counters
	loan        loan
}

// ID returns the ring's id.
func (r *Ring) ID() topology.RingID { return r.id }

// Spec returns the ring's configuration.
func (r *Ring) Spec() *topology.Ring { return &r.config.Load().spec }

// step gives the core an input, whose output is carried out at the end of a pass. It reports
// false if the ring is closed.
func (r *Ring) step(input func(*paxos.Core)) bool {
	first, ok := r.stepLocked(input)
	if first {
		r.host.flushSoon(r)
	}
	return ok
}

// stepLocked also reports whether the input is the first since the last flush.
func (r *Ring) stepLocked(input func(*paxos.Core)) (first, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed != "" {
		return false, false
	}
	defer r.stopOnPanic()
	now := time.Now()
	r.core.SetTime(now.Sub(r.host.started), base.Wall(now))
	r.core.Observe(r.host.furthest.Load())
	input(r.core)
	first, r.stepped = !r.stepped, true
	return first, true
}

// flush carries out what the core's inputs have led to.
func (r *Ring) flush() {
	expected, partners := r.flushLocked()
	// The rings that are merged with this one skip while the batch is being synced.
	for _, p := range partners {
		slot := r.host.Order().Through(merge.Position{Slot: expected, Ring: r.id}, p.id)
		p.Ask(merge.Wait{Ring: p.id, Slot: slot, For: r.id})
	}
}

// flushLocked returns the partners only if a new batch is under way.
func (r *Ring) flushLocked() (expected merge.Slot, partners []*Ring) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stepped = false
	if r.closed != "" {
		return 0, nil
	}
	defer r.stopOnPanic()
	was := r.progress.Expected
	r.carryOut(r.core.Flush())
	if r.progress.Expected > was {
		partners = r.partners
	}
	return r.progress.Expected, partners
}

// stopOnPanic keeps a core whose invariant has failed from taking another step. The
// goroutine may be a request's, whose server would recover and carry on.
func (r *Ring) stopOnPanic() {
	if cause := recover(); cause != nil {
		r.closed = "it has stopped on an internal error"
		r.host.cfg.Fatal(fmt.Errorf("ring %d: %v\n%s", r.id, cause, debug.Stack()))
		panic(cause)
	}
}

func (r *Ring) carryOut(out paxos.Output) {
	progress := r.core.Progress()
	r.track(&r.progress, &progress) // before any result, whose reply must carry a position that covers it
	for _, e := range out.Messages {
		r.send(e.To, e.Message)
	}
	if out.Write != nil {
		r.acceptor.Load().log.Stage(*out.Write)
	}
	for _, read := range out.Reads {
		r.startRead(read)
	}
	if n := len(out.Results); n > 0 {
		r.host.passes.requests.Add(-int64(n))
	}
	for _, result := range out.Results {
		if result.Latency > 0 {
			r.counters.Latency.observe(result.Latency)
		}
		result.Token.(func(paxos.Verdict, error))(result.Verdict, result.Err)
	}
	r.fitCache()
	r.publish()
}

// send queues a message for the end of the pass.
func (r *Ring) send(to topology.NodeID, m paxos.Message) {
	lane := transport.Control
	if paxos.IsBulk(m) {
		lane = transport.Bulk
	}
	r.host.cfg.Transport.Queue(to, lane, channelPaxos, paxos.Encode(r.id, m)...)
}

// publish tells watchers, the janitor and the log what has changed.
func (r *Ring) publish() {
	was, now := r.progress, r.core.Progress()
	r.progress = now
	if resting := r.core.Resting(); resting != r.resting.Load() {
		r.resting.Store(resting)
	}
	r.host.furthest.Raise(max(now.Frontier, now.Expected))
	r.tellGate()
	r.counters.learn(&was.Decided, &now.Decided)
	if now.Frontier != was.Frontier || now.Fork != was.Fork {
		r.frontier.Store(uint64(now.Frontier))
		for _, w := range r.watchers {
			if w.caresFor(&was, &now) {
				base.Nudge(w.wake)
			}
		}
	}
	if now.Decided.Bytes-r.swept > sweepBytes {
		r.swept = now.Decided.Bytes
		r.sweepSoon()
	}
	if now.Fork.History > was.Fork.History {
		r.logger.Warn("the ring has gone on after a majority of its acceptors may have forgotten; messages may have been lost",
			"history", now.Fork.History)
	}
	if id := r.core.Coordinator(); id != r.coordinator {
		r.noteCoordinator(id)
	}
}

func inspect[T any](r *Ring, get func(*paxos.Core) T) T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return get(r.core)
}

func (r *Ring) unavailable(why string) error {
	return fault.New(fault.ErrUnavailable, "ring %d: %s", r.id, why)
}

// request steps the core with an input that is refused, or else yields one Result.
func (r *Ring) request(input func(*paxos.Core) error) (err error) {
	open := r.step(func(c *paxos.Core) {
		if err = input(c); err == nil {
			r.host.passes.requests.Add(1)
		}
	})
	if !open {
		return r.closedError()
	}
	return err
}

func (r *Ring) closedError() error { return r.unavailable("it is closed on this node") }

// Submit queues a run, whose bytes must not change afterwards. Runs are ordered
// in the order of the calls. Unless Submit returns an error, done is called once,
// within a few seconds. It may run under the ring's lock, so it must neither block
// nor call the ring. Messages are refused while the disks are full.
func (r *Ring) Submit(run paxos.Run, done func(paxos.Verdict, error)) error {
	growth := 0
	if run.Kind == paxos.Deliver {
		growth = runOverhead
		for _, m := range run.Messages {
			growth += 1 + len(m)
		}
	}
	return r.SubmitGrowing(run, growth, done)
}

// Raise has the runs that are submitted from now on ordered at a feature level, or above it.
// The caller must know that the cluster has reached that.
func (r *Ring) Raise(level topology.Level) { r.step(func(c *paxos.Core) { c.Raise(level) }) }

// runOverhead is about what a run takes on a disk beyond its messages, in an entry of its own.
const runOverhead = 256

// SubmitGrowing is Submit for a run that adds about growth bytes to each disk. With zero, for
// a run that only reads or frees space, it is accepted though they are full.
func (r *Ring) SubmitGrowing(run paxos.Run, growth int, done func(paxos.Verdict, error)) error {
	rooms, room := &r.host.rooms, r.host.Room(r.id)
	if growth == 0 || !room.Low() {
		return r.propose(run, done)
	}
	if err := rooms.spend(r.id, room, int64(growth)); err != nil {
		return err
	}
	err := r.propose(run, func(v paxos.Verdict, err error) {
		rooms.settle(int64(growth))
		done(v, err)
	})
	if err != nil {
		rooms.undecided.Add(-int64(growth))
	}
	return err
}

// DiskFull reports whether this node is an acceptor that keeps the ring on a full disk.
func (r *Ring) DiskFull() bool {
	a := r.acceptor.Load()
	return a != nil && r.Spec().Storage != topology.Memory && a.disk.Full()
}

func (r *Ring) propose(run paxos.Run, done func(paxos.Verdict, error)) error {
	if run.Kind == paxos.Deliver {
		if err := r.strictRefusal(); err != nil {
			return err
		}
		done = r.inOrder(done, !run.Answered)
	}
	return r.request(func(c *paxos.Core) error {
		if run.Kind == paxos.Deliver && r.memoryFull() {
			return fault.New(fault.ErrOverloaded, "ring %d: its log in memory is full until the replicas checkpoint", r.id)
		}
		c.OrderAfter(r.host.causal.Mark())
		return c.Propose(run, done)
	})
}

// inOrder returns a callback for Core.Propose, which passes a run's verdict on to done once
// it may be acknowledged: when the gate has cleared it, and the ring's lead is over. The lead
// counts only if the verdict is shown to a client, since a replica raises the mark by itself.
func (r *Ring) inOrder(done func(paxos.Verdict, error), shown bool) func(paxos.Verdict, error) {
	return func(v paxos.Verdict, err error) {
		if err != nil {
			done(v, err)
			return
		}
		decided := r.core.Progress().Decided
		last := strict.LastBatch(r.id, &decided) // no earlier than the run, even if that is a duplicate
		r.whenCleared(last, func(err error) {
			if err == nil && shown && r.Spec().Lead > 0 {
				r.host.afterLead(last.Position, func() { done(v, nil) })
			} else {
				done(v, err)
			}
		})
	}
}

// StartSync is Sync with a callback, under the rules of Submit's.
func (r *Ring) StartSync(done func(paxos.Progress, error)) error {
	return r.request(func(c *paxos.Core) error {
		return c.Sync(func(_ paxos.Verdict, err error) { done(c.Progress(), err) })
	})
}

// Sync waits until this node has learned all that any node had before the call.
// No reader anywhere had then passed the Frontier that it returns.
func (r *Ring) Sync(ctx context.Context) (paxos.Progress, error) {
	var progress paxos.Progress
	done := make(chan error, 1)
	if err := r.StartSync(func(p paxos.Progress, err error) { progress = p; done <- err }); err != nil {
		return paxos.Progress{}, err
	}
	select {
	case err := <-done:
		return progress, err
	case <-ctx.Done():
		return paxos.Progress{}, ctx.Err()
	}
}

// Ask asks the ring to reach a slot, for the sake of a batch of another ring.
func (r *Ring) Ask(w merge.Wait) {
	if w.Slot <= merge.Slot(r.frontier.Load()) {
		return
	}
	var grace merge.Slot
	if other := r.host.Cluster().Ring(w.For); other != nil {
		grace = merge.Slots(r.host.cfg.Cluster.Merge.Lambda, other.Lead)
	}
	r.step(func(c *paxos.Core) { c.Ask(w.Slot, grace) })
}

// Reach is Ask, and waits until the ring has got there.
func (r *Ring) Reach(ctx context.Context, w merge.Wait) error {
	wake := make(chan struct{}, 1)
	watcher := watchAll(wake)
	r.watch(watcher)
	defer r.unwatch(watcher)
	check := time.Tick(r.host.cfg.Tuning.Heartbeat)
	for r.Progress().Frontier < w.Slot {
		if err := r.Reachable(); err != nil {
			return err
		}
		r.Ask(w)
		select {
		case <-wake:
		case <-check:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Progress returns how far this node has got in the ring.
func (r *Ring) Progress() paxos.Progress { return inspect(r, (*paxos.Core).Progress) }

// Subscribers returns the named subscribers, as far as this node has learned.
func (r *Ring) Subscribers() map[string]paxos.Subscriber {
	return inspect(r, (*paxos.Core).Subscribers)
}

// Names returns the subscribers and subscriptions, as far as this node has learned.
func (r *Ring) Names() paxos.Names { return inspect(r, (*paxos.Core).Names) }

// Record returns what the ring holds under a name, as far as this node has learned.
func (r *Ring) Record(name string) paxos.Record {
	return inspect(r, func(c *paxos.Core) paxos.Record { return c.Record(name) })
}

// Reachable returns fault.ErrUnavailable, with the cause, if the ring has been
// unable to decide for longer than a failover takes.
func (r *Ring) Reachable() error {
	return inspect(r, func(c *paxos.Core) error {
		if r.closed != "" {
			return r.closedError()
		}
		return c.Reachable()
	})
}

// Ready reports whether the ring can decide and this node does its part in it.
func (r *Ring) Ready() bool { return r.ready() == nil }

func (r *Ring) ready() error {
	return inspect(r, func(c *paxos.Core) error {
		switch problem := c.Problem(); {
		case r.closed != "":
			return r.unavailable(r.closed)
		case problem != "":
			return r.unavailable(problem)
		case !c.Ready():
			return r.unavailable("this node is catching up")
		}
		return nil
	})
}

// pair counts a reader that merges this ring with other, or with −1 one that has ended.
func (r *Ring) pair(other *Ring, change int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.readers == nil {
		r.readers = map[*Ring]int{}
	}
	if r.readers[other] += change; r.readers[other] == 0 {
		delete(r.readers, other)
	}
	if len(r.readers) != len(r.partners) {
		r.partners = slices.Collect(maps.Keys(r.readers))
	}
}
