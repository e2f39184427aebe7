package store

import (
	"encoding/binary"
	"errors"

	"github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/paxos"
)

// An object is the record (see package segment) of an entry, or with 's' for 'o' of a
// snapshot. Its header has a checksum of its own, so that a search reads no body.
//
//	object  'o' | sealed header, as a string | count × (outcome | seq) | body
//	row     offset (4) | size (4) | the record's CRC (4)
const (
	entryRecord    = 'o'
	snapshotRecord = 's'

	rowSize = 12
	// maxObjectStart covers a record through its sealed header.
	maxObjectStart = segment.FrameSize + 3 + 13*binary.MaxVarintLen64 + 4
)

var be = binary.BigEndian

// A row locates a record. With the record's checksum, a damaged row cannot lead
// to an entry that has been replaced.
type row struct{ offset, size, sum uint32 }

func (r row) append(b []byte) []byte {
	return be.AppendUint32(be.AppendUint32(be.AppendUint32(b, r.offset), r.size), r.sum)
}

func decodeRow(b []byte) row { return row{be.Uint32(b), be.Uint32(b[4:]), be.Uint32(b[8:])} }

func rowOf(offset int64, record []byte) row {
	return row{uint32(offset), uint32(len(record)), segment.Sum(record)}
}

func appendRows(b []byte, rows []row) []byte {
	for _, r := range rows {
		b = r.append(b)
	}
	return b
}

func decodeRows(b []byte) []row {
	rows := make([]row, len(b)/rowSize)
	for i := range rows {
		rows[i] = decodeRow(b[i*rowSize:])
	}
	return rows
}

func (r row) end() int64 { return int64(r.offset) + int64(r.size) }

// verify checks the record that r locates, or if b is shorter, that it starts like it.
func (r row) verify(b []byte) error {
	if len(b) == int(r.size) {
		if err := segment.Verify(b); err != nil {
			return err
		}
	}
	if segment.Sum(b) != r.sum {
		return errors.New("a record is not the one that the index names")
	}
	return nil
}

// appendRecord frames what content appends.
func appendRecord(b []byte, kind byte, content func([]byte) []byte) []byte {
	start := len(b)
	b = content(append(segment.Begin(b), kind))
	segment.Seal(b[start:])
	return b
}

// openRecord returns a record's kind, and a reader of the rest.
func openRecord(record []byte) (byte, *wire.Reader) {
	r := wire.NewReader(record[min(segment.FrameSize, len(record)):])
	return r.Uint8(), r
}

func appendSegmentObject(b []byte, kind byte, e *paxos.Entry) []byte {
	return appendRecord(b, kind, func(b []byte) []byte {
		var scratch [maxObjectStart]byte
		return append(e.AppendVerdicts(wire.AppendBytes(b, wire.Seal(e.Append(scratch[:0])))), e.Body...)
	})
}

func readSealedHeader(r *wire.Reader) paxos.Header {
	raw, err := wire.Unseal(r.Bytes())
	in := wire.NewReader(raw)
	h := paxos.ReadHeader(in)
	if err != nil || in.Close() != nil {
		r.Fail("a header fails its checksum")
	}
	return h
}

func readSegmentObject(r *wire.Reader) paxos.Entry {
	e := paxos.Entry{Header: readSealedHeader(r), Verdicts: paxos.ReadVerdicts(r)}
	if r.Len() > 0 {
		e.Body = r.Rest()
	}
	return e
}
