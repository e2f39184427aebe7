// Package group serves plain multicast groups: it checks requests, reads by
// cursor, and keeps named subscribers. Errors are those of package fault.
package group

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Limits on one request, beside the cluster's limit on one message.
const (
	maxNameLen       = 128     // bytes in a sender's or a subscriber's name
	MaxBatchMessages = 1 << 16 // messages in one multicast or one page
	MaxBatchBytes    = 4 << 20 // bytes in a multicast of several messages, and about those in a page
	MaxWait          = time.Minute
)

// A Multicast is a batch of messages for one group. They are ordered together,
// in the order given, or not at all.
type Multicast struct {
	Group    topology.RingID
	Messages [][]byte
	// Sender and Number make a retry safe. A sender numbers its messages to a
	// group 1, 2, 3 and so on; Number is that of the first message here. An empty
	// Sender turns this off.
	Sender string
	Number uint64
}

// A Receipt acknowledges a Multicast. Its messages have consecutive seqs.
type Receipt struct {
	Seq       uint64 // of the first message; 0 for a duplicate too old for the ring to recall
	Duplicate bool   // an earlier attempt had ordered them
}

// A Pending is a Multicast that has its place in the node's queue. Exactly one
// Result arrives on it.
type Pending <-chan Result

// A Result is the end of a Multicast.
type Result struct {
	Receipt
	Err error
}

// A Deliver asks for the next messages of some groups, in the merged order.
type Deliver struct {
	// Groups may be empty if Subscriber has a subscription, which then names them.
	Groups []topology.RingID
	// Member, with a subscription, is a subscriber of the cluster's lowest group
	// whose acknowledgement counts in place of Subscriber's.
	Member string
	// Cursor is where to go on from. If it is empty, that is after what
	// Subscriber has acknowledged, or else before the oldest message kept.
	Cursor string
	// OwnCursor says that the reader has chosen Cursor, and is not just going on. What follows
	// can then be acknowledged, however often Subscriber has been rewound.
	OwnCursor   bool
	Subscriber  string
	Until       string        // if set, a cursor from End: return nothing after it
	MaxMessages int           // 0 for MaxBatchMessages
	MaxBytes    int           // 0 for MaxBatchBytes; a page holds at least one message even so
	Wait        time.Duration // how long to wait for a first message, up to MaxWait
}

// A Page is the answer to a Deliver.
type Page struct {
	Messages []Message
	Cursor   string // where to go on from; set even if there are no messages
	Done     bool   // every message up to Until has been returned
}

// A Message is a delivered message. Data must not be changed.
type Message struct {
	Group  topology.RingID
	Seq    uint64
	Cursor string // the position just after this message
	Data   []byte
}
