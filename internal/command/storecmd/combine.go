package storecmd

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
	if err == nil && r.Status == Conflict && c.Kind == Txn {
		text := fmt.Sprintf("condition %d of the txn does not hold", r.Failed)
		return r, &fault.Refusal{Kind: fault.ErrConflict, Text: text, Condition: r.Failed}
	}
	return r, cmp.Or(err, r.Status.Err(c.Key, r.Version))
}

// Combine decodes the results of the partitions that the command went to, one
// from each in any order, and returns the caller's answer. An Invalid result
// becomes a fault.ErrInvalid; every other status is left to the caller.
func (c *Command) Combine(results [][]byte) (Result, error) {
	all := Result{Kind: c.Kind}
	spans := c.Kind == Scan || c.Kind == Txn || c.Kind == Usage
	if len(results) == 0 || len(results) > 1 && !spans {
		return Result{}, mismatch("%d partitions answered", len(results))
	}
	for _, b := range results {
		r, err := DecodeResult(b)
		switch {
		case err != nil:
			return Result{}, err
		case r.Status == Invalid:
			return Result{}, cmp.Or(c.check(), invalid("the store refused the command: it went to the wrong partition, or wrote in a query"))
		case r.Kind != c.Kind:
			return Result{}, mismatch("kind %d in answer to kind %d", r.Kind, c.Kind)
		case r.Status != OK && len(results) > 1:
			return Result{}, mismatch("one of several partitions answered %q", r.Status)
		case r.Status != OK || !spans:
			return r, nil
		}
		all.Entries = append(all.Entries, r.Entries...)
		all.Outcomes = append(all.Outcomes, r.Outcomes...)
		all.Usage = append(all.Usage, r.Usage...)
		if r.Next != "" && (all.Next == "" || r.Next < all.Next) {
			all.Next = r.Next
		}
	}
	switch c.Kind {
	case Scan:
		c.cutPage(&all)
	case Txn:
		if err := c.orderOutcomes(all.Outcomes); err != nil {
			return Result{}, err
		}
	case Usage:
		slices.SortFunc(all.Usage, func(a, b PartitionUsage) int { return cmp.Compare(a.Partition, b.Partition) })
	}
	return all, nil
}

// PageFull reports whether a scan must stop short of an entry, given the
// entries before it and the page's bytes with it. The first entry always fits.
func (c *Command) PageFull(entries, bytes int) bool {
	return entries > 0 && (entries == int(c.Limit) || bytes > c.Budget())
}

// cutPage sorts the entries and keeps one page. Nothing from r.Next on may
// stay, because the partition that stopped there has keys that it did not send.
func (c *Command) cutPage(r *Result) {
	slices.SortFunc(r.Entries, func(a, b Entry) int { return cmp.Compare(a.Key, b.Key) })
	bytes := 0
	for i, e := range r.Entries {
		bytes += len(e.Key) + len(e.Value) + EntryOverhead
		if r.Next != "" && e.Key >= r.Next {
			r.Entries = r.Entries[:i]
			return
		}
		if c.PageFull(i, bytes) {
			r.Entries, r.Next = r.Entries[:i], e.Key
			return
		}
	}
}

// orderOutcomes sorts the outcomes, checks that each operation has one, and
// holds the reads of all partitions together to the budget.
func (c *Command) orderOutcomes(outcomes []Outcome) error {
	if len(outcomes) != len(c.Ops) {
		return mismatch("%d outcomes for %d operations", len(outcomes), len(c.Ops))
	}
	slices.SortFunc(outcomes, func(a, b Outcome) int { return cmp.Compare(a.Index, b.Index) })
	room := c.Budget()
	for i := range outcomes {
		switch o := &outcomes[i]; {
		case o.Index != i:
			return mismatch("operation %d does not have exactly one outcome", min(i, o.Index))
		case c.Ops[i].Kind != Read:
		case len(o.Value) > room:
			o.Status, o.Value = Omitted, nil
		default:
			room -= len(o.Value)
		}
	}
	return nil
}

func mismatch(format string, args ...any) error {
	return fmt.Errorf("%w: store results do not match their command: %s", wire.ErrMalformed, fmt.Sprintf(format, args...))
}
