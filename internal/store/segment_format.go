package store

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A ring's segment file is a header and records (see package segment). Each commit
// appends its objects and then a head, which makes them take effect. A finished
// file ends with an index:
//
//	header  "mrpdvote" | format (1)
//	object  'o' | sealed header, as a string | count × (outcome | seq) | body
//	head    'h' | ring id | ballot | base | last | first | snapshot's file | snapshot's row
//	index   count × row, not framed, and then a record
//	        'i' | ring id (8) | file number (8) | first (8) | count (4)
//	row     offset (4) | size (4) | the record's CRC (4)
//
// An object is an entry, or with 's' for 'o' a snapshot. Its header has a checksum
// of its own, so that a search reads no body.
const (
	segmentHeader = "mrpdvote\x01"

	entryRecord    = 'o'
	snapshotRecord = 's'
	headRecord     = 'h'
	indexRecord    = 'i'

	rowSize    = 12
	footerSize = segment.FrameSize + 29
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

// A head is a ring as one commit left it.
type head struct {
	id           uint64 // ringMark.segments
	ballot       paxos.Ballot
	base         paxos.Header
	last         paxos.Instance
	first        paxos.Instance // this file holds the entries from here through last
	snapshotFile uint64         // zero for none
	snapshot     row
}

func (h *head) append(b []byte) []byte {
	return appendRecord(b, headRecord, func(b []byte) []byte {
		b = h.base.Append(wire.AppendUint(wire.AppendUint(b, h.id), h.ballot))
		b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, h.last), h.first), h.snapshotFile)
		return wire.AppendUint(wire.AppendUint(wire.AppendUint(b, h.snapshot.offset), h.snapshot.size), h.snapshot.sum)
	})
}

func readHead(r *wire.Reader) head {
	return head{
		r.Uint(), paxos.Ballot(r.Uint()), paxos.ReadHeader(r), paxos.Instance(r.Uint()), paxos.Instance(r.Uint()),
		r.Uint(), row{r.Uint32(), r.Uint32(), r.Uint32()},
	}
}

// findHead returns where the first sound head with this id ends in b, or -1. It needs
// no sound record before it. A message cannot pass for one, since the id is random.
func findHead(b []byte, id uint64) int {
	start := wire.AppendUint([]byte{headRecord}, id)
	for at := segment.FrameSize; at < len(b); at++ {
		n := bytes.Index(b[at:], start)
		if n < 0 {
			break
		}
		at += n
		record := b[at-segment.FrameSize:]
		if size := segment.Size(record); size <= int64(len(record)) && segment.Verify(record[:size]) == nil {
			return at - segment.FrameSize + int(size)
		}
	}
	return -1
}

// A segmentFile holds entries from first on. Later files may replace some of them.
type segmentFile struct {
	number uint64
	first  paxos.Instance
	index  int64 // where its rows begin, once it is finished
}

func appendIndex(b []byte, id uint64, f segmentFile, rows []row) []byte {
	for _, r := range rows {
		b = r.append(b)
	}
	return appendRecord(b, indexRecord, func(b []byte) []byte {
		b = be.AppendUint64(be.AppendUint64(be.AppendUint64(b, id), f.number), uint64(f.first))
		return be.AppendUint32(b, uint32(len(rows)))
	})
}

// decodeFooter reads the last footerSize bytes of a finished file.
func decodeFooter(b []byte, id, number uint64, fileSize int64) (segmentFile, error) {
	if err := segment.Verify(b); err != nil {
		return segmentFile{}, err
	}
	b = b[segment.FrameSize:]
	if b[0] != indexRecord || be.Uint64(b[1:]) != id || be.Uint64(b[9:]) != number {
		return segmentFile{}, fmt.Errorf("%w: it ends with the index of another file", wire.ErrMalformed)
	}
	return segmentFile{number, paxos.Instance(be.Uint64(b[17:])), fileSize - footerSize - rowSize*int64(be.Uint32(b[25:]))}, nil
}

// A reach says how far a ring's files must go. Without it, a file that has been
// cut short would look like one that a crash interrupted.
type reach struct {
	file  uint64
	size  int64
	clean bool // the log was closed, with everything synced
}

// encode writes
//
//	u64 file | u64 size | clean | CRC
func (r reach) encode() []byte {
	return wire.Seal(wire.AppendBool(be.AppendUint64(be.AppendUint64(make([]byte, 0, 21), r.file), uint64(r.size)), r.clean))
}

func decodeReach(raw []byte) (reach, error) {
	b, err := wire.Unseal(raw)
	if err != nil || len(b) != 17 {
		return reach{}, fmt.Errorf("%w: the file %q fails its checksum", ErrDamaged, reachFile)
	}
	return reach{be.Uint64(b), int64(be.Uint64(b[8:])), b[16] != 0}, nil
}
