// Package storecmd defines MRP-Store's commands and results: their encoding,
// their limits, the partitions that a command goes to, and how the partitions'
// results combine into one answer. Servers and clients share it.
package storecmd

import (
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

// These limits decide what a replica does with a command, so they are part of
// the format.
const (
	// MaxKey bounds the bytes in a key.
	MaxKey = 4096
	// MaxOps bounds a txn's operations, and likewise its conditions.
	MaxOps = 10_000
	// MaxResultBytes bounds Command.MaxBytes, and is its default in a txn.
	MaxResultBytes = 16 << 20
	// DefaultPageBytes is the default of Command.MaxBytes in a scan.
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

// The kinds. A txn's operations are Read, Put, Delete and Add.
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
)

// A Command is one request. Fields that its Kind does not use are ignored.
type Command struct {
	Kind Kind

	Key       string  // Read, Insert, Update, Put, Delete
	Value     []byte  // Insert, Update, Put
	IfVersion *uint64 // Insert, Update, Put, Delete: the version needed; 0 means absent

	From, To string // Scan: both included; an empty one leaves that end open
	Prefix   string // Scan: only keys that start with it
	Limit    uint32 // Scan: entries in a page; 0 for no limit
	// PerPartition lets a scan do without a shared ring. It is not encoded.
	PerPartition bool

	// MaxBytes bounds a scan's page, or the values that a txn's reads return.
	// Zero selects the default.
	MaxBytes uint32

	Conditions []Condition // Txn: all must hold, or nothing runs
	Ops        []Op        // Txn: run in order, each seeing those before it
}

// An Op is one operation of a txn.
type Op struct {
	Kind  Kind
	Key   string
	Value []byte // Put
	Delta int64  // Add
}

// Test names what a Condition checks.
type Test uint8

// The tests.
const (
	VersionIs Test = 1 + iota // an absent key has version 0
	Exists
	Absent
	ValueIs // false for an absent key
)

// A Condition guards a txn whose keys are all in one partition.
type Condition struct {
	Test    Test
	Key     string
	Version uint64 // VersionIs
	Value   []byte // ValueIs
}

// Plan implements command.Command.
func (c *Command) Plan(l command.Layout) (p command.Plan, err error) {
	if err := c.Validate(l.Limits); err != nil {
		return p, err
	}
	if p.Partitions, err = c.Partitions(l.Service); err != nil {
		return p, err
	}
	n := len(p.Partitions)
	p.ReadOnly, p.Separable, p.Separately = c.ReadOnly(), c.Kind == Scan || c.Kind == Usage, n > 1 && l.SharedRing == 0
	if c.Kind == Scan {
		p.Large, p.Results, p.Oversize = true, n*c.Budget(), n*max(l.Limits.Message-c.Budget(), 0)
	}
	for _, op := range c.Ops {
		if op.Kind == Read {
			p.Large, p.Results = true, min(p.Results+l.Limits.Message, n*c.Budget())
		}
	}
	p.Results += len(c.Ops) * OutcomeOverhead
	switch {
	case p.Separately && !p.Separable:
		err = invalid("the command spans partitions %v, which needs a shared_ring for the store in the cluster file", p.Partitions)
	case p.Separately && !c.PerPartition:
		err = invalid("the scan spans partitions %v and the store has no shared_ring, so it cannot be atomic; ask for a per-partition scan", p.Partitions)
	}
	return p, err
}

// PlanEncoded is Plan for a command that a client has encoded.
func PlanEncoded(l command.Layout, b []byte) (command.Plan, error) {
	c, err := Decode(b)
	if err != nil {
		return command.Plan{}, err
	}
	c.PerPartition = true // the sender has chosen its partitions already
	return c.Plan(l)
}

// ReadOnly reports whether the command can never change the state.
func (c *Command) ReadOnly() bool {
	switch c.Kind {
	case Read, Scan, Usage:
		return true
	case Txn:
		return !slices.ContainsFunc(c.Ops, func(op Op) bool { return op.Kind != Read })
	default:
		return false
	}
}

// Keys yields each key that the command names, with repeats.
func (c *Command) Keys(yield func(string) bool) {
	switch c.Kind {
	case Scan, Usage:
	case Txn:
		for i := range c.Conditions {
			if !yield(c.Conditions[i].Key) {
				return
			}
		}
		for i := range c.Ops {
			if !yield(c.Ops[i].Key) {
				return
			}
		}
	default:
		yield(c.Key)
	}
}

// Partitions returns the partitions that a valid command goes to, in rising
// order. It refuses a txn that has conditions and spans partitions.
func (c *Command) Partitions(s *topology.Service) ([]int, error) {
	switch c.Kind {
	case Scan:
		from, to := c.Bounds()
		return s.PartitionsOfRange(from, to, to != ""), nil
	case Usage:
		return s.PartitionsOfRange("", "", false), nil
	}
	var parts []int
	for key := range c.Keys {
		p := s.PartitionOf(key)
		if i, found := slices.BinarySearch(parts, p); !found {
			parts = slices.Insert(parts, i, p)
		}
	}
	if c.Kind == Txn && len(c.Conditions) > 0 && len(parts) > 1 {
		return nil, fault.New(fault.ErrInvalid,
			"a txn with conditions needs all its keys in one partition, but these are in partitions %v", parts)
	}
	return parts, nil
}

// Bounds returns the lowest and highest key of a scan, with its prefix taken
// into account. An empty to means no highest key.
func (c *Command) Bounds() (from, to string) {
	from, to = max(c.From, c.Prefix), c.To
	if c.Prefix != "" {
		last := c.Prefix + strings.Repeat("\xff", max(0, MaxKey-len(c.Prefix)))
		if to == "" || last < to {
			to = last
		}
	}
	return from, to
}

// Budget returns MaxBytes, or its default.
func (c *Command) Budget() int {
	switch {
	case c.MaxBytes > 0:
		return int(c.MaxBytes)
	case c.Kind == Scan:
		return DefaultPageBytes
	default:
		return MaxResultBytes
	}
}

// Fits reports whether a txn is sure to keep a partition within its quota,
// counting every key that it writes as new. Replicas cannot refuse a txn that
// spans partitions, so the front asks this first.
func (c *Command) Fits(s *topology.Service, u PartitionUsage) bool {
	var growth uint64
	for _, op := range c.Ops {
		if op.Kind != Put && op.Kind != Add || s.PartitionOf(op.Key) != u.Partition {
			continue
		}
		size := len(op.Value)
		if op.Kind == Add {
			size = MaxNumber
		}
		growth += uint64(len(op.Key) + size + KeyOverhead)
	}
	return u.Quota == 0 || growth == 0 || u.Bytes+growth <= u.Quota
}
