package store

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/paxos"
)

const noLimit = math.MaxInt

// A job is one log's part of a commit.
type job struct {
	log      *Log
	writes   []paxos.Write // they all fit the log
	discards uint64
	unasked  bool // its Write is the committer's own, and is not acknowledged
	stored   bool
	err      error // of the writes if they are not stored, and otherwise of the next one
}

// A committer is the goroutine that applies Writes: one for each journal, and one for a
// disk's memory rings. The engines of format 1 have their own. Disk.Close stops them.
type committer struct {
	disk      *Disk
	apply     func([]job) error
	needsRoom bool
	wake      chan struct{}
	stopped   chan struct{}

	applying sync.Mutex // held from taking Writes until they are stored
	jobs     []job
	waiting  bool // for room

	mu       sync.Mutex
	ready    []*Log // those with a queue
	stopping bool
}

func startCommitter(d *Disk, apply func([]job) error, needsRoom bool) *committer {
	c := &committer{disk: d, apply: apply, needsRoom: needsRoom, wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	go c.run()
	return c
}

func (c *committer) add(l *Log, w paxos.Write) {
	c.mu.Lock()
	if !c.stopping {
		if len(l.queue) == 0 {
			c.ready = append(c.ready, l)
		}
		l.queue = append(l.queue, w)
	}
	c.mu.Unlock()
}

// drop empties l's queue, and reports whether the committer still takes Writes.
func (c *committer) drop(l *Log) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	l.queue = nil
	c.ready = slices.DeleteFunc(c.ready, func(other *Log) bool { return other == l })
	return !c.stopping
}

// stop returns once all that was queued has been committed, or has no room.
func (c *committer) stop() {
	c.mu.Lock()
	c.stopping = true
	c.mu.Unlock()
	base.Nudge(c.wake)
	<-c.stopped
}

func (c *committer) run() {
	defer close(c.stopped)
	acknowledge := c.acknowledge
	for last := false; !last; {
		if c.waiting {
			select {
			case <-c.wake:
			case <-time.After(probeEvery):
			}
		} else {
			<-c.wake
		}
		c.applying.Lock()
		last = c.take()
		c.commit()
		c.applying.Unlock()
		if around := c.disk.aroundAcks.Load(); around != nil && len(c.jobs) > 0 {
			(*around)(acknowledge)
		} else {
			acknowledge()
		}
		clear(c.jobs)
	}
}

func (c *committer) acknowledge() {
	for i := range c.jobs {
		c.jobs[i].acknowledge()
	}
}

// take fills c.jobs with every queued Write that there is room for, and reports
// whether this is the last round.
func (c *committer) take() (last bool) {
	free := int64(unlimited)
	if c.needsRoom {
		free = c.disk.space.free()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.jobs = c.jobs[:0]
	c.ready = slices.DeleteFunc(c.ready, func(l *Log) bool {
		n := admit(l.queue, &free, c.stopping)
		if n > 0 {
			c.jobs = append(c.jobs, job{log: l, writes: l.queue[:n], discards: l.discards.Load()})
			l.queue = append([]paxos.Write(nil), l.queue[n:]...)
		} else if base := l.trimAhead(); base != nil {
			c.jobs = append(c.jobs, job{log: l, writes: []paxos.Write{{Base: base}}, discards: l.discards.Load(), unasked: true})
		}
		return len(l.queue) == 0
	})
	if waiting := len(c.ready) > 0 && !c.stopping; waiting != c.waiting {
		if c.waiting = waiting; waiting {
			c.disk.space.waiting.Add(1)
		} else {
			c.disk.space.waiting.Add(-1)
		}
	}
	return c.stopping
}

// admit returns how many of the queued Writes there is room for, and takes that
// room from free. Writes keep their order, so entries that stand in the way of
// a trim, a promise or a stop may go lower than others.
func admit(queue []paxos.Write, free *int64, stopping bool) (n int) {
	left := *free
	for i := range queue {
		w := &queue[i]
		for e := range w.Entries {
			left -= int64(w.Entries[e].Size())
		}
		floor := int64(entryFloor)
		if stopping || w.Base != nil || w.Promise != nil {
			floor = lastFloor
		}
		if left >= floor || left == *free {
			n, *free = i+1, left
		}
	}
	return n
}

// trimAhead returns as much of the queued trims as can be stored before the entries that
// wait for room, or nil. Otherwise the two would wait for each other. It goes no further
// than the stored snapshot, which a restart needs the entries after.
func (l *Log) trimAhead() *paxos.Header {
	var base *paxos.Header
	for i := range l.queue {
		if l.queue[i].Reset {
			break // later bases are of another log
		}
		base = cmp.Or(l.queue[i].Base, base)
	}
	if base != nil && base.Instance > l.snapshotted.Instance {
		base = new(l.snapshotted)
	}
	if base == nil || l.err != nil || base.Instance <= l.backend.extent().base {
		return nil
	}
	return base
}

// commit stores the jobs' Writes, and then copies their promises to the manifest.
func (c *committer) commit() {
	for i := range c.jobs {
		c.jobs[i].check()
	}
	err := c.listNewRings()
	if err == nil {
		err = c.apply(c.jobs)
	}
	if err == nil {
		err = c.copyPromises()
	}
	for i := range c.jobs {
		j := &c.jobs[i]
		if j.stored = err == nil && len(j.writes) > 0; err != nil {
			j.err = fmt.Errorf("ring %d cannot write to disk %q: %w", j.log.ring, c.disk.dir, err)
		}
		j.log.err = j.err
		for _, w := range j.writes {
			if w.Snapshot != nil {
				j.log.snapshotted = w.Snapshot.Decided
			}
		}
	}
}

// listNewRings saves the manifest before a ring's first Write. If the disk were lost, the
// ring would otherwise pass for one that has never voted.
func (c *committer) listNewRings() error {
	for i := range c.jobs {
		if l := c.jobs[i].log; !l.listed {
			if err := c.disk.folder.save(); err != nil {
				return err
			}
			for _, j := range c.jobs {
				j.log.listed = true
			}
		}
	}
	return nil
}

// copyPromises waits for the manifest to be saved only if no journal has the promises.
func (c *committer) copyPromises() error {
	if !slices.ContainsFunc(c.jobs, func(j job) bool { return j.promise() != nil }) {
		return nil
	}
	var inJournal *journal
	onlyInManifest := false
	c.disk.folder.note(func(m *manifest) {
		for _, j := range c.jobs {
			if p := j.promise(); p != nil {
				m.promise(j.log.ring, paxos.Promise{Ballot: p.Ballot, Forgot: p.Forgot || j.log.voided(m)})
				inJournal, onlyInManifest = j.log.journal, onlyInManifest || j.log.journal == nil
			}
		}
	})
	if !onlyInManifest {
		base.Nudge(inJournal.unsynced)
		return nil
	}
	c.disk.syncs.Add(1)
	return c.disk.folder.save()
}

// check cuts the job short before the first Write that does not fit.
func (j *job) check() {
	if j.err = j.log.err; j.err != nil {
		j.writes = nil
		return
	}
	x := j.log.backend.extent()
	for i := range j.writes {
		var err error
		if x, err = x.after(&j.writes[i]); err != nil {
			j.err = fault.New(fault.ErrInvalid, "ring %d cannot store write %d: %v", j.log.ring, j.writes[i].ID, err)
			j.writes = j.writes[:i]
			return
		}
	}
}

// promise returns the job's last promise, or nil.
func (j *job) promise() (p *paxos.Promise) {
	for i := range j.writes {
		if j.writes[i].Promise != nil {
			p = j.writes[i].Promise
		}
	}
	return p
}

func (j *job) acknowledge() {
	l := j.log
	l.acking.Lock()
	defer l.acking.Unlock()
	if l.discards.Load() != j.discards {
		return
	}
	if j.stored && !j.unasked {
		l.done(j.writes[len(j.writes)-1].ID, nil)
	}
	if j.err != nil {
		l.done(0, j.err)
	}
}
