// Package logcmd defines dLog's commands and results: their encoding, their
// limits, the partitions that a command goes to, and how the partitions'
// results combine into one answer. Servers and clients share it.
package logcmd

import (
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

// These limits decide what a replica does with a command, so they are part of
// the format.
const (
	// MaxName bounds the bytes in a log's name.
	MaxName = 255
	// MaxFanout bounds the logs in one command.
	MaxFanout = 1000
	// MaxAppendBytes bounds an append's value times its number of logs.
	MaxAppendBytes = 256 << 20
	// MaxLogs bounds the logs in a partition.
	MaxLogs = 1_000_000
	// MaxPageBytes bounds Command.MaxBytes.
	MaxPageBytes = 16 << 20
	// DefaultPageBytes is the default of Command.MaxBytes.
	DefaultPageBytes = 1 << 20
	// EntryOverhead is what an entry adds to a page beyond its value.
	EntryOverhead = 16
)

// Headroom is how far a valid command's encoding may exceed the message limit,
// so that a value of exactly that size fits beside its logs' names.
const Headroom = 16 << 10

// appendedBytes bounds an encoded Appended.
const appendedBytes = 12

// Kind names a command.
type Kind uint8

// The kinds.
const (
	Append Kind = 1 + iota // to one log, or atomically to several
	Read
	Range
	Trim
	Info
	// Usage counts the logs of the partitions that own Logs, and answers Full if
	// an append to Logs would pass MaxLogs. Replicas cannot refuse an append
	// that spans partitions, so the front asks this first.
	Usage
	// List returns a page of one partition's logs, from feature level 2. See ListPage.
	List
)

// A Command is one request. Fields that its Kind does not use are ignored.
type Command struct {
	Kind Kind
	Logs []string // Append and Usage: one or more, all different. List: none. Otherwise one.

	Value    []byte // Append
	Position uint64 // Read: the entry. Range: the first entry. Trim: the first to keep. List: the page.

	Oldest   bool   // Range: start from the oldest entry kept, not from Position
	Limit    uint32 // Range: entries in a page; 0 for no limit
	MaxBytes uint32 // Range: bytes in a page; 0 for DefaultPageBytes
}

// Plan implements command.Command.
func (c *Command) Plan(l command.Layout) (command.Plan, error) {
	if err := c.Validate(l.Limits); err != nil {
		return command.Plan{}, err
	}
	if c.Kind == List {
		return c.planList(l)
	}
	p := command.Plan{Partitions: c.Partitions(l.Service), ReadOnly: c.ReadOnly(), Separable: c.Kind == Usage, Large: c.Kind == Range}
	if c.Kind == Append {
		p.Results, p.Written = len(c.Logs)*appendedBytes, len(c.Logs)*len(c.Value)
	}
	if len(p.Partitions) > 1 && l.SharedRing == 0 {
		return p, invalid("the logs are in partitions %v, which needs a shared_ring for the log in the cluster file", p.Partitions)
	}
	return p, nil
}

// PlanEncoded is Plan for a command that a client has encoded.
func PlanEncoded(l command.Layout, b []byte) (command.Plan, error) {
	c, err := Decode(b)
	if err != nil {
		return command.Plan{}, err
	}
	return c.Plan(l)
}

// ReadOnly reports whether the command can never change the state.
func (c *Command) ReadOnly() bool { return c.Kind != Append && c.Kind != Trim }

// Partitions returns the partitions that a valid command goes to, in rising order.
func (c *Command) Partitions(s *topology.Service) []int {
	parts := make([]int, len(c.Logs))
	for i, name := range c.Logs {
		parts[i] = s.PartitionOf(name)
	}
	slices.Sort(parts)
	return slices.Compact(parts)
}

// Validate returns a fault.ErrInvalid that says what is wrong with the command,
// or nil. A valid command encodes to at most limits.Message + Headroom bytes.
func (c *Command) Validate(limits topology.Limits) error {
	if len(c.Value) > limits.Message {
		return invalid("the value has %d bytes, above the limit of %d", len(c.Value), limits.Message)
	}
	if err := c.check(); err != nil {
		return err
	}
	if size := c.maxSize(); size > limits.Message+Headroom {
		return invalid("the value and the logs' names take %d bytes, above the limit of %d", size, limits.Message)
	}
	return nil
}

// check applies the rules that hold whatever the cluster's limits are. Replicas
// apply only these, since limits may change between a command and its replay.
func (c *Command) check() error {
	switch n := len(c.Logs); {
	case c.Kind < Append || c.Kind > List:
		return invalid("%d is not a kind of log command", c.Kind)
	case c.Kind == List && n > 0:
		return invalid("a list of the logs names none")
	case c.Kind == List:
	case n == 0:
		return invalid("the command names no log")
	case n > 1 && c.Kind != Append && c.Kind != Usage:
		return invalid("the command names %d logs, but takes one", n)
	case n > MaxFanout:
		return invalid("the command names %d logs, above the limit of %d", n, MaxFanout)
	case c.Kind == Append && len(c.Value) > MaxAppendBytes/n:
		return invalid("%d bytes to each of %d logs is above the limit of %d in all", len(c.Value), n, MaxAppendBytes)
	case c.Kind == Range && c.MaxBytes > MaxPageBytes:
		return invalid("a page of %d bytes is above the limit of %d", c.MaxBytes, MaxPageBytes)
	}
	return checkNames(c.Logs)
}

func checkNames(names []string) error {
	if len(names) > 1 {
		names = slices.Clone(names)
		slices.Sort(names)
	}
	for i, name := range names {
		switch {
		case name == "":
			return invalid("a log's name is empty")
		case len(name) > MaxName:
			return invalid("a log's name has %d bytes, above the limit of %d", len(name), MaxName)
		case i > 0 && name == names[i-1]:
			return invalid("log %q is named twice", name)
		}
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fault.New(fault.ErrInvalid, format, args...)
}
