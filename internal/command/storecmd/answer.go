package storecmd

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Route validates the command and returns its partitions. If separately is true,
// there are several but no shared ring, and each must be read by itself: only a
// scan may do that, and only with perPartition.
func (c *Command) Route(s *topology.Service, limits topology.Limits, perPartition bool) (parts []int, separately bool, err error) {
	if err := c.Validate(limits); err != nil {
		return nil, false, err
	}
	parts, err = c.Partitions(s)
	switch {
	case err != nil || len(parts) == 1 || s.SharedRing != 0:
		return parts, false, err
	case c.Kind != Scan:
		return nil, false, invalid("the command spans partitions %v, which needs a shared_ring for the store in the cluster file", parts)
	case !perPartition:
		return nil, false, invalid("the scan spans partitions %v and the store has no shared_ring, so it cannot be atomic; ask for a per-partition scan", parts)
	}
	return parts, true, nil
}

// Answer is Combine, with any status but OK as a *fault.Refusal.
func (c *Command) Answer(results [][]byte) (Result, error) {
	r, err := c.Combine(results)
	switch {
	case err != nil || r.Status == OK:
		return r, err
	case r.Status == Conflict && c.Kind == Txn:
		text := fmt.Sprintf("condition %d of the txn does not hold", r.Failed)
		return r, &fault.Refusal{Kind: fault.ErrConflict, Text: text, Condition: r.Failed}
	}
	return r, r.Status.Err(c.Key, r.Version)
}

// Err returns nil for OK, and otherwise the *fault.Refusal of an operation on a key
// that has the given version.
func (s Status) Err(key string, version uint64) error {
	refusal := func(kind error, format string, args ...any) error {
		return &fault.Refusal{Kind: kind, Text: fmt.Sprintf(format, args...), Version: version}
	}
	switch s {
	case OK:
		return nil
	case NotFound:
		return refusal(fault.ErrNotFound, "key %.200q is not found", key)
	case AlreadyExists:
		return refusal(fault.ErrExists, "key %.200q already exists, at version %d", key, version)
	case Conflict:
		return refusal(fault.ErrConflict, "key %.200q is at version %d, not the one asked for", key, version)
	case Full:
		return refusal(fault.ErrFull, "the write would pass the store's quota; delete keys, or raise the quota in the cluster file")
	case NotNumber:
		return refusal(fault.ErrNotNumber, "the value of key %.200q is not a decimal 64-bit integer", key)
	case Overflow:
		return refusal(fault.ErrOverflow, "the sum for key %.200q does not fit 64 bits", key)
	case Omitted:
		return refusal(fault.ErrOmitted, "the value of key %.200q does not fit the txn's result", key)
	default:
		return invalid("the store answered %q", s)
	}
}
