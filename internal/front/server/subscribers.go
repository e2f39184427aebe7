package server

import (
	"cmp"
	"context"
	"math"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func startOf(st *mrpd.Start) (group.Start, error) {
	st = cmp.Or(st, new(mrpd.Start))
	if st.SinceMs < 0 || st.Seq < 0 {
		return group.Start{}, fault.New(fault.ErrInvalid, "a start's time and seq cannot be negative")
	}
	since := time.Duration(min(st.SinceMs, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
	return group.Start{Cursor: st.Cursor, Now: st.Now, Since: since, Seq: uint64(st.Seq)}, nil
}

func backlog(b *ring.Backlog) *mrpd.Backlog {
	if b == nil {
		return nil
	}
	return &mrpd.Backlog{Messages: int64(b.Messages), AgeMs: b.Age.Milliseconds(), RetentionUsed: b.RetentionUsed, Lost: b.Lost}
}

func (multicastService) FindCursor(ctx context.Context, req *mrpd.FindCursorRequest) (*mrpd.FindCursorResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	resp := new(mrpd.FindCursorResponse)
	return resp, onGroups(ctx, req.Groups, func(groups []topology.RingID) error {
		start, err := startOf(req.Start)
		if err != nil {
			return err
		}
		cursor, passedOver, err := callOf(ctx).roles.Subscriptions.Find(ctx, req.Subscriber, groups, start)
		resp.Cursor, resp.PassedOver = cursor, int64(passedOver)
		return err
	})
}

func (multicastService) FindGroups(ctx context.Context, req *mrpd.FindGroupsRequest) (*mrpd.FindGroupsResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	k, resp := callOf(ctx), new(mrpd.FindGroupsResponse)
	k.yield()
	cluster := k.conn.s.cfg.cluster()
	if len(req.Names) > len(cluster.Rings) {
		return nil, invalid("%d names are more than the cluster has rings", len(req.Names))
	}
	for _, name := range req.Names {
		id, err := cluster.GroupNamed(name)
		if err != nil {
			return nil, thriftio.Exception(err)
		}
		resp.Groups = append(resp.Groups, int32(id))
	}
	return resp, nil
}

func (multicastService) ListSubscribers(ctx context.Context, req *mrpd.ListSubscribersRequest) (*mrpd.ListSubscribersResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	k := callOf(ctx)
	k.yield()
	k.awaitTurn()
	all, unseen, err := k.roles.Subscriptions.Subscribers(ctx, req.Subscriber)
	if err != nil {
		return nil, thriftio.Exception(err)
	}
	resp, size := &mrpd.ListSubscribersResponse{UnseenGroups: thriftio.IDs[int32](unseen)}, 0
	for _, sub := range all {
		size += subscriberOverhead + len(sub.Name) + len(sub.Cursor) + 4*len(sub.Groups)
		resp.Subscribers = append(resp.Subscribers, &mrpd.SubscriberInfo{
			Name: sub.Name, Groups: thriftio.IDs[int32](sub.Groups), Cursor: sub.Cursor, HasSubscription: sub.HasSubscription, Backlog: backlog(&sub.Backlog),
		})
	}
	if !k.hold(size) {
		return nil, thriftio.Exception(k.conn.s.noRoomForReply(fault.ErrOverloaded))
	}
	return resp, nil
}

func (multicastService) Rewind(ctx context.Context, req *mrpd.RewindRequest) (*mrpd.RewindResponse, error) {
	switch {
	case req == nil:
		return nil, errNoRequest
	case strings.HasPrefix(req.Subscriber, "uringpaxos-"): // a node's queue would not follow, and its safe would be refused
		return nil, invalid("the subscribers of URingPaxos's calls cannot be rewound")
	}
	return new(mrpd.RewindResponse), onGroups(ctx, req.Groups, func(groups []topology.RingID) error {
		to, err := startOf(req.Start)
		if err != nil {
			return err
		}
		return callOf(ctx).roles.Subscriptions.Rewind(ctx, req.Subscriber, groups, to)
	})
}
