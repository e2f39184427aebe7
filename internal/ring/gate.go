package ring

import (
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/strict"
	"github.com/mrpd/mrpd/internal/transport"
)

// The gate holds the batches of strict rings back until they are in real-time order. Like a
// Ring it has no goroutine: its core's output is carried out at the end of a pass.
type gate struct {
	busy atomic.Bool // that of the core

	mu   sync.Mutex // may be taken under a ring's
	core *strict.Core
	held map[chan<- struct{}]bool // wake the readers that it has stopped
}

// with gives the core an input. Outside a pass, its output waits for the next one.
func (g *gate) with(input func(*strict.Core)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	input(g.core)
	g.busy.Store(g.core.Busy())
}

// forget is for a reader that has ended.
func (g *gate) forget(wake chan<- struct{}) {
	g.with(func(*strict.Core) { delete(g.held, wake) })
}

// close fails the writers that are waiting. The rings have ended, so no more will come.
func (g *gate) close() {
	var results []strict.Result
	g.with(func(c *strict.Core) { results = c.Close() })
	for _, r := range results {
		r.Done(r.Err)
	}
}

func (h *Host) receiveNote(from topology.NodeID, payload []byte) {
	note, err := strict.Decode(payload)
	if err != nil {
		h.cfg.Logger.Error("dropped a message that cannot be decoded", "peer", from, "err", err)
		return
	}
	h.gate.with(func(c *strict.Core) { c.Step(from, note) })
}

// askForPromises passes the gate's questions to this node's rings.
func (h *Host) askForPromises() {
	if !h.gate.busy.Load() {
		return
	}
	asks := make([]strict.Question, 0, 16)
	h.gate.with(func(c *strict.Core) { asks = c.Asks(asks) })
	rings := h.members.Load().byID
	for _, q := range asks {
		if r := rings[q.Ring]; r != nil {
			r.gated.Store(true) // the asker may go by a later topology
			r.step(func(c *paxos.Core) { c.Ask(q.Slot, q.Slot-q.Jump) })
		}
	}
}

func (h *Host) flushGate() {
	g := &h.gate
	if !g.busy.Load() {
		return
	}
	var out strict.Output
	g.with(func(c *strict.Core) {
		if out = c.Flush(); out.Moved {
			for wake := range g.held {
				base.Nudge(wake)
			}
			clear(g.held)
		}
	})
	for _, e := range out.Notes {
		// On the lane of the batch that it is for, a note shares that one's write.
		lane := transport.Bulk
		if e.Urgent {
			lane = transport.Control
		}
		h.cfg.Transport.Queue(e.To, lane, channelStrict, e.Encode())
	}
	for _, r := range out.Results {
		r.Done(r.Err)
	}
}

// Holdups returns the rings that hold strict order up on this node.
func (h *Host) Holdups() (all []strict.Holdup) {
	h.gate.with(func(c *strict.Core) { all = c.Holdups() })
	return all
}

// gates reports whether the gate has a say on an entry. A ring's log may show that it is strict
// before this node's topology does.
func (r *Ring) gates(strictSince uint64) bool { return strictSince != 0 || r.gated.Load() }

// tellGate is called under the ring's lock, with its progress up to date.
func (r *Ring) tellGate() {
	if r.progress.Decided.StrictSince != 0 {
		r.gated.Store(true)
	}
	if r.gated.Load() {
		r.host.gate.with(func(c *strict.Core) { c.Observe(r.id, strict.MemberOf(r.core, &r.progress)) })
	}
}

// StrictRefusal returns an error if this node is a member of a ring, and knows that a write to
// it would be held up.
func (h *Host) StrictRefusal(id topology.RingID) error {
	if r := h.members.Load().byID[id]; r != nil {
		return r.strictRefusal()
	}
	return nil
}

// strictRefusal returns an error if it is known that a write would be held up.
func (r *Ring) strictRefusal() error {
	var holdup strict.Holdup
	if r.gated.Load() {
		r.host.gate.with(func(c *strict.Core) { holdup = c.Refusal(r.id) })
	}
	return holdup.Err(fault.ErrUnavailable)
}

// whenCleared calls done once the gate has cleared a batch, or has given up on it.
func (r *Ring) whenCleared(b strict.Batch, done func(error)) {
	cleared := true
	if r.gates(b.StrictSince) {
		r.host.gate.with(func(c *strict.Core) {
			if cleared = c.Clears(b); !cleared {
				c.Await(b, done)
			}
		})
	}
	if cleared {
		done(nil)
	}
}

// Switched reports whether the ring is switching, and has taken up the change to its set.
func (r *Ring) Switched() (switched bool) {
	if r.Spec().Switching {
		r.host.gate.with(func(c *strict.Core) { switched = c.Switched(r.id) })
	}
	return switched
}

func (s *watchedSource) Clears(b strict.Batch) (cleared bool) {
	if !s.gates(b.StrictSince) {
		return true
	}
	g := &s.host.gate
	g.with(func(c *strict.Core) {
		if cleared = c.Clears(b); !cleared {
			g.held[s.watcher.wake] = true
		}
	})
	if !cleared && g.busy.Load() {
		s.host.Pass(func() {})
	}
	return cleared
}

func (s *watchedSource) Holdup(b strict.Batch) (holdup strict.Holdup) {
	s.host.gate.with(func(c *strict.Core) { holdup = c.Holdup(b) })
	return holdup
}
