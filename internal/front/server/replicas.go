package server

import (
	"cmp"
	"context"
	"time"
	"unicode/utf8"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// fetchWait is how long a fetch waits for its request to run.
const fetchWait = 2 * time.Second

// replicasService is the Replicas service of mrpd.thrift.
type replicasService struct{}

// onNamed is onService for a request that names its service.
func onNamed[Req, Resp any, P interface {
	*Req
	GetServiceName() string
}](ctx context.Context, req P, f func(*serviceCall) (*Resp, error)) (*Resp, error) {
	if req == nil {
		return nil, errNoRequest
	}
	return onService(ctx, req.GetServiceName(), (*Req)(req), f)
}

func (replicasService) Describe(ctx context.Context, req *mrpd.DescribeRequest) (*mrpd.DescribeResponse, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.DescribeResponse, error) {
		return &mrpd.DescribeResponse{
			ByRange: c.layout.Range, SharedRing: int32(c.layout.SharedRing), MessageLimit: int64(c.layout.Limits.Message),
			Partitions: thriftio.Each(c.layout.Partitions, partitionInfo), Level: int32(c.layout.Level),
		}, nil
	})
}

func partitionInfo(p topology.Partition) *mrpd.PartitionInfo {
	info := &mrpd.PartitionInfo{Replicas: thriftio.IDs[int32](p.Replicas), FromKey: []byte(p.From)}
	for _, name := range p.Logs {
		if utf8.ValidString(name) {
			info.Logs = append(info.Logs, name)
		} else {
			info.BinaryLogs = append(info.BinaryLogs, []byte(name))
		}
	}
	return info
}

func (replicasService) OpenSession(ctx context.Context, req *mrpd.OpenSessionRequest) (*mrpd.OpenSessionResponse, error) {
	return onNamed(ctx, req, (*serviceCall).openSession)
}

func (replicasService) Submit(ctx context.Context, req *mrpd.SubmitRequest) (*mrpd.SubmitResponse, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.SubmitResponse, error) {
		r, err := c.request(req.ID, thriftio.Each(req.Partitions, func(p int32) int { return int(p) }), req.ReadOnly, req.Commands...)
		if err != nil {
			return nil, err
		}
		plan, err := c.vet(r.Partitions, r.ReadOnly, r.Commands...)
		if err != nil {
			return nil, err
		}
		if req.ReplyTo != nil && r.Number == 0 {
			return nil, fault.New(fault.ErrInvalid, "reply_to is for writes that have an id")
		}
		until := replica.Executed
		if r.ReplyTo = c.conn.s.udp.replyTo(c.conn, req.ReplyTo); r.ReplyTo != nil {
			until = replica.Decided
		}
		all, err := c.execute(r, plan, until)
		return &mrpd.SubmitResponse{Partitions: thriftio.Each(all, func(r replica.Results) *mrpd.Results { return &mrpd.Results{Results: r} })}, err
	})
}

func (replicasService) Fetch(ctx context.Context, req *mrpd.FetchRequest) (*mrpd.Results, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.Results, error) {
		r, err := c.request(req.ID, nil, false)
		if err != nil {
			return nil, err
		}
		c.awaitTurn()
		ctx, cancel := context.WithTimeout(c.bounded(), fetchWait)
		defer cancel()
		return c.results(c.replicas().Fetch(ctx, r.Service, int(req.Partition), r.Session, r.Number))
	})
}

func (replicasService) Read(ctx context.Context, req *mrpd.QueryRequest) (*mrpd.Results, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.Results, error) {
		r := replica.Request{Service: c.layout.Name, Partitions: []int{int(req.Partition)}, ReadOnly: true, Commands: req.Commands}
		plan, err := c.vet(r.Partitions, true, r.Commands...)
		if err != nil {
			return nil, err
		}
		all, err := c.execute(r, plan, replica.Executed)
		if err != nil {
			return nil, err
		}
		return &mrpd.Results{Results: all[0]}, nil
	})
}

func (replicasService) Follow(ctx context.Context, req *mrpd.FollowRequest) (*mrpd.Results, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.Results, error) {
		_, err := c.vet([]int{int(req.Partition)}, true, req.Command)
		if err = cmp.Or(err, notNegative("wait_ms", req.WaitMs)); err != nil {
			return nil, err
		}
		result, err := c.Follow(ctx, int(req.Partition), req.Command, req.Stale, pollWait(req.WaitMs))
		return &mrpd.Results{Results: [][]byte{result}}, err
	})
}

// results makes the response of a call that changes nothing.
func (c *serviceCall) results(results [][]byte, err error) (*mrpd.Results, error) {
	if err != nil {
		return nil, err
	}
	return &mrpd.Results{Results: results}, c.reserveReply(false, results)
}

func (replicasService) OpenReplies(ctx context.Context, req *mrpd.OpenRepliesRequest) (*mrpd.OpenRepliesResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	c := callOf(ctx).conn
	resp, err := c.s.udp.open(c, req.Port)
	return resp, thriftio.Exception(err)
}
