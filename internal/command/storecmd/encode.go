package storecmd

import (
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// formatVersion starts every command and result.
const formatVersion = 1

// Encode returns the command's bytes. Integers are varints, and a string is its
// length, then its bytes. A delta is zigzag: 0, −1, 1, … become 0, 1, 2, …
//
//	format (one byte, 1) | kind | body
//
//	Read                 key
//	Insert, Update, Put  key | guard | value
//	Delete               key | guard
//	Scan                 from | to | prefix | limit | max bytes
//	Txn                  max bytes | n | n × condition | m | m × operation
//	Usage                (nothing)
//
//	guard      0, or 1 | version
//	condition  test | key | version, if VersionIs | value, if ValueIs
//	operation  kind | key | value, if Put | delta, if Add
func (c *Command) Encode() []byte { return c.Append(nil) }

// Append implements command.Command.
func (c *Command) Append(b []byte) []byte {
	b = wire.AppendUint(append(slices.Grow(b, c.maxSize()), formatVersion), c.Kind)
	switch c.Kind {
	case Read:
		b = wire.AppendBytes(b, c.Key)
	case Insert, Update, Put, Delete:
		b = wire.AppendBool(wire.AppendBytes(b, c.Key), c.IfVersion != nil)
		if c.IfVersion != nil {
			b = wire.AppendUint(b, *c.IfVersion)
		}
		if c.Kind != Delete {
			b = wire.AppendBytes(b, c.Value)
		}
	case Scan:
		b = wire.AppendBytes(wire.AppendBytes(wire.AppendBytes(b, c.From), c.To), c.Prefix)
		b = wire.AppendUint(wire.AppendUint(b, c.Limit), c.MaxBytes)
	case Txn:
		b = wire.AppendUint(wire.AppendUint(b, c.MaxBytes), len(c.Conditions))
		for _, cond := range c.Conditions {
			b = appendCondition(b, cond)
		}
		b = wire.AppendUint(b, len(c.Ops))
		for _, op := range c.Ops {
			b = appendOp(b, op)
		}
	}
	return b
}

// maxSize returns an upper bound on the length of the encoding.
func (c *Command) maxSize() int {
	n := 24 + len(c.Key) + len(c.Value) + len(c.From) + len(c.To) + len(c.Prefix)
	for _, cond := range c.Conditions {
		n += 13 + len(cond.Key) + len(cond.Value)
	}
	for _, op := range c.Ops {
		n += 13 + len(op.Key) + len(op.Value)
	}
	return n
}

func appendCondition(b []byte, cond Condition) []byte {
	b = wire.AppendBytes(wire.AppendUint(b, cond.Test), cond.Key)
	switch cond.Test {
	case VersionIs:
		b = wire.AppendUint(b, cond.Version)
	case ValueIs:
		b = wire.AppendBytes(b, cond.Value)
	}
	return b
}

func appendOp(b []byte, op Op) []byte {
	b = wire.AppendBytes(wire.AppendUint(b, op.Kind), op.Key)
	switch op.Kind {
	case Put:
		b = wire.AppendBytes(b, op.Value)
	case Add:
		b = wire.AppendUint(b, uint64(op.Delta<<1^op.Delta>>63))
	}
	return b
}

// Decode parses a command and checks all that does not depend on the cluster's
// limits. Its values alias b.
func Decode(b []byte) (Command, error) {
	if err := wire.CheckFormat(b, "store", formatVersion); err != nil {
		return Command{}, err
	}
	r := wire.NewReader(b[1:])
	c := Command{Kind: Kind(r.Uint8())}
	switch c.Kind {
	case Read:
		c.Key = string(r.Bytes())
	case Insert, Update, Put, Delete:
		c.Key = string(r.Bytes())
		if r.Bool() {
			c.IfVersion = new(r.Uint())
		}
		if c.Kind != Delete {
			c.Value = r.Bytes()
		}
	case Scan:
		c.From, c.To, c.Prefix = string(r.Bytes()), string(r.Bytes()), string(r.Bytes())
		c.Limit, c.MaxBytes = r.Uint32(), r.Uint32()
	case Txn:
		c.MaxBytes = r.Uint32()
		for n := opCount(r); n > 0 && r.Err() == nil; n-- {
			c.Conditions = append(c.Conditions, readCondition(r))
		}
		for n := opCount(r); n > 0 && r.Err() == nil; n-- {
			c.Ops = append(c.Ops, readOp(r))
		}
	}
	if err := r.Close(); err != nil {
		return Command{}, invalid("store command: %v", err)
	}
	return c, c.check()
}

func opCount(r *wire.Reader) int {
	n := r.Count()
	if n > MaxOps {
		r.Fail("a list of %d is above the limit of %d", n, MaxOps)
	}
	return n
}

func readCondition(r *wire.Reader) Condition {
	cond := Condition{Test: Test(r.Uint8()), Key: string(r.Bytes())}
	switch cond.Test {
	case VersionIs:
		cond.Version = r.Uint()
	case ValueIs:
		cond.Value = r.Bytes()
	}
	return cond
}

func readOp(r *wire.Reader) Op {
	op := Op{Kind: Kind(r.Uint8()), Key: string(r.Bytes())}
	switch op.Kind {
	case Put:
		op.Value = r.Bytes()
	case Add:
		z := r.Uint()
		op.Delta = int64(z>>1) ^ -int64(z&1)
	}
	return op
}
