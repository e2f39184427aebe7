package mrpstore

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// txn runs the operations whose keys this partition owns. Only a txn that lies
// wholly here may be refused: no other partition would learn of the refusal.
func (m *machine) txn(c *storecmd.Command) storecmd.Result {
	local := true
	for key := range c.Keys {
		local = local && m.owns(key)
	}
	if !local && len(c.Conditions) > 0 {
		return refused
	}
	for i, cond := range c.Conditions {
		if !holds(cond, m.table.get(cond.Key)) {
			return storecmd.Result{Kind: c.Kind, Status: storecmd.Conflict, Failed: i}
		}
	}

	result := storecmd.Result{Kind: c.Kind}
	refusable := local && m.quota > 0
	before, room := m.table.bytes, c.Budget()
	var changes []change
	for i, op := range c.Ops {
		if !local && !m.owns(op.Key) {
			continue
		}
		old := m.table.get(op.Key)
		if refusable && op.Kind != storecmd.Read {
			changes = append(changes, change{op.Key, old, *m.table.floor(op.Key)})
		}
		outcome := m.table.perform(op, old, &room)
		outcome.Index = i
		result.Outcomes = append(result.Outcomes, outcome)
	}
	if refusable && m.passesQuota(before, m.table.bytes) {
		m.table.undo(changes)
		return storecmd.Result{Kind: c.Kind, Status: storecmd.Full}
	}
	return result
}

func holds(cond storecmd.Condition, it item) bool {
	switch cond.Test {
	case storecmd.VersionIs:
		return it.version == cond.Version
	case storecmd.Exists:
		return it.exists()
	case storecmd.Absent:
		return !it.exists()
	default:
		return it.exists() && bytes.Equal(it.value(), cond.Value)
	}
}

// perform runs one operation on old, its key's item. A read takes its value's
// length from room.
func (t *table) perform(op storecmd.Op, old item, room *int) storecmd.Outcome {
	switch {
	case op.Kind == storecmd.Put:
		return storecmd.Outcome{Version: t.put(old, op.Key, op.Value)}
	case op.Kind == storecmd.Add:
		sum, status := add(old, op.Delta)
		if status != storecmd.OK {
			return storecmd.Outcome{Status: status, Version: old.version}
		}
		return storecmd.Outcome{Version: t.put(old, op.Key, sum), Value: sum}
	case !old.exists():
		return storecmd.Outcome{Status: storecmd.NotFound}
	case op.Kind == storecmd.Delete:
		t.remove(old)
		return storecmd.Outcome{}
	case len(old.value()) > *room:
		return storecmd.Outcome{Status: storecmd.Omitted, Version: old.version}
	default:
		*room -= len(old.value())
		return storecmd.Outcome{Version: old.version, Value: old.value()}
	}
}

func add(old item, delta int64) ([]byte, storecmd.Status) {
	var n int64
	if old.exists() {
		if len(old.value()) > storecmd.MaxNumber {
			return nil, storecmd.NotNumber
		}
		var err error
		if n, err = strconv.ParseInt(string(old.value()), 10, 64); err != nil {
			return nil, storecmd.NotNumber
		}
	}
	sum := n + delta
	if (sum > n) != (delta > 0) {
		return nil, storecmd.Overflow
	}
	return strconv.AppendInt(nil, sum, 10), storecmd.OK
}

// A change is what one operation may have overwritten.
type change struct {
	key   string
	item  item
	floor uint64
}

func (t *table) undo(changes []change) {
	for _, c := range slices.Backward(changes) {
		t.set(c.key, c.item)
		*t.floor(c.key) = c.floor
	}
}
