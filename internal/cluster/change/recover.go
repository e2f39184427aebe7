package change

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Loss is a ring that has stopped because a majority of its acceptors has lost its data.
type Loss struct {
	Ring      topology.RingID
	Service   string
	Survivors []topology.NodeID // the acceptors that remember
	Seq       uint64            // the last message that one of them knows to be decided
}

// String says what going on may lose.
func (l Loss) String() string {
	switch {
	case l.Service != "":
		return fmt.Sprintf("ring %d (%s) would go on from acceptors %v and the most advanced replica; acknowledged commands that none of them has are lost",
			l.Ring, l.Service, l.Survivors)
	case len(l.Survivors) == 0:
		return fmt.Sprintf("ring %d has no survivor, and would start empty; all its messages are lost", l.Ring)
	}
	return fmt.Sprintf("ring %d would go on from acceptors %v; acknowledged messages after seq %d may be lost", l.Ring, l.Survivors, l.Seq)
}

// Losses waits until each ring either has a coordinator, or has all its acceptors running
// and cannot go on without loss. It returns the latter. It publishes the topology again,
// unchanged, to tell fresh reports from those of nodes that have just died.
func (d *Driver) Losses(ctx context.Context) (losses []Loss, err error) {
	asked := false
	err = d.repeat(ctx, func(s *registry.Survey) (done bool, err error) {
		if !asked {
			if refusals := checkRegistry(s); refusals != nil {
				return false, fault.New(ErrRefused, "%s", strings.Join(refusals, "\n"))
			}
			asked, err = d.publish(ctx, s, Step{Cluster: s.Cluster, Target: s.Target})
			return false, err
		}
		found, waits := assess(s)
		if len(waits) > 0 {
			return false, d.wait(ctx, waits)
		}
		losses = found
		return true, nil
	})
	return losses, err
}

func assess(s *registry.Survey) (losses []Loss, waits []string) {
	for _, r := range s.Cluster.Rings {
		var absent, forgot nodes
		awaited := false // by an acceptor, which knows the voters
		loss, led, problem := Loss{Ring: r.ID, Service: r.Service}, false, ""
		for _, id := range union(r.Acceptors, r.Former) {
			report, ok := s.Current(id)
			awaited = awaited || report.Rings[r.ID].AwaitsRecovery
			switch seen := report.Rings[r.ID]; {
			case !ok:
				absent = append(absent, id)
			case seen.Coordinator == id && seen.Ready:
				led = true
			case seen.Rebuilding:
				forgot = append(forgot, id)
			default:
				loss.Survivors, loss.Seq, problem = append(loss.Survivors, id), max(loss.Seq, seen.Seq), seen.Problem
			}
		}
		// Nodes of the first release do not say so, and the voters are then taken to be one of
		// the topology's sets. During a change, half of the voters can be a majority of the next set.
		mostForgot := func(set nodes) bool {
			twice := 2 * len(filter(set, in(forgot)))
			return twice > len(set) || twice == len(set) && len(r.Former) > 0
		}
		switch {
		case led:
		case len(absent) > 0:
			for _, id := range absent {
				waits = append(waits, fmt.Sprintf("node %d to run; if its data is lost, start it on an empty folder", id))
			}
		case awaited, r.Storage == topology.Sync && slices.ContainsFunc([]nodes{r.Acceptors, r.Former, union(r.Acceptors, r.Former)}, mostForgot):
			losses = append(losses, loss)
		default:
			waits = append(waits, because(fmt.Sprintf("ring %d to choose a coordinator", r.ID), problem))
		}
	}
	return losses, waits
}

// Recover lets rings go on despite their losses, and waits until they and their replicas
// have. The permission lasts only while the rings need it, and this process runs.
func (d *Driver) Recover(ctx context.Context, losses []Loss) error {
	return d.repeat(ctx, func(s *registry.Survey) (done bool, _ error) {
		stopped, waits := recovering(s, losses)
		limited, cancel := context.WithTimeout(ctx, d.Patience)
		defer cancel()
		if err := d.Registry.AcceptLoss(limited, stopped); err != nil || len(waits) == 0 {
			return true, d.explain(ctx, err)
		}
		return false, d.wait(ctx, waits)
	})
}

// recovering returns the rings of losses that have yet to go on, and all that remains.
func recovering(s *registry.Survey, losses []Loss) (stopped []topology.RingID, waits []string) {
	lost := func(id topology.RingID) bool {
		return slices.ContainsFunc(losses, func(l Loss) bool { return l.Ring == id })
	}
	for _, r := range s.Cluster.Rings {
		behind := filter(r.Acceptors, func(id topology.NodeID) bool { return !s.Reports[id].Rings[r.ID].Ready })
		if lost(r.ID) && len(behind) > 0 {
			stopped, waits = append(stopped, r.ID), append(waits, fmt.Sprintf("nodes %v to go on in ring %d", behind, r.ID))
		}
	}
	for _, service := range s.Cluster.Services {
		for _, i := range service.IDs() {
			p := service.Partitions[i]
			for _, id := range p.Replicas {
				if replica := s.Reports[id].Replicas[p.Ring]; !replica.Serving && slices.ContainsFunc(service.RingsOf(i), lost) {
					waits = append(waits, because(fmt.Sprintf("node %d to serve %s partition %d", id, service.Name, i), replica.Problem))
				}
			}
		}
	}
	return stopped, waits
}
