package logcmd

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
)

// Answer is Combine, with any status but OK as a *fault.Refusal.
func (c *Command) Answer(results [][]byte) (Result, error) {
	r, err := c.Combine(results)
	refusal := func(kind error, format string, args ...any) error {
		return &fault.Refusal{Kind: kind, Text: fmt.Sprintf(format, args...), First: r.First, End: r.End}
	}
	switch r.Status {
	case Trimmed:
		err = refusal(fault.ErrTrimmed, "position %d of log %q is trimmed; the oldest kept is %d", c.Position, c.Logs[0], r.First)
	case PastEnd:
		err = refusal(fault.ErrPastEnd, "position %d is past the end of log %q, whose next entry will be %d", c.Position, c.Logs[0], r.End)
	case Full:
		err = refusal(fault.ErrFull, "a partition has its limit of %d logs; append to one that exists", MaxLogs)
	}
	return r, err
}

// Combine decodes the results of the partitions that the command went to, one
// from each in any order, and returns the caller's answer. An Invalid result
// becomes a fault.ErrInvalid; every other status is left to the caller.
func (c *Command) Combine(results [][]byte) (Result, error) {
	if len(results) == 0 || len(results) > max(len(c.Logs), 1) {
		return Result{}, errMismatch
	}
	var all Result
	for i, b := range results {
		r, err := DecodeResult(b)
		switch {
		case err != nil:
			return Result{}, err
		case r.Status == Invalid:
			return Result{}, cmp.Or(c.check(), invalid("the log service refused the command: it went to the wrong partition, or wrote in a query"))
		case r.Kind != c.Kind:
			return Result{}, errMismatch
		case i == 0:
			all = r
		default:
			all.Status, all.Logs = max(all.Status, r.Status), max(all.Logs, r.Logs)
			all.Appended = append(all.Appended, r.Appended...)
		}
	}
	slices.SortFunc(all.Appended, func(a, b Appended) int { return cmp.Compare(a.Index, b.Index) })
	if !c.answeredBy(&all) {
		return Result{}, errMismatch
	}
	return all, nil
}

var errMismatch = fmt.Errorf("%w: log results do not match their command", wire.ErrMalformed)

// answeredBy reports whether r holds all that a caller of c will look for.
func (c *Command) answeredBy(r *Result) bool {
	switch {
	case r.Status != OK:
		return len(r.Appended) == 0
	case c.Kind == Read:
		return len(r.Values) == 1
	case c.Kind == Append:
		for i, a := range r.Appended {
			if a.Index != i {
				return false
			}
		}
		return len(r.Appended) == len(c.Logs)
	}
	return true
}
