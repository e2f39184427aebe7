package client

import (
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A Subscriber is a name with a subscription that the cluster keeps.
type Subscriber struct {
	Groups []uint32 // after the latest change
	Cursor string   // where a Reader with no cursor of its own starts
}

// ChangeSubscription adds groups to a subscriber's subscription and drops others,
// at one point of the merged order. Every Reader with that Subscriber and no Groups
// switches there, however far behind it is. The point follows the messages of those
// groups acknowledged before the call, and precedes those multicast after it.
//
// The first change creates the subscription, from the groups in which the name has
// acknowledged already. A change is safe to repeat.
func (c *Client) ChangeSubscription(ctx context.Context, subscriber string, add, drop []uint32) error {
	if err := checkGroups(slices.Concat(add, drop)...); err != nil {
		return err
	}
	req := &mrpd.ChangeSubscriptionRequest{Subscriber: subscriber, AddGroups: thriftio.IDs[int32](add), DropGroups: thriftio.IDs[int32](drop)}
	return c.call(ctx, "Multicast:changeSubscription", req, new(mrpd.ChangeSubscriptionResponse), true)
}

// Subscriber returns a name's subscription, and reports whether it has one.
func (c *Client) Subscriber(ctx context.Context, name string) (sub Subscriber, found bool, err error) {
	var resp mrpd.SubscriptionResponse
	if err := c.call(ctx, "Multicast:subscription", &mrpd.SubscriptionRequest{Subscriber: name}, &resp, false); err != nil {
		return Subscriber{}, false, err
	}
	return Subscriber{thriftio.IDs[uint32](resp.Groups), resp.Cursor}, resp.Found, nil
}
