// Package server is a node's Thrift front. One port serves every service, in
// the binary or the compact protocol, framed or not.
package server

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"net"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/watch"
)

// Groups is the node's side of plain multicast. It validates every request and
// returns the errors of package fault. Cursors are valid on any node.
type Groups interface {
	// Multicast queues m and returns at once, or fails: with fault.ErrOverloaded
	// at the queue's bound. Multicasts keep the order of the calls. The node keeps
	// m's bytes. Without a majority the Result comes within about 2 s.
	Multicast(m group.Multicast) (group.Pending, error)
	// Deliver returns the next page of the merged groups.
	Deliver(ctx context.Context, d group.Deliver) (group.Page, error)
	// End returns a cursor at or after everything acknowledged before the call.
	End(ctx context.Context, groups []topology.RingID) (cursor string, err error)
	// Acknowledge replicates a subscriber's position, which never moves back. It
	// creates the subscriber; an empty cursor puts it at the oldest message kept.
	Acknowledge(ctx context.Context, subscriber string, groups []topology.RingID, cursor string) error
	// Unsubscribe forgets a subscriber.
	Unsubscribe(ctx context.Context, subscriber string, groups []topology.RingID) error
	// CursorAfter returns the cursor just after message seq of g, for the reader that
	// d describes. It passes over no gap that follows the message.
	CursorAfter(ctx context.Context, d group.Deliver, g topology.RingID, seq uint64) (string, error)
}

// Roles are the parts of a node that exist once it has joined its cluster.
type Roles struct {
	Groups        Groups
	Subscriptions Subscriptions
	Replicas      replica.API
	Backups       Backups
	Watches       *watch.Hub
	Positions     Positions // or nil
}

// Config is what a Server needs from its node. Its functions are called on each
// use, from many goroutines.
type Config struct {
	NodeID topology.NodeID
	// ClusterID returns "" until the node has joined, and the same id from then on.
	ClusterID func() string
	// Cluster returns the topology in force, or nil until the node has joined. The
	// message limit and the partitioning never change.
	Cluster func() *topology.Cluster
	// Roles fails until the node has joined. Meanwhile its error is the answer to
	// every call but Admin.status.
	Roles  func() (Roles, error)
	Status func() Status
	Logger *slog.Logger // nil for slog.Default
	Limits Limits
	// InReserve, if set, reports whether a new connection has taken a descriptor that the
	// node must keep for itself.
	InReserve func(net.Conn) bool
	// TLS, if set, admits only clients with a certificate, and holds each to its role.
	TLS *pki.Credentials
	UDP UDP
	// URingPaxosGroup, if set, is the set of learners whose rings fill the shared queue.
	URingPaxosGroup *uint32
}

// cluster returns the topology, which is empty until the node has joined.
func (cfg *Config) cluster() *topology.Cluster {
	if c := cfg.Cluster(); c != nil {
		return c
	}
	return new(topology.Cluster)
}

// Limits bounds what clients can cost. Zero fields take those of DefaultLimits.
type Limits struct {
	Conns int // open connections
	// RoomyConns is how many of them may have socket buffers as large as the kernel likes,
	// which is several MiB each, charged to a container. The others get smallBuffer.
	RoomyConns int
	// Pipelined bounds the unanswered requests of all connections. Beyond it, each
	// connection has one at a time.
	Pipelined    int
	RequestBytes int64         // requests being read or served, over all connections
	ReplyBytes   int64         // pages being written, over all connections
	ResultBytes  int64         // set aside for results that are awaited
	PageBytes    int           // one page of messages
	Idle         time.Duration // a connection with no request
	Stall        time.Duration // a request or a reply that has stopped moving
	// Tight sets aside room even for the rare page that is one value of the largest size.
	Tight bool
}

// DefaultLimits returns those of a node that has memory and files to spare.
func DefaultLimits() Limits { return Limits{}.withDefaults() }

func (l Limits) withDefaults() Limits {
	return Limits{
		Conns:        cmp.Or(l.Conns, 4096),
		RoomyConns:   cmp.Or(l.RoomyConns, math.MaxInt),
		Pipelined:    cmp.Or(l.Pipelined, 1<<16),
		RequestBytes: cmp.Or(l.RequestBytes, 128<<20),
		ReplyBytes:   cmp.Or(l.ReplyBytes, 128<<20),
		ResultBytes:  cmp.Or(l.ResultBytes, 256<<20),
		Tight:        l.Tight,
		PageBytes:    cmp.Or(l.PageBytes, group.MaxBatchBytes),
		Idle:         cmp.Or(l.Idle, 10*time.Minute),
		Stall:        cmp.Or(l.Stall, 30*time.Second),
	}
}
