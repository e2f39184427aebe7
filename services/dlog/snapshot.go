package dlog

import (
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"sync"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/services"
)

// A snapshot is the logs' positions over the segment files. Integers are varints.
//
//	format (one byte, 1) | next segment number | n | n × segment | m | m × log | CRC-32C (4)
//
//	segment  number | generation | size | checksum | end of records | rows | live weight
//	log      name | first | end | weight | trimmed weight | runs | a link for each set bit of runs
//	link     segment | first position | weight before
const snapshotVersion = 1

type snapshot struct {
	dir      *folder
	next     uint64
	segments []segment
	logs     *btree.Map[uint32, log]
	release  sync.Once
}

func (m *machine) Snapshot() (services.Snapshot, error) {
	if err := m.storage.write(); err != nil {
		return nil, fmt.Errorf("dlog: %w", err)
	}
	s := &snapshot{dir: m.storage.dir, next: m.storage.next, logs: m.logs.Copy()}
	for _, seg := range m.storage.segments {
		seg.file.refs.Add(1)
		s.segments = append(s.segments, *seg)
	}
	return s, nil
}

func (s *snapshot) Release() {
	s.release.Do(func() {
		for i := range s.segments {
			s.dir.release(s.segments[i].file)
		}
	})
}

func (s *snapshot) Save(w io.Writer) ([]services.File, error) {
	if err := s.dir.sync(s.segments); err != nil {
		return nil, fmt.Errorf("dlog: %w", err)
	}
	files := make([]services.File, len(s.segments))
	b := wire.AppendUint(wire.AppendUint([]byte{snapshotVersion}, s.next), len(s.segments))
	for i, seg := range s.segments {
		files[i] = services.File{Name: seg.name(), Size: seg.size, Checksum: seg.checksum}
		b = wire.AppendUints(b, seg.number, seg.generation, uint64(seg.size), uint64(seg.checksum),
			uint64(seg.recordsEnd), uint64(seg.rows), uint64(seg.live))
	}
	b = wire.AppendUint(b, s.logs.Len())

	var checksum uint32
	for iter := s.logs.Iter(); iter.Next(); {
		if len(b) >= 64<<10 {
			if _, err := w.Write(b); err != nil {
				return nil, err
			}
			b, checksum = b[:0], crc32.Update(checksum, castagnoli, b)
		}
		l := iter.Value()
		b = wire.AppendUints(wire.AppendBytes(b, l.name), l.first, l.end, l.weight, l.trimmed, l.runs)
		for _, run := range l.trail {
			b = wire.AppendUints(b, run.segment, run.first, run.before)
		}
	}
	if _, err := w.Write(be.AppendUint32(b, crc32.Update(checksum, castagnoli, b))); err != nil {
		return nil, err
	}
	return files, nil
}

// Restore verifies only the unsealed segment. Reading them all would make a
// restart take as long as the logs; each read verifies what it serves.
func (m *machine) Restore(r io.Reader) error {
	s := m.storage
	if r != nil {
		if err := m.load(r); err != nil {
			return fmt.Errorf("dlog: reading the snapshot: %w", err)
		}
	}
	if err := s.dir.reset(s.segments); err != nil {
		return fmt.Errorf("dlog: %w", err)
	}
	if n := len(s.segments); n > 0 && !s.segments[n-1].sealed() {
		w, err := reopenSegment(s.segments[n-1])
		if err != nil {
			return fmt.Errorf("dlog: %w", err)
		}
		s.activate(w)
	}
	return nil
}

func (m *machine) load(from io.Reader) error {
	b, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	if len(b) > 0 && b[0] > snapshotVersion {
		return fmt.Errorf("its format is %d, not %d: %w", b[0], snapshotVersion, wire.ErrNewerFormat)
	}
	if b, err = wire.Unseal(b); err != nil {
		return err
	}
	r, s := wire.NewReader(b), m.storage
	if r.Uint() != snapshotVersion {
		r.Fail("it has no format")
	}
	s.next, s.segments = r.Uint(), wire.List(r, readSegment)
	for i, seg := range s.segments {
		seg.file = s.dir.file(seg.name())
		if seg.number >= s.next || i > 0 && (seg.number <= s.segments[i-1].number || !s.segments[i-1].sealed()) {
			r.Fail("segment %d is out of order", seg.number)
		}
	}
	for id, n := 0, r.Count(); id < n && r.Err() == nil; id++ {
		l := readLog(r, uint32(id))
		m.logs.Load(l.id, l)
		if m.ids[l.name] = l.id; len(m.ids) <= id {
			r.Fail("log %q appears twice", l.name)
		}
	}
	return r.Close()
}

func readSegment(r *wire.Reader) *segment {
	seg := &segment{
		number: r.Uint(), generation: r.Uint(), size: int64(r.Uint32()), checksum: r.Uint32(),
		recordsEnd: int64(r.Uint32()), rows: int64(r.Uint32()), live: int64(r.Uint32()),
	}
	pages, summary := indexSizes(seg.rows)
	if seg.rows == 0 || seg.dead() < 0 || seg.size != seg.recordsEnd && seg.size != seg.recordsEnd+pages+summary {
		r.Fail("the sizes of segment %d disagree", seg.number)
	}
	return seg
}

func readLog(r *wire.Reader, id uint32) log {
	l := log{id: id, name: string(r.Bytes()), first: r.Uint(), end: r.Uint(), weight: r.Uint(), trimmed: r.Uint(), runs: r.Uint()}
	l.trail = make([]link, bits.OnesCount64(l.runs))
	for i := range l.trail {
		l.trail[i] = link{r.Uint(), r.Uint(), r.Uint()}
	}
	if l.runs == 0 || l.end < l.runs || l.first > l.end {
		r.Fail("the positions of log %q disagree", l.name)
	}
	return l
}
