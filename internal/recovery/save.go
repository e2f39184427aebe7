package recovery

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/services"
)

// ownCheckpoint is what the replica's folder holds, and how far that is to be believed.
type ownCheckpoint struct {
	Checkpoint
	trust trust
	since time.Duration // when it was written or loaded
}

type trust uint8

const (
	unverified trust = iota // it has yet to be loaded, since the start or since a failure
	suspected               // it may have been damaged since, so others must not count on it
	sound
)

// Durable returns the checkpoint that the replica has last loaded or written, or none
// after a failure.
func (c *Core) Durable() Checkpoint { return c.own.ifAtLeast(suspected) }

// Trusted returns the Durable checkpoint, unless it is suspected.
func (c *Core) Trusted() Checkpoint { return c.own.ifAtLeast(sound) }

// Age returns the time since the Durable checkpoint was written or loaded.
func (c *Core) Age() time.Duration { return c.now - c.own.since }

func (o *ownCheckpoint) ifAtLeast(t trust) Checkpoint {
	if o.trust < t {
		return Checkpoint{}
	}
	return o.Checkpoint
}

func (c *Core) setDurable(checkpoint Checkpoint) {
	if last := c.Durable(); last.Exists() {
		c.reporter.earlier = appendRecent(c.reporter.earlier, last, MaxHashes)
	}
	c.own, c.search.base = ownCheckpoint{checkpoint, sound, c.now}, checkpoint
}

// writer has the cuts of the image written, one at a time.
type writer struct {
	under   Histories // that a cut is saved under
	wanted  bool      // a cut out of turn
	urgent  bool      // the next cut does not wait for this replica's turn
	cut     Job       // waiting to be written
	turnAt  time.Duration
	started time.Duration // the last write
	took    time.Duration
	err     error
}

// WantsCut reports whether the owner should Offer the image as it is, as soon as it can.
func (c *Core) WantsCut() bool {
	w := &c.writer
	retry := c.state.running() && w.err != nil && c.idle() && c.now-w.started > 20*c.cfg.Retry
	return w.wanted || retry
}

func (c *Core) idle() bool { return c.job.Kind == NoJob && c.writer.cut.Kind == NoJob }

// Resting reports whether the replica serves, and has no checkpoint to write.
func (c *Core) Resting() bool {
	return c.state == serving && c.idle() && !c.writer.wanted && c.writer.err == nil
}

// Offer takes a snapshot of the image, in place of any that has yet to be written. Replicas
// take turns within the period between cuts, so that a majority is always at full speed.
func (c *Core) Offer(at merge.Position, snapshot services.Snapshot, logBytes uint64, period time.Duration) {
	w, replicas := &c.writer, c.peers.replicas
	if w.cut.Kind == Save {
		w.cut.Snapshot.Release()
	} else {
		turn := time.Duration(max(slices.Index(replicas, c.cfg.Self), 0))
		w.turnAt = c.now + turn*min(w.took, period/time.Duration(len(replicas)))
	}
	w.cut, w.wanted = Job{Kind: Save, At: Checkpoint{Position: at, Histories: w.under}, Snapshot: snapshot, LogBytes: logBytes}, false
}

// DropCut releases the snapshot that waits, which must be done before the image is closed.
func (c *Core) DropCut() {
	w := &c.writer
	if w.cut.Kind == Save {
		w.cut.Snapshot.Release()
	}
	w.cut, w.wanted, w.urgent = Job{}, false, false
}

// Hurry has a checkpoint written at once, unless one is being.
func (c *Core) Hurry() {
	if w := &c.writer; c.job.Kind == NoJob {
		w.urgent, w.wanted = true, w.wanted || w.cut.Kind == NoJob
	}
}

// SaveError returns the error of the last write, if it failed.
func (c *Core) SaveError() error { return c.writer.err }

// Rested reports whether another write would leave them at most a tenth of the time.
func (c *Core) Rested() bool { return c.now-c.writer.started >= max(c.cfg.Report, 10*c.writer.took) }

// CheckpointNow asks for a cut out of turn, if the replica serves and is not at one.
func (c *Core) CheckpointNow() {
	unsaved := !c.own.Exists() || c.own.Position != c.cfg.Applied()
	if c.state == serving && c.idle() && c.writer.err == nil && unsaved {
		c.writer.wanted = true
	}
}

// Rewrite takes back the durable checkpoint, which a peer or a scrub has found damaged, and
// writes another. The Folder refuses one that names a damaged file.
func (c *Core) Rewrite() {
	c.cfg.Logger.Error("this replica's checkpoint may be damaged, so it checks its files and writes another")
	if c.state.running() {
		c.own.trust, c.writer.wanted = suspected, true
	}
}

func (c *Core) startSave() {
	if w := &c.writer; w.cut.Kind == Save && c.job.Kind == NoJob && (w.urgent || c.now >= w.turnAt) {
		c.start(w.cut)
		w.cut, w.started, w.urgent = Job{}, c.now, false
	}
}

func (c *Core) endSave(checkpoint Checkpoint, err error) {
	c.writer.took, c.writer.err = c.now-c.writer.started, err
	switch {
	case err != nil:
		c.cfg.Logger.Error("cannot write a checkpoint, so the acceptors may be unable to trim", "err", err)
		if IsLoss(err) {
			c.own.trust = min(c.own.trust, suspected)
		}
		if c.Phase() == Choosing {
			c.backOff()
		}
	case c.state.unsound():
		// The replica failed during the write. It does not vouch for the checkpoint, but no
		// older one may replace it.
		c.own.Checkpoint, c.search.need.Position = checkpoint, checkpoint.Position
	default:
		c.cfg.Logger.Debug("wrote a checkpoint", "slot", checkpoint.Position.Slot, "bytes", checkpoint.Bytes, "took", c.writer.took)
		c.setDurable(checkpoint)
		c.search.failures = 0
	}
}

// yieldTo gives up a state whose folder has lost something, if a report that has just
// come shows a peer that can replace it. An earlier report may be from one that has
// died since. Until then this may be the best copy there is, so the replica goes on,
// and keeps trying to save it.
func (c *Core) yieldTo(r Report) {
	replaceable := r.Phase == Serving && Need{c.own.Position, c.histories}.MetBy(c.cfg.Order, r.Checkpoint)
	if c.state.running() && IsLoss(c.writer.err) && replaceable {
		c.Fail(c.writer.err)
	}
}
