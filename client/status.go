package client

import (
	"cmp"
	"context"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Status is one node's view of the cluster. As JSON, it is what
// `mrpd status --json` prints.
type Status struct {
	Node         uint32          `json:"node"` // the node that answered
	ClusterID    string          `json:"cluster_id"`
	Version      string          `json:"version"`
	Level        int             `json:"level"`         // the cluster's feature level; 0 until the node has joined
	MessageLimit int             `json:"message_limit"` // bytes
	Nodes        []NodeStatus    `json:"nodes"`
	Rings        []RingStatus    `json:"rings"`
	Replicas     []ReplicaStatus `json:"replicas"` // those that the node runs
	Problems     []string        `json:"problems"` // in plain words

	// StorePartitions are those that have answered, and SilentStorePartitions counts the others.
	// Below feature level 2 none does.
	StorePartitions       []StorePartition `json:"store_partitions,omitempty"`
	SilentStorePartitions int              `json:"silent_store_partitions,omitempty"`
	// Moves are those under way, in the services that the node has a replica of.
	Moves []MoveStatus `json:"moves,omitempty"`
}

// MoveStatus is the keys of a service that are on their way to other partitions.
type MoveStatus struct {
	Service    string `json:"service"`
	MovedBytes int64  `json:"moved_bytes"`
	LeftBytes  int64  `json:"left_bytes"` // an estimate; 0 until one has been made
	// The partitions that keys are now leaving and joining. Both are -1 between two such parts.
	Source      int    `json:"source"`
	Destination int    `json:"destination"`
	Problem     string `json:"problem"` // why they do not move
}

// NodeStatus says where a node is, whether it is running, and what it last connected with.
type NodeStatus struct {
	ID         uint32 `json:"id"`
	ClientAddr string `json:"client_addr"`
	HTTPAddr   string `json:"http_addr"`
	Alive      bool   `json:"alive"`
	Version    string `json:"version"`   // empty if unknown, as it is for a build that serves only level 1
	MaxLevel   int    `json:"max_level"` // the highest feature level that it serves; 0 if unknown
}

// RingStatus is a ring's configuration and state.
type RingStatus struct {
	ID             uint32   `json:"id"`
	Name           string   `json:"name,omitempty"`
	Kind           string   `json:"kind"`    // "plain", or the service that owns it
	Storage        string   `json:"storage"` // "sync", "async" or "memory"
	Proposers      []uint32 `json:"proposers"`
	Acceptors      []uint32 `json:"acceptors"`
	Learners       []uint32 `json:"learners"`
	RetentionMS    int64    `json:"retention_ms"`    // 0 for no limit
	RetentionBytes int64    `json:"retention_bytes"` // 0 for no limit
	RetentionAcked bool     `json:"retention_acked"` // it trims what all subscribers have acknowledged
	Strict         bool     `json:"strict"`          // it is in real-time order with the rest of its set

	// Observed is false if the node has no view of the ring. The rest is then empty.
	Observed    bool               `json:"observed"`
	Coordinator uint32             `json:"coordinator"` // 0 if none is known
	Ballot      string             `json:"ballot"`
	Route       []uint32           `json:"route"`      // the members that values pass through
	Revision    uint64             `json:"revision"`   // of the topology that the node runs the ring by
	Voters      []uint32           `json:"voters"`     // the acceptors that the ring has decided on
	Settled     bool               `json:"settled"`    // they are the ones that this revision names
	Decided     uint64             `json:"decided"`    // the last instance decided
	Seq         uint64             `json:"seq"`        // the last message decided
	OldestSeq   uint64             `json:"oldest_seq"` // Seq+1 if no message is kept
	Bytes       uint64             `json:"bytes"`      // size of the log that is kept
	Lossy       bool               `json:"lossy"`      // it went on after a majority may have forgotten
	Problem     string             `json:"problem"`    // empty if it can decide
	Members     []MemberStatus     `json:"members"`
	Subscribers []SubscriberStatus `json:"subscribers"`
	Waits       []WaitStatus       `json:"waits"`
}

// MemberStatus is what the node last heard from a member of a ring.
type MemberStatus struct {
	ID         uint32 `json:"id"`
	Up         bool   `json:"up"`
	Lag        uint64 `json:"lag"`        // instances behind the most advanced member
	Rebuilding bool   `json:"rebuilding"` // an acceptor that does not vote yet
	Stalled    bool   `json:"stalled"`    // its disk is not keeping up
}

// SubscriberStatus is a named subscriber's acknowledged position.
type SubscriberStatus struct {
	Name   string `json:"name"`
	Cursor string `json:"cursor"`
	// Measured is false if the node could not tell the Backlog in this ring, which is then zero.
	Measured bool `json:"measured"`
	Backlog
}

// WaitStatus says that a merge cannot deliver a batch of BlockedRing until this
// ring reaches Slot.
type WaitStatus struct {
	BlockedRing uint32 `json:"blocked_ring"`
	Slot        uint64 `json:"slot"`
}

// ReplicaStatus is one replica's view of its partition.
type ReplicaStatus struct {
	Service   string   `json:"service"`
	Partition int      `json:"partition"`
	State     string   `json:"state"`   // "recovering", "replaying", "serving" or "stopped"
	Problem   string   `json:"problem"` // what it waits for
	Alarms    []string `json:"alarms"`  // they outlast their cause

	Applied      RingSlot   `json:"applied"`       // its position in the merged order
	AppliedTuple []RingSlot `json:"applied_tuple"` // the last slot that this covers in each ring
	Sessions     int        `json:"sessions"`

	// Commands that it has run in the last few seconds. Every replica runs each write, and one runs a read.
	WritesPerSecond float64 `json:"writes_per_second"`
	ReadsPerSecond  float64 `json:"reads_per_second"`

	// Its last durable checkpoint. Replicas have the same hash at the same position.
	Checkpoint      RingSlot   `json:"checkpoint"`
	CheckpointTuple []RingSlot `json:"checkpoint_tuple"`
	CheckpointHash  string     `json:"checkpoint_hash"` // empty if there is none
	CheckpointBytes int64      `json:"checkpoint_bytes"`
	TrimPoints      []RingSlot `json:"trim_points"`

	Peers []PeerStatus `json:"peers"`
}

// PeerStatus is what a replica last heard from another of its partition.
type PeerStatus struct {
	ID             uint32   `json:"id"`
	Up             bool     `json:"up"`
	State          string   `json:"state"`
	Applied        RingSlot `json:"applied"`
	Checkpoint     RingSlot `json:"checkpoint"`
	CheckpointHash string   `json:"checkpoint_hash"`
}

// A RingSlot is a slot of a ring.
type RingSlot struct {
	Ring uint32 `json:"ring"`
	Slot uint64 `json:"slot"`
}

// MessageLimit returns the bytes in the largest message or value that the cluster accepts.
func (c *Client) MessageLimit(ctx context.Context) (int, error) {
	var pong mrpd.PingResponse
	err := c.call(ctx, "Admin:ping", new(mrpd.PingRequest), &pong, false)
	return int(pong.MessageLimit), err
}

// Status returns the view of the first node that answers. It needs no majority. A
// node that has not joined its cluster gives little but Problems.
func (c *Client) Status(ctx context.Context) (*Status, error) { return c.status(ctx, true) }

func (c *Client) status(ctx context.Context, withStorePartitions bool) (*Status, error) {
	var s mrpd.StatusResponse
	request := func() thrift.TStruct {
		s = mrpd.StatusResponse{} // an earlier attempt may have left a stranger's answer
		return &mrpd.StatusRequest{EverySubscriber: new(true), WithStorePartitions: &withStorePartitions}
	}
	if err := c.newRoute().call(ctx, rpc{method: "Admin:status", request: request, response: &s, cluster: s.GetClusterID}); err != nil {
		return nil, err
	}
	if s.ClusterID != "" {
		s.Level = max(s.Level, 1) // a build that serves only the first level does not name it
	}
	return &Status{
		Node: uint32(s.Node), ClusterID: s.ClusterID, Version: s.NodeVersion, Level: int(s.Level), MessageLimit: int(s.MessageLimit),
		Nodes: thriftio.Each(s.Nodes, func(n *mrpd.NodeStatus) NodeStatus {
			return NodeStatus{
				ID: uint32(n.ID), ClientAddr: n.ClientAddr, HTTPAddr: n.HTTPAddr, Alive: n.Alive, Version: n.NodeVersion, MaxLevel: int(n.MaxLevel),
			}
		}),
		Rings:                 thriftio.Each(s.Rings, ringStatus),
		Replicas:              thriftio.Each(s.Replicas, replicaStatus),
		Problems:              s.Problems,
		SilentStorePartitions: int(s.SilentStorePartitions),
		StorePartitions: thriftio.Each(s.StorePartitions, func(p *mrpd.StorePartition) StorePartition {
			return StorePartition{Index: int(p.Partition), Keys: uint64(p.Keys), Bytes: uint64(p.Bytes), Quota: uint64(p.Quota)}
		}),
		Moves: thriftio.Each(s.Moves, func(m *mrpd.MoveStatus) MoveStatus {
			return MoveStatus{m.ServiceName, m.MovedBytes, m.LeftBytes, int(m.Source), int(m.Destination), m.Problem}
		}),
	}, nil
}

func ringStatus(r *mrpd.RingStatus) RingStatus {
	cfg, ids := cmp.Or(r.Config, new(mrpd.RingConfig)), thriftio.IDs[uint32, int32]
	return RingStatus{
		ID: uint32(r.ID), Name: cfg.Name, Kind: cfg.Kind, Storage: cfg.Storage,
		Proposers: ids(cfg.Proposers), Acceptors: ids(cfg.Acceptors), Learners: ids(cfg.Learners),
		RetentionMS: cfg.RetentionMs, RetentionBytes: cfg.RetentionBytes, RetentionAcked: cfg.RetentionAcked, Strict: cfg.IsStrict,
		Observed: r.Observed, Coordinator: uint32(r.Coordinator), Ballot: r.Ballot, Route: ids(r.Route),
		Decided: uint64(r.Decided), Seq: uint64(r.Seq), OldestSeq: uint64(r.OldestSeq), Bytes: uint64(r.LogBytes),
		Lossy: r.Lossy, Problem: r.Problem, Revision: uint64(r.Revision), Voters: ids(r.Voters), Settled: r.Settled,
		Members: thriftio.Each(r.Members, func(m *mrpd.MemberStatus) MemberStatus {
			return MemberStatus{ID: uint32(m.ID), Up: m.Up, Lag: uint64(m.Lag), Rebuilding: m.Rebuilding, Stalled: m.Stalled}
		}),
		Subscribers: thriftio.Each(r.Subscribers, func(s *mrpd.SubscriberStatus) SubscriberStatus {
			return SubscriberStatus{Name: s.Name, Cursor: s.Cursor, Measured: s.Backlog != nil, Backlog: backlogOf(s.Backlog)}
		}),
		Waits: thriftio.Each(r.Waits, func(w *mrpd.WaitStatus) WaitStatus {
			return WaitStatus{BlockedRing: uint32(w.BlockedRing), Slot: uint64(w.Slot)}
		}),
	}
}

func replicaStatus(r *mrpd.ReplicaStatus) ReplicaStatus {
	return ReplicaStatus{
		Service: r.ServiceName, Partition: int(r.Partition), State: r.State, Problem: r.Problem, Alarms: r.Alarms,
		Applied: ringSlot(r.Applied), AppliedTuple: thriftio.Each(r.AppliedTuple, ringSlot), Sessions: int(r.Sessions),
		WritesPerSecond: r.WritesPerSecond, ReadsPerSecond: r.ReadsPerSecond,
		Checkpoint: ringSlot(r.Checkpoint), CheckpointTuple: thriftio.Each(r.CheckpointTuple, ringSlot),
		CheckpointHash: r.CheckpointHash, CheckpointBytes: r.CheckpointBytes, TrimPoints: thriftio.Each(r.TrimPoints, ringSlot),
		Peers: thriftio.Each(r.Peers, func(p *mrpd.PeerStatus) PeerStatus {
			return PeerStatus{
				ID: uint32(p.ID), Up: p.Up, State: p.State, Applied: ringSlot(p.Applied),
				Checkpoint: ringSlot(p.Checkpoint), CheckpointHash: p.CheckpointHash,
			}
		}),
	}
}

func ringSlot(r *mrpd.RingSlot) RingSlot {
	if r == nil {
		return RingSlot{}
	}
	return RingSlot{Ring: uint32(r.Ring), Slot: uint64(r.Slot)}
}
