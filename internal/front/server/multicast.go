package server

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// multicastService is the Multicast service of mrpd.thrift.
type multicastService struct{}

func invalid(format string, args ...any) error {
	return thriftio.Exception(fault.New(fault.ErrInvalid, format, args...))
}

var errNoRequest = invalid("the call has no request")

// ringIDs converts ids, refusing those that an unsigned type would disguise.
func ringIDs(ids ...int32) ([]topology.RingID, error) {
	if i := slices.IndexFunc(ids, func(id int32) bool { return id < 0 }); i >= 0 {
		return nil, invalid("unknown group %d", ids[i])
	}
	return thriftio.IDs[topology.RingID](ids), nil
}

func (multicastService) Multicast(ctx context.Context, req *mrpd.MulticastRequest) (*mrpd.MulticastResponse, error) {
	switch {
	case req == nil:
		return nil, errNoRequest
	case req.Group < 0:
		return nil, invalid("unknown group %d", req.Group)
	case req.Number < 0:
		return nil, invalid("message number %d is negative", req.Number)
	}
	k := callOf(ctx)
	gate, err := k.enter(topology.RingID(req.Group))
	if err != nil {
		return nil, thriftio.Exception(err)
	}
	defer gate.leave()
	pending, err := k.roles.Groups.Multicast(group.Multicast{
		Group: topology.RingID(req.Group), Messages: req.Messages, Sender: req.Sender, Number: uint64(req.Number),
	})
	if err != nil {
		k.brakeAt(err)
		return nil, thriftio.Exception(err)
	}
	k.yield()
	select {
	case r := <-pending:
		return &mrpd.MulticastResponse{Seq: int64(r.Seq), Duplicate: r.Duplicate}, thriftio.Exception(r.Err)
	case <-ctx.Done():
		return nil, thriftio.Exception(ctx.Err())
	}
}

func (multicastService) Deliver(ctx context.Context, req *mrpd.DeliverRequest) (*mrpd.DeliverResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	groups, err := ringIDs(req.Groups...)
	if err != nil {
		return nil, err
	}
	d := group.Deliver{
		Groups: groups, Cursor: req.Cursor, OwnCursor: req.GetOwnCursor() && req.Cursor != "", Subscriber: req.Subscriber, Until: req.UntilCursor,
		MaxMessages: int(req.MaxMessages), MaxBytes: int(req.MaxBytes), Wait: pollWait(req.WaitMs),
	}
	k, arrived := callOf(ctx), time.Now()
	if most := k.conn.s.cfg.Limits.PageBytes; most < cmp.Or(d.MaxBytes, group.MaxBatchBytes) {
		d.MaxBytes = most
	}
	k.yield()
	k.awaitTurn()
	if d.Wait > 0 {
		ctx = k.conn.polls
		d.Wait = max(0, d.Wait-time.Since(arrived).Truncate(time.Millisecond))
	}
	page, err := k.roles.Groups.Deliver(ctx, d)
	if err != nil && ctx.Err() != nil {
		err = fault.New(fault.ErrUnavailable, "node %d is closing the connection", k.conn.s.cfg.NodeID)
	}
	if err == nil {
		page, err = fit(k, page)
	}
	if err != nil {
		return nil, thriftio.Exception(err)
	}

	resp := &mrpd.DeliverResponse{Messages: make([]*mrpd.Delivery, len(page.Messages)), Cursor: page.Cursor, Done: page.Done}
	all := make([]mrpd.Delivery, len(page.Messages))
	for i, msg := range page.Messages {
		all[i] = mrpd.Delivery{Group: int32(msg.Group), Seq: int64(msg.Seq), Cursor: msg.Cursor, Data: msg.Data}
		resp.Messages[i] = &all[i]
	}
	return resp, nil
}

// fit accounts for page. When memory for replies is short, it cuts the page to
// what a connection is always allowed.
func fit(k *call, page group.Page) (group.Page, error) {
	const overhead = 40 // of a Delivery on the wire
	size, small := 0, 0
	for i, msg := range page.Messages {
		if size += overhead + len(msg.Cursor) + len(msg.Data); size <= allowance {
			small = i + 1
		}
	}
	if k.hold(size) {
		return page, nil
	}
	if small == 0 {
		return page, k.conn.s.noRoomForReply(fault.ErrOverloaded)
	}
	return group.Page{Messages: page.Messages[:small], Cursor: page.Messages[small-1].Cursor}, nil
}

// onGroups yields, then runs f on the groups that a request names.
func onGroups(ctx context.Context, ids []int32, f func([]topology.RingID) error) error {
	groups, err := ringIDs(ids...)
	if err != nil {
		return err
	}
	callOf(ctx).yield()
	return thriftio.Exception(f(groups))
}

func (multicastService) EndCursor(ctx context.Context, req *mrpd.EndCursorRequest) (*mrpd.EndCursorResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	resp := new(mrpd.EndCursorResponse)
	return resp, onGroups(ctx, req.Groups, func(groups []topology.RingID) (err error) {
		if roles := callOf(ctx).roles; len(groups) == 0 && req.Subscriber != "" {
			resp.Cursor, err = roles.Subscriptions.SubscriptionEnd(ctx, req.Subscriber)
		} else {
			resp.Cursor, err = roles.Groups.End(ctx, groups)
		}
		return err
	})
}

func (multicastService) Acknowledge(ctx context.Context, req *mrpd.AcknowledgeRequest) (*mrpd.AcknowledgeResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	return new(mrpd.AcknowledgeResponse), onGroups(ctx, req.Groups, func(groups []topology.RingID) error {
		return callOf(ctx).roles.Groups.Acknowledge(ctx, req.Subscriber, groups, req.Cursor)
	})
}

func (multicastService) Unsubscribe(ctx context.Context, req *mrpd.UnsubscribeRequest) (*mrpd.UnsubscribeResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	return new(mrpd.UnsubscribeResponse), onGroups(ctx, req.Groups, func(groups []topology.RingID) error {
		return callOf(ctx).roles.Groups.Unsubscribe(ctx, req.Subscriber, groups)
	})
}
