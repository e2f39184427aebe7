package mrpstore

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// An export builds one part. The source keeps nothing between parts.
//
// A copy has what a snapshot has, so each value goes once: the changes since the revision where
// it starts, in order, and the record that each key had then. That goes ahead of the key's first
// change, or in a page of keys, whichever comes sooner. Keys are paged only while no change is
// waiting, so the destination has the whole past of every key below the cursor's.
type export struct {
	cursor
	table   *table
	keys    services.Keys
	limit   int
	stream  []byte
	work    int    // on changes and keys, counted in tags
	scratch []byte // for the start of an entry
}

// Export needs no word of the final parts: every part that is CaughtUp completes the copy as of its state.
func (m *machine) Export(keys services.Keys, from []byte, limit int, _ bool) (services.Part, error) {
	t, h := m.table, &m.table.history
	x := export{table: t, keys: keys, limit: max(limit, 1)}
	x.cursor = cursor{start: h.dropped, through: h.dropped, key: keys.From, ended: t.leases.endedEver}
	if len(from) > 0 {
		var ok bool
		if x.cursor, ok = decodeCursor(from); !ok || !x.canGoOn() {
			return services.Part{Restart: true}, nil
		}
	}
	head := partHead{elapsed: m.stamp.Elapsed, dropped: h.dropped, compacted: t.compacted, lastChange: h.lastChange(latest), config: t.config}
	if h.len > 0 {
		head.elapsed = max(head.elapsed, h.at(h.len-1).elapsed)
	}
	head.current = x.finishKey() && x.sendChanges()
	head.complete = head.current && x.sendLeases() && x.sendFloors() && x.sendKeys()
	return services.Part{Data: head.encode(x.stream), Next: x.encode(), CaughtUp: head.complete}, nil
}

func (x *export) needsLeases() bool { return x.keys.First || x.keys.Home }

// canGoOn reports whether the table has all that has happened since the cursor.
func (x *export) canGoOn() bool {
	h, ls := &x.table.history, &x.table.leases
	hasChanges := h.dropped <= x.through && x.through <= h.lastChange(latest) && x.skip <= uint64(h.len-h.above(x.through))
	hasEnded := x.ended <= ls.endedEver && ls.endedEver-x.ended <= uint64(len(ls.ended))
	return hasChanges && (hasEnded || !x.needsLeases())
}

// Each of the steps of an export reports whether it has come to its end, and not to the part's.

// finishKey sends the rest of a record that a page of keys ended in. The key may have changed since.
func (x *export) finishKey() bool {
	return !x.cutKey || x.sendKey(x.table.history.rewind(x.table.newest(x.key), x.through))
}

func (x *export) sendKey(r record) bool {
	x.key = r.key()
	whole := x.sendRecord(append(x.scratch[:0], byte(firstEntry)), r)
	x.cutKey = x.cut > 0
	if whole {
		x.key += "\x00"
	}
	return whole
}

func (x *export) sendChanges() bool {
	h := &x.table.history
	for i := h.above(x.through) + int(x.skip); i < h.len; i++ {
		c := h.at(i)
		candidate := mayHave(&x.keys, c.tag())
		if !x.mayExamine(candidate) || candidate && x.keys.Has(c.key()) && !x.sendChange(c) {
			return false
		}
		x.skip++
		if i+1 == h.len || h.at(i+1).revision != c.revision {
			x.through, x.skip = c.revision, 0
		}
	}
	return true
}

func (x *export) sendChange(c *change) bool {
	before := c.record(c.before)
	paged := x.keysDone || c.key() < x.key
	if !paged && !x.firstSent && !c.created() && before.revision() <= x.start {
		if x.firstSent = x.sendRecord(append(x.scratch[:0], byte(firstEntry)), before); !x.firstSent {
			return false
		}
	}
	if !x.sendRecord(wire.AppendUint(append(x.scratch[:0], byte(changeEntry)), uint64(c.elapsed)), c.record(c.after)) {
		return false
	}
	x.firstSent = false
	return true
}

// sendLeases sends the ends first, since an id may have been granted again.
func (x *export) sendLeases() bool {
	if !x.needsLeases() {
		return true
	}
	ls := &x.table.leases
	for _, id := range ls.ended[len(ls.ended)-int(ls.endedEver-x.ended):] {
		if !x.sendSmall(wire.AppendUint(append(x.scratch[:0], byte(endedEntry)), id)) {
			return false
		}
		x.ended++
	}
	done := true
	ls.byRenewal.Ascend(x.renewal, func(next renewal) bool {
		if next == x.renewal {
			return true
		}
		l, _ := ls.get(next.lease)
		if done = x.sendSmall(l.Append(append(x.scratch[:0], byte(leaseEntry)))); done {
			x.renewal = next
		}
		return done
	})
	return done
}

// sendFloors sends each floor once. The destination raises them for the deletes that follow.
func (x *export) sendFloors() bool {
	for ; x.floors < floorCount; x.floors++ {
		floor := x.table.floors[x.floors]
		if floor != 0 && !x.sendSmall(wire.AppendUints(append(x.scratch[:0], byte(floorEntry)), x.floors, floor)) {
			return false
		}
	}
	return true
}

func (x *export) sendKeys() bool {
	if x.keysDone {
		return true
	}
	x.keysDone = true
	eachItem(x.table.items, storecmd.Span{From: x.key, End: x.keys.To}, func(it item) bool {
		x.key = it.key()
		candidate := it.written <= x.start && mayHave(&x.keys, it.tag)
		due := candidate && x.keys.Has(it.key())
		x.keysDone = x.mayExamine(candidate) && (!due || x.sendKey(it.record))
		return x.keysDone
	})
	if x.keysDone {
		x.key = ""
	}
	return x.keysDone
}

// mayExamine bounds the work for a part, during which the partition does nothing else.
// Only a candidate has its key read.
func (x *export) mayExamine(candidate bool) bool {
	const tagsPerKey = 8 // about what reading a key costs
	if x.work++; candidate {
		x.work += tagsPerKey - 1
	}
	return x.work <= maxExamined*tagsPerKey
}

// sendSmall sends an entry whole or not at all, since it may be another by the next part.
func (x *export) sendSmall(entry []byte) bool {
	x.scratch = entry
	if len(x.stream) >= x.limit {
		return false
	}
	x.stream = wire.AppendBytes(x.stream, entry)
	return true
}

// sendRecord sends as much as fits of an entry that ends in a record, from the cut on. It
// reports whether that was all the rest.
func (x *export) sendRecord(start []byte, r record) bool {
	start, value := appendMoved(start, r)
	x.scratch = start
	var length [10]byte
	sent := x.cut
	for _, piece := range [...][]byte{wire.AppendUint(length[:0], len(start)+len(value)), start, value} {
		skipped := min(sent, uint64(len(piece)))
		piece, sent = piece[skipped:], sent-skipped
		fits := min(len(piece), max(x.limit-len(x.stream), 0))
		x.stream = append(x.stream, piece[:fits]...)
		x.cut += uint64(fits)
		if fits < len(piece) {
			return false
		}
	}
	x.cut = 0
	return true
}
