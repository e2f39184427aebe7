package storecmd

import (
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// The formats, one of which starts every command and result.
const (
	format1 = 1
	format2 = 2
)

// Encode returns the command's bytes. Integers are varints, and a string is its
// length, then its bytes. A signed integer is zigzag: 0, −1, 1, … become 0, 1, 2, …
// What is in brackets is only in format 2.
//
//	format (one byte) | kind | [flags] | body
//
//	Read                 key | [revision]
//	Insert, Update, Put  key | guard | value | [lease]
//	Delete               key | guard
//	Scan                 range | limit | max bytes | [revision]
//	Txn                  max bytes | [revision] | branches
//	Usage                (nothing)
//	DeleteRange          range | max bytes
//	Changes              key | range | limit | max bytes | skip | after | revision
//	Compact              revision
//	Configure            cluster | topology | history's nanoseconds | history's bytes | quota
//
//	flags      from bit 0: Previous, KeysOnly, Count, CountOnly, AllOrNothing, CheckQuota,
//	           MayBeEmpty
//	guard      0, or 1 | version
//	range      from | to | prefix | [to is excluded]
//	branches   n | n × condition | m | m × operation | [k | k × operation of Else]
//	condition  test | [relation | 1 if on a range] | key or range | operand
//	operand    version, if VersionIs; value, if ValueIs; signed number, for the later tests
//	operation  kind | [its flags] | one of
//	             Read, Delete  key
//	             Put           key | value | [lease]
//	             Add           key | signed delta
//	             Scan          range | limit
//	             DeleteRange   range
//	             Txn           branches
//	its flags  from bit 0: Previous, KeysOnly, Count, CountOnly, KeepValue, KeepLease
func (c *Command) Encode() []byte { return c.Append(nil) }

// Append implements command.Command.
func (c *Command) Append(b []byte) []byte {
	w := newWriter(slices.Grow(b, c.maxSize()), c.isFormat2())
	w.uint(uint64(c.Kind))
	w.uint2(packFlags(c.flags()))
	switch c.Kind {
	case Read:
		w.string(c.Key)
		w.uint2(c.Revision)
	case Insert, Update, Put, Delete:
		w.string(c.Key)
		w.bool(c.IfVersion != nil)
		if c.IfVersion != nil {
			w.uint(*c.IfVersion)
		}
		if c.Kind != Delete {
			w.bytes(c.Value)
			w.uint2(c.Lease)
		}
	case Scan:
		w.keyRange(c.Range())
		w.uint(uint64(c.Limit), uint64(c.MaxBytes))
		w.uint2(c.Revision)
	case Txn:
		w.uint(uint64(c.MaxBytes))
		w.uint2(c.Revision)
		w.branches(c)
	case DeleteRange:
		w.keyRange(c.Range())
		w.uint(uint64(c.MaxBytes))
	case Changes:
		w.string(c.Key)
		w.keyRange(Range{c.From, c.To, c.Prefix, c.ToExcluded})
		w.uint(uint64(c.Limit), uint64(c.MaxBytes), uint64(c.Skip), c.After, c.Revision)
	case Compact:
		w.uint(c.Revision)
	case Configure:
		w.config(c.Config)
	}
	return w.b
}

// A flagSet points at the fields that share one integer, from bit 0.
type flagSet [7]*bool

func (c *Command) flags() flagSet {
	return flagSet{&c.Previous, &c.KeysOnly, &c.Count, &c.CountOnly, &c.AllOrNothing, &c.CheckQuota, &c.MayBeEmpty}
}

func (op *Op) flags() flagSet {
	return flagSet{&op.Previous, &op.KeysOnly, &op.Count, &op.CountOnly, &op.KeepValue, &op.KeepLease}
}

func packFlags(flags flagSet) (bits uint64) {
	for i, set := range flags {
		if set != nil && *set {
			bits |= 1 << i
		}
	}
	return bits
}

// maxSize returns an upper bound on the length of the encoding. It counts a txn that format 1
// can express alike in both formats, so that none becomes too large with the feature level.
// Only an integer of the greatest length leaves such a txn's item no room for its flags.
func (c *Command) maxSize() int {
	n := 24 + len(c.Key) + len(c.Value) + len(c.From) + len(c.To) + len(c.Prefix)
	if c.Kind != Txn {
		return n + 40
	}
	item := 13
	if c.novelty("") != "" {
		n, item = n+16, 24
	}
	for cond := range c.EachCondition {
		n += item + len(cond.Key) + len(cond.Value) + cond.Range.size()
		if c.Format2 && cond.Version >= 1<<56 {
			n += 2
		}
	}
	for op := range c.EachOp {
		n += item + len(op.Key) + len(op.Value) + op.Range.size()
		if c.Format2 && op.Delta>>62 != op.Delta>>63 {
			n++
		}
	}
	return n
}

func (r *Range) size() int {
	if r == nil {
		return 0
	}
	return len(r.From) + len(r.To) + len(r.Prefix)
}

// A writer appends the parts of a command or result in one format.
type writer struct {
	b   []byte
	two bool
}

func newWriter(b []byte, two bool) writer {
	if two {
		return writer{append(b, format2), true}
	}
	return writer{append(b, format1), false}
}

func (w *writer) uint(values ...uint64) { w.b = wire.AppendUints(w.b, values...) }
func (w *writer) int(v int64)           { w.uint(uint64(v<<1 ^ v>>63)) }
func (w *writer) bool(v bool)           { w.b = wire.AppendBool(w.b, v) }
func (w *writer) bytes(v []byte)        { w.b = wire.AppendBytes(w.b, v) }
func (w *writer) string(v string)       { w.b = wire.AppendBytes(w.b, v) }

// uint2 appends integers that only format 2 has.
func (w *writer) uint2(values ...uint64) {
	if w.two {
		w.uint(values...)
	}
}

func (w *writer) keyRange(r Range) {
	w.string(r.From)
	w.string(r.To)
	w.string(r.Prefix)
	if w.two {
		w.bool(r.ToExcluded)
	}
}

func (w *writer) config(c Config) {
	w.uint(c.Cluster, c.Topology, uint64(c.HistoryTime), c.HistoryBytes, uint64(c.Quota))
}

func (w *writer) branches(c *Command) {
	w.uint(uint64(len(c.Conditions)))
	for i := range c.Conditions {
		w.condition(&c.Conditions[i])
	}
	w.ops(c.Ops)
	if w.two {
		w.ops(c.Else)
	}
}

func (w *writer) condition(cond *Condition) {
	w.uint(uint64(cond.Test))
	if w.two {
		w.uint(uint64(cond.Relation))
		w.bool(cond.Range != nil)
	}
	if cond.Range != nil {
		w.keyRange(*cond.Range)
	} else {
		w.string(cond.Key)
	}
	switch {
	case cond.Test == VersionIs:
		w.uint(cond.Version)
	case cond.Test == ValueIs:
		w.bytes(cond.Value)
	case cond.Test > ValueIs:
		w.int(cond.Number)
	}
}

func (w *writer) ops(ops []Op) {
	w.uint(uint64(len(ops)))
	for i := range ops {
		op := &ops[i]
		w.uint(uint64(op.Kind))
		w.uint2(packFlags(op.flags()))
		switch op.Kind {
		case Put:
			w.string(op.Key)
			w.bytes(op.Value)
			w.uint2(op.Lease)
		case Add:
			w.string(op.Key)
			w.int(op.Delta)
		case Scan:
			w.keyRange(*op.Range)
			w.uint(uint64(op.Limit))
		case DeleteRange:
			w.keyRange(*op.Range)
		case Txn:
			w.branches(op.Txn)
		default:
			w.string(op.Key)
		}
	}
}
