package paxos

import (
	"math"
	"time"
)

// disk tracks an acceptor's writes: what the next one must hold, and which are
// under way.
type disk struct {
	promiseChanged bool
	reset          bool
	trimmed        bool
	from           Instance // the first entry to write; zero for none
	snapshot       Header   // where the last snapshot was taken
	then           []func() // to run once the next write is stored

	lastID    uint64
	resetID   uint64 // the last write that held a reset
	rebuiltID uint64 // the write that ends the last rebuild
	pending   []pendingWrite
}

type pendingWrite struct {
	id      uint64
	through Instance // the log is stored through here once this write is
	since   time.Duration
	then    []func()
}

// lower records that the entries after i have been replaced.
func (d *disk) lower(i Instance) {
	for n := range d.pending {
		d.pending[n].through = min(d.pending[n].through, i)
	}
}

// resetting reports whether a new base has yet to reach the disk. Until it has,
// log.stored overstates what is there.
func (d *disk) resetting() bool { return d.reset || d.awaits(d.resetID) }

// awaits reports whether a write has yet to be made or stored.
func (d *disk) awaits(id uint64) bool {
	return id > d.lastID || len(d.pending) > 0 && d.pending[0].id <= id
}

func (c *Core) flushDisk() {
	d, l := &c.disk, &c.log
	if !c.acceptor {
		l.stored = l.last().Instance
		return
	}
	decided := *l.lastDecided()
	// A restart replays the log from the snapshot, so that may not lie before the base. Otherwise
	// it only shortens the replay, and waits while the state may be of neither history.
	needed := d.reset || d.snapshot.Instance < l.base.Instance
	due := !c.beforeFork() && decided.Bytes-d.snapshot.Bytes >= uint64(max(c.cfg.SnapshotEvery, 2*c.state.senders.size))
	snapshot := needed || due
	if !snapshot && !d.promiseChanged && !d.trimmed && d.from == 0 {
		return
	}
	d.lastID++
	w := &Write{ID: d.lastID, Reset: d.reset}
	if d.reset {
		d.resetID = w.ID
	}
	if d.promiseChanged {
		w.Promise = new(c.promise)
	}
	if d.reset || d.trimmed {
		w.Base = new(l.base)
	}
	if d.from != 0 {
		w.Entries = l.slice(d.from, l.last().Instance, math.MaxInt)
	}
	if snapshot {
		w.Snapshot, d.snapshot = &Snapshot{decided, c.state.encode()}, decided
	}
	d.pending = append(d.pending, pendingWrite{w.ID, l.last().Instance, c.now, d.then})
	d.promiseChanged, d.reset, d.trimmed, d.from, d.then = false, false, false, 0, nil
	c.out.Write = w
}

// Stored reports that every Write through id is stored.
func (c *Core) Stored(id uint64) {
	for len(c.disk.pending) > 0 && c.disk.pending[0].id <= id {
		w := c.disk.pending[0]
		c.disk.pending = c.disk.pending[1:]
		c.log.stored = max(c.log.stored, w.through)
		for _, f := range w.then {
			f()
		}
	}
}

// Trim drops the entries through base from an acceptor's log. It does nothing
// unless base is decided and stored.
//
// Nor does it while this member is outdated: the caller went by its topology, whose
// retention and replicas may no longer be the ones that count.
func (c *Core) Trim(base Header) {
	if l := &c.log; c.acceptor && !c.outdated() && base.Instance > l.base.Instance && base.Instance <= min(l.decided, l.stored) {
		l.base, c.disk.trimmed = base, true
	}
}

// hasRoom reports whether another entry may wait for the disk.
func (c *Core) hasRoom() bool { return c.log.bytesAfter(c.log.stored) < c.cfg.Unstored }

func (c *Core) stalled() bool {
	return len(c.disk.pending) > 0 && c.now-c.disk.pending[0].since > c.cfg.Stall
}
