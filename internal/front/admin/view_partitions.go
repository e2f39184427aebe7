package admin

import (
	"fmt"
	"slices"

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

type usageView struct {
	Keys, Bytes, Quota uint64
	Share              *float64 // of the store's keys; nil unless every partition has answered
}

// usageViews returns those of the store's partitions that answer, by id.
func (s *State) usageViews() map[int]*usageView {
	views := map[int]*usageView{}
	all, silent := s.StoreUsage(s.Cluster)
	for _, u := range all {
		views[u.Partition] = &usageView{Keys: u.Keys, Bytes: u.Bytes, Quota: u.Quota}
		if silent == 0 {
			views[u.Partition].Share = new(shareOf(u, all))
		}
	}
	return views
}

// shareOf returns a partition's part of all the keys, from 0 to 1. In an empty store that is 0.
func shareOf(u storecmd.PartitionUsage, all []storecmd.PartitionUsage) float64 {
	var keys uint64
	for _, each := range all {
		keys += each.Keys
	}
	return float64(u.Keys) / float64(max(keys, 1))
}

func (s *State) partitionViews() (views []partitionView) {
	usage := s.usageViews()
	for _, service := range s.Cluster.Services {
		for _, id := range service.IDs() {
			v := s.partitionView(service.Name, id, service.Partitions[id].Replicas)
			if service.Name == topology.StoreService {
				v.Usage = usage[id]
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
		if !s.Alive(id) { // rings notice a failure sooner than replicas do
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
