// Package ring drives Paxos cores with a real network, disk and clock.
//
// A Ring has no goroutine of its own. Whoever brings it an input (a connection's
// reader, the disk's committer, a client's handler, the ticker) takes its lock and
// steps the core. The output goes to queues that never block, at the end of a pass
// over all the rings that have had inputs (pass.go). The Host owns the only
// goroutines: the gatherer, the ticker, the janitor, the watcher of disks' room and
// the reads in progress. Close stops them.
package ring

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/strict"
	"github.com/mrpd/mrpd/internal/transport"
)

// The transport channels of this package. Those from 8 up are free for others.
const (
	channelPaxos  transport.Channel = 1
	channelRead   transport.Channel = 2
	channelRoom   transport.Channel = 3
	channelPulse  transport.Channel = 4
	channelStrict transport.Channel = 5

	channelSlotTime transport.Channel = 7
)

const maxReads = 8 // from storage at once, of at most a page each; as many again for repairs

// Config sets up a Host.
type Config struct {
	Self      topology.NodeID
	Cluster   *topology.Cluster
	Revision  uint64 // of Cluster
	Joined    uint64 // the revision at which the node's folder joined, or a later one
	Transport *transport.Transport
	Disk      func(name string) (*store.Disk, error) // the caller closes them after the Host
	Tuning    paxos.Tuning
	Cache     int // bytes of recent entries that all the rings keep together
	// OldReaders bounds the clients' readers that hold entries from storage. Zero is no bound.
	OldReaders int
	Logger     *slog.Logger
	Fatal      func(error) // told of a storage error that the node cannot go on from; must not block
}

// A Host runs all the rings that one node is a member of.
type Host struct {
	cfg     Config
	started time.Time
	members atomic.Pointer[membership]
	logs    map[topology.RingID]*acceptor          // every one opened; for Update alone
	disks   atomic.Pointer[map[string]*store.Disk] // those that this node has used; replaced, never changed
	readers sync.Map                               // of *Reader, for Status

	// Semaphores. They are separate so that readers cannot hold up a ring's repair.
	reads, repairs, oldReaders chan struct{}

	sweep     chan struct{} // wakes the janitor
	rooms     rooms
	passes    passes
	pulses    pulses
	gate      gate
	cache     cache
	elections elections

	causal    *causal.Tracker
	inquiries chan struct{} // a semaphore, for inquire

	alive    atomic.Pointer[map[topology.NodeID]bool] // as SetAlive was last told
	furthest base.HighWater[merge.Slot]               // the highest slot that any ring has reached

	ctx  context.Context
	stop context.CancelFunc
	wg   sync.WaitGroup
}

// membership is a topology and this node's rings in it. It is never changed.
type membership struct {
	cluster   *topology.Cluster
	revision  uint64
	tickEvery time.Duration
	rings     []*Ring // by id
	byID      map[topology.RingID]*Ring
	nodes     []topology.NodeID // all of the cluster's
}

func newMembership(cluster *topology.Cluster, revision uint64) *membership {
	m := &membership{cluster: cluster, revision: revision, tickEvery: idleTick, byID: map[topology.RingID]*Ring{}, nodes: cluster.Nodes()}
	// Only a ring with a lead needs anything done every Δ.
	if slices.ContainsFunc(cluster.Rings, func(r topology.Ring) bool { return r.Lead > 0 }) {
		m.tickEvery = min(idleTick, cluster.Merge.Delta)
	}
	return m
}

// Open opens the node's rings and sets them running.
func Open(cfg Config) (*Host, error) {
	h := &Host{cfg: cfg, started: time.Now(), logs: map[topology.RingID]*acceptor{}, sweep: make(chan struct{}, 1)}
	h.reads, h.repairs = make(chan struct{}, maxReads), make(chan struct{}, maxReads)
	h.oldReaders = make(chan struct{}, cfg.OldReaders)
	h.causal, h.inquiries = causal.NewTracker(cfg.Cluster.Merge), make(chan struct{}, maxInquiries)
	h.ctx, h.stop = context.WithCancel(context.Background())
	h.passes.gather = make(chan struct{}, 1)
	h.pulses.process, h.pulses.heard = rand.Uint64(), paxos.NewPulses(cfg.Tuning)
	h.gate.core, h.gate.held = strict.New(cfg.Self, cfg.Tuning), map[chan<- struct{}]bool{}
	h.cache.half = int64(cmp.Or(cfg.Cache, DefaultCache) / 2)
	h.members.Store(newMembership(cfg.Cluster, cfg.Revision))
	h.disks.Store(&map[string]*store.Disk{})
	h.rooms.reports = map[topology.NodeID]roomReport{}
	h.measure()
	if err := h.Update(cfg.Cluster, cfg.Revision); err != nil {
		h.stop()
		return nil, err
	}
	cfg.Transport.AroundMessages(h.Pass)
	cfg.Transport.Handle(channelPaxos, h.receive)
	cfg.Transport.HandleCall(channelRead, h.serveRead)
	cfg.Transport.HandleCall(channelSlotTime, h.serveTestimony)
	cfg.Transport.Handle(channelRoom, h.receiveRooms)
	cfg.Transport.Handle(channelPulse, h.receivePulse)
	cfg.Transport.Handle(channelStrict, h.receiveNote)
	h.wg.Go(h.gatherer)
	h.wg.Go(h.ticker)
	h.wg.Go(h.watchRoom)
	h.wg.Go(h.janitor)
	return h, nil
}

// Cluster returns the topology in force.
func (h *Host) Cluster() *topology.Cluster { return h.members.Load().cluster }

// Order returns the cluster's total order.
func (h *Host) Order() merge.Order { return merge.Order{M: h.cfg.Cluster.Merge.M} }

// Rings returns the rings that this node is a member of, by id.
func (h *Host) Rings() []*Ring { return h.members.Load().rings }

// Ring returns one of this node's rings, or fault.ErrWrongNode.
func (h *Host) Ring(id topology.RingID) (*Ring, error) {
	if r := h.members.Load().byID[id]; r != nil {
		return r, nil
	}
	return nil, fault.New(fault.ErrWrongNode, "node %d is not a member of ring %d", h.cfg.Self, id)
}

func (h *Host) receive(from topology.NodeID, payload []byte) {
	id, m, err := paxos.Decode(payload)
	if err != nil {
		h.cfg.Logger.Error("dropped a message that cannot be decoded", "peer", from, "err", err)
		return
	}
	if r := h.members.Load().byID[id]; r != nil {
		r.step(func(c *paxos.Core) { c.Step(from, m) })
	}
}

// SetAlive names each ring's coordinator: its first acceptor that the registry
// lists as alive. This is a preference; rings fail over without it.
func (h *Host) SetAlive(alive map[topology.NodeID]bool) {
	if was := h.alive.Swap(new(maps.Clone(alive))); was != nil && maps.Equal(*was, alive) {
		return
	}
	h.Pass(func() {
		for _, r := range h.Rings() {
			r.step(r.prefer)
		}
	})
}

// prefer tells a ring's core what SetAlive was last told.
func (r *Ring) prefer(c *paxos.Core) {
	if alive := r.host.alive.Load(); alive != nil {
		acceptors := r.Spec().Acceptors
		if i := slices.IndexFunc(acceptors, func(id topology.NodeID) bool { return (*alive)[id] }); i >= 0 {
			c.Prefer(acceptors[i])
		}
	}
}

func (h *Host) each(f func(*paxos.Core)) {
	h.Pass(func() {
		for _, r := range h.Rings() {
			r.step(f)
		}
	})
}

// Ready returns nil if every ring can decide and this node does its part in each.
func (h *Host) Ready() error {
	for _, r := range h.Rings() {
		if err := r.ready(); err != nil {
			return err
		}
	}
	return nil
}

// Leave hands over the rings that this node coordinates, and waits until no
// route passes through it, or ctx ends.
func (h *Host) Leave(ctx context.Context) {
	h.each((*paxos.Core).Leave)
	poll := time.Tick(2 * time.Millisecond)
	for _, r := range h.Rings() {
		for !inspect(r, (*paxos.Core).Left) {
			if !base.Woken(ctx, poll) {
				return
			}
		}
	}
}

// Close fails the requests that are still waiting and stops the rings.
func (h *Host) Close() {
	for _, r := range h.Rings() {
		r.end(fmt.Sprintf("node %d is stopping", h.cfg.Self))
	}
	h.gate.close()
	h.stop()
	h.wg.Wait()
}
