package ring

import (
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// maxElectionLines bounds the changes of coordinator that are logged one by one between two
// sweeps of the janitor. One node's failure is a change in every ring that it coordinated.
const maxElectionLines = 32

// elections counts the changes of coordinator since the last sweep.
type elections struct{ lines, unloggedLost, unloggedFound atomic.Int64 }

// noteCoordinator records a change of coordinator. The caller holds r.mu.
func (r *Ring) noteCoordinator(id topology.NodeID) {
	if r.coordinator = id; id != 0 {
		r.counters.Coordinators++
	}
	e := &r.host.elections
	switch logged := e.lines.Add(1) <= maxElectionLines; {
	case logged && id == 0:
		r.logger.Info("lost the coordinator")
	case logged:
		r.logger.Info("new coordinator", "coordinator", id, "ballot", r.core.View().Ballot)
	case id == 0:
		e.unloggedLost.Add(1)
	default:
		e.unloggedFound.Add(1)
	}
}

// sumUpElections logs what noteCoordinator has left out.
func (h *Host) sumUpElections() {
	e := &h.elections
	e.lines.Store(0)
	if lost, found := e.unloggedLost.Swap(0), e.unloggedFound.Swap(0); lost+found > 0 {
		h.cfg.Logger.Info("more rings have changed their coordinators", "lost", lost, "new", found)
	}
}
