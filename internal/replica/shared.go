package replica

import (
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A replica that merges no shared ring may be wrong in that: its service may have gained one in a
// revision that it lacks (topology/shared.go). Its own ring then has a mark, which is a StrictSince
// above the one that it knows. Every batch of the shared ring comes after that mark. So the replica
// applies nothing from the mark on, and vouches for no position, until it has the revision.

// A lookout is what a feed of one ring has seen of marks.
type lookout struct {
	mark  uint64          // the highest that a batch or a sync has shown
	last  merge.Position  // of the last batch that was let through
	held  *executor.Batch // the one after that, if it had to wait
	since time.Duration   // of the last Tick at which the replica was not outdated
}

func (l *lookout) see(h *paxos.Header) { l.mark = max(l.mark, h.StrictSince) }

// outdated reports whether the replica may lack a shared ring. The feed can have skipped past a mark
// only if this node has learned it, so this is to be asked after the feed, not before.
func (c *Core) outdated() bool {
	l := &c.layout
	return l.shared == 0 && max(c.feed.lookout.mark, c.feed.Decided(l.own).StrictSince) > l.knownMark
}

// hasLookedForMark reports whether outdated can be relied on for the checkpoint that the feed began
// at. That may be a peer's, from beyond a mark which this node has yet to learn. A sync would show it.
func (c *Core) hasLookedForMark() bool { return c.layout.shared != 0 || c.feed.replay.rounds > 0 }

// nextBatch is Stream.Next, but stops at a mark that the replica does not know.
func (c *Core) nextBatch() (b executor.Batch, ok bool, err error) {
	l := &c.feed.lookout
	if l.held != nil {
		b, l.held = *l.held, nil
	} else if b.At, b.Entry, ok, err = c.feed.Next(); !ok {
		return b, false, err
	}
	if l.see(&b.Header); c.layout.shared == 0 && b.StrictSince > c.layout.knownMark {
		l.held = new(b)
		return b, false, nil
	}
	l.last = b.At
	return b, true, nil
}

// followRings takes up a topology's word on the rings to merge. If the feed cannot be given the
// shared ring yet, the replica stays as it was, and the next call tries again.
func (c *Core) followRings(cluster *topology.Cluster) {
	s, next := cluster.Service(c.cfg.Service), c.layout
	switch {
	case next.shared != 0:
		return
	case s.MergedRing() == 0:
		c.layout.knownMark = cluster.Ring(next.own).StrictSince
		return
	}
	next.shared, next.rings, next.revisions = s.MergedRing(), s.RingsOf(c.cfg.Partition), merge.RevisionsOf(cluster.Merge, s)
	if c.feed != nil {
		if err := c.reopen(&next); err != nil {
			c.cfg.Logger.Debug("the replica cannot merge the shared ring yet", "err", err)
			return
		}
	}
	c.layout = next
	c.executor.SetService(cluster.Merge, s)
}

// reopen has the feed go on in a new layout, from the last batch that the executor has been given.
func (c *Core) reopen(next *layout) error {
	f, from := c.feed, c.executor.Position()
	if next.Compare(f.lookout.last, from) > 0 {
		from = f.lookout.last
	}
	stream, err := c.cfg.Open(next.starts(from, c.recovery.Histories()))
	if err != nil {
		return err
	}
	f.Close()
	f.Stream, f.lookout.held, c.out.More = stream, nil, true
	// These positions were worked out for one ring, and may fall short of the shared ring's batches.
	for _, r := range c.reads.placed {
		r.target = next.before(r.target.Slot + 1)
	}
	c.captures.drop()
	return nil
}

// outdatedTrouble is called at each Tick. It says why the replica stands still, once that has lasted.
func (c *Core) outdatedTrouble() string {
	l := &c.feed.lookout
	if !c.outdated() || l.since == 0 {
		l.since = c.now
	}
	if c.now-l.since <= c.cfg.GiveUp {
		return ""
	}
	return fmt.Sprintf("%s is waiting for node %d to learn a later revision of the topology, which ring %d has recorded", c.layout.name, c.cfg.Self, c.layout.own)
}
