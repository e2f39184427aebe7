package etcd

import (
	"context"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrpd/mrpd/internal/cluster/pki"
)

// apiVersion is the release of etcd whose API this is. Clients choose their calls by it.
const apiVersion = "3.6.0"

// clusterService is the part of etcd's Cluster service that discovery needs.
type clusterService struct{ pb.UnimplementedClusterServer }

func (clusterService) MemberList(ctx context.Context, _ *pb.MemberListRequest) (*pb.MemberListResponse, error) {
	k := callOf(ctx)
	resp := &pb.MemberListResponse{Header: k.header(0)}
	for _, m := range k.s.cfg.Node.Members(ctx) {
		member := &pb.Member{ID: uint64(m.ID), Name: pki.NodeIdentity(uint32(m.ID)).Name}
		if m.URL != "" {
			member.ClientURLs = []string{m.URL}
		}
		resp.Members = append(resp.Members, member)
	}
	return resp, nil
}

// maintenanceService is the part of etcd's Maintenance service that reports on health.
type maintenanceService struct {
	pb.UnimplementedMaintenanceServer
}

// Status leaves out Raft's term and indexes, which mrpd does not have.
func (maintenanceService) Status(ctx context.Context, _ *pb.StatusRequest) (*pb.StatusResponse, error) {
	k := callOf(ctx)
	node := k.s.cfg.Node
	resp := &pb.StatusResponse{Header: k.header(k.s.heads.recent()), Version: apiVersion}
	for _, alarm := range k.alarms() {
		resp.Errors = append(resp.Errors, alarm.String())
	}
	h, err := k.healthyHead()
	if err != nil {
		resp.Errors = append(resp.Errors, rpctypes.ErrNoLeader.Error(), err.Error())
		return resp, nil
	}
	resp.Header.Revision, resp.Leader = int64(h.revision), uint64(node.Coordinator())
	for _, p := range h.partitions {
		resp.DbSize += int64(p.Bytes + p.HistoryBytes)
		resp.DbSizeQuota += int64(p.Quota)
	}
	resp.DbSizeInUse = resp.DbSize
	return resp, nil
}

// healthyHead does not wait for a store that is known to be stalled.
func (k *call) healthyHead() (*head, error) {
	if err := k.s.cfg.Node.Stalled(); err != nil {
		return nil, err
	}
	return k.head()
}

func (maintenanceService) Alarm(ctx context.Context, req *pb.AlarmRequest) (*pb.AlarmResponse, error) {
	if req.Action != pb.AlarmRequest_GET {
		return nil, status.Error(codes.Unimplemented, "mrpd raises and clears its alarms by itself, as a disk fills and is freed")
	}
	k := callOf(ctx)
	resp := &pb.AlarmResponse{Header: k.header(k.s.heads.recent())}
	if req.Alarm != pb.AlarmType_CORRUPT {
		resp.Alarms = k.alarms()
	}
	return resp, nil
}

func (k *call) alarms() []*pb.AlarmMember {
	if !k.s.cfg.Node.DiskFull() {
		return nil
	}
	return []*pb.AlarmMember{{MemberID: uint64(k.s.cfg.NodeID), Alarm: pb.AlarmType_NOSPACE}}
}
