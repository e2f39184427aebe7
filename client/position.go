package client

import (
	"context"
	"sync/atomic"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Position returns a causal position at or after all that the Client has seen: every
// acknowledgement, delivery and read. Whatever the Client sends is ordered after it, in any
// group or service. Give it to After to extend that to another Client.
//
// It is empty until a node has answered a call, and in a cluster below feature level 2.
func (c *Client) Position() string { return c.seen.Position() }

// After has all that the Client sends from now on ordered after position, which is from
// another Client's Position, or is a delivered Message's Cursor. An empty one does nothing.
// One that is damaged, made up or from another cluster is ErrInvalid, and changes nothing.
func (c *Client) After(ctx context.Context, position string) error {
	if position == "" {
		return nil
	}
	err := c.newRoute().call(ctx, rpc{
		method: "Admin:ping", response: new(mrpd.PingResponse), after: fixedPosition(position),
		request: func() thrift.TStruct { return new(mrpd.PingRequest) },
	})
	if err == nil && c.Position() == "" {
		return fault.New(ErrInvalid, "causal order needs feature level 2, which the node does not serve")
	}
	return err
}

type fixedPosition string

func (p fixedPosition) Position() string { return string(p) }

// A latestPosition is the greatest that replies have brought, which is the latest in the
// order. It is safe for concurrent use.
type latestPosition struct{ text atomic.Pointer[string] }

func (l *latestPosition) Position() string {
	if text := l.text.Load(); text != nil {
		return *text
	}
	return ""
}

func (l *latestPosition) FollowPosition(position []byte) error {
	for was := l.text.Load(); was == nil || string(position) > *was; was = l.text.Load() {
		l.text.CompareAndSwap(was, new(string(position)))
	}
	return nil
}

// forget follows a node's refusal of the position. Only a ring that has lost its majority can
// have forgotten one that it issued, and every later call would be refused too.
func (l *latestPosition) forget() { l.text.Store(nil) }

// encoder returns one whose calls carry the Client's position.
func (c *Client) encoder(size int) *thriftio.Encoder {
	e := thriftio.NewEncoder(thriftio.Binary, size)
	e.Positioner = &c.seen
	return e
}
