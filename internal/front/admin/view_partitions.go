package admin

import (
	"fmt"
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

// A partitionView is any partition of the cluster.
type partitionView struct {
	Name     string
	Replicas []peerView
	Usage    *usageView    // nil unless it is the store's, and a replica has answered
	Load     *replica.Load // of this node's replica; nil if there is none
}

type usageView struct{ Keys, Bytes, Quota uint64 }

func (s *State) partitionViews() (views []partitionView) {
	usage := s.storeUsage(func(topology.Partition) bool { return true })
	for _, service := range s.Cluster.Services {
		for i, p := range service.Partitions {
			v := s.partitionView(service.Name, i, p.Replicas)
			if service.Name == topology.StoreService && usage[i] != nil {
				v.Usage = &usageView{usage[i].Keys, usage[i].Bytes, usage[i].Quota}
			}
			views = append(views, v)
		}
	}
	return views
}

// partitionView gives the replicas' states if this node has one of them, and else only who is up.
func (s *State) partitionView(service string, index int, replicas []topology.NodeID) partitionView {
	v, states := partitionView{Name: partitionName(service, index)}, map[topology.NodeID]replica.State{}
	if i := slices.IndexFunc(s.Replicas, func(r replica.Status) bool { return r.Service == service && r.Partition == index }); i >= 0 {
		own := &s.Replicas[i]
		v.Load, states[s.Node] = &own.Load, own.State
		if own.State == replica.Serving && own.Problem != "" {
			states[s.Node] = waiting
		}
		for _, p := range own.Peers {
			if states[p.ID] = p.State; !p.Up {
				states[p.ID] = down
			}
		}
	}
	for _, id := range replicas {
		if !s.alive(id) { // rings notice a failure sooner than replicas do
			states[id] = down
		}
		v.Replicas = append(v.Replicas, peerView{id, states[id]})
	}
	return v
}

// The page's words for a replica, besides its own states.
const (
	waiting replica.State = "waiting"
	down    replica.State = "down"
)

type peerView struct {
	ID    topology.NodeID
	State replica.State // empty if only its node is known to be up
}

func partitionName(service string, index int) string {
	return fmt.Sprintf("%s partition %d", service, index)
}

// storeUsage asks the wanted partitions of the store, all at once, what they hold. It has an
// item for each partition, which is nil without an answer.
func (s *State) storeUsage(wanted func(topology.Partition) bool) []*storecmd.PartitionUsage {
	store := s.Cluster.Service(topology.StoreService)
	if store == nil {
		return nil
	}
	all := make([]*storecmd.PartitionUsage, len(store.Partitions))
	var asking sync.WaitGroup
	for i, p := range store.Partitions {
		if wanted(p) && slices.ContainsFunc(p.Replicas, s.alive) {
			asking.Go(func() {
				if u, known := s.Usage(i); known {
					all[i] = &u
				}
			})
		}
	}
	asking.Wait()
	return all
}
