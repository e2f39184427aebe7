package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// maxPoll bounds one long poll.
const maxPoll = 10 * time.Second

// A Message is a delivered message.
type Message struct {
	Group  uint32
	Seq    uint64 // its place in its group, from 1
	Cursor string // the position just after it; opaque, and valid on any node
	Data   []byte // the caller's to keep; it shares memory with the rest of its page
}

// A Subscription says what a Reader delivers.
type Subscription struct {
	// Groups are merged into one order. Any two Readers agree on the order of the
	// messages that they share. Leave it empty to deliver the groups that
	// ChangeSubscription has given Subscriber.
	Groups []uint32
	// Cursor is where to start. If it is empty, that is after what Subscriber has
	// acknowledged in each group, or else at the oldest message kept. See FindCursor.
	Cursor string
	// Subscriber names a position that the cluster keeps, and Reader.Ack moves.
	Subscriber string
	// Follow waits for new messages for ever. Otherwise the Reader ends once it has
	// delivered everything acknowledged before its first Read.
	Follow bool
}

// A Reader delivers messages in order. It needs no closing. Ack may be called at
// any time, but its other methods by only one goroutine at a time.
type Reader struct {
	c       *Client
	sub     Subscription
	route   *route
	cursor  string
	until   string
	begun   bool // a page has come, so cursor is no longer the caller's own
	done    bool
	unread  []Message // what All has yet to yield of its page
	yielded string    // the cursor before unread
}

// Deliver returns a Reader. A wrong Subscription is reported by its first Read.
func (c *Client) Deliver(sub Subscription) *Reader {
	sub.Groups = slices.Clone(sub.Groups)
	return &Reader{c: c, sub: sub, route: c.newRoute(), cursor: sub.Cursor}
}

// Read returns the next messages, up to about 4 MiB, or io.EOF at the end. When it
// follows and nothing comes for a while, it returns none and no error, in good
// time for ctx's deadline. After an error it may be called again, and loses
// nothing. Messages that are gone are a *Trimmed error, never a silent gap.
func (r *Reader) Read(ctx context.Context) ([]Message, error) {
	if len(r.unread) > 0 {
		page := r.unread
		r.unread = nil
		return page, nil
	}
	if err := checkGroups(r.sub.Groups...); err != nil {
		return nil, err
	}
	if !r.sub.Follow && r.until == "" {
		end, err := r.c.end(ctx, r.sub.Subscriber, r.sub.Groups)
		if err != nil {
			return nil, err
		}
		r.until = end
	}
	for behind := false; !r.done; behind = true {
		var resp mrpd.DeliverResponse
		var ownCursor *bool
		if !r.begun && r.cursor != "" && r.sub.Subscriber != "" {
			ownCursor = new(true)
		}
		err := r.route.call(ctx, rpc{method: "Multicast:deliver", response: &resp, request: func() thrift.TStruct {
			return &mrpd.DeliverRequest{
				Groups: thriftio.IDs[int32](r.sub.Groups), Cursor: r.cursor, Subscriber: r.sub.Subscriber,
				UntilCursor: r.until, WaitMs: int32(r.wait(ctx).Milliseconds()), OwnCursor: ownCursor,
			}
		}})
		if err != nil && behind {
			return nil, fmt.Errorf("%s has not reached the end of the groups: %w", r.route.node().addr, err)
		}
		if err != nil {
			return nil, err
		}
		r.cursor, r.begun, r.done = resp.Cursor, true, resp.Done && !r.sub.Follow
		if len(resp.Messages) > 0 || r.sub.Follow {
			return thriftio.Each(resp.Messages, func(d *mrpd.Delivery) Message {
				return Message{Group: uint32(d.Group), Seq: uint64(d.Seq), Cursor: d.Cursor, Data: d.Data}
			}), nil
		}
	}
	return nil, io.EOF
}

// wait is how long the next attempt may poll. After a failure it does not, so that
// the route learns at once whether its next node works.
func (r *Reader) wait(ctx context.Context) time.Duration {
	if r.route.failures > 0 {
		return 0
	}
	if deadline, ok := ctx.Deadline(); ok {
		return min(max(time.Until(deadline)/2, time.Millisecond), maxPoll)
	}
	return maxPoll
}

// All yields the messages one by one, until the end or an error, which it yields
// last. After a break, the Reader goes on from the next message.
func (r *Reader) All(ctx context.Context) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		for {
			page, err := r.Read(ctx)
			if err != nil {
				if !errors.Is(err, io.EOF) {
					yield(Message{}, err)
				}
				return
			}
			for r.unread = page; len(r.unread) > 0; {
				m := r.unread[0]
				if r.unread, r.yielded = r.unread[1:], m.Cursor; !yield(m, nil) {
					return
				}
			}
		}
	}
}

// Cursor returns the position after all that Read has returned or All has yielded. It
// may be past the last message, at a change of subscription. It is empty until there is one.
func (r *Reader) Cursor() string {
	if len(r.unread) > 0 {
		return r.yielded
	}
	return r.cursor
}

// Ack records that the Subscriber is done with everything up to cursor. It never
// moves the Subscriber back. An empty cursor only creates the Subscriber, at the
// oldest message kept. Once the Subscriber has been rewound, it fails with ErrInvalid
// unless the cursor is from a Reader that began after that.
func (r *Reader) Ack(ctx context.Context, cursor string) error {
	if r.sub.Subscriber == "" {
		return fault.New(ErrInvalid, "only a Subscription with a Subscriber can be acknowledged")
	}
	if err := checkGroups(r.sub.Groups...); err != nil {
		return err
	}
	req := &mrpd.AcknowledgeRequest{Subscriber: r.sub.Subscriber, Groups: thriftio.IDs[int32](r.sub.Groups), Cursor: cursor}
	return r.c.call(ctx, "Multicast:acknowledge", req, new(mrpd.AcknowledgeResponse), true)
}

// End returns a cursor at or after every message acknowledged before the call.
// A Reader that follows from it delivers only what is new.
func (c *Client) End(ctx context.Context, groups ...uint32) (cursor string, err error) {
	return c.end(ctx, "", groups)
}

func (c *Client) end(ctx context.Context, subscriber string, groups []uint32) (cursor string, err error) {
	if err := checkGroups(groups...); err != nil {
		return "", err
	}
	var resp mrpd.EndCursorResponse
	err = c.call(ctx, "Multicast:endCursor", &mrpd.EndCursorRequest{Groups: thriftio.IDs[int32](groups), Subscriber: subscriber}, &resp, false)
	return resp.Cursor, err
}

// Unsubscribe makes groups forget a subscriber. With no groups, all do, and its
// subscription is deleted.
func (c *Client) Unsubscribe(ctx context.Context, subscriber string, groups ...uint32) error {
	if err := checkGroups(groups...); err != nil {
		return err
	}
	req := &mrpd.UnsubscribeRequest{Subscriber: subscriber, Groups: thriftio.IDs[int32](groups)}
	return c.call(ctx, "Multicast:unsubscribe", req, new(mrpd.UnsubscribeResponse), true)
}
