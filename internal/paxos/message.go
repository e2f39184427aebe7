package paxos

import (
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A Message passes between the members of one ring. Any message may be lost,
// repeated or overtaken. A message is never changed once sent.
type Message interface {
	kind() kind
	fields(*codec)
}

// A Route is the members that values pass through, in order, starting at the
// coordinator. Acceptors come first.
type Route struct {
	Number  uint64 // rises within a ballot
	Members []topology.NodeID
}

// Propose carries a batch towards the coordinator.
type Propose struct {
	Batch   BatchID
	Seen    Instance          // the proposer had learned this much when it sent the batch
	History Ballot            // the one that Seen is in
	Holders []topology.NodeID // the members it has passed
	Body    []byte
	After   merge.Position // the batch must follow it in the merged order; zero below feature level 2
}

// Phase2A carries an entry along the route. Entry.Body is left out for Holders.
type Phase2A struct {
	Ballot  Ballot
	Route   Route
	Holders []topology.NodeID
	Entry   Entry
}

// Phase2B carries the votes gathered so far.
type Phase2B struct {
	Ballot Ballot
	Votes  []Vote
}

// A Vote says that an acceptor has stored a ballot's log through an instance.
type Vote struct {
	Acceptor topology.NodeID
	Through  Instance
}

// Decision says that an entry is decided, and so all before it.
type Decision struct {
	Entry   EntryID
	Decider topology.NodeID // where it began, and so where it stops
}

// Probe asks whether an acceptor would promise. It raises no ballot, so a node
// that is cut off disturbs nobody.
type Probe struct {
	Campaign uint64
	Last     EntryID
	Invited  Ballot // the ballot whose coordinator has handed over, if any
}

// Grant answers a Probe with yes.
type Grant struct {
	Campaign uint64
	Ticket   uint64 // to be returned in Phase1A
	Promise  Promise
	Revision uint64 // of the sender's topology
}

// Phase1A asks for a promise that covers every instance.
type Phase1A struct {
	Campaign uint64
	Ticket   uint64
	Ballot   Ballot
	Last     EntryID
}

// Phase1B is the promise. It vouches that the acceptor has voted for nothing
// beyond the candidate's log.
type Phase1B struct{ Campaign uint64 }

// Handover invites an acceptor to succeed the coordinator of Ballot. The others
// hear of it too, and give the successor time.
type Handover struct {
	Ballot    Ballot
	Successor topology.NodeID
}

// Heartbeat is what members tell each other, several times a second. It repeats
// votes, decisions and skips, which makes up for any that were lost.
type Heartbeat struct {
	Promise     Promise
	Coordinator topology.NodeID // the coordinator that the sender is linked to, or itself
	Route       Route           // from the coordinator only
	Hears       []topology.NodeID
	Base        Header
	Last        EntryID
	Decided     EntryID
	Vote        Instance // in Promise.Ballot
	Passed      Instance // the highest Phase2A of that ballot that reached the sender
	Skip        Skip
	Abstains    bool // it has forgotten, and is not yet sure to vote in this ballot
	Stalled     bool
	Leaving     bool
	History     Ballot // the latest that the sender has heard of
	Revision    uint64 // of the sender's topology
	Resting     bool   // the sender rests, and this is its answer to a heartbeat
}

// Fetch asks an acceptor for entries.
type Fetch struct {
	Nonce   uint64
	From    Instance
	Keeps   bool // the sender is an acceptor, so it needs all that is not trimmed
	MayJump bool // it may skip what is not in memory
}

// Fetched answers a Fetch, with either entries or a point to start from.
type Fetched struct {
	Nonce   uint64
	Ballot  Ballot // whose log the entries after Decided belong to
	Decided Instance
	Entries []Entry
	Base    Header
	State   []byte // if set, go on after Base with this state
	History Ballot // as in a Heartbeat
}

// Recall asks an acceptor what the sender may have forgotten.
type Recall struct{ Nonce uint64 }

// Recalled answers a Recall.
type Recalled struct {
	Nonce  uint64
	Ballot Ballot
	Last   Instance // set by the coordinator of Ballot only
}

// Ask asks the ring to reach Slot. It jumps to Jump, and gets the rest of the
// way by its clock.
type Ask struct{ Slot, Jump merge.Slot }

// Skip announces unused slots.
type Skip struct {
	History Ballot
	merge.Announcement
}

// Query asks how far the ring has got.
type Query struct {
	Nonce uint64
	// Follows is the sender's ballot if it is an acceptor that can vouch for it.
	Follows Ballot
}

// Answer answers a Query: nothing acknowledged before it lies beyond Skip.
type Answer struct {
	Nonce uint64
	Skip  Skip
}

// Confirm asks an acceptor whether Ballot is still the highest.
type Confirm struct {
	Nonce  uint64
	Ballot Ballot
}

// Confirmed answers a Confirm with yes.
type Confirmed struct{ Nonce uint64 }

// IsBulk reports whether m carries values or must stay behind them. Other
// messages are small, and should not wait for values.
func IsBulk(m Message) bool { return m.kind() <= kindFetched }
