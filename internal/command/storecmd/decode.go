package storecmd

import (
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// Decode parses a command and checks all that does not depend on the cluster's
// limits. Its values alias b.
func Decode(b []byte) (Command, error) {
	if err := wire.CheckFormat(b, "store", format2); err != nil {
		return Command{}, err
	}
	r := reader{Reader: *wire.NewReader(b[1:]), two: b[0] == format2}
	c := Command{Kind: Kind(r.Uint8()), Format2: r.two}
	r.flags(c.flags())
	switch c.Kind {
	case Read:
		c.Key, c.Revision = r.string(), r.uint2()
	case Insert, Update, Put, Delete:
		c.Key = r.string()
		if r.Bool() {
			c.IfVersion = new(r.Uint())
		}
		if c.Kind != Delete {
			c.Value, c.Lease = r.Bytes(), r.uint2()
		}
	case Scan:
		c.SetRange(r.keyRange())
		c.Limit, c.MaxBytes, c.Revision = r.Uint32(), r.Uint32(), r.uint2()
	case Txn:
		c.MaxBytes, c.Revision = r.Uint32(), r.uint2()
		c.Conditions, c.Ops, c.Else = r.branches()
	case DeleteRange:
		c.SetRange(r.keyRange())
		c.MaxBytes = r.Uint32()
	case Changes:
		c.Key = r.string()
		c.SetRange(r.keyRange())
		c.Limit, c.MaxBytes, c.Skip, c.After, c.Revision = r.Uint32(), r.Uint32(), r.Uint32(), r.Uint(), r.Uint()
	case Compact:
		c.Revision = r.Uint()
	case Configure:
		c.Config = r.config()
	}
	if err := r.Close(); err != nil {
		return Command{}, invalid("store command: %v", err)
	}
	if err := c.check(); err != nil {
		return Command{}, err
	}
	if !r.two && c.isFormat2() {
		return Command{}, invalid("store command: format 1 cannot express %s", c.novelty(""))
	}
	return c, nil
}

// SetRange sets the range of a Scan, DeleteRange or Changes.
func (c *Command) SetRange(r Range) {
	c.From, c.To, c.Prefix, c.ToExcluded = r.From, r.To, r.Prefix, r.ToExcluded
}

// A reader reads what a writer appended. It counts a txn's parts as it goes, so that a few
// bytes cannot claim much memory or a deep stack.
type reader struct {
	wire.Reader
	two                     bool
	conditions, ops, nested int
}

func (r *reader) string() string { return string(r.Bytes()) }

func (r *reader) int() int64 {
	z := r.Uint()
	return int64(z>>1) ^ -int64(z&1)
}

// uint2 reads an integer that only format 2 has.
func (r *reader) uint2() uint64 {
	if !r.two {
		return 0
	}
	return r.Uint()
}

func (r *reader) flags(flags flagSet) {
	bits := r.uint2()
	for i, set := range flags {
		if set != nil && bits&(1<<i) != 0 {
			*set, bits = true, bits&^(1<<i)
		}
	}
	if bits != 0 {
		r.Fail("unknown flags %#x", bits)
	}
}

func (r *reader) keyRange() Range {
	return Range{r.string(), r.string(), r.string(), r.two && r.Bool()}
}

func (r *reader) config() Config {
	return Config{r.Uint(), r.Uint(), time.Duration(r.Uint()), r.Uint(), Quota(r.Uint())}
}

// count adds n to a total, and returns it unless the total passes its limit.
func (r *reader) count(n int, total *int, limit int) int {
	if *total += n; *total > limit {
		r.Fail("a list of %d is above the limit of %d", *total, limit)
		return 0
	}
	return n
}

func (r *reader) branches() (conditions []Condition, ops, otherwise []Op) {
	if n := r.count(r.Count(), &r.conditions, MaxOps); n > 0 {
		conditions = make([]Condition, n)
	}
	for i := range conditions {
		r.condition(&conditions[i])
	}
	ops = r.opList()
	if r.two {
		otherwise = r.opList()
	}
	return conditions, ops, otherwise
}

func (r *reader) condition(cond *Condition) {
	cond.Test = Test(r.Uint8())
	if r.two {
		cond.Relation = Relation(r.Uint8())
	}
	if r.two && r.Bool() {
		cond.Range = new(r.keyRange())
	} else {
		cond.Key = r.string()
	}
	switch {
	case cond.Test == VersionIs:
		cond.Version = r.Uint()
	case cond.Test == ValueIs:
		cond.Value = r.Bytes()
	case cond.Test > ValueIs:
		cond.Number = r.int()
	}
}

func (r *reader) opList() (ops []Op) {
	if n := r.count(r.Count(), &r.ops, MaxOps); n > 0 {
		ops = make([]Op, n)
	}
	for i := range ops {
		op := &ops[i]
		op.Kind = Kind(r.Uint8())
		r.flags(op.flags())
		switch op.Kind {
		case Put:
			op.Key, op.Value, op.Lease = r.string(), r.Bytes(), r.uint2()
		case Add:
			op.Key, op.Delta = r.string(), r.int()
		case Scan:
			op.Range, op.Limit = new(r.keyRange()), r.Uint32()
		case DeleteRange:
			op.Range = new(r.keyRange())
		case Txn:
			r.count(1, &r.nested, MaxNested)
			op.Txn = &Command{}
			op.Txn.Conditions, op.Txn.Ops, op.Txn.Else = r.branches()
		default:
			op.Key = r.string()
		}
	}
	return ops
}
