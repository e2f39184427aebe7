package node

import (
	"log/slog"
	"math"
	"slices"

	"github.com/mrpd/mrpd/internal/base/capacity"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/admin"
	"github.com/mrpd/mrpd/internal/front/etcd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/transport"
)

// About what each costs in memory.
const (
	connBytes = 64 << 10 // a connection, with its buffers and what it may hold outside the budgets
	callBytes = 8 << 10  // a request that waits, with its goroutine
)

// bounds sizes a node's queues, caches and ports from its share of the process's capacity.
// Each bound is its default, or a fraction of the share if that is less.
//
// Only what is the node's own business may be sized here. Nodes differ in memory, so
// whatever replicas must agree on keeps its default: the table of senders, the limits on
// sessions, and the distance between checkpoints.
type bounds struct {
	process capacity.Capacity
	files   int
	memory  int64
}

// newBounds returns those of one of so many nodes in a process.
func newBounds(process capacity.Capacity, nodes int) bounds {
	b := bounds{process: process, files: process.Files / nodes, memory: process.Memory}
	if b.limited() {
		b.memory /= int64(nodes)
	}
	return b
}

func (b bounds) limited() bool { return b.process.Memory != math.MaxInt64 }

// part returns one part in so many of the memory, but from least to usual.
func (b bounds) part(parts, least, usual int) int {
	return int(min(max(b.memory/int64(parts), int64(least)), int64(usual)))
}

// The ports take at most eleven sixteenths of the files: a half for clients, a sixteenth for
// those being refused, and one each for HTTP and for peers' handshakes. In case the rest of
// the process needs more than is left, clients are also kept out of the last quarter.

func (b bounds) clients() server.Limits {
	l := server.DefaultLimits()
	l.Conns = min(b.part(8*connBytes, 16, l.Conns), max(b.files/2, 1))
	l.Pipelined = b.part(16*callBytes, 64, l.Pipelined)
	l.RequestBytes = int64(b.part(8, 1<<20, int(l.RequestBytes)))
	l.ReplyBytes = int64(b.part(16, 1<<20, int(l.ReplyBytes)))
	l.PageBytes = b.part(1024, 64<<10, l.PageBytes)
	if b.limited() {
		l.ResultBytes, l.Tight = int64(b.part(6, 1<<20, math.MaxInt)), true
		l.RoomyConns = b.part(64<<20, 2, l.Conns)
	}
	return l
}

// etcd has no bound on connections, which count among the clients'.
func (b bounds) etcd() etcd.Limits {
	l := etcd.DefaultLimits()
	l.Calls = b.part(32*callBytes, 64, l.Calls)
	l.Transit = int64(b.part(8, 8<<20, int(l.Transit)))
	return l
}

func (b bounds) httpConns() int {
	return min(b.part(64*connBytes, 8, admin.DefaultConns), max(b.files/16, 1))
}

func (b bounds) peers(c *topology.Cluster) transport.Limits {
	l := transport.DefaultLimits()
	l.Handshakes = min(l.Handshakes, max(b.files/16, 1))
	// A queue that could not hold the largest message beside small ones would drop it again and again.
	l.Queued = b.part(16*len(c.Nodes()), c.Limits.Message+4<<20, l.Queued)
	l.CallBytes = b.part(16, 1<<20, l.CallBytes)
	return l
}

// rings divides a quarter of the memory among a node's rings. Queues are not divided: what
// waits in a proposer's already counts among the clients' requests, and a coordinator's
// holds no more than the proposers' windows.
func (b bounds) rings(c *topology.Cluster, self topology.NodeID) paxos.Tuning {
	const steps = 16 // so each keeps a sixteenth of its default, at least
	t, rings := paxos.DefaultTuning(), 0
	for i := range c.Rings {
		if c.Rings[i].IsMember(self) {
			rings++
		}
	}
	t.Queue = b.part(8, 1<<20, t.Queue)
	usual := 3*t.Window + t.Unstored + t.Cache // with three proposers
	step := b.part(4*max(rings, 1)*(usual/steps), 1, steps)
	for _, bound := range []*int{&t.Window, &t.Unstored, &t.Cache, &t.Page} {
		*bound = *bound / steps * step
	}
	return t
}

// ringCache is what the recent entries of all the rings share.
func (b bounds) ringCache() int { return b.part(8, 1<<20, ring.DefaultCache) }

// oldReaders allows for each to hold a largest message, or a largest batch.
func (b bounds) oldReaders(c *topology.Cluster) int {
	if !b.limited() {
		return 0
	}
	return b.part(6*max(c.Limits.Message, group.MaxBatchBytes), 1, b.clients().Conns)
}

func (b bounds) replicas(c *topology.Cluster, self topology.NodeID) replica.Tuning {
	t, replicas := replica.DefaultTuning(), 0
	for i := range c.Services {
		replicas += replicasOn(&c.Services[i], self)
	}
	t.Cache = b.part(32*max(replicas, 1), 1<<20, t.Cache)
	t.Lookahead = b.part(64*max(replicas, 1), 256<<10, t.Lookahead)
	return t
}

// logCache is what the node's replicas of the log share.
func (b bounds) logCache(s *topology.Service) int64 { return min(s.Cache, max(b.memory/16, 1)) }

func replicasOn(s *topology.Service, node topology.NodeID) (n int) {
	for _, p := range s.Partitions {
		if slices.Contains(p.Replicas, node) {
			n++
		}
	}
	return n
}

// announce says which limits have lowered the node's bounds.
func (b bounds) announce(log *slog.Logger) {
	conns := b.clients().Conns
	if usual := server.DefaultLimits().Conns; b.files/2 < usual {
		log.Warn("the limit on open files is low, so this node takes fewer connections; raise it with ulimit -n or LimitNOFILE",
			"limit", b.process.Files, "wanted", 2*usual*(b.process.Files/max(b.files, 1)), "clients", conns)
	}
	if b.limited() {
		log.Info("sized for a memory limit", "bytes", b.memory, "clients", conns)
	}
}

// checkData warns if the cluster file lets clients put more data in memory than half the
// node has. No bound of the node's own can prevent that: all replicas hold the same.
func (b bounds) checkData(log *slog.Logger, c *topology.Cluster, self topology.NodeID) {
	if !b.limited() {
		return
	}
	var data int64
	if s := c.Service(topology.StoreService); s != nil && replicasOn(s, self) > 0 {
		if s.Quota == 0 {
			log.Warn("the store has no quota, so its clients can use up this node's memory; set one in the cluster file")
		}
		data = s.Quota * int64(replicasOn(s, self))
	}
	for i := range c.Rings {
		switch r := &c.Rings[i]; {
		case r.Storage != topology.Memory || !r.IsAcceptor(self):
		case r.Service == "":
			data += r.Retention.Size
		default:
			data += int64(replica.DefaultTuning().CheckpointBytes)
		}
	}
	if data > b.memory/2 {
		log.Warn("the store's quota and the memory rings allow more data than this node has memory for", "data", data, "room", b.memory/2)
	}
}
