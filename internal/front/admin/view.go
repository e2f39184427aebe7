package admin

import (
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

// A view is /status.json: what the page draws. It changes with the page, and is no
// API. The page works out rates from the counters of successive views.
type view struct {
	Node      topology.NodeID
	ClusterID string
	Version   string
	Level     topology.Level
	Started   time.Time // tells one run's counters from another's
	Uptime    float64   // seconds
	Health    health
	Problems  []string
	Notices   []noticeView
	Nodes     []server.NodeStatus

	Moves           []server.Move
	Partitions      []partitionView
	Subscribers     []subscriberView
	MoreSubscribers int

	Rings    []ringView
	Replicas []replicaView
	Bounds   []float64 // of the latency buckets, in seconds
}

type ringView struct {
	ID      topology.RingID
	Purpose string
	Storage topology.Storage
	Members []memberView

	Observed    bool // this node is a member; if not, the rest is zero
	Coordinator topology.NodeID
	Route       []topology.NodeID
	Problem     string
	Lossy       bool
	Seq, Kept   uint64
	Bytes       uint64
	Counters    ring.Counters
}

type memberView struct {
	ring.MemberStatus
	Proposer, Acceptor, Learner bool
}

// A replicaView is the checkpoint of one of this node's replicas.
type replicaView struct {
	Name    string
	Hash    string  // empty if there is none
	Age     float64 // in seconds
	Bytes   int64
	Pending bool
	Rings   []tupleView
}

// A tupleView is one ring's part of a replica. Slots are text, since they can be
// too large for JavaScript's numbers.
type tupleView struct {
	Ring                topology.RingID
	Checkpoint, Trimmed merge.Slot `json:",string"`
}

func newView(s State, notReady error, started, now time.Time) view {
	v := view{Node: s.Node, ClusterID: s.ClusterID, Version: s.Version, Level: s.Level, Started: started, Uptime: now.Sub(started).Seconds(), Nodes: s.Nodes}
	v.Health, v.Problems = diagnose(&s, notReady)
	for _, bound := range ring.LatencyBounds {
		v.Bounds = append(v.Bounds, bound.Seconds())
	}
	if s.Cluster == nil {
		return v
	}
	v.Notices, v.Moves, v.Partitions = s.notices(), s.Moves, s.partitionViews()
	v.Subscribers, v.MoreSubscribers = s.subscriberViews()
	for i := range s.Cluster.Rings {
		v.Rings = append(v.Rings, s.ringView(&s.Cluster.Rings[i]))
	}
	for i := range s.Replicas {
		v.Replicas = append(v.Replicas, s.replicaView(&s.Replicas[i]))
	}
	return v
}

func (s *State) ringView(spec *topology.Ring) ringView {
	v := ringView{ID: spec.ID, Purpose: purpose(s.Cluster, spec), Storage: spec.Storage}
	var heard []ring.MemberStatus
	if r := s.ring(spec.ID); r != nil {
		v.Observed, v.Coordinator, v.Route, v.Problem, v.Lossy = true, r.Coordinator, r.Route, r.Problem, r.Lossy
		v.Seq, v.Kept, v.Bytes, v.Counters, heard = r.Seq, kept(r), r.Bytes, r.Counters, r.Members
	}
	for _, id := range spec.Members() {
		m := ring.MemberStatus{ID: id, Up: s.Alive(id)}
		if i := slices.IndexFunc(heard, func(m ring.MemberStatus) bool { return m.ID == id }); i >= 0 {
			m = heard[i]
		}
		v.Members = append(v.Members, memberView{m, spec.IsProposer(id), spec.IsAcceptor(id), spec.IsLearner(id)})
	}
	return v
}

func purpose(c *topology.Cluster, spec *topology.Ring) string {
	service := c.Service(spec.Service)
	if service == nil {
		return strings.TrimSpace("plain group " + spec.Name)
	}
	if i := slices.IndexFunc(service.Partitions, func(p topology.Partition) bool { return p.Ring == spec.ID }); i >= 0 {
		return partitionName(service.Name, i)
	}
	return service.Name + ", shared"
}

func (s *State) replicaView(r *replica.Status) replicaView {
	v := replicaView{
		Name: partitionName(r.Service, r.Partition),
		Hash: r.Checkpoint.Hash, Age: r.CheckpointAge.Seconds(), Bytes: r.CheckpointBytes, Pending: s.checkpointPending(r),
	}
	for _, covered := range r.CheckpointTuple {
		tuple := tupleView{Ring: covered.Ring, Checkpoint: covered.Slot}
		if i := slices.IndexFunc(r.TrimPoints, func(t replica.RingSlot) bool { return t.Ring == covered.Ring }); i >= 0 {
			tuple.Trimmed = r.TrimPoints[i].Slot
		}
		v.Rings = append(v.Rings, tuple)
	}
	return v
}
