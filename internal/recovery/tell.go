package recovery

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const maxAlarms = 8

// reporter is what a replica tells its peers, its acceptors and its operator.
type reporter struct {
	sent    Report
	sentAt  time.Duration
	due     bool
	earlier []Checkpoint
	alarms  []string

	generation uint64 // the highest that an image has had
}

func (c *Core) report() Report {
	return Report{
		Phase: c.Phase(), Applied: c.cfg.Applied(), Checkpoint: c.Trusted(), Earlier: c.reporter.earlier, From: c.search.base, Vote: c.search.vote,
		Generation: c.reporter.generation,
	}
}

// SetGeneration gives that of the image's table of owners, before each Flush.
func (c *Core) SetGeneration(generation uint64) {
	c.reporter.generation = max(c.reporter.generation, generation)
}

// Tick repeats the report from time to time, and more often during a search. A tick
// that comes a little early does not put it off until the next.
func (c *Core) Tick() {
	r, silent := &c.reporter, c.now-c.reporter.sentAt
	r.due = r.due || silent >= c.cfg.Report*19/20 || c.Phase() == Choosing && silent >= c.cfg.Retry
}

func (c *Core) reportIfDue() *Report {
	r := &c.reporter
	if !r.due && c.Phase() == r.sent.Phase && c.Trusted() == r.sent.Checkpoint && c.search.vote == r.sent.Vote {
		return nil
	}
	r.sent, r.sentAt, r.due = c.report(), c.now, false
	c.peers.Hear(c.now, c.cfg.Self, r.sent)
	return &r.sent
}

// Hear takes a peer's report.
func (c *Core) Hear(from topology.NodeID, r Report) {
	if from == c.cfg.Self || !c.peers.Hear(c.now, from, r) {
		return
	}
	if r.Phase == Choosing && c.Phase() != Choosing {
		c.reporter.due = true // the peer is waiting to learn what this replica holds
	}
	c.compareHashes(from, r)
	c.yieldTo(r)
}

// compareHashes runs on every report, so each replica hears of a difference within one
// period of having written its own checkpoint.
func (c *Core) compareHashes(peer topology.NodeID, r Report) {
	for _, ours := range append(slices.Clip(c.reporter.earlier), c.Durable()) {
		for _, theirs := range append(slices.Clip(r.Earlier), r.Checkpoint) {
			sameCut := ours.Exists() && theirs.Exists() && ours.Position == theirs.Position && ours.Histories == theirs.Histories
			if sameCut && ours.Hash != theirs.Hash {
				c.alarm(fmt.Sprintf("%s has a different state on node %d than on node %d; its state machine is not deterministic, or memory is faulty",
					c.cfg.Name, c.cfg.Self, peer), "slot", ours.Position.Slot, "hash", ours.HashText(), "peer_hash", theirs.HashText())
			}
		}
	}
}

func (c *Core) alarm(text string, details ...any) {
	if r := &c.reporter; !slices.Contains(r.alarms, text) {
		c.cfg.Logger.Error(text, details...)
		r.alarms = appendRecent(r.alarms, text, maxAlarms)
	}
}

// appendRecent returns a new list, since others may hold the old, of at most limit items.
func appendRecent[T any](list []T, item T, limit int) []T {
	return append(slices.Clone(list[max(len(list)+1-limit, 0):]), item)
}

// Alarms returns what an operator should know of, though the replica may serve.
func (c *Core) Alarms() []string {
	if err := c.writer.err; err != nil {
		return append(slices.Clip(c.reporter.alarms), fmt.Sprintf("%s cannot write a checkpoint: %v", c.cfg.Name, err))
	}
	return c.reporter.alarms
}

// Problem says why the replica does not apply its log, or is empty if it does.
func (c *Core) Problem() string {
	s, name := &c.search, c.cfg.Name
	switch {
	case c.state.running():
		return ""
	case c.state == loading:
		return name + " is loading its checkpoint"
	case c.Unborn():
		return fmt.Sprintf("%s is waiting for its first checkpoint, from a peer or from the partition that keeps it: %s", name, s.why)
	case c.state == fetching:
		return fmt.Sprintf("%s is fetching a checkpoint from node %d, because %s", name, s.source, s.why)
	case c.state == stopped:
		return fmt.Sprintf("%s has stopped: %s", name, s.why)
	case slices.ContainsFunc(c.peers.replicas, c.wonWithLess):
		return fmt.Sprintf("%s keeps the state on node %d, which is newer than the one that its peers chose after a ring lost its majority; if they cannot recover, stop them all, move their folders aside, and start them", name, c.cfg.Self)
	case c.Hopeless():
		return fmt.Sprintf("%s cannot recover: %s, and no replica has a checkpoint that would do; put back a replica's folder, or restore a backup", name, s.why)
	}
	if _, missing := c.peers.Vote(c.now, s.vote.Into); s.atFork() && len(missing) > 0 {
		return fmt.Sprintf("%s needs all its replicas to go on after a ring lost its majority, and is waiting for nodes %v; start them, on empty folders if theirs are lost", name, missing)
	}
	return fmt.Sprintf("%s is waiting for a checkpoint from one of nodes %v, because %s", name, c.peers.replicas, s.why)
}

// Hopeless reports whether every replica has long been searching, and none can help.
func (c *Core) Hopeless() bool {
	mayHelp := func(id topology.NodeID) bool {
		r, fresh := c.peers.Last(c.now, id)
		return !fresh || r.Phase != Choosing
	}
	searchedLong := c.Phase() == Choosing && !c.Unborn() && !c.search.atFork() && c.now-c.search.since >= c.cfg.Patience
	return searchedLong && len(c.sources(c.cfg.Patience)) == 0 && !slices.ContainsFunc(c.peers.replicas, mayHelp)
}
