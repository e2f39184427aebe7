package mrpstore

import (
	"math"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// latest, as a revision to read at, is the state as it is, also halfway through a txn.
const latest = math.MaxUint64

// oldest returns the lowest revision that can be read.
func (t *table) oldest() uint64 { return max(t.history.dropped, t.compacted, firstRevision) }

// newest returns a key's last record, which may be a tombstone.
func (t *table) newest(key string) record {
	it, found := t.items.GetHint(probe(key), &t.hint)
	if !found {
		it, _ = t.graves.Get(probe(key))
	}
	return it.record
}

// getAt is get as of a revision that is not below oldest.
func (t *table) getAt(key string, revision uint64) storecmd.Entry {
	if revision == latest {
		return t.get(key)
	}
	return t.history.rewind(t.newest(key), revision).entry()
}

// rewind returns the record that r's key had at a revision.
//
// It follows the key's chain back from r. For a key that is written often that is a long
// way, but then its first change after the revision comes soon. So it also looks for that.
func (h *history) rewind(r record, revision uint64) record {
	const stepsForward = 16 // about what one step back costs
	if r.revision() <= revision {
		return r
	}
	key, back, forward := r.key(), h.len, -1
	for {
		back = h.find(r, back)
		c := h.at(back)
		if r = c.record(c.before); r.revision() <= revision {
			return r
		}
		if forward < 0 {
			forward = h.above(revision)
		}
		for end := forward + stepsForward; forward < end; forward++ {
			if c := h.at(forward); c.key() == key { // at back, if not sooner
				return c.record(c.before)
			}
		}
	}
}

// each yields the records of the keys that a span had at a revision, in order. The table
// must not change meanwhile.
func (t *table) each(span storecmd.Span, revision uint64, yield func(record) bool) {
	end, more := probe(span.End), true
	visit := func(it item, present bool) bool {
		if more = span.End == "" || less(it, end); !more {
			return false
		}
		if it.written > revision {
			it.record = t.history.rewind(it.record, revision)
			present = it.entry().Version != 0
		}
		more = !present || yield(it.record)
		return more
	}
	// Keys that have been deleted since are among the graves.
	graves := t.graves.Iter()
	defer graves.Release()
	haveGrave := t.history.above(revision) < t.history.len && graves.Seek(probe(span.From))
	t.items.Ascend(probe(span.From), func(it item) bool {
		for ; haveGrave && less(graves.Item(), it); haveGrave = graves.Next() {
			if !visit(graves.Item(), false) {
				return false
			}
		}
		return visit(it, true)
	})
	for more && haveGrave && visit(graves.Item(), false) {
		haveGrave = graves.Next()
	}
}

// scan runs a Scan operation at a revision. It returns entries for as long as they fit.
func (t *table) scan(op *storecmd.Op, revision uint64, fits func(i int, e *storecmd.Entry) bool) (o storecmd.Outcome) {
	counting := op.Count || op.CountOnly
	t.each(op.Range.Span(), revision, func(r record) bool {
		if counting {
			o.Count++
		}
		if op.CountOnly || o.Next != "" {
			return true
		}
		i := len(o.Entries)
		o.Entries = append(o.Entries, r.entry())
		if op.KeysOnly {
			o.Entries[i].Value = nil
		}
		if !fits(i, &o.Entries[i]) {
			o.Entries, o.Next = o.Entries[:i], r.key()
		}
		return counting || o.Next == ""
	})
	return o
}
