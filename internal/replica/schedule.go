package replica

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
)

// schedule says when a replica cuts a checkpoint, and when it writes it. The cuts
// follow from the log, so replicas make the same ones and can compare their hashes:
// at the end of each period of slot time that has a batch, and wherever the bytes
// applied pass a multiple of a step.
type schedule struct {
	due   merge.Position // the end of the period of the last batch; zero once cut
	dueAt time.Duration  // when slot time should have got there

	cut     Job // waiting to be written
	startAt time.Duration
	started time.Duration
	took    time.Duration // to write the last
	err     error         // from the last write

	// Image.applied at the cut that waits, at the one being written, and at the durable one.
	cutApplied, savingApplied, savedApplied uint64

	captures []*Capture // for backups
}

// cutBefore is called ahead of applying a batch.
func (c *Core) cutBefore(at merge.Position) error {
	if err := c.capture(func(p merge.Position) bool { return c.order.Compare(at, p) > 0 }); err != nil {
		return err
	}
	s := &c.schedule
	if s.due != (merge.Position{}) && c.order.Compare(at, s.due) > 0 {
		return c.cut(s.due)
	}
	return nil
}

// cutAfter is called once a batch is applied.
func (c *Core) cutAfter(b *batch) error {
	was, step := c.image.applied, c.step()
	if c.image.applied += uint64(b.entry.Size()); was/step != c.image.applied/step {
		return c.cut(b.at)
	}
	lambda, m := c.cfg.Cluster.Merge.Lambda, merge.Slot(c.order.M)
	period := max(merge.Slots(lambda, c.service.CheckpointEvery)/m, 1) * m
	end := (b.at.Slot/period+1)*period - 1
	left := time.Duration(float64(end-b.at.Slot) / float64(lambda) * float64(time.Second))
	c.schedule.due = merge.Position{Slot: end, Ring: max(c.own, c.shared)}
	c.schedule.dueAt = c.now + left + c.cfg.Cluster.Ring(b.at.Ring).Lead
	return nil
}

// step returns the bytes of log between checkpoints: about the size of the state, so
// that writing them takes a steady share of the disk. Steps are doublings of one
// another, so replicas that disagree on the size still share cuts.
func (c *Core) step() uint64 {
	step := c.cfg.CheckpointBytes
	for _, id := range [...]topology.RingID{c.own, c.shared} {
		if id != 0 && c.cfg.Cluster.Ring(id).Storage == topology.Memory {
			return step // its log has a bound of its own
		}
	}
	for step < c.durable.Bytes {
		step *= 2
	}
	return step
}

// cutWhenIdle ends a period that no later batch has ended. Without batches there is
// no period to end, so an idle replica asks nothing of its rings or its disk.
func (c *Core) cutWhenIdle() error {
	if err := c.capture(c.applied); err != nil {
		return err
	}
	switch s := &c.schedule; {
	case s.due == (merge.Position{}):
	case c.applied(s.due):
		return c.cut(s.due)
	case c.now >= s.dueAt:
		c.stream.Reach(s.due)
	}
	return nil
}

// cut takes a snapshot at a position through which all batches, and no others, are
// applied. It replaces any that has yet to be written.
func (c *Core) cut(at merge.Position) error {
	snapshot, err := c.image.snapshot()
	if err != nil {
		return err
	}
	s := &c.schedule
	if s.cut.Kind == Save {
		s.cut.Snapshot.Release()
	} else {
		// Replicas take turns, so that a majority is always at full speed.
		replicas := c.replicas(c.cfg.Partition)
		turn := time.Duration(max(slices.Index(replicas, c.cfg.Self), 0))
		s.startAt = c.now + turn*min(s.took, c.service.CheckpointEvery/time.Duration(len(replicas)))
	}
	s.cut = Job{Kind: Save, At: recovery.Checkpoint{Position: at, Histories: c.histories}, Snapshot: snapshot}
	c.at, s.due, s.cutApplied = at, merge.Position{}, c.image.applied
	return nil
}

func (c *Core) dropCut() {
	c.dropCaptures()
	s := &c.schedule
	if s.cut.Kind == Save {
		s.cut.Snapshot.Release()
	}
	s.cut, s.due = Job{}, merge.Position{}
}

// cutNow cuts a checkpoint out of turn.
func (c *Core) cutNow() {
	if err := c.cut(c.at); err != nil {
		c.breakDown(err)
	}
}

func (c *Core) flushSchedule() {
	s := &c.schedule
	if c.stream != nil && s.err != nil && s.cut.Kind == NoJob && c.job == NoJob && c.now-s.started > 20*c.cfg.Retry {
		c.cutNow()
	}
	if s.cut.Kind == Save && c.job == NoJob && c.now >= s.startAt {
		c.start(s.cut)
		s.cut, s.started, s.savingApplied = Job{}, c.now, s.cutApplied
	}
}

func (c *Core) saved(checkpoint recovery.Checkpoint, err error) {
	s := &c.schedule
	if s.took, s.err = c.now-s.started, err; err != nil {
		c.cfg.Logger.Error("cannot write a checkpoint, so the acceptors may be unable to trim", "err", err)
		c.doubted = c.doubted || recovery.IsLoss(err)
		return
	}
	s.savedApplied = s.savingApplied
	c.cfg.Logger.Debug("wrote a checkpoint", "slot", checkpoint.Position.Slot, "bytes", checkpoint.Bytes, "took", s.took)
	if c.search.broken == nil {
		c.setDurable(checkpoint)
		c.search.failures = 0
	} else {
		c.search.held = checkpoint
		c.search.need.Position = checkpoint.Position // so that no older one replaces it
	}
}
