package linear

import (
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A Store is a history of MRP-Store's commands, all but Usage.
type Store = History[storecmd.Command, storecmd.Result]

// NewStore returns an empty history.
func NewStore() *Store { return &Store{model: storeModel{}} }

type storeModel struct{}

func (storeModel) readOnly(c *storecmd.Command) bool { return c.ReadOnly() }

func (storeModel) names(c *storecmd.Command, known []string) []string {
	if c.Kind == storecmd.Scan {
		return slices.DeleteFunc(slices.Clone(known), func(key string) bool { return !inRange(c, key) })
	}
	return slices.Collect(c.Keys)
}

func inRange(c *storecmd.Command, key string) bool {
	return key >= c.From && (c.To == "" || key <= c.To) && strings.HasPrefix(key, c.Prefix)
}

func (storeModel) start(keys []string, _ []*Call[storecmd.Command, storecmd.Result]) state[storecmd.Command, storecmd.Result] {
	t := make(table, len(keys))
	for i, key := range keys {
		t[i].key = key
	}
	return t
}

// A table has a cell for each key that the history names, in order.
type table []cell

// A new key starts at some version above all that it has had. Until that has been
// seen, and while the key is absent, version is only a lower bound.
type cell struct {
	key, value     string
	version        uint64
	present, exact bool
}

// at reports whether the key can be at a version, and from then on takes it that it is.
func (c *cell) at(version uint64) bool {
	switch {
	case !c.present:
		return version == 0
	case c.exact || version < c.version:
		return version == c.version
	}
	c.version, c.exact = version, true
	return true
}

func (c *cell) put(value string) { c.value, c.version, c.present = value, c.version+1, true }
func (c *cell) remove()          { c.value, c.present, c.exact = "", false, false }

func (t table) cell(key string) *cell {
	i, _ := slices.BinarySearchFunc(t, key, func(c cell, key string) int { return strings.Compare(c.key, key) })
	return &t[i]
}

func (t table) equal(o state[storecmd.Command, storecmd.Result]) bool {
	return slices.Equal(t, o.(table))
}

func (t table) step(c *storecmd.Command, r *storecmd.Result) (_ state[storecmd.Command, storecmd.Result], ok bool) {
	if r != nil && r.Status == storecmd.Full {
		return t, !c.ReadOnly() // the model knows no quota
	}
	switch t = slices.Clone(t); c.Kind {
	case storecmd.Scan:
		ok = t.scan(c, r)
	case storecmd.Txn:
		ok = t.txn(c, r)
	case storecmd.Read:
		o := t.cell(c.Key).perform(storecmd.Op{Kind: c.Kind})
		ok = t.cell(c.Key).at(r.Version) && r.Status == o.status && string(r.Value) == o.value
	case storecmd.Insert, storecmd.Update, storecmd.Put, storecmd.Delete:
		ok = t.cell(c.Key).write(c, r)
	}
	return t, ok
}

// write takes it that a write of unknown outcome found the version it needs, if it can
// have. One that did not is as good as one that never ran.
func (c *cell) write(w *storecmd.Command, r *storecmd.Result) bool {
	status := storecmd.OK
	switch {
	case r != nil && r.Status == storecmd.Conflict:
		return w.IfVersion != nil && *w.IfVersion != r.Version && c.at(r.Version)
	case w.IfVersion != nil && !c.at(*w.IfVersion):
		return r == nil
	case w.Kind == storecmd.Insert && c.present:
		status = storecmd.AlreadyExists
	case (w.Kind == storecmd.Update || w.Kind == storecmd.Delete) && !c.present:
		status = storecmd.NotFound
	case w.Kind == storecmd.Delete:
		c.remove()
	default:
		c.put(string(w.Value))
	}
	return r == nil || r.Status == status && c.at(r.Version)
}

// scan lets a page end early, as long as it has an entry and names the next key.
func (t table) scan(c *storecmd.Command, r *storecmd.Result) bool {
	if r.Status != storecmd.OK || c.Limit > 0 && len(r.Entries) > int(c.Limit) {
		return false
	}
	left := r.Entries
	for i := range t {
		switch cell := &t[i]; {
		case !cell.present || !inRange(c, cell.key):
		case len(left) == 0:
			return len(r.Entries) > 0 && r.Next == cell.key
		case left[0].Key != cell.key || string(left[0].Value) != cell.value || !cell.at(left[0].Version):
			return false
		default:
			left = left[1:]
		}
	}
	return len(left) == 0 && r.Next == ""
}

func (t table) txn(c *storecmd.Command, r *storecmd.Result) bool {
	for i, condition := range c.Conditions {
		cell := t.cell(condition.Key)
		if r != nil && r.Status == storecmd.Conflict && r.Failed == i {
			return condition.Test == storecmd.VersionIs && cell.present && !cell.exact || !cell.meets(condition)
		}
		if !cell.meets(condition) {
			return r == nil
		}
	}
	if r != nil && (r.Status != storecmd.OK || len(r.Outcomes) != len(c.Ops)) {
		return false
	}
	for i, op := range c.Ops {
		cell := t.cell(op.Key)
		want := cell.perform(op)
		if r == nil {
			continue
		}
		got := r.Outcomes[i]
		if got.Status == storecmd.Omitted && op.Kind == storecmd.Read && cell.present {
			want = outcome{status: storecmd.Omitted}
		}
		if want != (outcome{got.Status, string(got.Value)}) || !cell.at(got.Version) {
			return false
		}
	}
	return true
}

func (c *cell) meets(condition storecmd.Condition) bool {
	switch condition.Test {
	case storecmd.VersionIs:
		return c.at(condition.Version)
	case storecmd.ValueIs:
		return c.present && c.value == string(condition.Value)
	default:
		return c.present == (condition.Test == storecmd.Exists)
	}
}

type outcome struct {
	status storecmd.Status
	value  string
}

func (c *cell) perform(op storecmd.Op) outcome {
	switch {
	case op.Kind == storecmd.Put:
		c.put(string(op.Value))
		return outcome{}
	case op.Kind == storecmd.Add:
		return c.add(op.Delta)
	case !c.present:
		return outcome{status: storecmd.NotFound}
	case op.Kind == storecmd.Delete:
		c.remove()
	}
	return outcome{value: c.value}
}

func (c *cell) add(delta int64) outcome {
	n, err := strconv.ParseInt(c.value, 10, 64)
	if c.present && (err != nil || len(c.value) > storecmd.MaxNumber) {
		return outcome{status: storecmd.NotNumber}
	}
	sum := new(big.Int).Add(big.NewInt(n), big.NewInt(delta))
	if !sum.IsInt64() {
		return outcome{status: storecmd.Overflow}
	}
	c.put(sum.String())
	return outcome{value: c.value}
}

func (t table) String() string {
	var cells []string
	for _, c := range t {
		if c.present && c.exact {
			cells = append(cells, entryText(c.key, c.value, c.version))
		} else if c.present {
			cells = append(cells, entryText(c.key, c.value, c.version)+" or above")
		}
	}
	return list(cells)
}

func entryText(key, value string, version uint64) string {
	return fmt.Sprintf("%.60q = %.40q v%d", key, value, version)
}
