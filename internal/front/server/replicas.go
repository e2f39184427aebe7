package server

import (
	"context"
	"time"
	"unicode/utf8"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/ownership"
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
		if err := c.awaitEpoch(req.MinEpoch); err != nil {
			return nil, err
		}
		c.settled() // so that a client which asks again learns of keys that it never uses
		return &mrpd.DescribeResponse{
			ByRange: c.layout.Range, SharedRing: int32(c.layout.SharedRing), MessageLimit: int64(c.layout.Limits.Message),
			Partitions: thriftio.Each(firstPartitions(c.first.Service), partitionInfo), Level: int32(c.layout.Level),
			Placement: placement(c.layout.Service),
		}, nil
	})
}

// firstPartitions returns those that a service began with. A client of the first release can
// route by no other list: it knows no gaps in ids, no buckets, and only one range for each.
func firstPartitions(s *topology.Service) []topology.Partition {
	if s.Owners == nil {
		return s.Partitions
	}
	first := make([]topology.Partition, len(s.Owners.Map.Spans))
	for id, span := range s.Owners.Map.Spans {
		if s.Has(id) {
			first[id].Replicas = s.Partitions[id].Replicas
		}
		if s.Range {
			first[id].From = span.From
		}
	}
	return first
}

func placement(s *topology.Service) *mrpd.Placement {
	if s.Epoch() == 0 {
		return nil
	}
	m := s.Owners.Map
	return &mrpd.Placement{Epoch: int64(s.Epoch()), FirstCount: int32(m.FirstCount), Spans: thriftio.Each(m.Spans, func(span ownership.Span) *mrpd.Span {
		return &mrpd.Span{FromPoint: []byte(span.From), Partition: int32(span.Owner)}
	})}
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
		if req.ReplyTo != nil && r.Number == 0 {
			return nil, fault.New(fault.ErrInvalid, "reply_to is for writes that have an id")
		}
		r.ReplyTo = c.conn.s.udp.replyTo(c.conn, req.ReplyTo)
		all, err := c.serve(batch{r, req.Epoch, req.FirstAttempt})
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
		results, err := c.replicas().Fetch(ctx, r.Service, int(req.Partition), r.Session, r.Number)
		if err != nil {
			return nil, err
		}
		return &mrpd.Results{Results: results}, c.reserveReply(false, results)
	})
}

func (replicasService) Read(ctx context.Context, req *mrpd.QueryRequest) (*mrpd.Results, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.Results, error) {
		r := replica.Request{Service: c.layout.Name, Partitions: []int{int(req.Partition)}, ReadOnly: true, Commands: req.Commands}
		all, err := c.serve(batch{Request: r, epoch: req.Epoch})
		if err != nil {
			return nil, err
		}
		return &mrpd.Results{Results: all[0]}, nil
	})
}

func (replicasService) Follow(ctx context.Context, req *mrpd.FollowRequest) (*mrpd.Results, error) {
	return onNamed(ctx, req, func(c *serviceCall) (*mrpd.Results, error) {
		if err := notNegative("wait_ms", req.WaitMs); err != nil {
			return nil, err
		}
		r := replica.Request{Service: c.layout.Name, Partitions: []int{int(req.Partition)}, ReadOnly: true, Commands: [][]byte{req.Command}}
		b := batch{Request: r, epoch: req.Epoch}
		result, err := chase(c, &b, func() ([]byte, error) {
			if c.stale(b.Request) {
				return nil, errStale
			}
			if _, err := vet(c.layout, b.Request); err != nil {
				return nil, err
			}
			return c.follow(b.Epoch, b.Partitions[0], req.Command, req.Stale, pollWait(req.WaitMs))
		})
		return &mrpd.Results{Results: [][]byte{result}}, err
	})
}

func (replicasService) OpenReplies(ctx context.Context, req *mrpd.OpenRepliesRequest) (*mrpd.OpenRepliesResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	c := callOf(ctx).conn
	resp, err := c.s.udp.open(c, req.Port)
	return resp, thriftio.Exception(err)
}
