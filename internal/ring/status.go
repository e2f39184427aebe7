package ring

import (
	"encoding/base64"
	"maps"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Status is one node's view of one ring.
type Status struct {
	ID             topology.RingID
	Coordinator    topology.NodeID   // zero if this node knows of none
	Ballot         string            // as "round.node"
	Route          []topology.NodeID // the members that values now pass through, from the coordinator on
	Revision       uint64            // of the topology that this node runs the ring by
	Voters         []topology.NodeID // the acceptors that the ring has decided on
	Settled        bool              // they are the ones that this revision names, for good
	AwaitsRecovery bool              // this node would coordinate, if an operator accepted a loss
	Decided        uint64            // the last instance that this node knows to be decided
	Seq            uint64            // the last message decided
	OldestSeq      uint64            // the oldest message kept; Seq+1 if there is none
	Bytes          uint64            // size of the log that is kept
	Lossy          bool              // the ring has gone on after a majority may have forgotten
	History        uint64            // names the last time that it did, and rises with each; zero if it never has
	Problem        string            // in plain words; empty if the ring can decide
	Warning        string            // what else is wrong, if anything
	DataSlot       merge.Slot        // of the last batch with messages
	Counters       Counters
	Members        []MemberStatus
	Subscribers    []SubscriberStatus
	Waits          []WaitStatus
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
	Name    string
	Cursor  string
	Backlog *Backlog // nil until package group has measured it
}

// A Backlog is the messages that a subscriber has not acknowledged.
type Backlog struct {
	Messages      uint64        // those that are still kept
	Age           time.Duration // of the oldest
	RetentionUsed float64       // from 0 to 1: how near that is to its ring's limit of time or size
	Lost          bool          // retention has dropped some
}

// Plus returns the backlog of two rings together.
func (b Backlog) Plus(o Backlog) Backlog {
	return Backlog{b.Messages + o.Messages, max(b.Age, o.Age), max(b.RetentionUsed, o.RetentionUsed), b.Lost || o.Lost}
}

// WaitStatus says that a merge on this node cannot deliver a batch of ring For
// until this ring reaches Slot.
type WaitStatus struct {
	For  topology.RingID
	Slot uint64
}

// Status returns this node's view of each of its rings.
func (h *Host) Status() []Status {
	waits := map[topology.RingID][]WaitStatus{}
	for rd := range h.readers.Range {
		if unmet := rd.(*Reader).waits.Load(); unmet != nil {
			for _, w := range *unmet {
				waits[w.Ring] = append(waits[w.Ring], WaitStatus{w.For, uint64(w.Slot)})
			}
		}
	}
	rings := h.Rings()
	all := make([]Status, len(rings))
	for i, r := range rings {
		all[i] = r.status(waits[r.id])
	}
	return all
}

func (r *Ring) status(waits []WaitStatus) Status {
	view, progress := inspect(r, (*paxos.Core).View), r.Progress()
	s := Status{
		ID:             r.id,
		Coordinator:    view.Coordinator,
		Ballot:         view.Ballot.String(),
		Route:          view.Route,
		Revision:       r.config.Load().revision,
		Voters:         view.Voters,
		Settled:        view.Settled,
		AwaitsRecovery: view.AwaitsRecovery,
		Decided:        uint64(progress.Decided.Instance),
		Seq:            progress.Decided.Seq,
		OldestSeq:      progress.Base.Seq + 1,
		Bytes:          progress.Decided.Bytes - min(progress.Base.Bytes, progress.Decided.Bytes),
		History:        uint64(progress.Fork.History),
		Lossy:          progress.Fork.History != 0,
		Problem:        inspect(r, (*paxos.Core).Problem),
		Warning:        inspect(r, (*paxos.Core).Warning),
		DataSlot:       progress.Decided.DataSlot,
		Counters:       inspect(r, func(*paxos.Core) Counters { return r.counters }),
	}
	var furthest paxos.Instance
	for _, m := range view.Members {
		furthest = max(furthest, m.Decided)
	}
	for _, m := range view.Members {
		s.Members = append(s.Members, MemberStatus{m.ID, m.Up, uint64(furthest - m.Decided), m.Rebuilding, m.Stalled})
	}
	subscribers := r.Subscribers()
	for _, name := range slices.Sorted(maps.Keys(subscribers)) {
		s.Subscribers = append(s.Subscribers, SubscriberStatus{Name: name, Cursor: CursorText.EncodeToString(subscribers[name].Cursor)})
	}
	for _, w := range waits {
		if w.Slot > uint64(progress.Frontier) && !slices.Contains(s.Waits, w) {
			s.Waits = append(s.Waits, w)
		}
	}
	return s
}

// DiskStatus describes a disk that holds some of this node's logs or replicas.
type DiskStatus struct {
	Name  string // empty for the data folder
	Syncs uint64
	Full  bool
}

// Disks describes the disks of this node's acceptors and replicas, by name.
func (h *Host) Disks() []DiskStatus {
	own := h.rooms.measured.Load().own
	disks := *h.disks.Load()
	var all []DiskStatus
	for _, name := range slices.Sorted(maps.Keys(own)) {
		all = append(all, DiskStatus{name, disks[name].Syncs(), own[name] <= 0})
	}
	return all
}

// CursorText is how a cursor's bytes are shown to users.
var CursorText = base64.RawURLEncoding.Strict()
