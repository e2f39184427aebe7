package logcmd

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// Combine decodes the results of the partitions that the command went to, one
// from each in any order, and returns the caller's answer. An Invalid result
// becomes a fault.ErrInvalid; every other status is left to the caller.
func (c *Command) Combine(results [][]byte) (Result, error) {
	if len(results) == 0 || len(results) > len(c.Logs) {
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
