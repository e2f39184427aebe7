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
//	format (one byte) | table | [staged]
//
//	table    header, which ends a block | [leases] | keys | [changes]
//	staged   0; or 1 | complete | shift | start of an entry | table
//	header   number of keys | 4096 × floor | [number of changes | dropped | compacted | config | moved | home]
//	config   cluster | topology | history's nanoseconds | history's bytes | quota
//	keys     (key | record) …   those that no change touches, in order
//	changes  (key | elapsed | before | record) …
//	before   1 | record, if this is the key's first change and it was present; otherwise 0
//	record   version | value | [revision | op | create revision | writes | lease]
const (
	snapshotFormat1 = 1
	snapshotFormat2 = 2
)

type snapshot struct {
	table  *table
	staged *staged
	source *machine
}

func (m *machine) Snapshot() (services.Snapshot, error) {
	m.snapshots.Add(1)
	return &snapshot{m.table.clone(), m.staged.clone(), m}, nil
}

func (s *snapshot) Release() {
	if s.source != nil {
		s.source.snapshots.Add(-1)
	}
	*s = snapshot{}
}

func (s *snapshot) Save(to io.Writer) ([]services.File, error) {
	format := byte(snapshotFormat1)
	if s.table.format2 {
		format = snapshotFormat2
	}
	if _, err := to.Write([]byte{format}); err != nil {
		return nil, err
	}
	w := &blockWriter{to: to}
	s.table.save(w)
	if s.table.format2 {
		s.staged.save(w)
	}
	w.flush()
	return nil, w.err
}

func (t *table) save(w *blockWriter) {
	h, keys := &t.history, 0
	t.items.Scan(func(it item) bool {
		if it.written <= h.dropped {
			keys++
		}
		return true
	})
	w.body = wire.AppendUints(wire.AppendUint(w.body, keys), t.floors[:]...)
	if t.format2 {
		w.body = wire.AppendUints(w.body, uint64(h.len), h.dropped, t.compacted)
		w.body = wire.AppendBool(wire.AppendUint(appendConfig(w.body, t.config), h.moved), t.home)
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
		unsaved := !c.created() && before.revision() <= h.dropped
		w.body = wire.AppendBool(wire.AppendUint(wire.AppendBytes(w.body, c.key()), uint64(c.elapsed)), unsaved)
		if unsaved {
			w.body = t.appendRecord(w.body, before)
		}
		w.body = t.appendRecord(w.body, c.record(c.after))
	}
}

func appendConfig(b []byte, c storecmd.Config) []byte {
	return wire.AppendUints(b, c.Cluster, c.Topology, uint64(c.HistoryTime), c.HistoryBytes, uint64(c.Quota))
}

func readConfig(r *wire.Reader) storecmd.Config {
	return storecmd.Config{
		Cluster: r.Uint(), Topology: r.Uint(), HistoryTime: time.Duration(r.Uint()), HistoryBytes: r.Uint(), Quota: storecmd.Quota(r.Uint()),
	}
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
	checkRecord(r, &e)
	return e, op
}

func checkRecord(r *wire.Reader, e *storecmd.Entry) {
	if e.Key == "" || len(e.Key) > storecmd.MaxKey || e.Revision == 0 || e.Revision >= 1<<63 {
		r.Fail("a key of %d bytes at revision %d", len(e.Key), e.Revision)
	}
}

func (m *machine) Restore(r io.Reader) error {
	if r == nil {
		return nil
	}
	if err := m.load(r); err != nil {
		return fmt.Errorf("mrpstore: reading the snapshot: %w", err)
	}
	return nil
}

func (m *machine) load(from io.Reader) error {
	var format [1]byte
	if _, err := io.ReadFull(from, format[:]); err != nil {
		return err
	}
	if format[0] > snapshotFormat2 {
		return fmt.Errorf("its format is %d, not %d: %w", format[0], snapshotFormat2, wire.ErrNewerFormat)
	} else if format[0] == 0 {
		return fmt.Errorf("%w: it has no format", wire.ErrMalformed)
	}
	m.table.format2 = format[0] == snapshotFormat2
	r := &blockReader{from: from}
	m.table.load(r)
	if m.table.format2 {
		m.staged = loadStaged(r)
	}
	if err := r.close(); err != nil {
		return err
	}
	m.table.items.Scan(func(it item) bool {
		if e := it.entry(); e.Lease != 0 {
			m.table.leases.move(e.Key, 0, e.Lease)
		}
		return true
	})
	return nil
}

// load reads what save wrote. It leaves the index of the leases' keys empty.
func (t *table) load(r *blockReader) {
	header := r.next()
	keys, changes := header.Uint(), uint64(0)
	for i := range t.floors {
		t.floors[i] = header.Uint()
	}
	t.history.dropped = min(keys, firstRevision)
	if t.format2 {
		changes, t.history.dropped, t.compacted = header.Uint(), header.Uint(), header.Uint()
		t.config, t.history.moved, t.home = readConfig(header), header.Uint(), header.Bool()
		t.leases.load(r)
	}
	for last := ""; keys > 0 && r.err() == nil; keys-- {
		last = t.loadKey(r.next(), last)
	}
	for ; changes > 0 && r.err() == nil; changes-- {
		t.loadChange(r.next())
	}
}

// loadKey reads the key that follows last, and returns it.
func (t *table) loadKey(r *wire.Reader, last string) string {
	e, op := t.readRecord(r, string(r.Bytes()))
	if e.Key <= last || e.Version == 0 || e.Revision > t.history.dropped {
		r.Fail("bad entry after key %q", last)
	}
	if r.Err() == nil {
		t.items.Load(newItem(newRecord(&e, op), e.Revision))
		t.bytes += cost(&e)
	}
	return e.Key
}

// loadChange reads a change and makes it again.
func (t *table) loadChange(r *wire.Reader) {
	key, elapsed := string(r.Bytes()), time.Duration(r.Uint())
	if r.Bool() {
		before, op := t.readRecord(r, key)
		t.restoreFirst(r, &before, op)
	}
	e, op := t.readRecord(r, key)
	t.restoreChange(r, &e, moment{e.Revision, op, elapsed})
}

// restoreFirst adds the record that a key had where history starts. It fails r if that cannot be.
func (t *table) restoreFirst(r *wire.Reader, e *storecmd.Entry, op uint32) {
	if e.Version == 0 || e.Revision > t.history.dropped || t.newest(e.Key).data != "" {
		r.Fail("key %q has a bad first record", e.Key)
	}
	if r.Err() == nil {
		t.items.SetHint(newItem(newRecord(e, op), e.Revision), &t.hint)
		t.bytes += cost(e)
	}
}

// restoreChange makes a change again, and returns the entry that it replaces. It fails r if the
// change cannot follow those before.
func (t *table) restoreChange(r *wire.Reader, e *storecmd.Entry, at moment) (old storecmd.Entry) {
	old = t.get(e.Key)
	inOrder := e.Revision > max(t.history.dropped, firstRevision) && t.history.endsBefore(e.Revision, at.op, e.Key)
	needsKey := e.Version == 0 || e.CreateRevision != e.Revision
	if !inOrder || needsKey && old.Version == 0 {
		r.Fail("key %q has a bad change at revision %d", e.Key, e.Revision)
	}
	if r.Err() == nil {
		t.bytes += cost(e) - cost(&old)
		t.change(e, at)
	}
	return old
}
