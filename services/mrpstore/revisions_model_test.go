package mrpstore

import (
	"bytes"
	"cmp"
	"maps"
	"math/big"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A world is the whole store of format 2 as plain maps, with a copy for every revision. It
// has no votes and no leases, and refuses a txn by running it on a copy and throwing that away.
type world struct {
	layout *topology.Service
	quota  int
	state
	past []state // by rising revision
}

type state struct {
	revision uint64
	entries  map[string]storecmd.Entry
	floors   map[[2]int]uint64
	changes  []storecmd.Change // of this revision
}

func (w *world) at(revision uint64) *state {
	for i := len(w.past) - 1; revision != 0; i-- {
		if w.past[i].revision <= revision {
			return &w.past[i]
		}
	}
	return &w.state
}

func inRange(r storecmd.Range, key string) bool {
	return key >= r.From && strings.HasPrefix(key, r.Prefix) && (r.To == "" || key < r.To || key == r.To && !r.ToExcluded)
}

func (s *state) within(r storecmd.Range) (found []storecmd.Entry) {
	for _, key := range slices.Sorted(maps.Keys(s.entries)) {
		if inRange(r, key) {
			found = append(found, s.entries[key])
		}
	}
	return found
}

func (w *world) size(s *state, partition int) (size int) {
	for key, e := range s.entries {
		if w.layout.PartitionOf(key) == partition {
			size += len(key) + len(e.Value) + storecmd.KeyOverhead
		}
	}
	return size
}

// An attempt is a txn that runs on a copy of the world.
type attempt struct {
	*world
	before, after *state
	allOrNothing  bool
	ops           uint32
	refusal       storecmd.Result
}

// txn returns a txn's result, and keeps what it did unless it is refused.
func (w *world) txn(c *storecmd.Command, revision uint64) storecmd.Result {
	before := w.at(c.Revision)
	a := attempt{world: w, before: before, allOrNothing: c.AllOrNothing}
	a.after = &state{revision: revision, entries: maps.Clone(before.entries), floors: maps.Clone(before.floors)}
	var r storecmd.Result
	r.Status, r.Failed, r.Outcomes = a.txn(c)
	for p := range w.layout.Partitions {
		if size := w.size(a.after, p); w.quota > 0 && size > w.quota && size > w.size(before, p) {
			a.refuse(storecmd.Full, 0, "")
		}
	}
	if a.refusal.Status != storecmd.OK {
		return a.refusal
	}
	if len(a.after.changes) > 0 {
		w.state, w.past = *a.after, append(w.past, *a.after)
	}
	return r
}

func (a *attempt) refuse(status storecmd.Status, index int, key string) {
	if a.refusal.Status == storecmd.OK {
		a.refusal = storecmd.Result{Status: status, Failed: index, Key: key}
	}
}

func (a *attempt) txn(c *storecmd.Command) (status storecmd.Status, failed int, outcomes []storecmd.Outcome) {
	for i, cond := range c.Conditions {
		if status = a.before.judge(cond); status == storecmd.OK {
			continue
		}
		if failed = i; status != storecmd.Conflict {
			a.refuse(status, i, subject(&cond))
		}
		break
	}
	for i, op := range c.Branch(status) {
		o := a.perform(i, op)
		o.Index = i
		outcomes = append(outcomes, o)
	}
	return status, failed, outcomes
}

func parse(e storecmd.Entry) (*big.Int, storecmd.Status) {
	text := strings.TrimSuffix(string(e.Value), "\n")
	n, ok := new(big.Int).SetString(text, 10)
	switch {
	case e.Version == 0:
		return new(big.Int), storecmd.OK
	case !ok:
		return nil, storecmd.NotNumber
	case len(text) < len(e.Value):
		return nil, storecmd.Newline
	}
	return n, storecmd.OK
}

// judge returns OK, Conflict, or why a condition cannot be judged.
func (s *state) judge(cond storecmd.Condition) (worst storecmd.Status) {
	entries := []storecmd.Entry{s.entries[cond.Key]}
	if cond.Range != nil && s.within(*cond.Range) != nil {
		entries = s.within(*cond.Range)
	}
	for _, e := range entries {
		order := cmp.Compare(int64(map[storecmd.Test]uint64{
			storecmd.RevisionIs: e.Revision, storecmd.CreateRevisionIs: e.CreateRevision, storecmd.WritesIs: e.Writes,
		}[cond.Test]), cond.Number)
		switch n, status := parse(e); {
		case cond.Test == storecmd.VersionIs:
			order = cmp.Compare(e.Version, cond.Version)
		case cond.Test == storecmd.ValueIs && e.Version != 0:
			order = bytes.Compare(e.Value, cond.Value)
		case cond.Test == storecmd.ValueIs, cond.Test == storecmd.Exists && e.Version == 0, cond.Test == storecmd.Absent && e.Version != 0:
			worst = max(worst, storecmd.Conflict)
		case cond.Test == storecmd.Exists, cond.Test == storecmd.Absent:
			order = 0
		case cond.Test == storecmd.NumberIs && status != storecmd.OK:
			worst = max(worst, status)
		case cond.Test == storecmd.NumberIs:
			order = n.Cmp(big.NewInt(cond.Number))
		}
		if !strings.Contains([]string{"=", "<>", "<", ">", "<=", ">="}[cond.Relation], "<=>"[order+1:order+2]) {
			worst = max(worst, storecmd.Conflict)
		}
	}
	return worst
}

func (a *attempt) perform(index int, op storecmd.Op) (o storecmd.Outcome) {
	a.ops++
	old, present := a.after.entries[op.Key]
	keeps := op.KeepValue || op.KeepLease
	if keeps && a.before.entries[op.Key].Version == 0 {
		a.refuse(storecmd.NotFound, index, op.Key)
	}
	switch {
	case op.Kind == storecmd.Txn:
		o.Status, _, o.Outcomes = a.txn(op.Txn)
		return o
	case op.Kind == storecmd.Scan:
		return a.after.scan(op)
	case op.Kind == storecmd.DeleteRange:
		for _, e := range a.after.within(*op.Range) {
			o.Count++
			a.write(op, &o, e.Key, nil, true)
		}
		return o
	case op.Kind == storecmd.Add:
		var n *big.Int
		if n, o.Status = parse(old); o.Status == storecmd.OK && !n.Add(n, big.NewInt(op.Delta)).IsInt64() {
			o.Status = storecmd.Overflow
		}
		if o.Status == storecmd.OK {
			o.Value = []byte(n.String())
			a.write(op, &o, op.Key, o.Value, false)
		}
	case !present && (op.Kind != storecmd.Put || keeps):
		o.Status = storecmd.NotFound
	case op.Kind == storecmd.Read:
		o.Value = old.Value
	case op.Lease != 0:
		a.refuse(storecmd.NoLease, index, op.Key)
	case op.KeepValue:
		a.write(op, &o, op.Key, old.Value, false)
	default:
		a.write(op, &o, op.Key, op.Value, op.Kind == storecmd.Delete)
	}
	if a.allOrNothing && o.Status != storecmd.OK && op.Kind != storecmd.Read {
		a.refuse(o.Status, index, op.Key)
	}
	o.Version, o.Meta = a.after.entries[op.Key].Version, a.after.entries[op.Key].Meta
	return o
}

func (s *state) scan(op storecmd.Op) (o storecmd.Outcome) {
	found := s.within(*op.Range)
	if op.Count || op.CountOnly {
		o.Count = uint64(len(found))
	}
	for i := 0; i < len(found) && !op.CountOnly; i++ {
		if i > 0 && i == int(op.Limit) {
			o.Next = found[i].Key
			break
		}
		if op.KeysOnly {
			found[i].Value = nil
		}
		o.Entries = append(o.Entries, found[i])
	}
	return o
}

func (a *attempt) write(op storecmd.Op, o *storecmd.Outcome, key string, value []byte, remove bool) {
	s := a.after
	class := [2]int{a.layout.PartitionOf(key), int(wire.Checksum([]byte(key)) % floorCount)}
	change := storecmd.Change{Op: a.ops - 1, Entry: storecmd.Entry{Key: key, Meta: storecmd.Meta{Revision: s.revision}}}
	e, present := s.entries[key]
	if present {
		change.Previous = new(e)
	} else {
		e.Version, e.CreateRevision = s.floors[class], s.revision
	}
	if present && op.Previous {
		o.Entries = append(o.Entries, e)
	}
	if remove {
		s.floors[class] = max(s.floors[class], e.Version)
		delete(s.entries, key)
	} else {
		e.Key, e.Value, e.Version, e.Revision, e.Writes = key, value, e.Version+1, s.revision, e.Writes+1
		s.entries[key], change.Entry = e, e
	}
	s.changes = append(s.changes, change)
}
