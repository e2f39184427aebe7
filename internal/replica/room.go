package replica

import (
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/services"
)

// Space comes back only with a checkpoint: that lets the acceptors trim, and the machine
// delete its files. But a checkpoint is written before the old one goes. So a replica claims
// the room for its next one, writes it early once a disk is full, and waits rather than use
// a disk's last bytes. None of this changes what it applies.

// rewriteBytes bounds the copies that one command of dLog makes in order to free files: 128
// MiB of work, and the segment that it ends with.
const rewriteBytes = 176 << 20

// errNoRoom ends a Job that would take the disk's last bytes.
var errNoRoom = errors.New("the disk is full")

// A Room is what a replica knows of the disks that it depends on. The zero Room is ample.
type Room struct {
	Full  bool  // some member of its rings has a full disk
	Low   bool  // its own disk is low enough for Spare to matter
	Spare int64 // bytes that it may still write there
}

// SetRoom gives the state of the disks, for the calls that follow.
func (c *Core) SetRoom(room Room) { c.room = room }

// unsaved returns the bytes of log that have been applied since the durable checkpoint.
func (c *Core) unsaved() uint64 {
	if c.image == nil {
		return 0
	}
	return c.image.applied - min(c.schedule.savedApplied, c.image.applied)
}

// writesFiles reports whether applying commands takes room by itself.
func (c *Core) writesFiles() bool {
	if c.image == nil {
		return false
	}
	_, flushes := c.image.machine.(services.Flusher)
	return flushes || c.durable.FileBytes > 0
}

// Claim estimates the bytes that the replica must be able to write before it can free any.
func (c *Core) Claim() int64 {
	if c.writesFiles() {
		return int64(c.durable.Bytes + min(c.durable.FileBytes+c.unsaved(), rewriteBytes))
	}
	return int64(c.durable.Bytes + c.unsaved())
}

// rationed reports whether the room must be looked at again after each batch.
func (c *Core) rationed() bool {
	return c.room.Low && c.writesFiles() && c.room.Spare < 4*c.Claim()
}

// starved reports whether the replica has batches to apply, and no room for their files.
func (c *Core) starved() bool { return c.rationed() && c.room.Spare <= 0 && len(c.queue) > 0 }

// awaitsCheckpoint reports whether the next batch may not fit until a checkpoint has freed
// what the last ones left behind. It does not wait for one that cannot be written.
func (c *Core) awaitsCheckpoint() bool {
	return c.rationed() && c.room.Spare < c.Claim() && c.unsaved() > 0 && c.schedule.err == nil
}

// cutForRoom cuts a checkpoint out of turn if space depends on it. Unless a batch waits for
// it, checkpoints take at most a tenth of the time.
func (c *Core) cutForRoom() {
	s := &c.schedule
	rested := c.now-s.started >= max(c.cfg.Report, 10*s.took)
	wanted := c.room.Full && rested && c.unsaved() > 0 && s.err == nil
	if c.stream == nil || c.job != NoJob || !wanted && !c.awaitsCheckpoint() {
		return
	}
	if s.cut.Kind == NoJob {
		due := s.due // replicas compare their hashes there, so it is still cut
		c.cutNow()
		if c.stream != nil {
			s.due = due
		}
	}
	s.startAt = c.now
}

// fetchIfStarved gives up on a log that this replica has no room for, once its peers have a
// state that does fit. That happens when they have applied a trim that it cannot get to.
func (c *Core) fetchIfStarved() {
	if !c.starved() || c.job != NoJob || c.unsaved() > 0 {
		return
	}
	need := recovery.Need{Position: c.queue[0].at, Histories: c.histories}
	smaller := func(id topology.NodeID) bool {
		r, _ := c.peers.Last(c.now, id)
		return checkpointSize(r.Checkpoint) < checkpointSize(c.durable) && c.mayDiscardFor(id, need)
	}
	if slices.ContainsFunc(c.replicas(c.cfg.Partition), smaller) {
		c.beginSearch(need, "its disk has no room for the log")
	}
}

// mayDiscardFor reports whether the replica may delete its own checkpoint to make room for
// a source's. The source's must then fit, and a majority of the partition must hold ones that
// meet the need and are no older than this replica's, so that no trim depends on it.
func (c *Core) mayDiscardFor(source topology.NodeID, need recovery.Need) bool {
	own, replicas := c.search.held, c.replicas(c.cfg.Partition)
	noOlder := recovery.Need{Position: own.Position, Histories: own.Histories}
	var ahead []topology.NodeID
	for _, id := range replicas {
		r, fresh := c.peers.Last(c.now, id)
		serves := id != c.cfg.Self && fresh && r.Phase == recovery.Serving
		if serves && need.MetBy(c.order, r.Checkpoint) && noOlder.MetBy(c.order, r.Checkpoint) {
			ahead = append(ahead, id)
		}
	}
	offer, _ := c.peers.Last(c.now, source)
	fits := checkpointSize(offer.Checkpoint) < c.room.Spare+checkpointSize(own)
	return own.Exists() && len(ahead) > len(replicas)/2 && slices.Contains(ahead, source) && fits
}

func checkpointSize(c recovery.Checkpoint) int64 { return int64(c.Bytes + c.FileBytes) }
