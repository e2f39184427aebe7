package server

import (
	"context"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Subscriptions is the node's side of subscribers and their subscriptions. Groups reads,
// acknowledges and deletes a subscription when it is given a subscriber and no groups.
type Subscriptions interface {
	// Change adds and drops groups at one ordered point. It is safe to repeat.
	Change(ctx context.Context, c group.Change) error
	// Subscription returns what a subscriber follows.
	Subscription(ctx context.Context, subscriber string) (group.Subscription, error)
	// SubscriptionEnd is Groups.End for what a subscriber follows.
	SubscriptionEnd(ctx context.Context, subscriber string) (cursor string, err error)
	// Subscribers returns all, or the one named, and the groups that this node cannot speak for.
	Subscribers(ctx context.Context, only string) (_ []group.Subscriber, unseen []topology.RingID, _ error)
	// Find returns the cursor of a Start, and how many messages before it a subscriber has yet to acknowledge.
	Find(ctx context.Context, subscriber string, groups []topology.RingID, start group.Start) (cursor string, passedOver uint64, err error)
	// Rewind moves a subscriber to a Start.
	Rewind(ctx context.Context, subscriber string, groups []topology.RingID, to group.Start) error
}

func (multicastService) ChangeSubscription(ctx context.Context, req *mrpd.ChangeSubscriptionRequest) (*mrpd.ChangeSubscriptionResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	drop, err := ringIDs(req.DropGroups...)
	if err != nil {
		return nil, err
	}
	return new(mrpd.ChangeSubscriptionResponse), onGroups(ctx, req.AddGroups, func(add []topology.RingID) error {
		return callOf(ctx).roles.Subscriptions.Change(ctx, group.Change{Subscriber: req.Subscriber, Add: add, Drop: drop})
	})
}

func (multicastService) Subscription(ctx context.Context, req *mrpd.SubscriptionRequest) (*mrpd.SubscriptionResponse, error) {
	if req == nil {
		return nil, errNoRequest
	}
	callOf(ctx).yield()
	sub, err := callOf(ctx).roles.Subscriptions.Subscription(ctx, req.Subscriber)
	return &mrpd.SubscriptionResponse{Found: sub.Exists, Groups: thriftio.IDs[int32](sub.Groups), Cursor: sub.Cursor}, thriftio.Exception(err)
}
