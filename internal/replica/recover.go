package replica

import (
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/ring"
)

// maxDoublings bounds how often Tuning.Retry doubles.
const maxDoublings = 7

// search is a replica's way to a state that it can go on from. It starts from its own
// checkpoint, or empty. If the log no longer reaches back to that, has forked, or the
// state is not sound, it is Choosing: it waits for a peer's checkpoint, or for a vote.
type search struct {
	need    recovery.Need
	since   time.Duration
	why     string
	broken  error               // why its own state is not to be trusted
	lost    bool                // its last Load found the checkpoint damaged
	held    recovery.Checkpoint // by its folder, trusted or not; no older one may replace it
	from    recovery.Checkpoint // what it would go on from
	source  topology.NodeID     // of the Fetch in progress
	failed  []topology.NodeID   // sources, the latest last
	vote    recovery.Vote
	cramped bool // the last Fetch ran out of room

	failures int
	retryAt  time.Duration
}

func (c *Core) start(job Job) { c.job, c.out.Job = job.Kind, job }

func (c *Core) load(verify bool) {
	c.phase = recovery.Loading
	c.start(Job{Kind: Load, Verify: verify})
}

// Finished ends the Job in progress. A Load gives an Image and its checkpoint, if it
// had one, and a Save gives the checkpoint.
func (c *Core) Finished(image *Image, checkpoint recovery.Checkpoint, err error) {
	job := c.job
	c.job = NoJob
	switch job {
	case Load:
		c.loaded(image, checkpoint, err)
	case Save:
		if c.saved(checkpoint, err); err != nil && c.phase == recovery.Choosing {
			c.backOff()
		}
	case Fetch:
		c.fetched(err)
	}
}

func (c *Core) loaded(image *Image, checkpoint recovery.Checkpoint, err error) {
	s := &c.search
	if s.lost = recovery.IsLoss(err); s.lost {
		s.held, s.from = recovery.Checkpoint{}, recovery.Checkpoint{}
	}
	if err != nil {
		c.breakDown(err)
		return
	}
	c.image, s.broken, c.schedule.err = image, nil, nil
	c.schedule.savedApplied = image.applied
	c.setDurable(checkpoint)
	c.resume()
}

// resume goes on from the durable checkpoint, which the image equals.
func (c *Core) resume() {
	if c.histories != c.durable.Histories && c.search.vote != (recovery.Vote{}) {
		c.alarm(c.name+" has gone on after one of its rings lost its majority; commands may have been lost", "slot", c.durable.Position.Slot)
	}
	c.at, c.histories = c.durable.Position, c.durable.Histories
	var starts []ring.Start
	for _, id := range c.service.RingsOf(c.cfg.Partition) {
		starts = append(starts, ring.Start{Ring: id, After: c.order.Through(c.at, id), History: c.histories.Of(c.service, id)})
	}
	c.search.vote, c.search.failed = recovery.Vote{}, nil
	stream, err := c.cfg.Open(starts)
	if err != nil {
		c.breakDown(err)
		return
	}
	c.phase, c.stream = recovery.Replaying, stream
	c.reads.replays, c.reads.probe, c.out.More = 0, true, true
}

// leaveStream stops applying. The image stays at a batch's end.
func (c *Core) leaveStream(why string) {
	c.abandonReads(why)
	c.dropCut()
	if c.reads.syncing != nil {
		c.reads.syncing.void = true
	}
	if c.stream != nil {
		c.stream.Close()
	}
	c.stream, c.queue, c.queued, c.out.Refusal = nil, nil, 0, why
	c.barrier = newBarrier(c.cfg.Partition, len(c.service.Partitions))
	c.watch.blocked, c.watch.readErr, c.watch.trouble = false, nil, ""
}

func (c *Core) beginSearch(need recovery.Need, why string) {
	c.leaveStream(c.name + " is recovering: " + why)
	c.phase, c.search.need, c.search.since, c.search.why = recovery.Choosing, need, c.now, why
}

func (c *Core) stopAtGap(gap *ring.GapError) {
	need := recovery.Need{Histories: c.histories}
	switch {
	case gap.Trimmed != 0:
		need.Position.Slot, need.Position.Ring = gap.Trimmed, gap.Ring
	case gap.Ring == c.own:
		need.Histories.Own = gap.Fork.History
	default:
		need.Histories.Shared = gap.Fork.History
	}
	if c.beginSearch(need, gap.Error()); gap.Trimmed == 0 {
		c.search.vote.Into = need.Histories
	}
	c.cfg.Logger.Info("the replica cannot go on from its own state", "why", gap.Error(), "slot", c.at.Slot)
}

// stopIfHeldBeforeFork ends a long wait at the barrier if a ring has left this replica's
// history. The partition that it waits for may have gone on without the command, and a
// replica whose lookahead is full reads no further, so its stream would never tell it.
func (c *Core) stopIfHeldBeforeFork() {
	if !c.heldTooLong() {
		return
	}
	for _, id := range c.service.RingsOf(c.cfg.Partition) {
		if fork := c.stream.Fork(id); fork.History > c.histories.Of(c.service, id) {
			c.stopAtGap(&ring.GapError{Ring: id, Fork: fork})
			return
		}
	}
}

// breakDown gives up the image after an error from the machine or its checkpoint. Until
// one has been verified or fetched, the replica claims to hold no checkpoint.
func (c *Core) breakDown(err error) {
	c.cfg.Logger.Error("the replica is broken", "err", err)
	held := c.search.held
	c.beginSearch(recovery.Need{Position: held.Position, Histories: c.histories.Join(held.Histories)}, err.Error())
	c.search.broken, c.durable, c.cache = err, recovery.Checkpoint{}, cache{limit: c.cfg.Cache}
	if c.backOff(); errors.Is(err, wire.ErrNewerFormat) {
		c.phase = recovery.Stopped
	}
}

func (c *Core) backOff() {
	s := &c.search
	s.retryAt = c.now + c.cfg.Retry<<min(s.failures, maxDoublings)
	s.failures++
}

func (c *Core) flushSearch() {
	s := &c.search
	if c.phase != recovery.Choosing || c.job != NoJob {
		return
	}
	if s.broken != nil {
		c.discardImage()
	}
	c.followFork()
	if c.image != nil && c.durable.Histories != c.histories {
		c.resume() // it was elected, and has saved its state under the new histories
		return
	}
	c.peers.Hear(c.now, c.cfg.Self, c.report())
	sources := slices.DeleteFunc(c.sources(c.now-s.since), func(id topology.NodeID) bool { return id == c.cfg.Self || c.unproven(id) })
	// Those that have failed go last, and take turns.
	slices.SortStableFunc(sources, func(a, b topology.NodeID) int { return slices.Index(s.failed, a) - slices.Index(s.failed, b) })
	switch rested := c.now >= s.retryAt; {
	case len(sources) > 0:
		if rested {
			c.fetch(sources[0])
		}
	case s.broken != nil && rested && c.now-s.since >= c.cfg.Patience:
		c.load(true)
	case s.vote.Into != (recovery.Histories{}) && (rested && s.broken == nil || s.lost):
		c.vote()
	}
}

// sources is recovery.Peers.Sources. A damaged folder may yet be mended, so it is not
// given up until one of them serves: the log may have left all their checkpoints behind.
func (c *Core) sources(waited time.Duration) []topology.NodeID {
	sources := c.peers.Sources(c.now, waited, c.search.need)
	if c.search.lost && !slices.ContainsFunc(sources, func(id topology.NodeID) bool {
		r, _ := c.peers.Last(c.now, id)
		return r.Phase == recovery.Serving
	}) {
		return nil
	}
	return sources
}

// unproven reports whether a peer has carried an older state than this replica's into
// a later history, and does not serve from it. That state won a vote which this folder
// missed, and the log may not reach back to it, so it must not replace this one yet.
func (c *Core) unproven(id topology.NodeID) bool {
	r, fresh := c.peers.Last(c.now, id)
	theirs, ours := r.Checkpoint, c.search.held
	return fresh && r.Phase != recovery.Serving && ours.Exists() && theirs.Histories != ours.Histories &&
		theirs.Histories.Join(ours.Histories) == theirs.Histories && c.order.Compare(theirs.Position, ours.Position) < 0
}

func (c *Core) discardImage() {
	if err := c.closeImage(); err != nil {
		c.cfg.Logger.Warn("the state machine did not close cleanly", "err", err)
	}
}

func (c *Core) fetch(source topology.NodeID) {
	s := &c.search
	report, _ := c.peers.Last(c.now, source)
	c.cfg.Logger.Info("fetching a checkpoint", "from", source, "slot", report.Checkpoint.Position.Slot)
	c.discardImage()
	c.phase, s.source, s.from = recovery.Fetching, source, report.Checkpoint
	s.vote.Node = 0
	discard := s.cramped && c.mayDiscardFor(source, s.need)
	if discard {
		c.cfg.Logger.Warn("the disk has no room for two checkpoints, so this replica deletes its own, which a majority has gone beyond")
		c.durable, s.held = recovery.Checkpoint{}, recovery.Checkpoint{}
	}
	c.start(Job{Kind: Fetch, From: source, Need: s.need, Discard: discard})
}

func (c *Core) fetched(err error) {
	s := &c.search
	s.cramped = errors.Is(err, errNoRoom)
	if err == nil {
		c.load(false)
		return
	}
	c.cfg.Logger.Warn("cannot fetch a checkpoint", "from", s.source, "err", err)
	s.failed = append(slices.DeleteFunc(s.failed, func(id topology.NodeID) bool { return id == s.source }), s.source)
	c.phase, s.retryAt = recovery.Choosing, c.now+c.cfg.Retry
	if s.cramped {
		s.why = err.Error()
		c.backOff()
	}
}

// followFork takes on the histories that its peers have stopped at, so that all vote on
// the same ones. One that had gone on into them and has lost its state votes again,
// since no other may have a copy.
func (c *Core) followFork() {
	s := &c.search
	for _, id := range c.replicas(c.cfg.Partition) {
		r, fresh := c.peers.Last(c.now, id)
		into := s.need.Histories.Join(r.Vote.Into)
		if fresh && (into != c.histories || s.lost) && r.Vote.Into != (recovery.Histories{}) && into != s.vote.Into {
			s.need, s.vote = recovery.Need{Histories: into}, recovery.Vote{Into: into}
		}
	}
}

// vote is a partition's way into a ring's new history. Replicas may have applied
// batches that the ring has lost, so none goes on by itself, not even one that is
// behind. Each saves its state, all must vote for the most advanced, and that one saves
// it again under the new histories. The others then fetch it.
//
// A broken replica reports no checkpoint, yet its own may be the best. So it votes only
// once it has gone back to that, or has found it damaged.
func (c *Core) vote() {
	s := &c.search
	if c.image == nil && s.broken == nil {
		c.load(false) // it gave its image up for a Fetch that failed
		return
	}
	if c.image != nil && (!c.trusted().Exists() || c.durable.Position != c.at) {
		c.saveUnder(c.histories)
		return
	}
	s.vote, _ = c.peers.Vote(c.now, s.vote.Into)
	c.peers.Hear(c.now, c.cfg.Self, c.report())
	if s.vote.Node == c.cfg.Self && c.peers.Unanimous(c.now, s.vote) {
		c.saveUnder(s.vote.Into)
	}
}

func (c *Core) saveUnder(histories recovery.Histories) {
	if err := c.cut(c.at); err != nil {
		c.breakDown(err)
		return
	}
	c.schedule.cut.At.Histories, c.schedule.startAt = histories, c.now
}
