package replica

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A replica gets through the barrier by the other partitions' signals. So that a partition
// that is down does not stop it, there are three more ways:
//   - A peer signals that it has passed the request.
//   - The folder's hint says that this replica had, before it restarted.
//   - The request only reads, and the replica abandons it; see executor.Fence.

// A wait is a feed's standing at the barrier.
type wait struct {
	held  bool // a request waits
	since time.Duration

	// Of the last fence that it has proposed.
	frees    executor.Place
	silent   []int // the partitions that it had waited for, and has had no news from since
	fencedAt time.Duration
	failed   bool
}

func (w *wait) longerThan(d, now time.Duration) bool { return w.held && now-w.since > d }

// signal tells replicas of partition q how far this one has reached.
func (c *Core) signal(q int, ask bool, nodes ...topology.NodeID) {
	c.send(&Message{Service: c.cfg.Service, From: c.cfg.Partition, To: q, reached: c.executor.Reached(q), ask: ask}, nodes)
}

func (c *Core) hearSignal(from topology.NodeID, m Message) {
	if news := c.executor.Hear(m.From, m.reached); news && c.feed != nil {
		c.feed.wait.silent = slices.DeleteFunc(c.feed.wait.silent, func(q int) bool { return q == m.From })
	}
	if !m.ask {
		return
	}
	c.signal(m.From, false, from)
	if c.feed != nil {
		c.feed.asked[replicaID{m.From, from}] = c.now
	}
}

// askAgain asks those that the barrier waits for, since any signal may be lost, and the peers.
func (c *Core) askAgain() {
	missing, self := c.executor.Missing(), c.cfg.Partition
	for _, q := range missing {
		c.signal(q, true, c.layout.replicas(q)...)
	}
	if len(missing) > 0 {
		c.signal(self, true, c.peers()...)
	}
}

// peers returns the partition's other replicas.
func (c *Core) peers() []topology.NodeID {
	return slices.DeleteFunc(slices.Clone(c.layout.replicas(c.cfg.Partition)), func(id topology.NodeID) bool { return id == c.cfg.Self })
}

func (c *Core) passBarrier() {
	cleared, due := c.executor.PassBarrier()
	for _, q := range due {
		if c.Phase() == recovery.Replaying {
			c.signal(q, true, c.layout.replicas(q)...) // what it replays was signalled long ago
		} else {
			c.signal(q, false, c.listeners(q)...)
		}
	}
	if cleared && c.cfg.Cluster.Level >= topology.Level2 {
		c.hint = hint{c.recovery.Histories(), c.executor.Reached(c.cfg.Partition)}
		c.out.Hint = c.hint.encode()
	}
	w, missing := &c.feed.wait, c.executor.Missing()
	if held := len(missing) > 0; cleared || held != w.held {
		w.held, w.since = held, c.now
	}
	if w.held && !c.fencing {
		c.fenceIfInVain(w, missing)
	}
}

// askPeersFor is the least that a read waits before it is abandoned: a tick in which to ask the
// peers, and one for their answer. A fence voids their answers too. So a replica that alone
// cannot hear a partition would fail every read of it, if it fenced each at once.
const askPeersFor = 2 * TickEvery

// fenceIfInVain abandons a read well before the replica's other callers would fail, and
// sooner if it has just abandoned another for a partition that has not stirred since.
func (c *Core) fenceIfInVain(w *wait, missing []int) {
	stillSilent := c.now-w.fencedAt < c.cfg.GiveUp && slices.ContainsFunc(missing, func(q int) bool { return slices.Contains(w.silent, q) })
	inVain := stillSilent && w.longerThan(askPeersFor, c.now) || w.longerThan(c.cfg.GiveUp/2, c.now)
	rested := !w.failed || c.now-w.fencedAt >= TickEvery
	if through, ok := c.executor.CanAbandon(); ok && inVain && rested {
		w.frees, w.silent, w.fencedAt = through, missing, c.now
		c.fencing, c.out.Fence = true, executor.Fence(c.cfg.Partition)
	}
}

// Fenced takes the outcome of the proposal that Output.Fence asked for.
func (c *Core) Fenced(_ paxos.Verdict, err error) {
	c.fencing = false
	if c.feed == nil {
		return
	}
	c.feed.wait.failed = err != nil
	if err == nil {
		c.executor.Abandon(c.feed.wait.frees) // zero if the feed is newer than the fence
	}
}

// errAbandoned answers a read that a fence has followed.
func (c *Core) errAbandoned() error {
	if silent := c.feed.wait.silent; len(silent) > 0 {
		return fault.New(fault.ErrUnavailable, "%s has abandoned a read that also needs partition %d, on nodes %v", c.layout.name, silent[0], c.layout.replicas(silent[0]))
	}
	return unavailable(c.layout.name + " has abandoned a read that needs another partition, which did not answer in time")
}

// A hint says how far a replica has passed the barrier. It is true of the partition, whatever
// state a replica of it holds, but only within the same histories.
//
//	format (1) | own history | shared history | slot | seq
type hint struct {
	histories recovery.Histories
	passed    executor.Place
}

const hintFormat = 1

func (h hint) encode() []byte {
	b := append(make([]byte, 0, 48), hintFormat)
	return wire.AppendUints(b, uint64(h.histories.Own), uint64(h.histories.Shared), uint64(h.passed.Slot), h.passed.Seq)
}

// decodeHint returns the zero hint, which says nothing, for bytes that it cannot read.
func decodeHint(b []byte) hint {
	r := wire.NewReader(b)
	format, histories := r.Uint8(), readHistories(r)
	if h := (hint{histories, executor.Place{Slot: merge.Slot(r.Uint()), Seq: r.Uint()}}); format == hintFormat && r.Close() == nil {
		return h
	}
	return hint{}
}
