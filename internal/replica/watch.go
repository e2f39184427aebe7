package replica

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/recovery"
)

const maxAlarms = 8

// watch is what a replica tells others about itself: reports, problems and alarms.
type watch struct {
	durableSince time.Duration // when the durable checkpoint was written or loaded

	sent    recovery.Report
	sentAt  time.Duration
	due     bool
	earlier []recovery.Checkpoint
	alarms  []string

	blocked      bool // at the barrier
	blockedSince time.Duration
	readErr      error
	trouble      string // why a replica that has a stream cannot go on
}

func (c *Core) report() recovery.Report {
	return recovery.Report{Phase: c.phase, Applied: c.at, Checkpoint: c.trusted(), Earlier: c.watch.earlier, From: c.search.from, Vote: c.search.vote}
}

func (c *Core) tickReport() {
	w := &c.watch
	w.due = w.due || c.now-w.sentAt >= c.cfg.Report || c.phase == recovery.Choosing && c.now-w.sentAt >= c.cfg.Retry
}

func (c *Core) flushReport() {
	w, r := &c.watch, c.report()
	if !w.due && r.Phase == w.sent.Phase && r.Checkpoint == w.sent.Checkpoint && r.Vote == w.sent.Vote {
		return
	}
	w.sent, w.sentAt, w.due = r, c.now, false
	c.peers.Hear(c.now, c.cfg.Self, r)
	nodes := slices.Clone(c.replicas(c.cfg.Partition))
	for _, id := range c.service.RingsOf(c.cfg.Partition) {
		spec := c.cfg.Cluster.Ring(id)
		nodes = append(nodes, slices.DeleteFunc(spec.Members(), func(id topology.NodeID) bool { return !spec.IsAcceptor(id) })...)
	}
	slices.Sort(nodes)
	c.send(&Message{Service: c.cfg.Service, From: c.cfg.Partition, Report: new(r)}, slices.Compact(nodes))
}

func (c *Core) hearReport(from topology.NodeID, r recovery.Report) {
	if from == c.cfg.Self || !c.peers.Hear(c.now, from, r) {
		return
	}
	if r.Phase == recovery.Choosing && c.phase != recovery.Choosing {
		c.watch.due = true
	}
	c.compareHashes(from, r)
	c.yieldTo(r)
}

func (c *Core) setDurable(checkpoint recovery.Checkpoint) {
	if w := &c.watch; c.durable.Exists() {
		w.earlier = append(slices.Clone(w.earlier[max(len(w.earlier)+1-recovery.MaxHashes, 0):]), c.durable)
	}
	c.durable, c.doubted, c.search.held, c.search.from = checkpoint, false, checkpoint, checkpoint
	c.watch.durableSince = c.now
}

// compareHashes runs on every report, so each replica hears of a difference within one
// period of having written its own checkpoint.
func (c *Core) compareHashes(peer topology.NodeID, r recovery.Report) {
	for _, ours := range append(slices.Clip(c.watch.earlier), c.durable) {
		for _, theirs := range append(slices.Clip(r.Earlier), r.Checkpoint) {
			if ours.Exists() && theirs.Exists() && ours.Position == theirs.Position && ours.Histories == theirs.Histories && ours.Hash != theirs.Hash {
				c.alarm(fmt.Sprintf("%s has a different state on node %d than on node %d; its state machine is not deterministic, or memory is faulty",
					c.name, c.cfg.Self, peer), "slot", ours.Position.Slot, "hash", hashText(ours), "peer_hash", hashText(theirs))
			}
		}
	}
}

func (c *Core) alarm(text string, details ...any) {
	if w := &c.watch; !slices.Contains(w.alarms, text) {
		c.cfg.Logger.Error(text, details...)
		w.alarms = append(slices.Clone(w.alarms[max(len(w.alarms)+1-maxAlarms, 0):]), text)
	}
}

// heldTooLong reports whether one request has kept the replica at the barrier beyond GiveUp.
func (c *Core) heldTooLong() bool {
	return c.watch.blocked && c.now-c.watch.blockedSince > c.cfg.GiveUp
}

// tickProblem fails what waits for a replica that cannot go on.
func (c *Core) tickProblem() {
	if c.stream == nil {
		c.out.Refusal = c.problem()
		return
	}
	w := &c.watch
	id, why := c.stream.Trouble()
	switch missing := c.barrier.missing(); {
	case strings.HasPrefix(why, "no "):
		w.trouble = fmt.Sprintf("%s is waiting for ring %d, which has %s", c.name, id, why)
	case why != "":
		w.trouble = fmt.Sprintf("%s is waiting for ring %d: %s", c.name, id, why)
	case len(missing) > 0 && c.heldTooLong():
		w.trouble = fmt.Sprintf("%s is waiting for partition %d, on nodes %v, to reach a command that spans both", c.name, missing[0], c.replicas(missing[0]))
	case c.starved():
		w.trouble = fmt.Sprintf("%s cannot go on, because the disk of node %d is full", c.name, c.cfg.Self)
	case w.readErr != nil:
		w.trouble = fmt.Sprintf("%s cannot read its log: %v", c.name, w.readErr)
	default:
		w.trouble = ""
		return
	}
	c.abandonReads(w.trouble)
	c.out.Refusal = w.trouble
}

// problem says why the replica takes no requests, or is empty if it does.
func (c *Core) problem() string {
	switch s := &c.search; c.phase {
	case recovery.Loading:
		return c.name + " is loading its checkpoint"
	case recovery.Fetching:
		return fmt.Sprintf("%s is fetching a checkpoint from node %d, because %s", c.name, s.source, s.why)
	case recovery.Stopped:
		return fmt.Sprintf("%s has stopped: %s", c.name, s.why)
	case recovery.Choosing:
		if slices.ContainsFunc(c.replicas(c.cfg.Partition), c.unproven) {
			return fmt.Sprintf("%s keeps the state on node %d, which is newer than the one that its peers chose after a ring lost its majority; if they cannot recover, stop them all, move their folders aside, and start them", c.name, c.cfg.Self)
		}
		if s.vote.Into != (recovery.Histories{}) {
			if _, missing := c.peers.Vote(c.now, s.vote.Into); len(missing) > 0 {
				return fmt.Sprintf("%s needs all its replicas to go on after a ring lost its majority, and is waiting for nodes %v; start them, on empty folders if theirs are lost", c.name, missing)
			}
		} else if c.hopeless() {
			return fmt.Sprintf("%s cannot recover: %s, and no replica has a checkpoint that would do; put back a replica's folder, or restore a backup", c.name, s.why)
		}
		return fmt.Sprintf("%s is waiting for a checkpoint from one of nodes %v, because %s", c.name, c.replicas(c.cfg.Partition), s.why)
	default:
		return c.watch.trouble
	}
}

// hopeless reports whether every replica has long been looking, and none can help.
func (c *Core) hopeless() bool {
	s := &c.search
	return c.phase == recovery.Choosing && s.vote.Into == (recovery.Histories{}) && c.now-s.since >= c.cfg.Patience &&
		len(c.sources(c.cfg.Patience)) == 0 &&
		!slices.ContainsFunc(c.replicas(c.cfg.Partition), func(id topology.NodeID) bool {
			r, fresh := c.peers.Last(c.now, id)
			return !fresh || r.Phase != recovery.Choosing
		})
}

// Route says where a node that has this replica should get the partition's results.
// If local is false and refusal is empty, it should ask the peers.
func (c *Core) Route() (local bool, refusal string) {
	serves := func(id topology.NodeID) bool {
		r, fresh := c.peers.Last(c.now, id)
		return id != c.cfg.Self && fresh && r.Phase == recovery.Serving
	}
	if c.phase != recovery.Serving && slices.ContainsFunc(c.replicas(c.cfg.Partition), serves) {
		return false, ""
	}
	refusal = c.problem()
	return refusal == "", refusal
}

var states = [...]State{
	recovery.Loading: Recovering, recovery.Choosing: Recovering, recovery.Fetching: Recovering,
	recovery.Replaying: Replaying, recovery.Serving: Serving, recovery.Stopped: Stopped,
}

// Status describes the replica, all but its TrimPoints.
func (c *Core) Status() Status {
	durable := c.trusted()
	s := Status{
		Service: c.cfg.Service, Partition: c.cfg.Partition, State: states[c.phase], Problem: c.problem(), Alarms: c.watch.alarms,
		Applied: c.at, Checkpoint: checkpointStatus(durable), CheckpointBytes: int64(durable.Bytes + durable.FileBytes),
	}
	if durable.Exists() {
		s.CheckpointAge = c.now - c.watch.durableSince
	}
	if c.hopeless() {
		s.State = Stopped
	}
	if err := c.schedule.err; err != nil {
		s.Alarms = append(slices.Clip(s.Alarms), fmt.Sprintf("%s cannot write a checkpoint: %v", c.name, err))
	}
	if c.image != nil {
		s.Sessions = c.image.own.open + c.image.shared.open
	}
	for _, id := range c.service.RingsOf(c.cfg.Partition) {
		s.AppliedTuple = append(s.AppliedTuple, RingSlot{id, c.order.Through(c.at, id)})
		s.CheckpointTuple = append(s.CheckpointTuple, RingSlot{id, c.order.Through(durable.Position, id)})
	}
	for _, id := range c.replicas(c.cfg.Partition) {
		if r, fresh := c.peers.Last(c.now, id); id != c.cfg.Self {
			s.Peers = append(s.Peers, PeerStatus{id, fresh, states[r.Phase], r.Applied, checkpointStatus(r.Checkpoint)})
		}
	}
	return s
}

func checkpointStatus(c recovery.Checkpoint) CheckpointStatus {
	if !c.Exists() {
		return CheckpointStatus{}
	}
	return CheckpointStatus{c.Position, hashText(c)}
}

func hashText(c recovery.Checkpoint) string { return fmt.Sprintf("%016x", c.Hash) }
