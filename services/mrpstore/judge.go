package mrpstore

import (
	"bytes"
	"cmp"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// judge returns this partition's vote on a txn. It changes nothing.
func (m *machine) judge(c *storecmd.Command) vote {
	v := newVote(c)
	for _, j := range v {
		for i := range j.verdicts {
			j.verdicts[i] = m.verdict(&j.txn.Conditions[i], readsAt(c))
		}
	}
	if !m.mayObject(c) {
		return v
	}
	for branch, ops := range [...][]storecmd.Op{c.Ops, c.Else} {
		t := trial{machine: m, vote: v, allOrNothing: c.AllOrNothing, exact: len(v) == 1, bytes: m.table.bytes}
		objection := t.try(ops)
		if t.deleted > storecmd.MaxDeleted {
			objection.raise(objectionTo(ops, storecmd.TooLarge))
		} else if m.passesQuota(t.bytes) {
			objection.raise(objectionTo(ops, storecmd.Full))
		}
		v[0].objections[branch] = objection
	}
	return v
}

func objectionTo(all []storecmd.Op, status storecmd.Status) objection {
	return objection{status, len(all)}
}

func (m *machine) verdict(cond *storecmd.Condition, revision uint64) (v verdict) {
	if cond.Range != nil {
		m.table.each(cond.Range.Span(), revision, func(r record) bool {
			v = max(v, test(cond, new(r.entry())))
			return v == holds || cond.Test == storecmd.NumberIs // a later value may be no number
		})
	} else if m.owns(cond.Key) {
		v = test(cond, new(m.table.getAt(cond.Key, revision)))
	}
	return v
}

// test judges a condition on one entry, which is zero for an absent key.
func test(cond *storecmd.Condition, e *storecmd.Entry) verdict {
	compare := func(n uint64) bool { return cond.Relation.Holds(cmp.Compare(int64(n), cond.Number)) }
	present, ok := e.Version != 0, false
	switch cond.Test {
	case storecmd.VersionIs:
		ok = cond.Relation.Holds(cmp.Compare(e.Version, cond.Version))
	case storecmd.Exists:
		ok = present
	case storecmd.Absent:
		ok = !present
	case storecmd.ValueIs:
		ok = present && cond.Relation.Holds(bytes.Compare(e.Value, cond.Value))
	case storecmd.RevisionIs:
		ok = compare(e.Revision)
	case storecmd.CreateRevisionIs:
		ok = compare(e.CreateRevision)
	case storecmd.WritesIs:
		ok = compare(e.Writes)
	case storecmd.LeaseIs:
		ok = compare(e.Lease)
	case storecmd.NumberIs:
		n, status := number(e)
		if status == storecmd.Newline {
			return endsInNewline
		} else if status != storecmd.OK {
			return notNumber
		}
		ok = compare(uint64(n))
	}
	if ok {
		return holds
	}
	return fails
}

// mayObject reports whether a trial of a txn could find anything.
func (m *machine) mayObject(c *storecmd.Command) bool {
	for op := range c.EachOp {
		if op.Kind == storecmd.DeleteRange || op.Lease != 0 || op.KeepValue || op.KeepLease {
			return true
		}
	}
	return c.AllOrNothing || m.quota() > 0
}

// A trial works out what one branch of a txn would do to this partition.
//
// It is exact unless the txn has others within it. Their branches depend on votes yet to come,
// so then it assumes the worst: that all of them run, each write on the state before the txn,
// and that none frees any room.
type trial struct {
	*machine
	vote         vote // takes the objections to nested branches
	allOrNothing bool
	exact        bool

	written map[string]storecmd.Entry // if exact, what the operations so far would leave
	leased  map[uint64]int            // keys that would join each lease
	bytes   uint64                    // what the table would cost
	deleted int                       // keys that ranges would lose
}

// try returns the first objection to one of the operations.
func (t *trial) try(ops []storecmd.Op) objection {
	for i := range ops {
		switch op := &ops[i]; {
		case op.Kind == storecmd.Txn:
			t.vote.of(op.Txn).objections = [...]objection{t.try(op.Txn.Ops), t.try(op.Txn.Else)}
		case op.Kind == storecmd.DeleteRange:
			t.tryRange(op.Range.Span())
		case op.Kind != storecmd.Read && op.Kind != storecmd.Scan && t.owns(op.Key):
			if status := t.tryKey(op); status != storecmd.OK {
				return objection{status, i}
			}
		}
	}
	return objection{}
}

func (t *trial) tryKey(op *storecmd.Op) storecmd.Status {
	old := t.table.get(op.Key)
	if (op.KeepValue || op.KeepLease) && old.Version == 0 {
		if _, granted := t.table.leases.get(op.Lease); op.Lease != 0 && !granted {
			return storecmd.NoLease // etcd names this fault first
		}
		return storecmd.NotFound
	}
	if e, ok := t.written[op.Key]; ok {
		old = e
	}
	e, status := successor(op, &old)
	if status != storecmd.OK {
		if t.allOrNothing {
			return status
		}
		return storecmd.OK // the operation is refused, and the rest go on
	}
	t.note(op.Key, &old, &e)
	if e.Lease == 0 || e.Lease == old.Lease {
		return storecmd.OK
	}
	if t.leased == nil {
		t.leased = map[uint64]int{}
	}
	t.leased[e.Lease]++
	return t.table.leases.admit(e.Lease, t.leased[e.Lease])
}

func (t *trial) tryRange(span storecmd.Span) {
	// Sums do not depend on the map's order.
	for key, e := range t.written {
		if e.Version != 0 && span.Has(key) {
			t.deleted++
			t.note(key, &e, &storecmd.Entry{})
		}
	}
	t.table.each(span, latest, func(r record) bool {
		if _, done := t.written[r.key()]; !done {
			t.deleted++
			t.note(r.key(), new(r.entry()), &storecmd.Entry{})
		}
		return t.deleted <= storecmd.MaxDeleted
	})
}

func (t *trial) note(key string, old, e *storecmd.Entry) {
	t.bytes += cost(e)
	if !t.exact {
		return
	}
	if t.written == nil {
		t.written = map[string]storecmd.Entry{}
	}
	t.bytes -= cost(old)
	t.written[key] = *e
}
