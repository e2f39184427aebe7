package storecmd

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// A Result is one partition's answer, or the combined answer of several.
type Result struct {
	Kind   Kind // the command's; zero if Status is Invalid
	Status Status

	Version uint64 // commands on one key: its version afterwards, 0 if absent
	Value   []byte // Read

	Entries []Entry // Scan: in key order
	Next    string  // Scan: From for the next page; empty after the last

	Failed   int       // Txn with Conflict: the index of the first false condition
	Outcomes []Outcome // Txn with OK: once combined, one for each operation, in order

	Usage []PartitionUsage // Usage
}

// An Entry is a key that a scan found.
type Entry struct {
	Key     string
	Version uint64
	Value   []byte
}

// An Outcome is the result of one operation of a txn.
type Outcome struct {
	Index   int // in Command.Ops
	Status  Status
	Version uint64 // the key's, after the operation; 0 if absent
	Value   []byte // Read: the value. Add: the sum.
}

// PartitionUsage is how much one partition holds.
type PartitionUsage struct {
	Partition int
	Keys      uint64
	Bytes     uint64 // keys, values and KeyOverhead
	Quota     uint64 // zero for no limit
}

// Encode returns the result's bytes, in the notation of Command.Encode.
// Sessions keep results in checkpoints, so they hold no prose.
//
//	format (one byte, 1) | kind | status | body
//
//	0 (invalid)   (nothing)
//	Read … Delete version | value
//	Scan          next | n | n × (key | version | value)
//	Txn           failed | n | n × (index | status | version | value)
//	Usage         n | n × (partition | keys | bytes | quota)
func (r *Result) Encode() []byte {
	size := 16 + len(r.Value) + len(r.Next)
	for _, e := range r.Entries {
		size += EntryOverhead + len(e.Key) + len(e.Value)
	}
	for _, o := range r.Outcomes {
		size += EntryOverhead + len(o.Value)
	}
	b := append(make([]byte, 0, size), formatVersion, byte(r.Kind), byte(r.Status))
	switch r.Kind {
	case Read, Insert, Update, Put, Delete:
		b = wire.AppendBytes(wire.AppendUint(b, r.Version), r.Value)
	case Scan:
		b = wire.AppendUint(wire.AppendBytes(b, r.Next), len(r.Entries))
		for _, e := range r.Entries {
			b = wire.AppendBytes(wire.AppendUint(wire.AppendBytes(b, e.Key), e.Version), e.Value)
		}
	case Txn:
		b = wire.AppendUint(wire.AppendUint(b, r.Failed), len(r.Outcomes))
		for _, o := range r.Outcomes {
			b = wire.AppendUint(wire.AppendUint(b, o.Index), o.Status)
			b = wire.AppendBytes(wire.AppendUint(b, o.Version), o.Value)
		}
	case Usage:
		b = wire.AppendUint(b, len(r.Usage))
		for _, u := range r.Usage {
			b = wire.AppendUint(wire.AppendUint(b, u.Partition), u.Keys)
			b = wire.AppendUint(wire.AppendUint(b, u.Bytes), u.Quota)
		}
	}
	return b
}

// DecodeResult parses a result. Its values alias b.
func DecodeResult(b []byte) (Result, error) {
	if err := wire.CheckFormat(b, "store", formatVersion); err != nil {
		return Result{}, err
	}
	r := wire.NewReader(b[1:])
	res := Result{Kind: Kind(r.Uint8()), Status: readStatus(r)}
	switch res.Kind {
	case 0:
	case Read, Insert, Update, Put, Delete:
		res.Version, res.Value = r.Uint(), r.Bytes()
	case Scan:
		res.Next = string(r.Bytes())
		res.Entries = wire.List(r, func(r *wire.Reader) Entry {
			return Entry{string(r.Bytes()), r.Uint(), r.Bytes()}
		})
	case Txn:
		res.Failed = int(r.Uint32())
		res.Outcomes = wire.List(r, func(r *wire.Reader) Outcome {
			return Outcome{int(r.Uint32()), readStatus(r), r.Uint(), r.Bytes()}
		})
	case Usage:
		res.Usage = wire.List(r, func(r *wire.Reader) PartitionUsage {
			return PartitionUsage{int(r.Uint32()), r.Uint(), r.Uint(), r.Uint()}
		})
	default:
		r.Fail("unknown kind %d", res.Kind)
	}
	if err := r.Close(); err != nil {
		return Result{}, fmt.Errorf("store result: %w", err)
	}
	return res, nil
}

func readStatus(r *wire.Reader) Status {
	s := Status(r.Uint8())
	if int(s) >= len(statuses) {
		r.Fail("unknown %v", s)
	}
	return s
}
