package storecmd

// A Result is one partition's answer, or the combined answer of several. Format 1 has no
// revisions, Meta, counts or previous entries.
type Result struct {
	Kind    Kind // the command's; zero if Status is Invalid
	Status  Status
	Format2 bool

	// Revision is that of a write, whether or not it changed anything, or the one as of which
	// a read was made. For Changes, all through it have been reported.
	Revision uint64
	// Changed is the revision of the last change to any key of the partitions, as of
	// Revision. It is 1 if there has been none.
	Changed uint64
	// Oldest is where history starts: the lowest revision that can be read, or for Changes
	// the lowest that can be reported. It comes with Compacted, and from Changes, Compact and Usage.
	Oldest uint64

	Version uint64 // commands on one key: its version afterwards, 0 if absent
	Meta    Meta   // and the rest that is known of it
	Value   []byte // Read

	// Entries are in key order: a scan's page, or with Previous those that a write replaced.
	Entries []Entry
	Next    string // the first key that did not fit Entries; empty if all did
	Count   uint64 // Scan, if asked: the keys in its range. DeleteRange: those deleted.

	// Failed is, for a txn with Conflict, the index of the first false condition. With any
	// other refusal it is that of the condition or operation at fault in its list, and Key is its key.
	Failed   int
	Key      string
	Outcomes []Outcome // Txn: once combined, one for each operation of the branch that ran

	Changes []Change // Changes: in order
	More    bool     // Changes: the page ended early; go on after Revision
	// Partial says that Changes are only some of one revision, which is above Revision and does
	// not fit a page. Go on with Skip raised by their number. Otherwise each revision is whole.
	Partial bool

	Usage []PartitionUsage // Usage
}

// Meta is what format 2 knows of a key besides its version. It is zero for an absent key.
type Meta struct {
	Revision       uint64 // of its last change
	CreateRevision uint64
	Writes         uint64 // since it was created, from 1
	Lease          uint64 // 0 for none
}

// An Entry is a key with its value.
type Entry struct {
	Key     string
	Version uint64
	Value   []byte
	Meta
}

// Size returns what the entry counts towards MaxBytes.
func (e *Entry) Size() int { return len(e.Key) + len(e.Value) + EntryOverhead }

// An Outcome is the result of one operation of a txn. Its fields mean what those of a Result do.
type Outcome struct {
	Index   int // in its list
	Status  Status
	Version uint64 // the key's, after the operation; 0 if absent
	Value   []byte // Read: the value. Add: the sum.
	Meta    Meta

	Entries []Entry
	Next    string
	Count   uint64

	Outcomes []Outcome // Txn: those of its Ops, or with Conflict of its Else
}

// A Change is one write of one key. A txn that writes a key twice makes two.
type Change struct {
	// Entry is the key afterwards. For a delete it has only Key and Revision.
	Entry
	// Op counts the operations that ran before this one in its txn. Changes are in the order
	// of Revision, Op and Key, which is the same however the store is partitioned.
	Op uint32
	// Previous is the entry before, if that was asked for and the key was present.
	Previous *Entry
}

// Deleted reports whether the change removed its key.
func (c *Change) Deleted() bool { return c.Version == 0 }

// Size returns what the change counts towards MaxBytes.
func (c *Change) Size() int {
	if c.Previous == nil {
		return c.Entry.Size()
	}
	return c.Entry.Size() + len(c.Previous.Value) + EntryOverhead
}

// PartitionUsage is how much one partition holds.
type PartitionUsage struct {
	Partition int
	Keys      uint64
	Bytes     uint64 // keys, values and KeyOverhead
	Quota     uint64 // zero for no limit

	HistoryBytes uint64 // what counts towards Config.HistoryBytes; zero if it keeps no change
	Config       Config // with its defaults
}

// Entry returns what a command on one key says of it.
func (r *Result) Entry(key string) Entry { return Entry{key, r.Version, r.Value, r.Meta} }
