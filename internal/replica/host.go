package replica

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/transport"
	"github.com/mrpd/mrpd/services"
)

// channel carries this package's messages, and its calls.
const channel transport.Channel = 8

// Config sets up a Host.
type Config struct {
	Self      topology.NodeID
	ClusterID string
	Rings     *ring.Host
	Transport *transport.Transport
	Dir       string // each replica has a folder inside it
	// Factory returns a service's factory, or nil if this node has none.
	Factory func(*topology.Service) services.Factory
	// Effect says what a command may do to a disk. If it is nil, each adds its own size.
	Effect func(service string, command []byte) Effect
	Tuning Tuning
	Logger *slog.Logger
}

// A Host runs one node's replicas, and tells its acceptors how far to trim.
//
// It owns a goroutine for each replica, for each Job in progress, for each ring that
// it is forwarding requests to, one that hands over replies, one that ticks and one
// that scrubs files. Those of detours come and go. Close stops them all.
type Host struct {
	cfg     Config
	started time.Time
	origin  uint64
	serial  atomic.Uint64
	runners atomic.Pointer[[]*runner] // replaced, never changed
	replies replyQueue
	applied sync.Map // each service's highWater, by name
	owners  sync.Map // a *knownOwners for each service, by name
	detours detours

	rewriting atomic.Int64 // commands that rewrite files, and are being ordered on a low disk

	ctx  context.Context
	stop context.CancelFunc
	wg   sync.WaitGroup

	mu       sync.Mutex
	clock    merge.Leveler // keeps up with the furthest ring heard of
	trimmers map[topology.RingID]*recovery.Trimmer
	remotes  map[topology.RingID]*remote
}

var _ API = (*Host)(nil)

// Open starts the replicas that the topology gives this node. They recover in the
// background; see Ready.
func Open(cfg Config) (*Host, error) {
	h := &Host{
		cfg: cfg, started: time.Now(), origin: rand.Uint64() | 1,
		trimmers: map[topology.RingID]*recovery.Trimmer{}, remotes: map[topology.RingID]*remote{},
	}
	h.clock = merge.NewLeveler(cfg.Rings.Cluster().Merge.Lambda, 0, 0, h.started, 0)
	h.detours.last = map[line]*detour{}
	h.replies.wake = make(chan struct{}, 1)
	h.runners.Store(new([]*runner))
	h.ctx, h.stop = context.WithCancel(context.Background())
	if err := h.Update(); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	for _, r := range *h.runners.Load() {
		r.restarted = true
	}
	h.wg.Go(func() { h.replies.run(h.ctx) })
	h.wg.Go(h.scrub)
	h.wg.Go(h.tick)
	cfg.Transport.Handle(channel, h.receive)
	cfg.Transport.HandleCall(channel, h.serveMarked)
	return h, nil
}

// Update starts and stops replicas to match the rings' topology, and leaves the folders
// of those that it stops. It must not overlap itself or Close.
func (h *Host) Update() (err error) {
	cluster := h.cfg.Rings.Cluster()
	// A node that has missed some revisions may find a partition's id in use by another.
	err = h.keep(slices.DeleteFunc(slices.Clone(*h.runners.Load()), func(r *runner) bool { return cluster.Service(r.service).IDOf(r.ring) != r.partition }))
	var wanted []*runner
	for i := range cluster.Services {
		service := &cluster.Services[i]
		for index, part := range service.Partitions {
			if !slices.Contains(part.Replicas, h.cfg.Self) {
				continue
			}
			if r := h.runner(service.Name, index); r != nil {
				wanted = append(wanted, r)
			} else if r, failure := h.startRunner(service, index); failure == nil {
				wanted = append(wanted, r)
			} else {
				err = errors.Join(err, failure)
			}
		}
	}
	return errors.Join(err, h.keep(wanted))
}

// keep stops the runners that are not among wanted.
func (h *Host) keep(wanted []*runner) (err error) {
	for _, r := range *h.runners.Swap(&wanted) {
		if !slices.Contains(wanted, r) {
			err = errors.Join(err, r.close())
		}
	}
	return err
}

// Close fails what is still waiting and stops the replicas. Close the rings after it.
func (h *Host) Close() error {
	h.mu.Lock()
	h.detours.mu.Lock()
	h.stop()
	h.detours.mu.Unlock()
	h.mu.Unlock()
	err := h.keep(nil)
	h.wg.Wait()
	return err
}

func (h *Host) stopping() error {
	return fault.New(fault.ErrUnavailable, "node %d is stopping", h.cfg.Self)
}

func (h *Host) now() time.Duration { return time.Since(h.started) }

// runner returns this node's replica of a partition, or nil.
func (h *Host) runner(service string, partition int) *runner {
	for _, r := range *h.runners.Load() {
		if r.partition == partition && r.service == service {
			return r
		}
	}
	return nil
}

func (h *Host) serviceNamed(name string) (*topology.Service, error) {
	s := h.cfg.Rings.Cluster().Service(name)
	if s == nil {
		return nil, invalid("the cluster has no service %.70q", name)
	}
	return s, nil
}

// service returns a service, having checked that it has a partition.
func (h *Host) service(name string, partition int) (*topology.Service, error) {
	s, err := h.serviceNamed(name)
	if err != nil {
		return nil, err
	}
	return s, (&Request{Partitions: []int{partition}}).CheckRouting(s)
}

func (h *Host) send(m Outgoing) {
	if m.To == h.cfg.Self {
		h.receive(m.To, m.Payload)
	} else {
		h.cfg.Transport.Send(m.To, transport.Control, channel, m.Payload)
	}
}

func (h *Host) receive(from topology.NodeID, payload []byte) {
	m, err := DecodeMessage(payload)
	if err != nil {
		h.cfg.Logger.Error("dropped a message that cannot be decoded", "peer", from, "err", err)
		return
	}
	if r := h.runner(m.Service, m.To); r != nil {
		r.deliver(from, m)
	}
	if m.Report != nil {
		h.trim(from, m)
	}
}

// trim passes a report to this node's acceptors of the sender's rings.
func (h *Host) trim(from topology.NodeID, m Message) {
	service := h.cfg.Rings.Cluster().Service(m.Service)
	if service == nil || !service.Has(m.From) {
		return
	}
	for _, id := range service.RingsOf(m.From) {
		r, err := h.cfg.Rings.Ring(id)
		if err != nil {
			continue
		}
		progress, full := r.Progress(), r.DiskFull()
		h.mu.Lock()
		h.clock.Jump(h.now(), progress.Frontier)
		r.SetTrimPoint(h.trimPoint(id, progress, full, from, m))
		h.mu.Unlock()
	}
}

// trimPoint hears a report for one ring. A member that is no acceptor keeps no trim point,
// since changes of replicas do not wait for it. The caller holds h.mu, under which a
// trimmer never goes back to an earlier revision.
func (h *Host) trimPoint(id topology.RingID, progress paxos.Progress, full bool, from topology.NodeID, m Message) merge.Slot {
	cluster := h.cfg.Rings.Cluster()
	if spec := cluster.Ring(id); spec == nil || !spec.IsAcceptor(h.cfg.Self) { // nil if it has just been removed
		delete(h.trimmers, id)
		return 0
	}
	if h.trimmers[id] == nil {
		h.trimmers[id] = recovery.NewTrimmer(id, h.cfg.Tuning.Tuning)
	}
	h.trimmers[id].SetFull(h.now(), full)
	point, _ := h.trimmers[id].Hear(h.now(), cluster, progress, m.From, from, *m.Report)
	return point
}

// OnReply sets the function that sends this node's replies. One goroutine calls
// it, with as many as have gathered; it must not keep the slice. If it falls
// behind, replies are dropped. Old requests that a replica replays get none.
func (h *Host) OnReply(send func([]Reply)) { h.replies.send.Store(&send) }

// Status describes this node's replicas, by service and partition. It may be a tick old, or
// half a period of reports for a replica that rests.
func (h *Host) Status() []Status {
	var all []Status
	for _, r := range *h.runners.Load() {
		s := *r.status.Load()
		for _, entry := range s.AppliedTuple {
			if member, err := h.cfg.Rings.Ring(entry.Ring); err == nil {
				s.TrimPoints = append(s.TrimPoints, RingSlot{entry.Ring, member.Progress().Base.DataSlot})
			}
		}
		all = append(all, s)
	}
	return all
}

// Ready returns nil if each replica serves, or else fault.ErrUnavailable with the reason. No
// request can need a new partition before it owns keys, so until then it does not count.
func (h *Host) Ready() error {
	for _, r := range *h.runners.Load() {
		if err := r.serves(); err != nil && !r.newborn() {
			return err
		}
	}
	return nil
}

// Serves returns nil if this node has a replica of the partition that serves.
func (h *Host) Serves(service string, partition int) error {
	if r := h.runner(service, partition); r != nil {
		return r.serves()
	}
	return h.noReplica(service, partition)
}

// checkUp refuses a request that names a partition none of whose replicas this node can reach.
// Once ordered, a write would hold up the other partitions that it names until that one is back.
func (h *Host) checkUp(s *topology.Service, partitions []int) error {
	up := func(id topology.NodeID) bool { return id == h.cfg.Self || h.cfg.Transport.Connected(id) }
	for _, p := range partitions {
		if replicas := s.Partitions[p].Replicas; !slices.ContainsFunc(replicas, up) {
			return fault.New(fault.ErrUnavailable, "%s is down: node %d reaches none of its replicas, on nodes %v", partitionName(s.Name, p), h.cfg.Self, replicas)
		}
	}
	return nil
}

func (h *Host) noReplica(service string, partition int) error {
	return fault.New(fault.ErrUnavailable, "node %d runs no replica of %.70q partition %d", h.cfg.Self, service, partition)
}
