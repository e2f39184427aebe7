package replica

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
)

// A Read is a read that skips the log.
type Read struct {
	Commands [][]byte
	When
	RoutedBy uint64 // the epoch by which the partition was chosen, or AnyEpoch
	// Ask, if set, runs in place of Commands, whatever the epoch. With fault.ErrSwitching it is
	// held for a later table, as a read is. An error of the machine must come as a broken.
	Ask      func(*Core) (Results, error)
	Unsynced bool // it runs at once, on the image as it is
	Token    any  // the owner's

	Results Results
	Err     error
	// Applied is the revision through which the replica had been given commands, or zero
	// below feature level 2. After a sync that is the partition's head.
	Applied uint64
	Strict  bool // the read followed a sync, and the partition is strict
	Epoch   Epoch

	heldUntil time.Duration
}

// reads go in rounds. One sync is under way at a time, and serves all the reads that
// were waiting when it began.
type reads struct {
	waiting []*Read
	syncing *round
	placed  []*round     // by rising target
	parked  []parkedRead // those that need no sync
	held    []*Read      // those that wait for another table
	bytes   int          // of the results of this pass
}

type round struct {
	reads   []*Read
	since   time.Duration
	target  merge.Position
	void    bool              // it began on an earlier feed
	cluster *topology.Cluster // as the sync began
}

// A replay is over once a round, which need have no reads, is applied within caughtUp of
// its start. replayRounds ends it where a round trip is slower.
type replay struct {
	rounds     int
	wantsRound bool
}

const (
	caughtUp     = 500 * time.Millisecond
	replayRounds = 8
)

func (r *replay) endsWith(took time.Duration) bool {
	r.rounds++
	r.wantsRound = took > caughtUp && r.rounds < replayRounds
	return !r.wantsRound
}

// Read starts a read, which comes back in some Output.Reads. The owner bounds them.
func (c *Core) Read(r *Read) {
	switch {
	case c.feed == nil:
		c.out.Reads = failReads(c.out.Reads, []*Read{r}, unavailable(c.problem()))
	case r.When == When{} && !r.Unsynced:
		c.reads.waiting = append(c.reads.waiting, r)
	default:
		c.reads.parked = append(c.reads.parked, parkedRead{r, c.now})
	}
}

// Synced takes the outcome of the sync that an Output asked for.
func (c *Core) Synced(p paxos.Progress, err error) {
	r := c.reads.syncing
	c.reads.syncing = nil
	if r.void {
		return
	}
	if err == nil && p.Fork.History != c.recovery.Histories().Own {
		err = unavailable(c.layout.name + " is changing to a new history of its ring")
	}
	if err != nil {
		c.out.Reads = failReads(c.out.Reads, r.reads, err)
		c.answers.provisional.endSync(merge.Position{}, err)
		return
	}
	c.feed.lookout.see(&p.Decided)
	c.answers.provisional.endSync(merge.Position{Slot: p.Decided.DataSlot, Ring: c.layout.own}, nil)
	if len(r.reads) == 0 && c.Phase() == recovery.Serving {
		return // placing it would have the shared ring skip for nothing
	}
	r.target = c.layout.before(p.Frontier + 1)
	c.reads.placed = append(c.reads.placed, r)
}

// before returns the position just before a slot of the partition's own ring.
//
// No replica had passed the frontier that a sync returns. So none had run, or told
// another partition that it had reached, anything after the position before the next
// slot: the merge delivers nothing there until the own ring has passed that slot.
func (l *layout) before(slot merge.Slot) merge.Position {
	switch m := merge.Slot(l.M); {
	case l.shared == 0 || slot%m != 0:
		return merge.Position{Slot: slot - 1, Ring: l.own}
	case l.shared < l.own:
		return merge.Position{Slot: slot + m - 1, Ring: l.shared}
	default:
		return merge.Position{Slot: slot - 1, Ring: l.shared}
	}
}

// serveReads leaves some for the next Flush once their results are large, so that those
// who asked can pass them on or give them up meanwhile.
func (c *Core) serveReads() error {
	s, replay := &c.reads, &c.feed.replay
	c.followOwners()
	last, coming := c.executor.Revision(), false
	if len(s.placed)+len(s.parked) > 0 {
		last, coming = c.lastRevision()
	}
	s.bytes, c.out.Revision = 0, last
	if err := c.serveParked(last); err != nil {
		return err
	}
	for len(s.placed) > 0 && !coming && c.applied(s.placed[0].target) {
		r := s.placed[0]
		strict := len(r.reads) > 0 && c.strictSince(r)
		for ; len(r.reads) > 0; r.reads = r.reads[1:] {
			if c.readsFull() {
				return nil
			}
			r.reads[0].Strict = strict
			if err := c.serve(r.reads[0], last, last); err != nil {
				return err
			}
			r.reads[0] = nil // or the round would keep every result until its last read is served
		}
		s.placed = slices.Delete(s.placed, 0, 1)
		if c.Phase() == recovery.Replaying && replay.endsWith(c.now-r.since) {
			c.recovery.CaughtUp()
		}
	}
	if n := len(s.placed); n > 0 {
		c.feed.Reach(s.placed[n-1].target)
	}
	if s.syncing == nil && (len(s.waiting) > 0 || replay.wantsRound || c.answers.provisional.wantsSync()) {
		c.answers.provisional.startSync()
		s.syncing, s.waiting, replay.wantsRound, c.out.Sync = &round{cluster: c.cfg.Cluster, reads: s.waiting, since: c.now}, nil, false, true
	}
	return nil
}

// strictSince reports whether the partition has been strict from a round's start until now. Its
// head then covers every write that was acknowledged before the round, in whichever partition,
// and precedes all that start later. The sync alone cannot say so: the head is the last batch
// that has been applied, which may be from either ring, and from after a later switch.
func (c *Core) strictSince(r *round) bool {
	return r.cluster.Service(c.cfg.Service).Strict && !slices.ContainsFunc(c.layout.rings, func(id topology.RingID) bool {
		return !r.cluster.StrictAsOf(id, c.feed.Decided(id).StrictSince)
	})
}

// readsFull reports whether this pass has served enough, and if so asks for another.
func (c *Core) readsFull() bool {
	full := c.reads.bytes > c.cfg.Cache
	c.out.More = c.out.More || full
	return full
}

// serve runs a read on an image that has had the commands through one revision, and is
// complete through another. An error spoils the image.
func (c *Core) serve(r *Read, applied, complete uint64) error {
	if err := c.query(r, complete); err != nil || c.hold(r) {
		return err
	}
	r.Applied, r.Epoch = applied, c.epoch()
	c.out.Reads = append(c.out.Reads, r)
	c.reads.bytes += r.Results.Size()
	return nil
}

func (s *reads) idle() bool { return s.syncing == nil && len(s.placed) == 0 }

// failAll fails every read, and appends it to done. A sync that is under way runs its course.
func (s *reads) failAll(done []*Read, err error) []*Read {
	if s.syncing != nil {
		done, s.syncing.reads = failReads(done, s.syncing.reads, err), nil
	}
	for _, r := range s.placed {
		done = failReads(done, r.reads, err)
	}
	for _, r := range s.parked {
		done = failReads(done, []*Read{r.Read}, err)
	}
	done, s.held = failReads(done, s.held, err), nil
	done, s.waiting, s.placed, s.parked = failReads(done, s.waiting, err), nil, nil, nil
	return done
}

func failReads(done, reads []*Read, err error) []*Read {
	for _, r := range reads {
		r.Err = err
	}
	return append(done, reads...)
}

func unavailable(why string) error { return fault.New(fault.ErrUnavailable, "%s", why) }
