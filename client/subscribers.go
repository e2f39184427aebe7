package client

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A Backlog is the messages that a subscriber has not acknowledged.
type Backlog struct {
	Messages      uint64  `json:"backlog"`        // those that are still kept
	AgeMS         int64   `json:"age_ms"`         // of the oldest
	RetentionUsed float64 `json:"retention_used"` // from 0 to 1: how near that is to its group's limit of time or size
	Lost          bool    `json:"lost"`           // retention has dropped some
}

func backlogOf(b *mrpd.Backlog) Backlog {
	b = cmp.Or(b, new(mrpd.Backlog))
	return Backlog{uint64(b.Messages), b.AgeMs, b.RetentionUsed, b.Lost}
}

// SubscriberInfo describes a name that the cluster keeps a cursor for. As JSON, it is what
// `mrpd subscriber show --json` prints.
type SubscriberInfo struct {
	Name   string   `json:"name"`
	Groups []uint32 `json:"groups"` // its subscription's, or else those in which it has acknowledged
	Cursor string   `json:"cursor"` // where a Reader of those starts
	Backlog
	HasSubscription bool `json:"has_subscription"`
}

// Subscribers returns every subscriber by name, or if only is not empty, just that one. It
// leaves out the unseen groups: those that the answering node is not a member of, or that
// have no majority.
func (c *Client) Subscribers(ctx context.Context, only string) (subscribers []SubscriberInfo, unseen []uint32, err error) {
	var resp mrpd.ListSubscribersResponse
	if err := c.call(ctx, "Multicast:listSubscribers", &mrpd.ListSubscribersRequest{Subscriber: only}, &resp, false); err != nil {
		return nil, nil, err
	}
	return thriftio.Each(resp.Subscribers, func(s *mrpd.SubscriberInfo) SubscriberInfo {
		return SubscriberInfo{s.Name, append([]uint32{}, thriftio.IDs[uint32](s.Groups)...), s.Cursor, backlogOf(s.Backlog), s.HasSubscription}
	}), thriftio.IDs[uint32](resp.UnseenGroups), nil
}

// A Start is a place among some groups' messages. Set one field, or none for the oldest
// message kept.
type Start struct {
	Cursor string        // after it
	Now    bool          // after all that was acknowledged before the call
	Since  time.Duration // at the first message that is no older, by the cluster's clocks
	Seq    uint64        // at this message of the one group
}

func (s Start) thrift(groups []uint32) (*mrpd.Start, error) {
	if s.Since < 0 || s.Seq > math.MaxInt64 {
		return nil, fault.New(ErrInvalid, "a Start's Since is negative, or its Seq is out of range")
	}
	if s.Since > 0 {
		s.Since = max(s.Since, time.Millisecond)
	}
	return &mrpd.Start{Cursor: s.Cursor, Now: s.Now, SinceMs: s.Since.Milliseconds(), Seq: int64(s.Seq)}, checkGroups(groups...)
}

// FindCursor returns the cursor of a Start in sub's Groups, or else in those of its Subscriber,
// to set as its Cursor. passedOver counts the messages before it that the Subscriber, if it
// exists, has not acknowledged. A Seq that is no longer kept is a *Trimmed error.
func (c *Client) FindCursor(ctx context.Context, sub Subscription, start Start) (cursor string, passedOver uint64, err error) {
	req := &mrpd.FindCursorRequest{Groups: thriftio.IDs[int32](sub.Groups), Subscriber: sub.Subscriber}
	if req.Start, err = start.thrift(sub.Groups); err != nil {
		return "", 0, err
	}
	var resp mrpd.FindCursorResponse
	err = c.call(ctx, "Multicast:findCursor", req, &resp, false)
	return resp.Cursor, uint64(resp.PassedOver), err
}

// Rewind moves a subscriber back or on, in some of its groups or with none in all. Readers that
// began before can no longer Ack, so none undoes it. It needs feature level 2.
func (c *Client) Rewind(ctx context.Context, subscriber string, to Start, groups ...uint32) (err error) {
	req := &mrpd.RewindRequest{Subscriber: subscriber, Groups: thriftio.IDs[int32](groups)}
	if req.Start, err = to.thrift(groups); err != nil {
		return err
	}
	return c.call(ctx, "Multicast:rewind", req, new(mrpd.RewindResponse), true)
}

// Group returns the id of the group that the cluster file gives a name.
func (c *Client) Group(ctx context.Context, name string) (uint32, error) {
	var resp mrpd.FindGroupsResponse
	if err := c.call(ctx, "Multicast:findGroups", &mrpd.FindGroupsRequest{Names: []string{name}}, &resp, false); err != nil {
		return 0, err
	}
	if len(resp.Groups) != 1 {
		return 0, fault.New(ErrUnavailable, "a node gave %d ids for the group %q", len(resp.Groups), name)
	}
	return uint32(resp.Groups[0]), nil
}
