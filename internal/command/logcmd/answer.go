package logcmd

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Route validates the command and returns its partitions.
func (c *Command) Route(s *topology.Service, limits topology.Limits) ([]int, error) {
	if err := c.Validate(limits); err != nil {
		return nil, err
	}
	parts := c.Partitions(s)
	if len(parts) > 1 && s.SharedRing == 0 {
		return nil, invalid("the logs are in partitions %v, which needs a shared_ring for the log in the cluster file", parts)
	}
	return parts, nil
}

// Answer is Combine, with any status but OK as a *fault.Refusal.
func (c *Command) Answer(results [][]byte) (Result, error) {
	r, err := c.Combine(results)
	if err != nil || r.Status == OK {
		return r, err
	}
	refusal := &fault.Refusal{First: r.First, End: r.End}
	switch r.Status {
	case Trimmed:
		refusal.Kind = fault.ErrTrimmed
		refusal.Text = fmt.Sprintf("position %d of log %q is trimmed; the oldest kept is %d", c.Position, c.Logs[0], r.First)
	case PastEnd:
		refusal.Kind = fault.ErrPastEnd
		refusal.Text = fmt.Sprintf("position %d is past the end of log %q, whose next entry will be %d", c.Position, c.Logs[0], r.End)
	default:
		refusal.Kind = fault.ErrFull
		refusal.Text = fmt.Sprintf("a partition has its limit of %d logs; append to one that exists", MaxLogs)
	}
	return r, refusal
}
