package replica

import (
	"errors"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/internal/ring"
)

// passBytes is how much one Flush applies, so that answers leave in good time.
const passBytes = 512 << 10

// A Stream is the merge of a partition's rings. Its methods are ring.Reader's.
type Stream interface {
	Next() (at merge.Position, e paxos.Entry, ok bool, err error)
	Passed(merge.Position) bool
	Reach(merge.Position)
	Close()
	// Trouble names a ring that cannot decide, and gives paxos.Core.Problem.
	Trouble() (topology.RingID, string)
	// Fork returns where one of its rings last forked, as far as this node has learned.
	Fork(topology.RingID) paxos.Fork
	// Trimmed returns the slot of the last batch that an acceptor of one of its rings has trimmed.
	Trimmed(topology.RingID) merge.Slot
	// Decided returns the last entry of one of its rings that this node has learned.
	Decided(topology.RingID) paxos.Header
}

// A feed is a Stream on its way into the executor, with all that ends when the Stream does.
type feed struct {
	Stream
	period  period
	replay  replay
	wait    wait
	asked   askers
	voting  voting
	notes   notes
	lookout lookout
	readErr error  // from the last Next
	trouble string // why it cannot go on, as of the last Tick

	unstampedEnd *merge.Position // every later batch is at feature level 2; nil until that is known
}

// resume opens a feed of the log that follows a checkpoint.
func (c *Core) resume(from recovery.Checkpoint) error {
	c.executor.SetPosition(from.Position)
	c.executor.SetHistory(from.Histories.Own)
	if c.hint.histories == from.Histories {
		c.executor.Hear(c.cfg.Partition, c.hint.passed)
	}
	stream, err := c.cfg.Open(c.layout.starts(from.Position, from.Histories))
	if err == nil {
		c.feed, c.out.More = &feed{Stream: stream, replay: replay{wantsRound: true}, asked: askers{}}, true
		c.feed.voting.peers = map[topology.NodeID]executor.Want{}
		c.feed.notes.any = c.readNotes()
	}
	return err
}

// suspend closes the feed, if there is one.
func (c *Core) suspend(why string) {
	c.refuse(why)
	if r := c.reads.syncing; r != nil {
		r.void = true
	}
	c.captures.drop()
	c.executor.Clear()
	if c.feed != nil {
		c.feed.Close()
		c.feed = nil
	}
}

// run takes the replica as far along its feed as it can go in one pass.
func (c *Core) run() {
	gap, err := c.pull()
	if err == nil {
		c.passBarrier()
		err = c.applyQueue()
	}
	if err == nil {
		c.exchangeVotes()
		err = c.cutWhenIdle()
	}
	if err == nil {
		c.answers.rule(c.executor.Stands, c.errAbandoned)
		c.noteVotes()
		err = c.serveReads()
	}
	switch {
	case err != nil:
		c.answers.forget()
		c.recovery.Fail(err)
	case gap != nil && !c.out.More && !c.executor.InBatch(): // it first applies what it can of the batches before
		c.stopAtGap(gap)
	}
}

// pull reads ahead, so that the barrier sees many requests at once.
func (c *Core) pull() (gap *ring.GapError, err error) {
	for err == nil && c.executor.Queued() < c.cfg.Lookahead {
		b, ok, readErr := c.nextBatch()
		c.feed.readErr = readErr
		if !ok {
			gap, _ = errors.AsType[*ring.GapError](readErr)
			break
		}
		err = c.executor.Add(b)
	}
	return gap, err
}

func (c *Core) applyQueue() (err error) {
	x, resumed := c.executor, c.executor.InBatch()
	if x.Queued() == 0 || !resumed && c.waitsForRoom() || c.answers.awaitsSync() {
		return nil
	}
	c.answers.live = c.Phase() == recovery.Serving
	moreToPull := x.Queued() >= c.cfg.Lookahead
	for bytes, enough := 0, false; !enough; {
		at, ready := x.Next()
		if !ready {
			break
		}
		size, err := c.applyBatch(at)
		if err != nil {
			return err
		}
		if x.AwaitsVotes() {
			break
		}
		// A pass that finishes a batch ends there, or a cut out of turn might wait for ever.
		bytes += size
		enough = bytes >= passBytes || c.answers.Full() || resumed || c.room.Low && c.budget().rationed()
		c.out.More = moreToPull || enough
	}
	c.out.Changed, err = x.Flush()
	return err
}

// applyBatch is executor.Run, with the cuts on either side of the batch.
func (c *Core) applyBatch(at merge.Position) (size int, err error) {
	if !c.executor.InBatch() {
		err = c.cutIfReached(func(p merge.Position) bool { return c.layout.Compare(at, p) > 0 })
	}
	if err == nil {
		size, err = c.executor.Run(&c.answers)
	}
	if err == nil && size > 0 {
		err = c.cutAfter(at, size)
	}
	return size, err
}

// applied reports whether the image holds every batch at or before p.
func (c *Core) applied(p merge.Position) bool {
	if c.executor.Queued() > 0 {
		next, _ := c.executor.Next()
		return c.layout.Compare(p, next) < 0
	}
	return (c.layout.Compare(p, c.executor.Position()) <= 0 || c.feed.Passed(p)) && !c.outdated()
}

func (c *Core) stopAtGap(gap *ring.GapError) {
	c.cfg.Logger.Info("the replica cannot go on from its own state", "why", gap.Error(), "slot", c.executor.Position().Slot)
	switch into := c.recovery.Histories(); {
	case gap.Trimmed != 0:
		c.recovery.LogGone(merge.Position{Slot: gap.Trimmed, Ring: gap.Ring}, gap.Error())
	case gap.Ring == c.layout.own:
		c.recovery.Forked(recovery.Histories{Own: gap.Fork.History, Shared: into.Shared}, gap.Error())
	default:
		c.recovery.Forked(recovery.Histories{Own: into.Own, Shared: gap.Fork.History}, gap.Error())
	}
}

func (c *Core) tickFeed() {
	f := c.feed
	if f.wait.longerThan(askAfter, c.now) {
		c.askAgain()
	}
	if c.Phase() == recovery.Replaying && c.reads.idle() {
		f.replay.wantsRound = true // the sync of the last has failed
	}
	heldTooLong := f.wait.longerThan(c.cfg.GiveUp, c.now)
	f.trouble = c.trouble(heldTooLong)
	if heldTooLong && !c.executor.InBatch() {
		c.stopIfForked()
	} else {
		c.tickVotes()
	}
}

// stopIfForked ends a long wait at the barrier if a ring has left this replica's history.
// The partition that it waits for may have gone on without the command, and a replica whose
// lookahead is full reads no further, so its stream would never tell it.
func (c *Core) stopIfForked() {
	for _, id := range c.layout.rings {
		if fork := c.feed.Fork(id); fork.History > c.recovery.Histories().Of(c.layout.service, id) {
			c.stopAtGap(&ring.GapError{Ring: id, Fork: fork})
			return
		}
	}
}
