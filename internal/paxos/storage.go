package paxos

// A Promise is the part of an acceptor's state that is synced to disk in every
// storage mode, so that ballots are never used twice.
type Promise struct {
	Ballot Ballot
	// Forgot is set while the acceptor may lack a promise or a vote that it
	// once gave. Storage sets it on finding a loss; the core clears it once it
	// has rebuilt.
	Forgot bool
}

// A Snapshot lets an acceptor restart without reading its whole log.
type Snapshot struct {
	Decided Header // an entry known to be decided; at or after the log's base
	State   []byte // the ring's replicated state, opaque to storage
}

// A Write is one atomic change to an acceptor's storage. Its parts apply in the
// order of its fields, and a ring's Writes take effect in the order of their IDs.
type Write struct {
	ID       uint64
	Promise  *Promise
	Reset    bool    // drop every entry; Base and Snapshot are then set too
	Base     *Header // the entry before the oldest to keep: drop it and all before it
	Entries  []Entry // consecutive; they replace every entry from the first one's instance on
	Snapshot *Snapshot
}

// Stored is what an acceptor finds at start-up. It is zero for a new one.
type Stored struct {
	Promise  Promise
	Base     Header
	Snapshot Snapshot
	Tail     []Entry // every entry after Snapshot.Decided
}
