package storecmd

import (
	"cmp"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Validate returns a fault.ErrInvalid that says what is wrong with the command,
// or nil. A valid command encodes to at most limits.Message + Headroom bytes.
func (c *Command) Validate(limits topology.Limits) error {
	if err := c.check(); err != nil {
		return err
	}
	switch c.Kind {
	case Insert, Update, Put:
		return checkValue(c.Value, limits)
	case Txn:
		i := 0
		for op := range c.EachOp {
			if err := checkValue(op.Value, limits); err != nil && op.Kind == Put {
				return fmt.Errorf("operation %d: %w", i, err)
			}
			i++
		}
		if size := c.maxSize(); size > limits.Message+Headroom {
			return invalid("the txn takes %d bytes, above the limit of %d", size, limits.Message)
		}
	}
	return nil
}

// check applies the rules that hold whatever the cluster's limits are. Replicas
// apply only these, since limits may change between a command and its replay.
func (c *Command) check() error {
	if writes := c.Kind >= Insert && c.Kind <= Delete || c.Kind == DeleteRange; writes && c.Revision != 0 {
		return invalid("only a read can be at a revision")
	}
	switch c.Kind {
	case Read, Insert, Update, Put, Delete:
		return checkKey(c.Key)
	case Scan, DeleteRange, Changes:
		if c.Kind == Changes && c.Key != "" && c.From+c.To+c.Prefix != "" {
			return invalid("changes are those of a key or of a range, not both")
		}
		return cmp.Or(c.Range().check(), c.checkBudget())
	case Txn:
		return c.checkTxn()
	case Usage:
		return nil
	case Compact:
		if c.Revision == 0 {
			return invalid("compacting needs the oldest revision to keep, and revisions start at 1")
		}
		return nil
	case Configure:
		if c.Config.HistoryTime < 0 {
			return invalid("history cannot be kept for %v", c.Config.HistoryTime)
		}
		return nil
	default:
		return invalid("%d is not a kind of store command", c.Kind)
	}
}

func (c *Command) checkTxn() error {
	if len(c.Ops)+len(c.Else)+len(c.Conditions) == 0 {
		return invalid("the txn is empty")
	}
	var size txnSize
	if err := size.check(c); err != nil {
		return err
	}
	ranges := 0
	for use := range c.Uses {
		if use.Range != nil {
			ranges++
		}
	}
	switch {
	case ranges > MaxRanges:
		return invalid("the txn has %d ranges, above the limit of %d", ranges, MaxRanges)
	case c.Revision != 0 && !c.ReadOnly():
		return invalid("a txn at a revision can only read")
	case size.nested > 0 && (c.AllOrNothing || c.HasOp(Add)):
		// Whether those refuse depends on earlier writes, and so on branches that a
		// partition does not know when it votes.
		return invalid("a txn with txns within it can neither add nor be all or nothing")
	}
	return c.checkBudget()
}

// A txnSize counts the parts of a txn, and of those within it.
type txnSize struct{ conditions, ops, nested int }

func (size *txnSize) check(c *Command) error {
	size.conditions += len(c.Conditions)
	size.ops += len(c.Ops) + len(c.Else)
	switch {
	case size.ops > MaxOps:
		return invalid("the txn has %d operations, above the limit of %d", size.ops, MaxOps)
	case size.conditions > MaxOps:
		return invalid("the txn has %d conditions, above the limit of %d", size.conditions, MaxOps)
	case size.nested > MaxNested:
		return invalid("the txn has more than the limit of %d txns within it", MaxNested)
	}
	for i := range c.Conditions {
		if err := c.Conditions[i].check(); err != nil {
			return fmt.Errorf("condition %d: %w", i, err)
		}
	}
	if err := size.checkOps(c.Ops); err != nil {
		return err
	}
	if err := size.checkOps(c.Else); err != nil {
		return fmt.Errorf("else: %w", err)
	}
	return nil
}

func (size *txnSize) checkOps(ops []Op) error {
	for i := range ops {
		var err error
		switch op := &ops[i]; {
		case op.Range == nil && (op.Kind == Read || op.Kind == Put || op.Kind == Delete || op.Kind == Add):
			err = checkKey(op.Key)
		case op.Range != nil && (op.Kind == Scan || op.Kind == DeleteRange):
			err = op.Range.check()
		case op.Txn != nil && op.Kind == Txn:
			size.nested++
			err = size.check(op.Txn)
		default:
			return invalid("operation %d is not a read, put, delete or add of a key, or a scan or delete of a range", i)
		}
		if err != nil {
			return fmt.Errorf("operation %d: %w", i, err)
		}
	}
	return nil
}

func (cond *Condition) check() error {
	switch {
	case cond.Test < VersionIs || cond.Test > NumberIs:
		return invalid("%d is not a test", cond.Test)
	case cond.Relation > AtLeast:
		return invalid("%d is not a relation", cond.Relation)
	case cond.Relation != Equal && (cond.Test == Exists || cond.Test == Absent):
		return invalid("a test of existence takes no relation")
	case cond.Range != nil:
		return cond.Range.check()
	default:
		return checkKey(cond.Key)
	}
}

func (r Range) check() error {
	if n := max(len(r.From), len(r.To), len(r.Prefix)); n > MaxKey {
		return invalid("a bound or prefix of the scan has %d bytes, above the limit of %d", n, MaxKey)
	}
	return nil
}

func (c *Command) isFormat2() bool { return c.Format2 || c.novelty("") != "" }

// novelty names something in a command that format 1 cannot express, or else returns none.
func (c *Command) novelty(none string) string {
	switch {
	case c.Kind == DeleteRange:
		return "deleting a range"
	case c.Kind == Changes || c.Kind == Compact || c.Kind == Configure || c.Revision != 0:
		return "the store's history"
	case c.Lease != 0:
		return "a lease"
	case c.Previous:
		return "returning previous entries"
	case c.KeysOnly || c.Count || c.CountOnly || c.ToExcluded || c.MayBeEmpty:
		return "a scan that counts, leaves values out or excludes its end"
	case len(c.Else) > 0:
		return "a txn's else"
	case c.AllOrNothing:
		return "all_or_nothing"
	}
	for i := range c.Conditions {
		if cond := &c.Conditions[i]; cond.Test > ValueIs || cond.Relation != Equal || cond.Range != nil {
			return "a condition on a number, a revision or a range"
		}
	}
	for i := range c.Ops {
		switch op := &c.Ops[i]; {
		case op.Lease != 0:
			return "a lease"
		case op.Range != nil || op.Kind == Txn:
			return "a range or a txn within a txn"
		case packFlags(op.flags()) != 0:
			return "an operation with options"
		}
	}
	return none
}

func (c *Command) checkBudget() error {
	if c.MaxBytes > MaxResultBytes {
		return invalid("a result of %d bytes is above the limit of %d", c.MaxBytes, MaxResultBytes)
	}
	return nil
}

func checkKey(key string) error {
	switch {
	case key == "":
		return invalid("the key is empty")
	case len(key) > MaxKey:
		return invalid("the key has %d bytes, above the limit of %d", len(key), MaxKey)
	}
	return nil
}

func checkValue(value []byte, limits topology.Limits) error {
	if len(value) > limits.Message {
		return invalid("the value has %d bytes, above the limit of %d", len(value), limits.Message)
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fault.New(fault.ErrInvalid, format, args...)
}
