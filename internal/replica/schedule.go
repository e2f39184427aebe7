package replica

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
)

// Cuts follow from the log, so replicas make the same ones and can compare their hashes:
// at the end of each period of slot time that has a write, and wherever the bytes applied
// pass a multiple of a step. The second lets the acceptors trim a log that has only reads.

// A period is the one that ends in the next cut, or zero if no write has followed the last.
type period struct {
	end   merge.Position
	endAt time.Duration // when slot time should have got there
}

// cutIfReached takes the snapshots that are due at the positions that the image has reached.
func (c *Core) cutIfReached(reached func(merge.Position) bool) error {
	if err := c.captures.take(c.executor, reached); err != nil {
		return err
	}
	p := c.feed.period
	if p == (period{}) || !reached(p.end) {
		return nil
	}
	c.feed.period = period{}
	return c.cut(p.end)
}

// cutAfter is called once a batch is applied.
func (c *Core) cutAfter(at merge.Position, size int) error {
	if total, step := c.executor.Image().LogBytes(), c.step(); total/step != (total-uint64(size))/step {
		c.feed.period = period{}
		return c.cut(at)
	}
	if c.executor.LastWrite() != at {
		return nil
	}
	lambda, m := c.cfg.Cluster.Merge.Lambda, merge.Slot(c.layout.M)
	length := max(merge.Slots(lambda, c.layout.service.CheckpointEvery)/m, 1) * m
	end := (at.Slot/length+1)*length - 1
	left := time.Duration(float64(end-at.Slot) / float64(lambda) * float64(time.Second))
	c.feed.period = period{c.layout.endOf(end), c.now + left + c.cfg.Cluster.Ring(at.Ring).Lead}
	return nil
}

// step returns the bytes of log between checkpoints: about the size of the state, so
// that writing them takes a steady share of the disk. Steps are doublings of one
// another, so replicas that disagree on the size still share cuts.
func (c *Core) step() uint64 {
	step := c.cfg.CheckpointBytes
	for _, id := range c.layout.rings {
		if c.cfg.Cluster.Ring(id).Storage == topology.Memory {
			return step // its log has a bound of its own
		}
	}
	for step < c.recovery.Durable().Bytes {
		step *= 2
	}
	return step
}

// cutWhenIdle ends a period that no later batch has ended. Without writes there is
// no period to end, so an idle replica asks nothing of its rings or its disk.
func (c *Core) cutWhenIdle() error {
	if c.executor.InBatch() {
		return nil
	}
	err := c.cutIfReached(c.applied)
	if p := c.feed.period; p != (period{}) && c.now >= p.endAt {
		c.feed.Reach(p.end)
	}
	return err
}

// LastSave returns a Job that saves the writes since the last checkpoint, if there are any and
// the replica can. It is for one that is about to be closed, and does not end with Finished.
func (c *Core) LastSave() (job recovery.Job, err error) {
	unsaved := c.layout.Compare(c.executor.LastWrite(), c.recovery.Durable().Position) > 0
	if c.feed != nil && unsaved && !c.executor.InBatch() {
		job = recovery.Job{Kind: recovery.Save, At: recovery.Checkpoint{Position: c.executor.Position(), Histories: c.recovery.Histories()}}
		job.Snapshot, err = c.executor.Snapshot(true)
	}
	return job, err
}

// cut offers recovery a snapshot, at a position through which all batches and no others are applied.
func (c *Core) cut(at merge.Position) error {
	snapshot, err := c.executor.Snapshot(true)
	if err == nil {
		c.executor.SetPosition(at)
		c.recovery.Offer(at, snapshot, c.executor.Image().LogBytes(), c.layout.service.CheckpointEvery)
	}
	return err
}
