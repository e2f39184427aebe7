package replica

import (
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Durable reports whether the replica could restart from its own checkpoint and what is
// left of the rings' logs.
func (s *Status) Durable() bool {
	return s.Checkpoint.Hash != "" && !slices.ContainsFunc(s.TrimPoints, func(trimmed RingSlot) bool {
		return slices.ContainsFunc(s.CheckpointTuple, func(held RingSlot) bool { return held.Ring == trimmed.Ring && held.Slot < trimmed.Slot })
	})
}

// Covered is recovery.Trimmer's, for this node's acceptor of a ring and the revision in force.
func (h *Host) Covered(ring topology.RingID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.trimmers[ring].Covered(h.cfg.Rings.Cluster())
}

// Checkpoint has a replica take a checkpoint out of turn, if it is serving and is not
// already at one. It never blocks.
func (h *Host) Checkpoint(service string, partition int) {
	if r := h.runner(service, partition); r != nil {
		r.post((*Core).CheckpointNow)
	}
}
