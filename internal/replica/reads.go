package replica

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
)

// caughtUp is how soon after asking a replica must have applied all that was decided,
// for its replay to be over. replayRounds ends it where a round trip is slower.
const (
	caughtUp     = 500 * time.Millisecond
	replayRounds = 8
)

// A Read is a linearizable read that skips the log.
type Read struct {
	Commands [][]byte
	Token    any // the owner's

	Results Results
	Err     error
}

// reads go in rounds. One sync is under way at a time, and serves all the reads that
// were waiting when it began. A round with no reads finds the end of a replay.
type reads struct {
	waiting []*Read
	syncing *round
	placed  []*round // by rising target
	replays int      // rounds so far in this replay
	probe   bool     // the replay wants another
}

type round struct {
	reads  []*Read
	since  time.Duration
	target merge.Position
	void   bool // it began on an earlier stream
}

// Read starts a read, which comes back in some Output.Reads. The owner bounds them.
func (c *Core) Read(r *Read) {
	if c.stream == nil {
		c.failReads([]*Read{r}, c.unavailable(c.problem()))
	} else {
		c.reads.waiting = append(c.reads.waiting, r)
	}
}

// Synced takes the outcome of the sync that an Output asked for.
func (c *Core) Synced(p paxos.Progress, err error) {
	r := c.reads.syncing
	if c.reads.syncing = nil; r.void {
		return
	}
	if err == nil && p.Fork.History != c.histories.Own {
		err = c.unavailable(c.name + " is changing to a new history of its ring")
	}
	if err != nil {
		c.failReads(r.reads, err)
		return
	}
	r.target = c.before(p.Frontier + 1)
	c.reads.placed = append(c.reads.placed, r)
}

// before returns the position just before a slot of the partition's own ring.
//
// No replica had passed the frontier that a sync returns. So none had run, or told
// another partition that it had reached, anything after the position before the next
// slot: the merge delivers nothing there until the own ring has passed that slot.
func (c *Core) before(slot merge.Slot) merge.Position {
	switch m := merge.Slot(c.order.M); {
	case c.shared == 0 || slot%m != 0:
		return merge.Position{Slot: slot - 1, Ring: c.own}
	case c.shared < c.own:
		return merge.Position{Slot: slot + m - 1, Ring: c.shared}
	default:
		return merge.Position{Slot: slot - 1, Ring: c.shared}
	}
}

// serveReads leaves some for the next Flush once their results are large, so that those
// who asked can pass them on or give them up meanwhile.
func (c *Core) serveReads() error {
	s, bytes := &c.reads, 0
	for len(s.placed) > 0 && c.applied(s.placed[0].target) {
		r := s.placed[0]
		for ; len(r.reads) > 0; r.reads = r.reads[1:] {
			if bytes > c.cfg.Cache {
				c.out.More = true
				return nil
			}
			read := r.reads[0]
			r.reads[0] = nil // or the round would keep every result until its last read is served
			results, err := c.call(read.Commands, true)
			if err != nil {
				return err
			}
			if read.Results = results; results == nil {
				read.Err = errTooLarge
			}
			c.out.Reads, bytes = append(c.out.Reads, read), bytes+results.size()
		}
		s.placed = slices.Delete(s.placed, 0, 1)
		c.noteCaughtUp(r)
	}
	if n := len(s.placed); n > 0 {
		c.stream.Reach(s.placed[n-1].target)
	}
	if s.syncing == nil && (len(s.waiting) > 0 || s.probe) {
		s.syncing, s.waiting, s.probe, c.out.Sync = &round{reads: s.waiting, since: c.now}, nil, false, true
	}
	return nil
}

func (c *Core) noteCaughtUp(r *round) {
	if c.phase != recovery.Replaying {
		return
	}
	c.reads.replays++
	if c.reads.probe = c.now-r.since > caughtUp && c.reads.replays < replayRounds; !c.reads.probe {
		c.phase = recovery.Serving
		c.cfg.Logger.Info("the replica serves", "slot", c.at.Slot)
	}
}

// tickReplay asks again where the replay ends, if a sync has failed.
func (c *Core) tickReplay() {
	if s := &c.reads; c.phase == recovery.Replaying && s.syncing == nil && len(s.placed) == 0 {
		s.probe = true
	}
}

// abandonReads fails every read. A sync that is under way runs its course.
func (c *Core) abandonReads(why string) {
	s, err := &c.reads, c.unavailable(why)
	if s.syncing != nil {
		c.failReads(s.syncing.reads, err)
		s.syncing.reads = nil
	}
	for _, r := range s.placed {
		c.failReads(r.reads, err)
	}
	c.failReads(s.waiting, err)
	s.waiting, s.placed = nil, nil
}

func (c *Core) failReads(reads []*Read, err error) {
	for _, r := range reads {
		r.Err = err
	}
	c.out.Reads = append(c.out.Reads, reads...)
}

func (c *Core) unavailable(why string) error { return fault.New(fault.ErrUnavailable, "%s", why) }
