package recovery

import (
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// maxDoublings bounds how often Tuning.Retry doubles.
const maxDoublings = 7

// ErrNoRoom ends a Job that would take the disk's last bytes.
var ErrNoRoom = errors.New("the disk is full")

// search is a replica's way to a state that it can go on from.
type search struct {
	need    Need
	since   time.Duration
	why     string
	base    Checkpoint        // the acceptors are asked to keep the log that follows it
	failed  []topology.NodeID // sources, the latest last
	source  topology.NodeID   // of the last Fetch
	cramped bool              // it ran out of room
	vote    Vote
	awaiter topology.NodeID // see AwaitedBy

	asked    int // nodes, for the seed
	failures int
	retryAt  time.Duration
}

func (s *search) atFork() bool { return s.vote.Into != Histories{} }

func (c *Core) backOff() {
	s := &c.search
	s.retryAt = c.now + c.cfg.Retry<<min(s.failures, maxDoublings)
	s.failures++
}

// Search takes the next step of a replica that has no state to go on from. spare is the
// room on its disk, if that is low.
func (c *Core) Search(spare int64) {
	if c.Phase() != Choosing || c.job.Kind != NoJob {
		return
	}
	if c.state.unsound() {
		c.unload()
	}
	if c.state != unborn { // with any checkpoint it will get to the fork, and vote there
		c.followFork()
	}
	if savedAsWinner := c.hasImage && c.own.Histories != c.histories; savedAsWinner {
		c.resume(elected)
		return
	}
	s := &c.search
	c.peers.Hear(c.now, c.cfg.Self, c.report())
	sources := slices.DeleteFunc(c.sources(c.now-s.since), func(id topology.NodeID) bool { return id == c.cfg.Self || c.wonWithLess(id) })
	// Those that have failed go last, and take turns.
	slices.SortStableFunc(sources, func(a, b topology.NodeID) int { return slices.Index(s.failed, a) - slices.Index(s.failed, b) })
	rested, patienceOut := c.now >= s.retryAt, c.now-s.since >= c.cfg.Patience
	switch {
	case len(sources) > 0:
		if rested {
			c.fetch(sources[0], spare)
		}
	case c.state == unborn && rested:
		c.seekSeed()
	case c.state.unsound() && rested && patienceOut:
		c.load(reload, true)
	case c.state == voting && rested:
		c.saveAndVote()
	case c.state == damaged && s.atFork():
		// A replica that is only broken does not vote: it reports no checkpoint, yet its own
		// may be the best. It waits until it has loaded that, or found it damaged.
		c.vote()
	}
}

func (c *Core) load(e event, verify bool) {
	c.move(e)
	c.start(Job{Kind: Load, Verify: verify})
}

// sources is Peers.Sources. A damaged folder may yet be mended, so it is not given up until
// one of them has shown that it can go on: the log may have left all their checkpoints behind.
func (c *Core) sources(waited time.Duration) []topology.NodeID {
	sources := c.peers.Sources(c.now, waited, c.search.need)
	canGoOn := func(id topology.NodeID) bool { return c.peerServes(id) || c.peerAwaits(id) }
	if c.state == damaged && !slices.ContainsFunc(sources, canGoOn) {
		return nil
	}
	return sources
}

// AwaitedBy tells a replica that has no state of a peer that has the log, and cannot finish
// its replay until this replica has got as far.
func (c *Core) AwaitedBy(peer topology.NodeID) { c.search.awaiter = peer }

func (c *Core) peerAwaits(id topology.NodeID) bool {
	r, fresh := c.peers.Last(c.now, id)
	return id == c.search.awaiter && fresh && r.Phase == Replaying
}

func (c *Core) peerServes(id topology.NodeID) bool {
	r, fresh := c.peers.Last(c.now, id)
	return id != c.cfg.Self && fresh && r.Phase == Serving
}

// AnotherServes reports whether some other replica of the partition does.
func (c *Core) AnotherServes() bool { return slices.ContainsFunc(c.peers.replicas, c.peerServes) }

func (c *Core) fetch(source topology.NodeID, spare int64) {
	s := &c.search
	report, _ := c.peers.Last(c.now, source)
	c.cfg.Logger.Info("fetching a checkpoint", "from", source, "slot", report.Checkpoint.Position.Slot)
	c.unload()
	c.move(sourceFound)
	s.source, s.base, s.vote.Node = source, report.Checkpoint, 0
	discard := s.cramped && c.mayDiscardFor(source, s.need, spare)
	if discard {
		c.cfg.Logger.Warn("the disk has no room for two checkpoints, so this replica deletes its own, which a majority has gone beyond")
		c.own = ownCheckpoint{}
	}
	c.start(Job{Kind: Fetch, From: source, Need: s.need, Discard: discard})
}

func (c *Core) endFetch(err error) {
	s := &c.search
	s.cramped = errors.Is(err, ErrNoRoom)
	if err == nil {
		c.load(fetched, false)
		return
	}
	c.cfg.Logger.Warn("cannot fetch a checkpoint", "from", s.source, "err", err)
	c.move(fetchFailed)
	s.failed = append(slices.DeleteFunc(s.failed, func(id topology.NodeID) bool { return id == s.source }), s.source)
	s.retryAt = c.now + c.cfg.Retry
	if s.cramped {
		s.why = err.Error()
		c.backOff()
	}
}

// Starved gives up on a log that the disk has no room for, from the batch at next, once the
// peers have a state that does fit. That happens when they have applied a trim that this
// replica cannot get to.
func (c *Core) Starved(next merge.Position, spare int64) {
	smaller := func(id topology.NodeID) bool {
		r, _ := c.peers.Last(c.now, id)
		return r.Checkpoint.Size() < c.Durable().Size() && c.mayDiscardFor(id, Need{next, c.histories}, spare)
	}
	if c.job.Kind == NoJob && slices.ContainsFunc(c.peers.replicas, smaller) {
		c.LogGone(next, "its disk has no room for the log")
	}
}

// mayDiscardFor reports whether the replica may delete its own checkpoint to make room for
// a source's. The source's must then fit, and a majority of the partition must hold ones that
// meet the need and are no older than this replica's, so that no trim depends on it.
func (c *Core) mayDiscardFor(source topology.NodeID, need Need, spare int64) bool {
	noOlder := Need{c.own.Position, c.own.Histories}
	var ahead []topology.NodeID
	for _, id := range c.peers.replicas {
		r, _ := c.peers.Last(c.now, id)
		if c.peerServes(id) && need.MetBy(c.cfg.Order, r.Checkpoint) && noOlder.MetBy(c.cfg.Order, r.Checkpoint) {
			ahead = append(ahead, id)
		}
	}
	offer, _ := c.peers.Last(c.now, source)
	fits := offer.Checkpoint.Size() < spare+c.own.Size()
	return c.own.Exists() && len(ahead) >= c.peers.majority() && slices.Contains(ahead, source) && fits
}
