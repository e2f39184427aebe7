package server

import (
	"cmp"
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// adminService is the Admin service of mrpd.thrift.
type adminService struct{ cfg *Config }

func (a adminService) Status(ctx context.Context, req *mrpd.StatusRequest) (*mrpd.StatusResponse, error) {
	k := callOf(ctx)
	k.yield()
	k.awaitTurn()
	st, cluster := a.cfg.Status(), a.cfg.cluster()
	status := &mrpd.StatusResponse{
		Node: int32(st.Node), ClusterID: st.ClusterID, NodeVersion: st.Version, Level: int32(st.Level), Problems: st.Problems,
		MessageLimit: int64(cluster.Limits.Message), Moves: thriftio.Each(st.Moves, moveStatus),
		Replicas: thriftio.Each(st.Replicas, func(r replica.Status) *mrpd.ReplicaStatus { return replicaStatus(r, st.Rate(&r)) }),
		Nodes: thriftio.Each(st.Nodes, func(n NodeStatus) *mrpd.NodeStatus {
			return &mrpd.NodeStatus{
				ID: int32(n.ID), ClientAddr: n.ClientAddr, HTTPAddr: n.HTTPAddr, Alive: n.Alive, NodeVersion: n.Version, MaxLevel: int32(n.MaxLevel),
			}
		}),
		Rings: thriftio.Each(cluster.Rings, func(r topology.Ring) *mrpd.RingStatus {
			out := new(mrpd.RingStatus)
			if i := slices.IndexFunc(st.Rings, func(s ring.Status) bool { return s.ID == r.ID }); i >= 0 {
				out = ringStatus(st.Rings[i])
			}
			out.ID, out.Config = int32(r.ID), ringConfig(cluster, r)
			return out
		}),
	}
	if req != nil && req.GetWithStorePartitions() {
		usage, silent := st.StoreUsage(cluster)
		status.StorePartitions, status.SilentStorePartitions = thriftio.Each(usage, storePartition), int32(silent)
	}
	if req == nil || !req.GetEverySubscriber() {
		limitSubscribers(status)
	}
	if !k.holdSubscribers(status) {
		return nil, thriftio.Exception(k.conn.s.noRoomForReply(fault.ErrOverloaded))
	}
	return status, nil
}

func ringConfig(cluster *topology.Cluster, r topology.Ring) *mrpd.RingConfig {
	return &mrpd.RingConfig{
		Name: r.Name, Kind: cmp.Or(r.Service, "plain"), Storage: string(r.Storage), IsStrict: cluster.IsStrict(&r) && !r.Switching,
		Proposers: thriftio.IDs[int32](r.Proposers), Acceptors: thriftio.IDs[int32](r.Acceptors), Learners: thriftio.IDs[int32](r.Learners),
		RetentionMs: r.Retention.Time.Milliseconds(), RetentionBytes: r.Retention.Size, RetentionAcked: r.Retention.Acked,
	}
}

func ringStatus(s ring.Status) *mrpd.RingStatus {
	return &mrpd.RingStatus{
		Observed: true, Coordinator: int32(s.Coordinator), Ballot: s.Ballot, Route: thriftio.IDs[int32](s.Route),
		Decided: int64(s.Decided), Seq: int64(s.Seq), OldestSeq: int64(s.OldestSeq), LogBytes: int64(s.Bytes),
		Lossy: s.Lossy, Problem: s.Problem, Revision: int64(s.Revision), Voters: thriftio.IDs[int32](s.Voters), Settled: s.Settled,
		Members: thriftio.Each(s.Members, func(m ring.MemberStatus) *mrpd.MemberStatus {
			return &mrpd.MemberStatus{ID: int32(m.ID), Up: m.Up, Lag: int64(m.Lag), Rebuilding: m.Rebuilding, Stalled: m.Stalled}
		}),
		Subscribers: thriftio.Each(s.Subscribers, func(u ring.SubscriberStatus) *mrpd.SubscriberStatus {
			return &mrpd.SubscriberStatus{Name: u.Name, Cursor: u.Cursor, Backlog: backlog(u.Backlog)}
		}),
		Waits: thriftio.Each(s.Waits, func(w ring.WaitStatus) *mrpd.WaitStatus {
			return &mrpd.WaitStatus{BlockedRing: int32(w.For), Slot: int64(w.Slot)}
		}),
	}
}

func moveStatus(m Move) *mrpd.MoveStatus {
	out := &mrpd.MoveStatus{ServiceName: m.Service, MovedBytes: m.Moved, LeftBytes: m.Left, Source: -1, Destination: -1, Problem: m.Problem}
	if m.Part != nil {
		out.Source, out.Destination = int32(m.Part.Source), int32(m.Part.Destination)
	}
	return out
}

func replicaStatus(s replica.Status, rate Rate) *mrpd.ReplicaStatus {
	at := func(p merge.Position) *mrpd.RingSlot { return &mrpd.RingSlot{Ring: int32(p.Ring), Slot: int64(p.Slot)} }
	slot := func(r replica.RingSlot) *mrpd.RingSlot { return at(merge.Position{Ring: r.Ring, Slot: r.Slot}) }
	return &mrpd.ReplicaStatus{
		ServiceName: s.Service, Partition: int32(s.Partition), State: string(s.State), Problem: s.Problem, Alarms: s.Alarms,
		Applied: at(s.Applied), AppliedTuple: thriftio.Each(s.AppliedTuple, slot), Sessions: int64(s.Sessions),
		WritesPerSecond: rate.Writes, ReadsPerSecond: rate.Reads,
		Checkpoint: at(s.Checkpoint.Position), CheckpointTuple: thriftio.Each(s.CheckpointTuple, slot),
		CheckpointHash: s.Checkpoint.Hash, CheckpointBytes: s.CheckpointBytes, TrimPoints: thriftio.Each(s.TrimPoints, slot),
		Peers: thriftio.Each(s.Peers, func(p replica.PeerStatus) *mrpd.PeerStatus {
			return &mrpd.PeerStatus{
				ID: int32(p.ID), Up: p.Up, State: string(p.State), Applied: at(p.Applied),
				Checkpoint: at(p.Checkpoint.Position), CheckpointHash: p.Checkpoint.Hash,
			}
		}),
	}
}
