package ring

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/strict"
)

// config is a ring's part of one revision of the topology.
type config struct {
	spec     topology.Ring
	revision uint64
	level    topology.Level
}

// An acceptor is where a node keeps a ring's log.
type acceptor struct {
	disk *store.Disk
	log  *store.Log
	ring *Ring // the latest to use it; changed only while no write is under way
}

// Update makes a revision of the topology the one in force: it opens, changes and
// closes rings as need be. A ring that this node has left loses its log. Calls
// must not overlap each other or Close, and an error is fatal to the node.
func (h *Host) Update(cluster *topology.Cluster, revision uint64) error {
	old, next := h.Rings(), newMembership(cluster, revision)
	h.gate.with(func(c *strict.Core) { c.SetCluster(cluster, revision) })
	for _, spec := range cluster.Rings {
		if !spec.IsMember(h.cfg.Self) {
			continue
		}
		r, err := h.Ring(spec.ID)
		if err != nil {
			r = &Ring{id: spec.ID, host: h, logger: h.cfg.Logger.With("ring", spec.ID), closed: "it is starting"}
		}
		if cluster.IsStrict(&spec) {
			r.gated.Store(true)
		}
		if err := r.configure(&config{spec, revision, cluster.Level}); err != nil {
			return fmt.Errorf("ring %d: %w", spec.ID, err)
		}
		next.rings, next.byID[r.id] = append(next.rings, r), r
	}
	h.members.Store(next)
	h.measure()
	for _, r := range old {
		if next.byID[r.id] == nil {
			r.end(fmt.Sprintf("node %d has left it", h.cfg.Self))
			if err := r.dropLog(); err != nil {
				return fmt.Errorf("ring %d: %w", r.id, err)
			}
		}
	}
	return nil
}

// configure applies cfg. The ring gets a new core if it has none yet, or if this
// node becomes or stops being an acceptor.
func (r *Ring) configure(cfg *config) error {
	r.lifecycle.Lock()
	defer r.lifecycle.Unlock()
	was, accepts := r.config.Swap(cfg), cfg.spec.IsAcceptor(r.host.cfg.Self)
	if was != nil && accepts == (r.acceptor.Load() != nil) {
		r.step(func(c *paxos.Core) {
			c.Raise(cfg.level)
			c.Update(cfg.spec, cfg.revision)
			r.prefer(c)
		})
		return nil
	}
	r.suspend("this node's role in it is changing")
	err := r.dropLog()
	var stored paxos.Stored
	if accepts && err == nil {
		stored, err = r.openLog(&cfg.spec)
	}
	if err != nil {
		return err
	}
	return r.resume(stored)
}

func (r *Ring) openLog(spec *topology.Ring) (stored paxos.Stored, err error) {
	h := r.host
	a := h.logs[r.id]
	if a != nil { // this node was an acceptor before
		stored, err = a.log.Discard()
	} else {
		a = new(acceptor)
		if a.disk, err = h.openDisk(spec.Disk); err == nil {
			a.log, stored, err = a.disk.OpenWithPast(r.id, spec.Storage, h.past(spec), func(id uint64, err error) { a.ring.stored(id, err) })
		}
	}
	if err == nil {
		h.logs[r.id], a.ring = a, r
		r.acceptor.Store(a)
	}
	return stored, err
}

// past says what this node may have done in a ring that its folder has never held.
func (h *Host) past(spec *topology.Ring) store.Past {
	if spec.Since > h.cfg.Joined {
		return store.NeverVoted
	}
	return store.Unknown
}

// dropLog empties the log of a suspended ring, if it has one.
func (r *Ring) dropLog() error {
	if a := r.acceptor.Swap(nil); a != nil {
		_, err := a.log.Discard()
		return err
	}
	return nil
}

func (r *Ring) stored(id uint64, err error) {
	if err != nil {
		r.host.cfg.Fatal(fmt.Errorf("ring %d: %w", r.id, err))
		return
	}
	r.step(func(c *paxos.Core) { c.Stored(id) })
}

// checkDamage starts the acceptor afresh if err says that its log is damaged. It
// then rebuilds from the others.
func (r *Ring) checkDamage(err error) {
	// Whoever holds the lock is about to replace this log anyway.
	if !errors.Is(err, store.ErrDamaged) || !r.lifecycle.TryLock() {
		return
	}
	defer r.lifecycle.Unlock()
	a := r.acceptor.Load()
	if r.ended || a == nil {
		return
	}
	r.logger.Error("the acceptor's log is damaged, and is rebuilt from the others", "err", err)
	r.suspend("this node's log is damaged")
	stored, err := a.log.Discard()
	if err == nil {
		err = r.resume(stored)
	}
	if err != nil {
		r.host.cfg.Fatal(fmt.Errorf("ring %d: %w", r.id, err))
	}
}

// suspend fails the ring's requests and makes it ignore every input, so that one
// core's writes and their completions are over before the next makes any.
func (r *Ring) suspend(why string) {
	r.host.Pass(func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.closed == "" {
			r.core.Close(why)
			r.carryOut(r.core.Flush())
			for _, w := range r.watchers {
				base.Nudge(w.wake)
			}
		}
		r.closed = why
		r.setLoan(0)
	})
}

// resume gives a suspended ring a new core.
func (r *Ring) resume(stored paxos.Stored) error {
	host, cfg := &r.host.cfg, r.config.Load()
	core, err := paxos.New(paxos.Config{
		Self: host.Self, Ring: cfg.spec, Revision: cfg.revision, Level: cfg.level,
		Merge: host.Cluster.Merge, Grid: merge.GridOf(host.Cluster.Merge, &cfg.spec), Seed: rand.Uint64(), Tuning: host.Tuning,
	}, stored)
	if err != nil {
		return err
	}
	// Readers may have passed any slot up to the horizon. Another ring that starts a new history
	// must know that now, since it may do so before this one has a coordinator.
	last := stored.Snapshot.Decided
	if n := len(stored.Tail); n > 0 {
		last = stored.Tail[n-1].Header
	}
	r.host.furthest.Raise(last.Horizon)
	if stored.Promise.Forgot {
		r.logger.Info("this acceptor may have forgotten votes, and rebuilds from the others before it votes")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.prefer(core)
	r.resting.Store(false)
	r.core, r.progress, r.closed = core, core.Progress(), ""
	r.frontier.Store(uint64(r.progress.Frontier))
	r.track(&paxos.Progress{}, &r.progress)
	return nil
}

func (r *Ring) end(why string) {
	r.lifecycle.Lock()
	defer r.lifecycle.Unlock()
	r.ended = true
	r.suspend(why)
}
