// Package storecmd defines MRP-Store's commands and results: their encoding,
// their limits, the partitions that a command goes to, and how the partitions'
// results combine into one answer. Servers and clients share it.
//
// Format 1 is that of feature level 1. Format 2 adds revisions, history, leases
// and txns that partitions vote on. A result has the format of its command.
package storecmd

import (
	"cmp"
	"slices"
	"time"
)

// These limits decide what a replica does with a command, so they are part of
// the format.
const (
	// MaxKey bounds the bytes in a key.
	MaxKey = 4096
	// MaxOps bounds a txn's operations in all its lists, and likewise its conditions.
	MaxOps = 10_000
	// MaxNested bounds the txns within a txn, at any depth. With MaxOps it keeps a
	// vote within services.MaxVote.
	MaxNested = 500
	// MaxRanges bounds the ranges in a txn, each of which may take a walk over a whole partition.
	MaxRanges = 256
	// MaxDeleted bounds the keys that one command's range deletes take from a partition.
	MaxDeleted = 100_000
	// MaxResultBytes bounds Command.MaxBytes, and is its default in a txn.
	MaxResultBytes = 16 << 20
	// DefaultPageBytes is the default of Command.MaxBytes in Scan and Changes.
	DefaultPageBytes = 1 << 20
	// EntryOverhead is what an entry adds to a page beyond its key and value.
	EntryOverhead = 16
	// KeyOverhead is what a key adds to the quota beyond its bytes and its value's.
	KeyOverhead = 64
	// MaxNumber is the length of the longest value that Add reads or writes.
	MaxNumber = len("-9223372036854775808")
	// OutcomeOverhead bounds an operation's result, apart from the value that a read returns.
	OutcomeOverhead = EntryOverhead + MaxNumber
)

// Headroom is how far a valid command's encoding may exceed the message limit,
// so that a value of exactly that size fits beside its key.
const Headroom = 16 << 10

// Kind names a command, or an operation of a txn.
type Kind uint8

// The kinds. A txn's operations are Read, Put, Delete and Add, and in format 2 also
// Scan, DeleteRange and Txn.
const (
	Read   Kind = 1 + iota
	Insert      // needs the key absent
	Update      // needs the key present
	Put
	Delete
	Scan
	Txn
	Usage
	Add // only in a txn

	DeleteRange // this and those below need format 2
	Changes     // reads one partition's history
	Compact     // drops the history before Revision
	Configure   // sets the bounds on history, and the quota
)

// A Command is one request. Leave the fields that its Kind does not use zero.
type Command struct {
	Kind Kind
	// Format2 asks for a result with revisions. Plan sets it at feature level 2. A command
	// that format 1 cannot express has format 2 in any case.
	Format2 bool

	Key       string  // Read, Insert, Update, Put, Delete; Changes, in place of a range
	Value     []byte  // Insert, Update, Put
	IfVersion *uint64 // Insert, Update, Put, Delete: the version needed; 0 means absent
	Lease     uint64  // Insert, Update, Put: the lease that the key ends with; 0 for none
	Previous  bool    // Insert … Delete, DeleteRange, Changes: return the entries replaced

	From, To, Prefix string // Scan, DeleteRange, Changes: see Range
	ToExcluded       bool

	Limit     uint32 // Scan, Changes: entries or changes in a page; 0 for no limit
	KeysOnly  bool   // Scan: leave the values out
	Count     bool   // Scan: also count the keys of the whole range
	CountOnly bool   // Scan: count them, and return no entries
	// MayBeEmpty holds even the first entry of a Scan, or the first of Changes, to MaxBytes.
	MayBeEmpty bool
	// PerPartition lets a Separable command do without a shared ring. It is not encoded.
	PerPartition bool

	// MaxBytes bounds a page, or the values and entries that other commands return.
	// Zero selects the default.
	MaxBytes uint32

	// Revision is the one as of which Read, Scan or a read-only Txn reads, or the last that
	// Changes reports; for these, zero means the latest. For Compact it is the oldest to keep.
	Revision uint64
	After    uint64 // Changes: report those above this revision
	Skip     uint32 // Changes: but not the first so many, which a Partial page has given

	Conditions []Condition // Txn: judged on the state before it, as are those of nested txns
	Ops        []Op        // Txn: run if all the conditions hold, in order, each seeing those before it
	Else       []Op        // Txn: run otherwise
	// AllOrNothing refuses a whole txn if one of its writes is refused: an Add, or
	// a Delete of an absent key.
	AllOrNothing bool
	// CheckQuota has the partitions of a txn vote on their quotas. The node sets it.
	CheckQuota bool

	Config Config // Configure
}

// An Op is one operation of a txn. Its fields mean what those of a Command do.
type Op struct {
	Kind  Kind
	Key   string // Read, Put, Delete, Add
	Value []byte // Put
	Delta int64  // Add, which keeps the key's lease
	Lease uint64 // Put

	Range *Range   // Scan, DeleteRange
	Txn   *Command // Txn: only its Conditions, Ops and Else count
	Limit uint32   // Scan

	Previous                   bool // Put, Delete, DeleteRange
	KeysOnly, Count, CountOnly bool // Scan
	// KeepValue and KeepLease have a Put leave that part of the entry as it is. The whole txn
	// is refused with NotFound unless the key was present before it.
	KeepValue, KeepLease bool
}

// Test names what a Condition looks at.
type Test uint8

// The tests. Those from RevisionIs on need format 2, and compare with Condition.Number.
// Except in ValueIs, an absent key counts as 0.
const (
	VersionIs Test = 1 + iota
	Exists
	Absent
	ValueIs // false for an absent key, whatever the relation
	RevisionIs
	CreateRevisionIs
	WritesIs
	LeaseIs
	NumberIs // the value as Add reads it; one that is no number refuses the whole txn
)

// A Relation says how what a key has must compare with what a Condition gives.
type Relation uint8

// The relations. All but Equal need format 2.
const (
	Equal Relation = iota
	NotEqual
	Less
	Greater
	AtMost
	AtLeast
)

// Holds reports whether the relation accepts a result of cmp.Compare.
func (r Relation) Holds(order int) bool {
	return [...]bool{Equal: order == 0, NotEqual: order != 0, Less: order < 0, Greater: order > 0, AtMost: order <= 0, AtLeast: order >= 0}[r]
}

// A Condition guards a txn. In format 1, all the keys of such a txn are in one partition.
type Condition struct {
	Test     Test
	Key      string
	Version  uint64 // VersionIs
	Value    []byte // ValueIs
	Number   int64  // the later tests
	Relation Relation
	// Range, in place of Key, tests each key in it. An empty range counts as one absent key.
	Range *Range
}

// A Config is the part of a partition's state that follows the cluster file.
type Config struct {
	// Cluster is a hash of the cluster's id, and Topology the revision of its file.
	Cluster, Topology uint64
	// HistoryTime and HistoryBytes bound the partition's history. Zero selects the default.
	HistoryTime  time.Duration
	HistoryBytes uint64
	Quota        Quota
}

// Supersedes reports whether a partition takes c in place of old. It ignores an older file of
// its cluster. A cluster that is restored from a backup has a new id, and counts its files anew.
func (c Config) Supersedes(old Config) bool {
	return c.Cluster != old.Cluster || c.Topology >= old.Topology
}

// WithDefaults returns c with its zero bounds replaced. The defaults are part of the format.
func (c Config) WithDefaults() Config {
	c.HistoryTime = cmp.Or(c.HistoryTime, 5*time.Minute)
	c.HistoryBytes = cmp.Or(c.HistoryBytes, 256<<20)
	return c
}

// Range returns the range of a Scan, DeleteRange or Changes.
func (c *Command) Range() Range {
	if c.Kind == Changes && c.Key != "" {
		return Range{From: c.Key, To: c.Key}
	}
	return Range{From: c.From, To: c.To, Prefix: c.Prefix, ToExcluded: c.ToExcluded}
}

// Budget returns MaxBytes, or its default.
func (c *Command) Budget() int {
	switch {
	case c.MaxBytes > 0:
		return int(c.MaxBytes)
	case c.Kind == Scan || c.Kind == Changes:
		return DefaultPageBytes
	default:
		return MaxResultBytes
	}
}

// EachCondition yields a txn's conditions, and then those of the txns within Ops and Else.
func (c *Command) EachCondition(yield func(*Condition) bool) {
	each := func(conditions []Condition) bool {
		for i := range conditions {
			if !yield(&conditions[i]) {
				return false
			}
		}
		return true
	}
	if each(c.Conditions) {
		c.eachOp(func(op *Op) bool { return op.Kind != Txn || each(op.Txn.Conditions) })
	}
}

// EachOp yields the operations of both branches of a valid txn. Those of a nested txn
// follow the operation that holds it.
func (c *Command) EachOp(yield func(*Op) bool) { c.eachOp(yield) }

func (c *Command) eachOp(yield func(*Op) bool) bool {
	for _, list := range [...][]Op{c.Ops, c.Else} {
		for i := range list {
			if op := &list[i]; !yield(op) || op.Kind == Txn && !op.Txn.eachOp(yield) {
				return false
			}
		}
	}
	return true
}

// HasOp reports whether any operation of a valid txn is of one of the kinds.
func (c *Command) HasOp(kinds ...Kind) bool {
	for op := range c.EachOp {
		if slices.Contains(kinds, op.Kind) {
			return true
		}
	}
	return false
}
