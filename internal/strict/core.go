// Package strict puts the batches of a set of rings in real-time order. A Core is one node's
// part in that, for all of its sets. It has no I/O, goroutine or clock of its own.
//
// A ring has *promised* a slot once every batch that it orders from then on lands above it.
// Any skip or decided entry is such a promise, since a later coordinator starts above the
// decided horizon. So a promise needs no disk, never lapses, and may be passed on by anyone.
//
// The rule: a node shows a batch to no reader, and acknowledges it to no writer, until every
// ring of the batch's set has promised all its slots up to that batch. Whatever is sent
// afterwards, to any of them, then comes later in the merged order.
//
// A node wants those promises from the moment that it sees the batch, so they arrive while
// that is being synced. notes.go gathers them, and holdup.go says when one is overdue.
package strict

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A Core is not safe for concurrent use. After any inputs its owner carries out Asks, tells
// it what those led to with Observe, and carries out Flush.
type Core struct {
	self     topology.NodeID
	tuning   paxos.Tuning
	order    merge.Order
	lambda   uint64
	revision uint64

	clock time.Duration // the owner's monotonic clock
	now   time.Duration // stands still while this process is paused

	rings   []*ring // all of the cluster's, by id
	waiters []waiter
	busy    bool // there have been inputs since the last Flush
	moved   bool // and some batch may have been cleared by them
}

// A ring is what this node knows and wants of one ring, whether or not it is a member.
type ring struct {
	spec     *topology.Ring
	set      []*ring // itself included; nil unless it is strict
	promised merge.Slot
	wanted   paxos.Ask     // by this node's readers and writers
	moved    time.Duration // when its promise last rose, or was last all that was wanted

	member     Member        // as last observed
	switched   merge.Slot    // of a decided entry that has member.StrictSince
	switchedAt time.Duration // when that was learned
	margin     merge.Slot    // how far beyond that the set must get; see marginOf
	errand
}

// A Member is how far this node's member of a ring has got.
type Member struct {
	Promised    merge.Slot
	Expected    merge.Slot // of the last batch with messages, decided or not
	Decided     merge.Slot // of the last entry learned
	StrictSince uint64     // of that entry
	Coordinator topology.NodeID
	CutOff      bool // the ring has been out of reach for longer than a failover takes
}

// MemberOf describes a member that has made the given progress.
func MemberOf(core *paxos.Core, p *paxos.Progress) Member {
	return Member{p.Promised, p.Expected, p.Decided.Slot, p.Decided.StrictSince, core.Coordinator(), p.CutOff}
}

// A Batch is a decided entry, as far as the rule needs it.
type Batch struct {
	merge.Position
	StrictSince uint64 // as in its header
}

// LastBatch returns the last entry with messages at or before a ring's decided header.
func LastBatch(id topology.RingID, h *paxos.Header) Batch {
	return Batch{merge.Position{Slot: h.DataSlot, Ring: id}, h.StrictSince}
}

// Output is what a Core wants done.
type Output struct {
	Notes   []Envelope
	Results []Result
	Moved   bool // readers that were held should call Clears again
}

// A Result ends a call to Await. The owner calls Done with Err.
type Result struct {
	Done func(error)
	Err  error
}

type waiter struct {
	Batch
	done  func(error)
	since time.Duration
}

// New returns a Core that needs SetCluster.
func New(self topology.NodeID, tuning paxos.Tuning) *Core { return &Core{self: self, tuning: tuning} }

// SetCluster makes a revision of the topology the one in force.
func (c *Core) SetCluster(cluster *topology.Cluster, revision uint64) {
	rings, sets := make([]*ring, len(cluster.Rings)), map[string][]*ring{}
	for i := range cluster.Rings {
		spec := &cluster.Rings[i]
		r := c.ring(spec.ID)
		if r == nil {
			r = new(ring)
		}
		if cluster.IsStrict(spec) {
			sets[spec.Service] = append(sets[spec.Service], r)
		} else {
			r.wanted = paxos.Ask{}
		}
		if !spec.IsMember(c.self) {
			r.member, r.guests = Member{}, nil
		}
		r.spec, r.set, r.margin, rings[i] = spec, nil, marginOf(cluster, spec), r
	}
	for _, set := range sets {
		for _, r := range set {
			r.set = set
		}
	}
	c.rings, c.revision, c.busy, c.moved = rings, revision, true, true
	c.order, c.lambda = merge.Order{M: cluster.Merge.M}, cluster.Merge.Lambda
}

// marginOf is zero unless a ring's service is gaining a shared ring. A replica that has not heard
// of that takes its own ring's progress to cover every revision up to that ring's next tick, which
// may be in the next lap. So the shared ring must have no batch in that lap either.
func marginOf(cluster *topology.Cluster, spec *topology.Ring) merge.Slot {
	if s := cluster.Service(spec.Service); s == nil || s.PendingRing == 0 {
		return 0
	}
	return 2 * merge.GridOf(cluster.Merge, spec).Lap()
}

func (c *Core) ring(id topology.RingID) *ring {
	i, found := slices.BinarySearchFunc(c.rings, id, func(r *ring, id topology.RingID) int { return int(r.spec.ID) - int(id) })
	if !found {
		return nil
	}
	return c.rings[i]
}

// Observe takes the state of this node's member of a ring. Call it after each of that one's
// flushes, at least once the ring is strict or has been among the Asks.
//
// A member that SetCluster has removed may still flush as it closes. That is ignored, since
// nothing would ever correct it: the node would stay cut off, or coordinate, for good.
func (c *Core) Observe(id topology.RingID, m Member) {
	r := c.ring(id)
	if r == nil || !r.spec.IsMember(c.self) || m == r.member {
		return
	}
	was := r.member
	r.member, c.busy = m, true
	c.learn(r, m.Promised)
	if m.StrictSince != was.StrictSince {
		r.switched, r.switchedAt = m.Decided, c.now
	}
	if m.Coordinator != was.Coordinator {
		r.forgetLeader()
	}
	if m.Expected > was.Expected {
		c.expect(r, merge.Position{Slot: m.Expected, Ring: id})
	}
}

// learn notes a ring's promise.
func (c *Core) learn(r *ring, promised merge.Slot) {
	if promised > r.promised {
		r.promised, r.moved, c.busy, c.moved = promised, c.now, true, true
	}
}

// need returns what ring r must promise for the batch of ring own at a position. A batch from
// a ring with a lead is early by that much, and the others' clocks must not jump there.
func (c *Core) need(r, own *ring, at merge.Position) paxos.Ask {
	slot := c.order.Through(at, r.spec.ID)
	return paxos.Ask{Slot: slot, Jump: slot - min(slot, merge.Slots(c.lambda, own.spec.Lead))}
}

// want reports whether the other rings of own's set have promised all that comes before a
// position, and sees to it that they are asked if not. The batch is its own ring's promise.
func (c *Core) want(own *ring, at merge.Position) (promised bool) {
	promised = true
	for _, r := range own.set {
		if r == own || r.promised >= c.order.Through(at, r.spec.ID) {
			continue
		}
		if !r.owes() {
			r.moved = c.now
		}
		if wanted := r.wanted.Join(c.need(r, own, at)); wanted != r.wanted {
			r.wanted, c.busy = wanted, true
		}
		promised = false
	}
	return promised
}

// owes reports whether this node is waiting for the ring's promise.
func (r *ring) owes() bool { return r.promised < r.wanted.Slot }

// Clears reports whether a batch may be shown and acknowledged. If not, an Output says when
// to ask again.
func (c *Core) Clears(b Batch) bool {
	own := c.ring(b.Ring)
	return own == nil || !c.outdated(b) && c.want(own, b.Position)
}

// outdated reports whether the batch's set has changed in a revision that this node lacks. It
// then cannot tell which rings to wait for.
func (c *Core) outdated(b Batch) bool { return b.StrictSince > c.revision }

// Await yields a Result for done once a batch that Clears has refused is cleared, or has
// been held up for too long.
func (c *Core) Await(b Batch, done func(error)) {
	c.waiters = append(c.waiters, waiter{b, done, c.now})
}

// Switched reports whether a ring that this node is a member of has taken up the last change
// to its set: its log holds that change, so every node gates what follows, and the whole set
// has promised to be past what went before.
func (c *Core) Switched(id topology.RingID) bool {
	r := c.ring(id)
	if r == nil || r.member.StrictSince < r.spec.StrictSince {
		return false
	}
	return c.want(r, merge.Position{Slot: r.switched + r.margin, Ring: id})
}

// Busy reports whether Asks or Flush may have anything to return.
func (c *Core) Busy() bool { return c.busy }

// Flush acts on the inputs since the last call, and returns what is to be done.
func (c *Core) Flush() Output {
	out := Output{Moved: c.moved}
	c.waiters = slices.DeleteFunc(c.waiters, func(w waiter) bool {
		if c.Clears(w.Batch) {
			out.Results = append(out.Results, Result{Done: w.done})
			return true
		}
		err := c.giveUp(w)
		if err != nil {
			out.Results = append(out.Results, Result{w.done, err})
		}
		return err != nil
	})
	out.Notes = c.notes()
	c.busy, c.moved = slices.ContainsFunc(c.rings, c.mustAskMember), false
	return out
}

// Tick runs the timers, as often as a paxos.Core's.
func (c *Core) Tick(clock time.Duration) {
	c.now, c.clock = c.now+min(clock-c.clock, c.tuning.Suspect/4), clock
	c.busy = c.busy || len(c.waiters) > 0
	for _, r := range c.rings {
		if r.owes() && c.now-max(r.moved, r.retried) > c.tuning.Suspect/2 {
			r.forgetLeader()
			r.retried, c.busy = c.now, true
		}
	}
}
