package linear

import (
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A Store is a history of MRP-Store's commands that read and write keys as they are now. It
// knows no revisions, leases, previous entries or nested txns. A txn that tests a version
// must test it for equality, and must not write in its Else.
type Store = History[storecmd.Command, storecmd.Result]

// NewStore returns an empty history.
func NewStore() *Store { return &Store{model: storeModel{}} }

type storeModel struct{}

func (storeModel) readOnly(c *storecmd.Command) bool { return c.ReadOnly() }

func (storeModel) names(c *storecmd.Command, known []string) []string {
	var names []string
	for use := range c.Uses {
		if use.Range == nil {
			names = append(names, use.Key)
		} else {
			names = append(names, slices.DeleteFunc(slices.Clone(known), func(key string) bool { return !inRange(*use.Range, key) })...)
		}
	}
	return names
}

func inRange(r storecmd.Range, key string) bool {
	beforeEnd := r.To == "" || key < r.To || key == r.To && !r.ToExcluded
	return key >= r.From && beforeEnd && strings.HasPrefix(key, r.Prefix)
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

// within returns the cells of a range's keys that are present.
func (t table) within(r storecmd.Range) (cells []*cell) {
	for i := range t {
		if t[i].present && inRange(r, t[i].key) {
			cells = append(cells, &t[i])
		}
	}
	return cells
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
		op := storecmd.Op{Range: new(c.Range()), Limit: c.Limit, KeysOnly: c.KeysOnly, Count: c.Count, CountOnly: c.CountOnly}
		ok = t.scan(op, storecmd.Outcome{Status: r.Status, Entries: r.Entries, Next: r.Next, Count: r.Count})
	case storecmd.DeleteRange:
		deleted := t.deleteRange(c.Range())
		ok = r == nil || r.Status == storecmd.OK && r.Count == deleted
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
func (t table) scan(op storecmd.Op, got storecmd.Outcome) bool {
	cells := t.within(*op.Range)
	miscounted := (op.Count || op.CountOnly) && got.Count != uint64(len(cells))
	tooMany := len(got.Entries) > len(cells) || op.Limit > 0 && len(got.Entries) > int(op.Limit)
	if got.Status != storecmd.OK || miscounted || tooMany {
		return false
	}
	for i, e := range got.Entries {
		value := cells[i].value
		if op.KeysOnly {
			value = ""
		}
		if e.Key != cells[i].key || string(e.Value) != value || !cells[i].at(e.Version) {
			return false
		}
	}
	switch rest := cells[len(got.Entries):]; {
	case op.CountOnly:
		return len(got.Entries) == 0
	case len(rest) > 0:
		return len(got.Entries) > 0 && got.Next == rest[0].key
	}
	return got.Next == ""
}

func (t table) deleteRange(r storecmd.Range) (deleted uint64) {
	for _, c := range t.within(r) {
		c.remove()
		deleted++
	}
	return deleted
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

// number returns 0 for a key that is absent.
func (c *cell) number() (_ int64, ok bool) {
	n, err := strconv.ParseInt(c.value, 10, 64)
	return n, !c.present || err == nil && len(c.value) <= storecmd.MaxNumber
}

func (c *cell) add(delta int64) outcome {
	n, ok := c.number()
	if !ok {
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
