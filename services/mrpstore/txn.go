package mrpstore

import (
	"bytes"
	"strconv"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A txn runs in three steps. Each partition judges its own keys, which changes nothing
// (judge.go). The votes add up to one, which says which branches run or why none does
// (vote.go). Then each partition performs its own operations, and by now none can fail the
// txn. A txn in one partition takes the same steps with its one vote.

// txn runs this partition's share of a txn. agreed is nil if it was not voted on.
func (m *machine) txn(command storecmd.Command, agreed vote) storecmd.Result {
	if agreed == nil {
		switch c := asTxn(command); {
		case m.ownsAll(c):
			agreed = m.judge(c)
		case len(c.Conditions) > 0 || c.NeedsVotes() || c.HasOp(storecmd.Txn):
			return refused
		default: // no other partition would learn of a refusal
			agreed = newVote(c)
		}
	}
	c := agreed[0].txn
	if refusal := agreed.refusal(c); refusal.Status != storecmd.OK {
		return refusal
	}
	x := execution{machine: m, agreed: agreed, revision: readsAt(c), room: storecmd.Room(c.Budget()), format2: c.Format2}
	status, failed := agreed.of(c).branch()
	return storecmd.Result{Status: status, Failed: failed, Outcomes: x.run(c.Branch(status))}
}

func (m *machine) ownsAll(c *storecmd.Command) bool {
	for key := range c.Keys {
		if !m.owns(key) {
			return false
		}
	}
	return true
}

// asTxn returns a txn, or the one that a DeleteRange stands for. It is a copy because a vote
// points at it, which would otherwise put every command on the heap.
func asTxn(c storecmd.Command) *storecmd.Command {
	if c.Kind == storecmd.DeleteRange {
		c.Ops = []storecmd.Op{{Kind: c.Kind, Range: new(c.Range()), Previous: c.Previous}}
	}
	return &c
}

func (m *machine) deleteRange(c storecmd.Command, agreed vote) storecmd.Result {
	r := m.txn(c, agreed)
	for _, o := range r.Outcomes {
		r.Entries, r.Next, r.Count = o.Entries, o.Next, o.Count
	}
	r.Outcomes = nil
	return r
}

// An execution is a txn that has not been refused, as it runs.
type execution struct {
	*machine
	agreed   vote
	revision uint64 // to read at
	room     storecmd.Room
	format2  bool
	ops      uint32 // that have run, in any partition
}

// run performs the operations that concern this partition.
func (x *execution) run(ops []storecmd.Op) []storecmd.Outcome {
	outcomes := make([]storecmd.Outcome, 0, len(ops))
	for i := range ops {
		op := &ops[i]
		x.table.now.op = x.ops
		x.ops++
		if op.Range != nil || op.Kind == storecmd.Txn || x.owns(op.Key) {
			outcomes = append(outcomes, x.perform(op))
			outcomes[len(outcomes)-1].Index = i
		}
	}
	return outcomes
}

func (x *execution) perform(op *storecmd.Op) (o storecmd.Outcome) {
	t := x.table
	switch op.Kind {
	case storecmd.Txn:
		o.Status, _ = x.agreed.of(op.Txn).branch()
		o.Outcomes = x.run(op.Txn.Branch(o.Status))
	case storecmd.Scan:
		o = t.scan(op, x.revision, func(i int, e *storecmd.Entry) bool { return x.room.Admits(i, e, op.Limit) })
	case storecmd.DeleteRange:
		var doomed []record
		t.each(op.Range.Span(), latest, func(r record) bool {
			doomed = append(doomed, r)
			return true
		})
		for _, r := range doomed {
			old := r.entry()
			x.notePrevious(op, &o, &old)
			t.remove(&old)
		}
		o.Count = uint64(len(doomed))
	case storecmd.Read:
		e := t.getAt(op.Key, x.revision)
		o.Version, o.Meta = e.Version, e.Meta
		switch {
		case e.Version == 0:
			o.Status = storecmd.NotFound
		case x.room.Take(len(e.Value)):
			o.Value = e.Value
		default:
			o.Status = storecmd.Omitted
		}
	default:
		o = x.writeKey(op)
	}
	return o
}

func (x *execution) writeKey(op *storecmd.Op) (o storecmd.Outcome) {
	old := x.table.get(op.Key)
	e, status := successor(op, &old)
	if status == storecmd.Newline && !x.format2 {
		status = storecmd.NotNumber
	}
	if status != storecmd.OK {
		return storecmd.Outcome{Status: status, Version: old.Version, Meta: old.Meta}
	}
	x.notePrevious(op, &o, &old)
	if op.Kind == storecmd.Delete {
		x.table.remove(&old)
		return o
	}
	e = x.table.put(&old, op.Key, e.Value, e.Lease)
	o.Version, o.Meta = e.Version, e.Meta
	if op.Kind == storecmd.Add {
		o.Value = e.Value
	}
	return o
}

// notePrevious adds an entry that op replaces to its outcome, if that is wanted and fits.
func (x *execution) notePrevious(op *storecmd.Op, o *storecmd.Outcome, old *storecmd.Entry) {
	switch {
	case !op.Previous || old.Version == 0 || o.Next != "":
	case x.room.Take(old.Size()):
		o.Entries = append(o.Entries, *old)
	default:
		o.Next = old.Key
	}
}

// successor returns the key, value and lease that a put, add or delete makes of old, or why
// it changes nothing. The version says only whether the key is then present.
func successor(op *storecmd.Op, old *storecmd.Entry) (storecmd.Entry, storecmd.Status) {
	e := storecmd.Entry{Key: op.Key, Version: 1, Value: op.Value, Meta: storecmd.Meta{Lease: op.Lease}}
	switch {
	case op.Kind == storecmd.Add:
		n, status := number(old)
		sum := n + op.Delta
		if status == storecmd.OK && (sum > n) != (op.Delta > 0) {
			status = storecmd.Overflow
		}
		e.Value, e.Lease = strconv.AppendInt(nil, sum, 10), old.Lease
		return e, status
	case old.Version == 0 && (op.Kind == storecmd.Delete || op.KeepValue || op.KeepLease):
		return storecmd.Entry{}, storecmd.NotFound
	case op.Kind == storecmd.Delete:
		return storecmd.Entry{}, storecmd.OK
	}
	if op.KeepValue {
		e.Value = old.Value
	}
	if op.KeepLease {
		e.Lease = old.Lease
	}
	return e, storecmd.OK
}

// number returns an entry's value as a decimal integer. An absent key is 0.
func number(e *storecmd.Entry) (int64, storecmd.Status) {
	if e.Version == 0 {
		return 0, storecmd.OK
	}
	digits, hadNewline := bytes.CutSuffix(e.Value, []byte("\n"))
	if hadNewline {
		digits = bytes.TrimSuffix(digits, []byte("\r"))
	}
	if len(digits) > storecmd.MaxNumber {
		return 0, storecmd.NotNumber
	}
	switch n, err := strconv.ParseInt(string(digits), 10, 64); {
	case err != nil:
		return 0, storecmd.NotNumber
	case hadNewline:
		return 0, storecmd.Newline
	default:
		return n, storecmd.OK
	}
}
