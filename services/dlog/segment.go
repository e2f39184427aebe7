package dlog

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
)

// A segment is all that memory holds of a segment file. Snapshots copy it.
type segment struct {
	number     uint64 // it holds what is left of the segments after the previous one, up to this number
	generation uint64 // how often it was rewritten
	size       int64  // with bytes that are still buffered
	checksum   uint32 // of those size bytes
	recordsEnd int64  // below size once the segment is sealed
	rows       int64
	live       int64 // the weight of its untrimmed records

	// The rest is this replica's own, and is not saved.
	file    *file
	cached  bool  // its records went through the cache,
	cacheAt int64 // which had offset 0 at this point of its stream
}

func (s *segment) name() string  { return fmt.Sprintf("%016x-%08x.seg", s.number, s.generation) }
func (s *segment) sealed() bool  { return s.size > s.recordsEnd }
func (s *segment) weight() int64 { return s.recordsEnd - int64(len(header)) + s.rows*rowSize }
func (s *segment) dead() int64   { return s.weight() - s.live }

// fault names the segment in an error from reading it.
func (s *segment) fault(err error) error {
	return fmt.Errorf("segment %s: %w", s.file.path, err)
}

// bufferBytes is how much a writer gathers before it writes without a flush.
const bufferBytes = 4 << 20

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A writer appends to a segment, and holds its index until it is sealed.
type writer struct {
	seg  *segment
	f    *os.File
	buf  []byte // the segment's last bytes, not yet written
	logs map[uint32]*section
}

// createSegment makes a segment's file, to which the caller holds one reference.
func createSegment(dir *folder, number, generation uint64) (*writer, error) {
	seg := &segment{number: number, generation: generation, recordsEnd: int64(len(header))}
	seg.file = dir.file(seg.name())
	f, err := os.OpenFile(seg.file.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	w := &writer{seg: seg, f: f, logs: map[uint32]*section{}}
	w.extend([]byte(header))
	return w, nil
}

// reopenSegment verifies an unsealed segment and rebuilds its index.
func reopenSegment(seg *segment) (*writer, error) {
	f, err := os.OpenFile(seg.file.path, os.O_RDWR|os.O_APPEND, 0)
	if err != nil {
		return nil, err
	}
	w := &writer{seg: seg, f: f, logs: map[uint32]*section{}}
	offset, rows := uint32(len(header)), int64(0)
	checksum := crc32.Checksum([]byte(header), castagnoli)
	err = scanRecords(f, seg.size, func(e entry, record []byte) error {
		w.index(e, span{offset, uint32(len(record))})
		offset, rows = offset+uint32(len(record)), rows+1
		checksum = crc32.Update(checksum, castagnoli, record)
		return nil
	})
	if err == nil && (checksum != seg.checksum || rows != seg.rows) {
		err = malformed("it is not the file that the snapshot names")
	}
	if err != nil {
		return nil, errors.Join(seg.fault(err), f.Close())
	}
	return w, nil
}

// extend takes buf, which is w.buf with more appended, and returns the new bytes.
func (w *writer) extend(buf []byte) []byte {
	added := buf[len(w.buf):]
	w.buf = buf
	w.seg.size += int64(len(added))
	w.seg.checksum = crc32.Update(w.seg.checksum, castagnoli, added)
	return added
}

// add takes buf, which is w.buf with the record of e appended. It returns the
// record, which is valid until the next add.
func (w *writer) add(e entry, buf []byte) ([]byte, error) {
	record := w.extend(buf)
	sp := span{uint32(w.seg.recordsEnd), uint32(len(record))}
	w.index(e, sp)
	w.seg.recordsEnd = w.seg.size
	w.seg.rows++
	w.seg.live += sp.weight()
	if len(w.buf) >= bufferBytes {
		return record, w.flush()
	}
	return record, nil
}

func (w *writer) index(e entry, sp span) {
	st := w.logs[e.log]
	if st == nil {
		st = &section{first: e.position}
		w.logs[e.log] = st
	}
	st.spans = append(st.spans, sp)
}

func (w *writer) flush() error {
	if len(w.buf) == 0 {
		return nil
	}
	_, err := w.f.Write(w.buf)
	if w.buf = w.buf[:0]; cap(w.buf) > 2*bufferBytes {
		w.buf = nil
	}
	return err
}

// seal appends the index and closes the file.
func (w *writer) seal() error {
	w.extend(appendIndex(w.buf, w.logs, w.seg.recordsEnd, w.seg.rows))
	return errors.Join(w.flush(), w.f.Close())
}
