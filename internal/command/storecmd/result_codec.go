package storecmd

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// metaSize bounds the encoding of a Meta.
const metaSize = 40

// Encode returns the result's bytes, in the notation of Command.Encode.
// Sessions keep results in checkpoints, so they hold no prose.
//
//	format (one byte) | kind | status | [revision | revision − changed | oldest] | body
//
//	0 (invalid)        (nothing)
//	Read … Delete      state | [page]
//	Scan, DeleteRange  page
//	Txn                failed | [key] | outcomes
//	Usage              n | n × (partition | keys | bytes | quota | [history's bytes | config])
//	Changes            more | partial | n | n × (key | revision | op | state | previous)
//	Compact, Configure (nothing)
//
//	state     version | value | [meta, unless version is 0]
//	meta      the result's revision − the key's | the key's − its create revision | writes | lease
//	page      next | n | n × (key | state) | [count]
//	outcomes  n | n × (index | status | state | [page | outcomes])
//	previous  0, or 1 | state
//
// Differences are modulo 2⁶⁴.
func (r *Result) Encode() []byte {
	size := 32 + metaSize + len(r.Value) + len(r.Key) + pageSize(r.Next, r.Entries) + outcomesSize(r.Outcomes)
	for i := range r.Changes {
		size += r.Changes[i].Size() + 2*metaSize
	}
	w := resultWriter{newWriter(make([]byte, 0, size), r.Format2), r.Revision}
	w.uint(uint64(r.Kind), uint64(r.Status))
	w.uint2(r.Revision, r.Revision-r.Changed, r.Oldest)
	switch r.Kind {
	case Read, Insert, Update, Put, Delete:
		w.state(r.Version, r.Value, r.Meta)
		if w.two {
			w.page(r.Next, r.Entries, r.Count)
		}
	case Scan, DeleteRange:
		w.page(r.Next, r.Entries, r.Count)
	case Txn:
		w.uint(uint64(r.Failed))
		if w.two {
			w.string(r.Key)
		}
		w.outcomes(r.Outcomes)
	case Usage:
		w.uint(uint64(len(r.Usage)))
		for _, u := range r.Usage {
			w.uint(uint64(u.Partition), u.Keys, u.Bytes, u.Quota)
			if w.two {
				w.uint(u.HistoryBytes)
				w.config(u.Config)
			}
		}
	case Changes:
		w.bool(r.More)
		w.bool(r.Partial)
		w.uint(uint64(len(r.Changes)))
		for i := range r.Changes {
			w.change(&r.Changes[i])
		}
	}
	return w.b
}

func pageSize(next string, entries []Entry) int {
	size := len(next)
	for i := range entries {
		size += entries[i].Size() + metaSize
	}
	return size
}

func outcomesSize(outcomes []Outcome) (size int) {
	for i := range outcomes {
		o := &outcomes[i]
		size += EntryOverhead + metaSize + len(o.Value) + pageSize(o.Next, o.Entries) + outcomesSize(o.Outcomes)
	}
	return size
}

type resultWriter struct {
	writer
	revision uint64
}

func (w *resultWriter) state(version uint64, value []byte, m Meta) {
	w.uint(version)
	w.bytes(value)
	if version != 0 {
		w.uint2(w.revision-m.Revision, m.Revision-m.CreateRevision, m.Writes, m.Lease)
	}
}

func (w *resultWriter) page(next string, entries []Entry, count uint64) {
	w.string(next)
	w.uint(uint64(len(entries)))
	for i := range entries {
		e := &entries[i]
		w.string(e.Key)
		w.state(e.Version, e.Value, e.Meta)
	}
	w.uint2(count)
}

func (w *resultWriter) outcomes(outcomes []Outcome) {
	w.uint(uint64(len(outcomes)))
	for i := range outcomes {
		o := &outcomes[i]
		w.uint(uint64(o.Index), uint64(o.Status))
		w.state(o.Version, o.Value, o.Meta)
		if w.two {
			w.page(o.Next, o.Entries, o.Count)
			w.outcomes(o.Outcomes)
		}
	}
}

func (w *resultWriter) change(c *Change) {
	w.string(c.Key)
	w.uint(c.Revision, uint64(c.Op))
	w.state(c.Version, c.Value, c.Meta)
	w.bool(c.Previous != nil)
	if p := c.Previous; p != nil {
		w.state(p.Version, p.Value, p.Meta)
	}
}

// DecodeResult parses a result. Its values alias b.
func DecodeResult(b []byte) (Result, error) {
	if err := wire.CheckFormat(b, "store", format2); err != nil {
		return Result{}, err
	}
	r := resultReader{reader: reader{Reader: *wire.NewReader(b[1:]), two: b[0] == format2}}
	res := Result{Format2: r.two, Kind: Kind(r.Uint8()), Status: r.status(), Revision: r.uint2()}
	res.Changed, res.Oldest = res.Revision-r.uint2(), r.uint2()
	r.revision = res.Revision
	switch res.Kind {
	case 0, Compact, Configure:
	case Read, Insert, Update, Put, Delete:
		res.Version, res.Value, res.Meta = r.state()
		if r.two {
			res.Next, res.Entries, res.Count = r.page()
		}
	case Scan, DeleteRange:
		res.Next, res.Entries, res.Count = r.page()
	case Txn:
		res.Failed = int(r.Uint32())
		if r.two {
			res.Key = r.string()
		}
		res.Outcomes = r.outcomes(0)
	case Usage:
		res.Usage = list(&r.Reader, r.usage)
	case Changes:
		res.More, res.Partial, res.Changes = r.Bool(), r.Bool(), list(&r.Reader, r.change)
	default:
		r.Fail("unknown kind %d", res.Kind)
	}
	if res.Kind > Add && !r.two {
		r.Fail("kind %d in format 1", res.Kind)
	}
	if err := r.Close(); err != nil {
		return Result{}, fmt.Errorf("store result: %w", err)
	}
	return res, nil
}

type resultReader struct {
	reader
	revision uint64
}

// list reads a count, and that many items. It trusts the count only so far with memory.
func list[T any](r *wire.Reader, item func() T) (items []T) {
	n := r.Count()
	if n > 0 {
		items = make([]T, 0, min(n, 1024))
	}
	for ; n > 0 && r.Err() == nil; n-- {
		items = append(items, item())
	}
	return items
}

func (r *reader) status() Status {
	s := Status(r.Uint8())
	if int(s) >= len(statuses) {
		r.Fail("unknown %v", s)
	}
	return s
}

func (r *resultReader) state() (version uint64, value []byte, m Meta) {
	version, value = r.Uint(), r.Bytes()
	if version != 0 && r.two {
		m.Revision = r.revision - r.Uint()
		m.CreateRevision, m.Writes, m.Lease = m.Revision-r.Uint(), r.Uint(), r.Uint()
	}
	return version, value, m
}

func (r *resultReader) entry(key string) (e Entry) {
	e.Key = key
	e.Version, e.Value, e.Meta = r.state()
	return e
}

func (r *resultReader) page() (next string, entries []Entry, count uint64) {
	return r.string(), list(&r.Reader, func() Entry { return r.entry(r.string()) }), r.uint2()
}

func (r *resultReader) outcomes(depth int) []Outcome {
	if depth > MaxNested+1 {
		r.Fail("outcomes are nested %d deep", depth)
	}
	return list(&r.Reader, func() Outcome {
		o := Outcome{Index: int(r.Uint32()), Status: r.status()}
		o.Version, o.Value, o.Meta = r.state()
		if r.two {
			o.Next, o.Entries, o.Count = r.page()
			o.Outcomes = r.outcomes(depth + 1)
		}
		return o
	})
}

func (r *resultReader) usage() PartitionUsage {
	u := PartitionUsage{Partition: int(r.Uint32()), Keys: r.Uint(), Bytes: r.Uint(), Quota: r.Uint()}
	if r.two {
		u.HistoryBytes, u.Config = r.Uint(), r.config()
	}
	return u
}

func (r *resultReader) change() Change {
	key, revision, op := r.string(), r.Uint(), r.Uint32()
	c := Change{Op: op, Entry: r.entry(key)}
	c.Revision = revision
	if r.Bool() {
		c.Previous = new(r.entry(key))
	}
	return c
}
