package admin

import (
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

// ring returns the node's view of a ring, or nil if it is not a member.
func (s *State) ring(id topology.RingID) *ring.Status {
	if i := slices.IndexFunc(s.Rings, func(r ring.Status) bool { return r.ID == id }); i >= 0 {
		return &s.Rings[i]
	}
	return nil
}

// checkpointPending reports whether a replica's rings have decided commands that its
// checkpoint lacks. If not, the checkpoint is current however old it is.
func (s *State) checkpointPending(r *replica.Status) bool {
	return slices.ContainsFunc(r.CheckpointTuple, func(covered replica.RingSlot) bool {
		status := s.ring(covered.Ring)
		return status != nil && status.DataSlot > covered.Slot
	})
}
