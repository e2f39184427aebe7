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
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/transport"
)

// The transport channels of this package. Those from 8 up are free for others.
const (
	channelPaxos transport.Channel = 1
	channelRead  transport.Channel = 2
	channelRoom  transport.Channel = 3
)

const (
	idleTick = 25 * time.Millisecond
	maxReads = 8 // from storage at once, of at most a page each; as many again for repairs
)

// Config sets up a Host.
type Config struct {
	Self      topology.NodeID
	Cluster   *topology.Cluster
	Revision  uint64 // of Cluster
	Joined    uint64 // the revision at which the node's folder joined, or a later one
	Transport *transport.Transport
	Disk      func(name string) (*store.Disk, error) // the caller closes them after the Host
	Tuning    paxos.Tuning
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
	logs    map[topology.RingID]*acceptor // every one opened; for Update alone
	readers sync.Map                      // of *Reader, for Status

	// Semaphores. They are separate so that readers cannot hold up a ring's repair.
	reads, repairs, oldReaders chan struct{}

	sweep  chan struct{} // wakes the janitor
	rooms  rooms
	passes passes

	ctx  context.Context
	stop context.CancelFunc
	wg   sync.WaitGroup
}

// membership is a topology and this node's rings in it. It is never changed.
type membership struct {
	cluster *topology.Cluster
	rings   []*Ring // by id
	byID    map[topology.RingID]*Ring
	nodes   []topology.NodeID // all of the cluster's
}

func newMembership(cluster *topology.Cluster) *membership {
	return &membership{cluster: cluster, byID: map[topology.RingID]*Ring{}, nodes: cluster.Nodes()}
}

// Open opens the node's rings and sets them running.
func Open(cfg Config) (*Host, error) {
	h := &Host{cfg: cfg, started: time.Now(), logs: map[topology.RingID]*acceptor{}, sweep: make(chan struct{}, 1)}
	h.reads, h.repairs = make(chan struct{}, maxReads), make(chan struct{}, maxReads)
	h.oldReaders = make(chan struct{}, cfg.OldReaders)
	h.ctx, h.stop = context.WithCancel(context.Background())
	h.passes.gather = make(chan struct{}, 1)
	h.members.Store(newMembership(cfg.Cluster))
	h.rooms.reports = map[topology.NodeID]roomReport{}
	h.measure()
	if err := h.Update(cfg.Cluster, cfg.Revision); err != nil {
		h.stop()
		return nil, err
	}
	cfg.Transport.AroundMessages(h.Pass)
	cfg.Transport.Handle(channelPaxos, h.receive)
	cfg.Transport.HandleCall(channelRead, h.serveRead)
	cfg.Transport.Handle(channelRoom, h.receiveRooms)
	h.wg.Go(h.gatherer)
	h.wg.Go(h.tick)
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

// PeerDown reports that the connection from a node has been reset.
func (h *Host) PeerDown(id topology.NodeID) {
	h.each(func(c *paxos.Core) { c.PeerDown(id) })
}

// SetAlive names each ring's coordinator: its first acceptor that the registry
// lists as alive. This is a preference; rings fail over without it.
func (h *Host) SetAlive(alive map[topology.NodeID]bool) {
	for _, r := range h.Rings() {
		for _, id := range r.Spec().Acceptors {
			if alive[id] {
				r.step(func(c *paxos.Core) { c.Prefer(id) })
				break
			}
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

func (h *Host) tick() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var furthest merge.Slot
	for {
		select {
		case <-h.ctx.Done():
			return
		case <-timer.C:
		}
		// Only a ring with a lead needs anything done every Δ.
		period := idleTick
		for _, spec := range h.Cluster().Rings {
			if spec.Lead > 0 {
				period = min(period, h.cfg.Cluster.Merge.Delta)
			}
		}
		timer.Reset(period)
		h.each(func(c *paxos.Core) {
			progress := c.Progress()
			furthest = max(furthest, progress.Frontier, progress.Expected)
			c.Observe(furthest)
			c.Tick()
		})
	}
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
	poll := time.NewTicker(2 * time.Millisecond)
	defer poll.Stop()
	for _, r := range h.Rings() {
		for !inspect(r, (*paxos.Core).Left) {
			select {
			case <-ctx.Done():
				return
			case <-poll.C:
			}
		}
	}
}

// Close fails the requests that are still waiting and stops the rings.
func (h *Host) Close() {
	for _, r := range h.Rings() {
		r.end(fmt.Sprintf("node %d is stopping", h.cfg.Self))
	}
	h.stop()
	h.wg.Wait()
}
