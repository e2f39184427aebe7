package replica

// Space comes back only with a checkpoint: that lets the acceptors trim, and the machine
// delete its files. But a checkpoint is written before the old one goes. So a replica claims
// the room for its next one, writes it early once a disk is full, and waits rather than use
// a disk's last bytes. None of this changes what it applies.

// rewriteBytes bounds the copies that one command of dLog makes in order to free files: 128
// MiB of work, and the segment that it ends with.
const rewriteBytes = 176 << 20

// A Room is what a replica knows of the disks that it depends on. The zero Room is ample.
type Room struct {
	Full  bool  // some member of its rings has a full disk
	Low   bool  // its own disk is low enough for Spare to matter
	Spare int64 // bytes that it may still write there
}

// SetRoom gives the state of the disks, for the calls that follow.
func (c *Core) SetRoom(room Room) { c.room = room }

// A budget sets a Room against what the replica needs.
type budget struct {
	Room
	claim       int64 // see Claim
	writesFiles bool  // applying commands takes room by itself
	savable     bool  // it has applied batches since its checkpoint, and the last write did not fail
	hasBatches  bool  // to apply
}

func (c *Core) budget() budget {
	durable, unsaved := c.recovery.Durable(), c.unsaved()
	b := budget{Room: c.room, savable: unsaved > 0 && c.recovery.SaveError() == nil, hasBatches: c.executor.Queued() > 0}
	if image := c.executor.Image(); image != nil && (image.Flushes() || durable.FileBytes > 0) {
		b.writesFiles, unsaved = true, min(durable.FileBytes+unsaved, rewriteBytes)
	}
	b.claim = int64(durable.Bytes + unsaved)
	return b
}

// unsaved returns the bytes of log that have been applied since the durable checkpoint.
func (c *Core) unsaved() uint64 {
	if image := c.executor.Image(); image != nil {
		return image.LogBytes() - min(c.saved, image.LogBytes())
	}
	return 0
}

// Claim estimates the bytes that the replica must be able to write before it can free any.
func (c *Core) Claim() int64 { return c.budget().claim }

// rationed reports whether the room must be looked at again after each batch.
func (b budget) rationed() bool { return b.Low && b.writesFiles && b.Spare < 4*b.claim }

// starved reports whether the replica has batches to apply, and no room for their files.
func (b budget) starved() bool { return b.rationed() && b.Spare <= 0 && b.hasBatches }

// awaitsCheckpoint reports whether the next batch may not fit until a checkpoint has freed
// what the last ones left behind.
func (b budget) awaitsCheckpoint() bool { return b.rationed() && b.Spare < b.claim && b.savable }

func (c *Core) waitsForRoom() bool {
	return c.room.Low && (c.budget().starved() || c.budget().awaitsCheckpoint())
}

// makeRoom has a checkpoint written out of turn if space depends on it, or one fetched if
// the replica has saved all that it can.
func (c *Core) makeRoom() {
	if ample := !c.room.Low && !c.room.Full; ample || c.feed == nil || c.executor.InBatch() {
		return
	}
	switch b := c.budget(); {
	case b.awaitsCheckpoint(), b.Full && b.savable && c.recovery.Rested():
		c.recovery.Hurry()
	case b.starved() && c.unsaved() == 0:
		next, _ := c.executor.Next()
		c.recovery.Starved(next, b.Spare)
	}
}
