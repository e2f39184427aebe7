package ring

import (
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/strict"
	"github.com/mrpd/mrpd/internal/transport"
)

// idleTick is the time between ticks, unless a ring has a lead.
const idleTick = 25 * time.Millisecond

// pulses is the node's part in letting its rings rest.
type pulses struct {
	process uint64

	mu    sync.Mutex // may be taken under a ring's
	heard *paxos.Pulses
}

func (p *pulses) hears(id topology.NodeID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.heard.Hears(id)
}

// ticker runs until the Host is closed.
func (h *Host) ticker() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for base.Woken(h.ctx, timer.C) {
		timer.Reset(h.members.Load().tickEvery)
		h.Pass(h.tick)
	}
}

// tick runs the timers of the node, and of those rings that do not rest.
func (h *Host) tick() {
	members := h.members.Load()
	h.pulses.mu.Lock()
	news, due := h.pulses.heard.Tick(time.Since(h.started))
	h.pulses.mu.Unlock()
	if due && members.cluster.Level >= topology.Level2 {
		pulse := paxos.Pulse{Process: h.pulses.process, Revision: members.revision}.Encode()
		for _, id := range members.nodes {
			h.cfg.Transport.Queue(id, transport.Control, channelPulse, pulse)
		}
	}
	h.gate.with(func(c *strict.Core) { c.Tick(time.Since(h.started)) })
	for _, r := range members.rings {
		if news.Any() || !r.resting.Load() {
			r.step(func(c *paxos.Core) {
				news.Tell(c)
				c.Tick()
				c.Rest(h.pulses.hears)
			})
		}
	}
}

func (h *Host) receivePulse(from topology.NodeID, payload []byte) {
	pulse, err := paxos.DecodePulse(payload)
	if err != nil {
		h.cfg.Logger.Error("dropped a message that cannot be decoded", "peer", from, "err", err)
		return
	}
	h.pulses.mu.Lock()
	defer h.pulses.mu.Unlock()
	h.pulses.heard.Receive(from, pulse)
}

// PeerDown reports that the connection from a node has been reset.
func (h *Host) PeerDown(id topology.NodeID) {
	h.pulses.mu.Lock()
	h.pulses.heard.Forget(id)
	h.pulses.mu.Unlock()
	h.each(func(c *paxos.Core) { c.PeerDown(id) })
}
