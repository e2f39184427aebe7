package mrpstore

import (
	"fmt"
	"io"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// A snapshot is a format, then blocks. It has the keys as they were where history starts, and
// the changes since, so each value is in it once. What is in brackets is only in format 2.
//
//	format (one byte) | header, a block to itself | [leases] | keys | [changes]
//
//	header   number of keys | 4096 × floor | [number of changes | dropped | compacted | config]
//	config   cluster | topology | history's nanoseconds | history's bytes | quota
//	keys     (key | record) …   those that no change touches, in order
//	changes  (key | elapsed | before | record) …
//	before   1 | record, if this is the key's first change and it was present; otherwise 0
//	record   version | value | [revision | op | create revision | writes | lease]
const (
	snapshotFormat1 = 1
	snapshotFormat2 = 2
)

type snapshot struct{ table *table }

func (m *machine) Snapshot() (services.Snapshot, error) {
	return &snapshot{m.table.clone()}, nil
}

func (s *snapshot) Release() { s.table = nil }

func (s *snapshot) Save(to io.Writer) ([]services.File, error) {
	t, h := s.table, &s.table.history
	format := byte(snapshotFormat1)
	if t.format2 {
		format = snapshotFormat2
	}
	if _, err := to.Write([]byte{format}); err != nil {
		return nil, err
	}
	keys := 0
	t.items.Scan(func(it item) bool {
		if it.written <= h.dropped {
			keys++
		}
		return true
	})
	w := &blockWriter{to: to}
	w.body = wire.AppendUints(wire.AppendUint(nil, keys), t.floors[:]...)
	if t.format2 {
		w.body = wire.AppendUints(w.body, uint64(h.len), h.dropped, t.compacted)
		w.body = wire.AppendUints(w.body, t.config.Cluster, t.config.Topology, uint64(t.config.HistoryTime), t.config.HistoryBytes, uint64(t.config.Quota))
	}
	w.flush()
	if t.format2 {
		t.leases.save(w)
	}
	t.items.Scan(func(it item) bool {
		if it.written <= h.dropped {
			w.body = t.appendRecord(wire.AppendBytes(w.body, it.key()), it.record)
		}
		return w.next()
	})
	for i := 0; i < h.len && w.next(); i++ {
		c := h.at(i)
		before := c.record(c.before)
		unsaved := !c.created && before.revision() <= h.dropped
		w.body = wire.AppendBool(wire.AppendUint(wire.AppendBytes(w.body, c.key()), uint64(c.elapsed)), unsaved)
		if unsaved {
			w.body = t.appendRecord(w.body, before)
		}
		w.body = t.appendRecord(w.body, c.record(c.after))
	}
	w.flush()
	return nil, w.err
}

func (t *table) appendRecord(b []byte, r record) []byte {
	e, op := r.open()
	b = wire.AppendBytes(wire.AppendUint(b, e.Version), e.Value)
	if t.format2 {
		b = wire.AppendUints(b, e.Revision, uint64(op), e.CreateRevision, e.Writes, e.Lease)
	}
	return b
}

func (t *table) readRecord(r *wire.Reader, key string) (e storecmd.Entry, op uint32) {
	e = storecmd.Entry{Key: key, Version: r.Uint(), Value: r.Bytes(), Meta: storecmd.Meta{Revision: firstRevision, CreateRevision: firstRevision, Writes: 1}}
	if t.format2 {
		e.Revision, op, e.CreateRevision, e.Writes, e.Lease = r.Uint(), r.Uint32(), r.Uint(), r.Uint(), r.Uint()
	}
	if key == "" || len(key) > storecmd.MaxKey || e.Revision == 0 || e.Revision >= 1<<63 {
		r.Fail("a key of %d bytes at revision %d", len(key), e.Revision)
	}
	return e, op
}

func (m *machine) Restore(r io.Reader) error {
	if r == nil {
		return nil
	}
	if err := m.table.load(r); err != nil {
		return fmt.Errorf("mrpstore: reading the snapshot: %w", err)
	}
	return nil
}

func (t *table) load(from io.Reader) error {
	var format [1]byte
	if _, err := io.ReadFull(from, format[:]); err != nil {
		return err
	}
	if format[0] > snapshotFormat2 {
		return fmt.Errorf("its format is %d, not %d: %w", format[0], snapshotFormat2, wire.ErrNewerFormat)
	} else if format[0] == 0 {
		return fmt.Errorf("%w: it has no format", wire.ErrMalformed)
	}
	t.format2 = format[0] == snapshotFormat2
	r := &blockReader{from: from}
	header := r.next()
	keys, changes := header.Uint(), uint64(0)
	for i := range t.floors {
		t.floors[i] = header.Uint()
	}
	t.history.dropped = min(keys, firstRevision)
	if t.format2 {
		changes, t.history.dropped, t.compacted = header.Uint(), header.Uint(), header.Uint()
		t.config = storecmd.Config{
			Cluster: header.Uint(), Topology: header.Uint(),
			HistoryTime: time.Duration(header.Uint()), HistoryBytes: header.Uint(), Quota: storecmd.Quota(header.Uint()),
		}
		t.leases.load(r)
	}
	for last := ""; keys > 0 && r.err() == nil; keys-- {
		last = t.loadKey(r.next(), last)
	}
	for ; changes > 0 && r.err() == nil; changes-- {
		t.loadChange(r.next())
	}
	if err := r.close(); err != nil {
		return err
	}
	t.items.Scan(func(it item) bool {
		e := it.entry()
		t.bytes += cost(&e)
		if e.Lease != 0 {
			t.leases.move(e.Key, 0, e.Lease)
		}
		return true
	})
	return nil
}

// loadKey reads the key that follows last, and returns it.
func (t *table) loadKey(r *wire.Reader, last string) string {
	e, op := t.readRecord(r, string(r.Bytes()))
	if e.Key <= last || e.Version == 0 || e.Revision > t.history.dropped {
		r.Fail("bad entry after key %q", last)
	}
	if r.Err() == nil {
		t.items.Load(newItem(newRecord(&e, op), e.Revision))
	}
	return e.Key
}

// loadChange reads a change and makes it again.
func (t *table) loadChange(r *wire.Reader) {
	key, elapsed := string(r.Bytes()), time.Duration(r.Uint())
	if r.Bool() {
		before, op := t.readRecord(r, key)
		if before.Version == 0 || before.Revision > t.history.dropped || t.newest(key).data != "" {
			r.Fail("key %q has a bad first record", key)
		}
		t.items.SetHint(newItem(newRecord(&before, op), before.Revision), &t.hint)
	}
	e, op := t.readRecord(r, key)
	inOrder := e.Revision > max(t.history.dropped, firstRevision) && t.history.endsBefore(e.Revision, op, key)
	if !inOrder || e.Version == 0 && t.get(key).Version == 0 {
		r.Fail("key %q has a bad change at revision %d", key, e.Revision)
	}
	if r.Err() == nil {
		t.change(&e, moment{e.Revision, op, elapsed})
	}
}
