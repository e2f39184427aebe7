package storecmd

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
)

// Answer is Combine, with any status but OK as a *fault.Refusal beside the result.
func (c *Command) Answer(results [][]byte) (Result, error) {
	r, err := c.Combine(results)
	if err != nil || r.Status == OK {
		return r, err
	}
	refusal := r.Status.refusal(cmp.Or(r.Key, c.Key), r.Version)
	switch {
	case r.Status == Compacted:
		refusal.Oldest = r.Oldest
		refusal.Text += fmt.Sprintf(", which is at revision %d", r.Oldest)
	case r.Status == Future:
		return r, invalid("revision %d is in the future: the store is at %d", c.Revision, r.Revision)
	case c.Kind == Txn && r.Status == Conflict:
		refusal = &fault.Refusal{Kind: fault.ErrConflict, Text: fmt.Sprintf("condition %d of the txn does not hold", r.Failed), Condition: r.Failed}
	case r.Key != "":
		refusal.Operation = r.Failed
		refusal.Text = "the txn changed nothing: " + refusal.Text
	}
	return r, refusal
}

// Combine decodes the results of the partitions that the command went to, one
// from each in any order, and returns the caller's answer. An Invalid result
// becomes a fault.ErrInvalid; every other status is left to the caller.
//
// The results may be of either format, since a retry gets those of its first attempt.
func (c *Command) Combine(results [][]byte) (all Result, _ error) {
	onePartition := c.Kind < Scan || c.Kind == Changes
	if len(results) == 0 || len(results) > 1 && onePartition {
		return Result{}, mismatch("%d partitions answered", len(results))
	}
	for i, b := range results {
		r, err := DecodeResult(b)
		switch {
		case err != nil:
			return Result{}, err
		case r.Status == Invalid:
			return Result{}, cmp.Or(c.check(), invalid("the store refused the command: it went to the wrong partition, or wrote in a query"))
		case r.Kind != c.Kind:
			return Result{}, mismatch("kind %d in answer to kind %d", r.Kind, c.Kind)
		case i == 0:
			all = r
		case r.Status != all.Status && !r.Status.ofHistory() && !all.Status.ofHistory():
			return Result{}, mismatch("one partition answered %q, and another %q", all.Status, r.Status)
		default:
			all.add(&r)
		}
	}
	ranElse := c.Kind == Txn && all.Status == Conflict
	if all.Status != OK && !ranElse {
		all.Entries, all.Next, all.Count, all.Outcomes = nil, "", 0, nil
		return all, nil
	}
	var err error
	switch c.Kind {
	case Scan:
		bytes := 0
		all.Entries, all.Next = cut(all.Entries, all.Next, func(i int, e *Entry) bool {
			bytes += e.Size()
			return !c.PageFull(i, bytes)
		})
	case DeleteRange:
		room := Room(c.Budget())
		all.Entries, all.Next = room.cut(all.Entries, all.Next, 0)
	case Txn:
		room := Room(c.Budget())
		all.Outcomes, err = room.combine(c.Branch(all.Status), all.Outcomes)
	case Usage:
		slices.SortFunc(all.Usage, func(a, b PartitionUsage) int { return cmp.Compare(a.Partition, b.Partition) })
	}
	if err != nil {
		return Result{}, err
	}
	return all, nil
}

// ofHistory reports whether a partition can have this status while the others do not.
func (s Status) ofHistory() bool { return s == Compacted || s == Future }

// add takes in the result of another partition.
func (r *Result) add(other *Result) {
	if other.Status.ofHistory() && r.Status != Compacted {
		r.Status = other.Status
	}
	r.Revision, r.Changed, r.Oldest = min(r.Revision, other.Revision), max(r.Changed, other.Changed), max(r.Oldest, other.Oldest)
	r.Entries, r.Next, r.Count = append(r.Entries, other.Entries...), earlier(r.Next, other.Next), r.Count+other.Count
	r.Outcomes = append(r.Outcomes, other.Outcomes...)
	r.Usage = append(r.Usage, other.Usage...)
}

// earlier returns the lower of two keys, where an empty one stands for none.
func earlier(a, b string) string {
	if a == "" || b != "" && b < a {
		return b
	}
	return a
}

// CompareChanges orders the changes of any partitions as they were made.
func CompareChanges(a, b Change) int {
	return cmp.Or(cmp.Compare(a.Revision, b.Revision), cmp.Compare(a.Op, b.Op), cmp.Compare(a.Key, b.Key))
}

// Branch returns the operations that a txn ran if it ended with OK or Conflict.
func (c *Command) Branch(s Status) []Op {
	if s == Conflict {
		return c.Else
	}
	return c.Ops
}

// PageFull reports whether a scan must stop short of an entry, given the
// entries before it and the page's bytes with it. The first entry fits, unless MayBeEmpty.
func (c *Command) PageFull(entries, bytes int) bool {
	return entries > 0 && entries == int(c.Limit) || bytes > c.Budget() && (entries > 0 || c.MayBeEmpty)
}

// cut sorts entries, and keeps them while they fit. Nothing from next on may stay,
// because the partition that stopped there has keys that it did not send.
func cut(entries []Entry, next string, fits func(i int, e *Entry) bool) ([]Entry, string) {
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Key, b.Key) })
	for i := range entries {
		switch e := &entries[i]; {
		case next != "" && e.Key >= next:
			return entries[:i], next
		case !fits(i, e):
			return entries[:i], e.Key
		}
	}
	return entries, next
}

// Room is what is left of a write's or a txn's Budget. Each partition spends its own, and
// Combine then holds them all together to one.
type Room int

// Take spends n bytes, if that many are left.
func (room *Room) Take(n int) bool {
	if n > int(*room) {
		return false
	}
	*room -= Room(n)
	return true
}

// Admits takes the room for entry i of an operation, unless limit, if not zero, is reached.
func (room *Room) Admits(i int, e *Entry, limit uint32) bool {
	return (limit == 0 || i < int(limit)) && room.Take(e.Size())
}

func (room *Room) cut(entries []Entry, next string, limit uint32) ([]Entry, string) {
	return cut(entries, next, func(i int, e *Entry) bool { return room.Admits(i, e, limit) })
}

// combine returns one outcome for each operation. One on a key has one already, and any
// other has a share from each partition.
func (room *Room) combine(ops []Op, shares []Outcome) (_ []Outcome, err error) {
	slices.SortStableFunc(shares, func(a, b Outcome) int { return cmp.Compare(a.Index, b.Index) })
	outcomes := shares[:0]
	for i := range ops {
		if len(shares) == 0 || shares[0].Index != i {
			return nil, mismatch("operation %d does not have exactly one outcome", i)
		}
		op, o := &ops[i], shares[0]
		shared := op.Range != nil || op.Kind == Txn
		for shares = shares[1:]; shared && len(shares) > 0 && shares[0].Index == i; shares = shares[1:] {
			more := &shares[0]
			o.Entries, o.Next, o.Count = append(o.Entries, more.Entries...), earlier(o.Next, more.Next), o.Count+more.Count
			o.Outcomes = append(o.Outcomes, more.Outcomes...)
		}
		switch {
		case op.Kind == Txn:
			if o.Outcomes, err = room.combine(op.Txn.Branch(o.Status), o.Outcomes); err != nil {
				return nil, err
			}
		case op.Kind != Read:
			o.Entries, o.Next = room.cut(o.Entries, o.Next, op.Limit)
		case !room.Take(len(o.Value)):
			o.Status, o.Value = Omitted, nil
		}
		outcomes = append(outcomes, o)
	}
	if len(shares) > 0 {
		return nil, mismatch("%d outcomes are for no operation", len(shares))
	}
	return outcomes, nil
}

func mismatch(format string, args ...any) error {
	return fmt.Errorf("%w: store results do not match their command: %s", wire.ErrMalformed, fmt.Sprintf(format, args...))
}
