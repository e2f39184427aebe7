package ring

import (
	"github.com/mrpd/mrpd/internal/topology"
)

// Status is one node's view of one ring.
type Status struct {
	ID          topology.RingID
	Coordinator topology.NodeID   // zero if this node knows of none
	Ballot      string            // as "round.node"
	Route       []topology.NodeID // the members that values now pass through, from the coordinator on
	Decided     uint64            // the last instance that this node knows to be decided
	Seq         uint64            // the last message decided
	OldestSeq   uint64            // the oldest message kept; Seq+1 if there is none
	Bytes       uint64            // size of the log that is kept
	Lossy       bool              // the ring has gone on after a majority may have forgotten
	Problem     string            // in plain words; empty if the ring can decide
	Members     []MemberStatus
	Subscribers []SubscriberStatus
	Waits       []WaitStatus
}

// MemberStatus is what a node last heard from a member of a ring.
type MemberStatus struct {
	ID         topology.NodeID
	Up         bool
	Lag        uint64 // instances behind the most advanced member
	Rebuilding bool   // an acceptor that does not vote yet
	Stalled    bool   // its disk is not keeping up
}

// SubscriberStatus is a named subscriber's acknowledged position.
type SubscriberStatus struct {
	Name   string
	Cursor string
}

// WaitStatus says that a merge on this node cannot deliver a batch of ring For
// until this ring reaches Slot.
type WaitStatus struct {
	For  topology.RingID
	Slot uint64
}
