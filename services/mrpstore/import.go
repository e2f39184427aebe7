package mrpstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// staged is a copy of keys that are on their way to this partition.
type staged struct {
	// table has them as the source does, by its count of elapsed time, and with no index of leases' keys.
	table    *table
	shift    time.Duration // this partition's count of elapsed time, less the source's
	cut      []byte        // the start of the entry that the last part ended in
	complete bool          // as the last part was
}

func newStaged() *staged {
	s := &staged{table: newTable()}
	s.table.format2 = true
	return s
}

// clone follows the rules of table.clone. It returns nil for nil.
func (s *staged) clone() *staged {
	if s == nil {
		return nil
	}
	view := *s
	view.table = s.table.clone()
	return &view
}

// Import changes nothing if it refuses. Bad bytes are a refusal, since an error would stop every replica.
func (m *machine) Import(keys services.Keys, part []byte) (refusal string, _ error) {
	head, stream, err := decodePart(part)
	if errors.Is(err, wire.ErrNewerFormat) {
		return "", fmt.Errorf("mrpstore: %w", err)
	}
	next := m.staged.clone()
	if next == nil {
		next = newStaged()
	}
	if err == nil {
		err = next.take(keys, &head, stream)
	}
	if err != nil {
		return fmt.Sprintf("a part of the copy cannot be read: %v", err), nil
	}
	quota := m.quota()
	if keys.First {
		quota = head.config.Quota.Bytes(m.startingQuota)
	}
	// A copy that lags may have keys that have since been deleted, perhaps to make room.
	if need := m.table.bytes + next.table.bytes; head.current && quota > 0 && need > quota && next.table.bytes > 0 {
		return fmt.Sprintf("partition %d would hold at least %d bytes, and its quota is %d; raise the quota, or delete keys", m.partition.Index, need, quota), nil
	}
	next.shift = m.stamp.Elapsed - head.elapsed
	m.staged, m.table.format2 = next, true
	return "", nil
}

// take adds a part. After an error s is of no use.
func (s *staged) take(keys services.Keys, head *partHead, stream []byte) error {
	t := s.table
	t.dropThrough(head.dropped)
	t.history.moved, t.compacted, t.config, s.complete = head.lastChange, head.compacted, head.config, head.complete

	// The bytes are copied, and only ever appended to, so a snapshot may share them.
	rest := append(s.cut, stream...)
	all := len(rest)
	for {
		length, n := binary.Uvarint(rest)
		if n < 0 {
			return fmt.Errorf("%w: the length of an entry", wire.ErrMalformed)
		}
		if n == 0 || length > uint64(len(rest)-n) {
			break
		}
		r := wire.NewReader(rest[n:][:length])
		s.takeEntry(keys, r)
		if err := r.Close(); err != nil {
			return err
		}
		rest = rest[n:][length:]
	}
	if s.cut = rest; len(rest) < all {
		s.cut = append([]byte(nil), rest...) // frees the entries before it
	}
	if head.complete && len(rest) > 0 || t.history.lastChange(latest) > head.lastChange {
		return fmt.Errorf("%w: the entries do not end where the part says", wire.ErrMalformed)
	}
	return nil
}

func (s *staged) takeEntry(keys services.Keys, r *wire.Reader) {
	t := s.table
	readRecord := func() (storecmd.Entry, uint32) {
		e, op := readMoved(r)
		if r.Err() == nil && !keys.Has(e.Key) {
			r.Fail("key %q is not one of those that move", e.Key)
		}
		return e, op
	}
	switch kind := entryKind(r.Uint8()); kind {
	case firstEntry:
		e, op := readRecord()
		t.restoreFirst(r, &e, op)
	case changeEntry:
		elapsed := time.Duration(r.Uint())
		e, op := readRecord()
		if old := t.restoreChange(r, &e, moment{e.Revision, op, elapsed}); e.Version == 0 {
			t.raiseFloor(&old)
		}
	case floorEntry:
		if class, floor := r.Uint(), r.Uint(); class < floorCount {
			t.floors[class] = max(t.floors[class], floor)
		} else {
			r.Fail("a floor of class %d", class)
		}
	case leaseEntry:
		if l := storecmd.ReadLease(r); l.ID != 0 {
			t.leases.set(l)
		} else {
			r.Fail("a lease with no id")
		}
	case endedEntry:
		if l, sent := t.leases.get(r.Uint()); sent {
			t.leases.remove(l)
		}
	default:
		r.Fail("an entry of kind %d", kind)
	}
}

func (m *machine) Discard() error {
	m.staged = nil
	return nil
}

// save writes the last part of a snapshot. s may be nil.
func (s *staged) save(w *blockWriter) {
	w.body = wire.AppendBool(w.body, s != nil)
	if s != nil {
		w.body = wire.AppendBytes(wire.AppendUint(wire.AppendBool(w.body, s.complete), uint64(s.shift)), s.cut)
		s.table.save(w)
	}
}

func loadStaged(from *blockReader) *staged {
	r := from.next()
	if !r.Bool() {
		return nil
	}
	s := newStaged()
	s.complete, s.shift, s.cut = r.Bool(), time.Duration(r.Uint()), append([]byte(nil), r.Bytes()...)
	s.table.load(from)
	return s
}
