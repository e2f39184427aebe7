package linear

import (
	"cmp"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// txn knows nothing of partitions: the conditions are judged on one state, and one branch runs
// whole. The first condition that is not true decides.
func (t table) txn(c *storecmd.Command, r *storecmd.Result) bool {
	status, failed := storecmd.OK, 0
	for i := 0; i < len(c.Conditions) && status == storecmd.OK; i++ {
		saidFalse := r != nil && r.Status == storecmd.Conflict && r.Failed == i
		status, failed = t.judge(c.Conditions[i], saidFalse), i
	}
	if status == storecmd.NotNumber {
		return refusedAt(r, status, failed)
	}
	ops := c.Ops
	if status == storecmd.Conflict {
		ops = c.Else
	}
	if c.AllOrNothing {
		if refusal, i := slices.Clone(t).firstRefusal(ops); refusal != storecmd.OK {
			return refusedAt(r, refusal, i)
		}
	}
	if r == nil {
		for _, op := range ops {
			t.perform(op)
		}
		return true
	}
	if r.Status != status || status == storecmd.Conflict && r.Failed != failed || len(r.Outcomes) != len(ops) {
		return false
	}
	for i, op := range ops {
		if !t.gives(op, r.Outcomes[i]) {
			return false
		}
	}
	return true
}

// refusedAt reports whether a txn that changed nothing may have the result.
func refusedAt(r *storecmd.Result, status storecmd.Status, index int) bool {
	return r == nil || plain(r.Status) == status && r.Failed == index && len(r.Outcomes) == 0
}

// plain returns the status that another only explains.
func plain(s storecmd.Status) storecmd.Status {
	if s == storecmd.Newline {
		return storecmd.NotNumber
	}
	return s
}

// judge returns OK, Conflict or NotNumber. Of a version that has yet to be seen, it believes
// what the store has said.
func (t table) judge(condition storecmd.Condition, saidFalse bool) storecmd.Status {
	var cells []*cell
	if condition.Range == nil {
		cells = append(cells, t.cell(condition.Key))
	} else if cells = t.within(*condition.Range); len(cells) == 0 {
		cells = append(cells, new(cell))
	}
	for _, c := range cells {
		if _, isNumber := c.number(); condition.Test == storecmd.NumberIs && !isNumber {
			return storecmd.NotNumber
		}
	}
	for _, c := range cells {
		unseen := condition.Test == storecmd.VersionIs && c.present && !c.exact
		if unseen && saidFalse || !c.meets(condition) {
			return storecmd.Conflict
		}
	}
	return storecmd.OK
}

func (c *cell) meets(condition storecmd.Condition) bool {
	switch condition.Test {
	case storecmd.VersionIs:
		return c.at(condition.Version)
	case storecmd.ValueIs:
		return c.present && related(condition.Relation, strings.Compare(c.value, string(condition.Value)))
	case storecmd.NumberIs:
		n, _ := c.number()
		return related(condition.Relation, cmp.Compare(n, condition.Number))
	case storecmd.Exists, storecmd.Absent:
		return c.present == (condition.Test == storecmd.Exists)
	}
	panic("linear: the model has no revisions or leases")
}

// relations gives each its sign, and the results of cmp.Compare that it accepts.
var relations = map[storecmd.Relation]struct {
	sign    string
	accepts []int
}{
	storecmd.Equal: {"is", []int{0}}, storecmd.NotEqual: {"≠", []int{-1, 1}},
	storecmd.Less: {"<", []int{-1}}, storecmd.AtMost: {"≤", []int{-1, 0}},
	storecmd.Greater: {">", []int{1}}, storecmd.AtLeast: {"≥", []int{0, 1}},
}

func related(r storecmd.Relation, order int) bool {
	return slices.Contains(relations[r].accepts, order)
}

// firstRefusal runs operations until a write is refused.
func (t table) firstRefusal(ops []storecmd.Op) (storecmd.Status, int) {
	for i, op := range ops {
		if status := t.perform(op); status != storecmd.OK && op.Kind != storecmd.Read {
			return status, i
		}
	}
	return storecmd.OK, 0
}

// perform runs an operation whose outcome nobody has seen.
func (t table) perform(op storecmd.Op) storecmd.Status {
	switch op.Kind {
	case storecmd.Scan:
	case storecmd.DeleteRange:
		t.deleteRange(*op.Range)
	default:
		return t.cell(op.Key).perform(op).status
	}
	return storecmd.OK
}

// gives runs an operation, and reports whether it can have had an outcome.
func (t table) gives(op storecmd.Op, got storecmd.Outcome) bool {
	switch op.Kind {
	case storecmd.Scan:
		return t.scan(op, got)
	case storecmd.DeleteRange:
		return t.deleteRange(*op.Range) == got.Count && got.Status == storecmd.OK
	}
	cell := t.cell(op.Key)
	want := cell.perform(op)
	if got.Status == storecmd.Omitted && op.Kind == storecmd.Read && cell.present {
		want = outcome{status: storecmd.Omitted}
	}
	return want == outcome{plain(got.Status), string(got.Value)} && cell.at(got.Version)
}
