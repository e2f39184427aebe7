package node

import (
	"bytes"
	"context"
	"fmt"
	"iter"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/group"
)

// Multicast orders msg in a group that this node is a proposer of, and returns its
// seq. Concurrent calls share batches, and the node resends through a failover
// without making a copy. The caller may reuse msg once the call returns.
//
// Unlike a Client, it does not retry after ErrUnavailable or ErrOverloaded. If ctx ends
// once msg is queued, the error matches ErrOutcomeUnknown.
func (n *Node) Multicast(ctx context.Context, g uint32, msg []byte) (seq uint64, err error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	m, err := n.running()
	if err != nil {
		return 0, err
	}
	pending, err := m.groups.Multicast(group.Multicast{Group: topology.RingID(g), Messages: [][]byte{bytes.Clone(msg)}})
	if err != nil {
		return 0, err
	}
	select {
	case result := <-pending:
		return result.Seq, result.Err
	case <-ctx.Done():
		return 0, fmt.Errorf("%w: %w", fault.ErrOutcomeUnknown, ctx.Err())
	}
}

// Deliver yields the messages of groups that this node is a learner of, in the
// merged order, and waits for more until ctx ends. It starts after cursor, or at
// the oldest message kept if cursor is empty. An error ends it; go on from the
// last message's Cursor.
func (n *Node) Deliver(ctx context.Context, cursor string, groups ...uint32) iter.Seq2[client.Message, error] {
	return func(yield func(client.Message, error) bool) {
		request := group.Deliver{Groups: thriftio.IDs[topology.RingID](groups), Cursor: cursor, Wait: group.MaxWait}
		m, err := n.running()
		for err == nil {
			var page group.Page
			page, err = m.groups.Deliver(ctx, request)
			for _, msg := range page.Messages {
				if !yield(client.Message{Group: uint32(msg.Group), Seq: msg.Seq, Cursor: msg.Cursor, Data: bytes.Clone(msg.Data)}, nil) {
					return
				}
			}
			if request.Cursor = page.Cursor; err == nil {
				err = ctx.Err()
			}
		}
		yield(client.Message{}, err)
	}
}
