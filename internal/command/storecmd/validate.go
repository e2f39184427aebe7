package storecmd

import (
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
		for i, op := range c.Ops {
			if err := checkValue(op.Value, limits); err != nil && op.Kind == Put {
				return fmt.Errorf("operation %d: %w", i, err)
			}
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
	switch c.Kind {
	case Read, Insert, Update, Put, Delete:
		return checkKey(c.Key)
	case Scan:
		if n := max(len(c.From), len(c.To), len(c.Prefix)); n > MaxKey {
			return invalid("a bound or prefix of the scan has %d bytes, above the limit of %d", n, MaxKey)
		}
		return c.checkBudget()
	case Txn:
		return c.checkTxn()
	case Usage:
		return nil
	default:
		return invalid("%d is not a kind of store command", c.Kind)
	}
}

func (c *Command) checkTxn() error {
	switch {
	case len(c.Ops) == 0 && len(c.Conditions) == 0:
		return invalid("the txn is empty")
	case len(c.Ops) > MaxOps:
		return invalid("the txn has %d operations, above the limit of %d", len(c.Ops), MaxOps)
	case len(c.Conditions) > MaxOps:
		return invalid("the txn has %d conditions, above the limit of %d", len(c.Conditions), MaxOps)
	}
	for i, cond := range c.Conditions {
		if cond.Test < VersionIs || cond.Test > ValueIs {
			return invalid("condition %d: %d is not a test", i, cond.Test)
		}
		if err := checkKey(cond.Key); err != nil {
			return fmt.Errorf("condition %d: %w", i, err)
		}
	}
	for i, op := range c.Ops {
		if op.Kind != Read && op.Kind != Put && op.Kind != Delete && op.Kind != Add {
			return invalid("operation %d is not a read, put, delete or add", i)
		}
		if err := checkKey(op.Key); err != nil {
			return fmt.Errorf("operation %d: %w", i, err)
		}
	}
	return c.checkBudget()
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
