package dlog

import (
	"encoding/binary"
	"fmt"
	"io"

	framing "github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
)

// A segment file is a header and records, and once it is sealed an index (see
// index.go). Integers are big-endian, of the widths shown.
//
//	header  "mrpdlog" | format (1)
//	record  CRC-32C of the rest (4) | size of the record (4) | log id (4) | position (8)
//	        | n (1) | n × link | if n > 0, CRC-32C from size to here (4) | value
//	link    segment (8) | first position (8) | weight before (8)
//
// Links have their own checksum so that following one does not read the value.
const (
	header      = "mrpdlog\x01"
	crcSize     = framing.SumSize
	fixedSize   = 21
	linkSize    = 24
	maxHeadSize = fixedSize + 64*linkSize + crcSize
)

var be = binary.BigEndian

// An entry names a position of a log.
type entry struct {
	log      uint32
	position uint64
}

func appendRecord(b []byte, e entry, links []link, value []byte) []byte {
	start := len(b)
	b = framing.Begin(b)
	framing.SetSize(b[start:], headSize(len(links))+len(value))
	b = append(appendEntry(b, e), byte(len(links)))
	for _, l := range links {
		b = be.AppendUint64(be.AppendUint64(be.AppendUint64(b, l.segment), l.first), l.before)
	}
	if len(links) > 0 {
		b = be.AppendUint32(b, wire.Checksum(b[start+crcSize:]))
	}
	b = append(b, value...)
	framing.Seal(b[start:])
	return b
}

func headSize(links int) int {
	if links == 0 {
		return fixedSize
	}
	return fixedSize + links*linkSize + crcSize
}

// parseRecord verifies a whole record.
func parseRecord(b []byte) (entry, []byte, error) {
	if err := framing.Verify(b); err != nil {
		return entry{}, nil, err
	}
	return splitRecord(b)
}

func splitRecord(b []byte) (entry, []byte, error) {
	if len(b) < fixedSize || len(b) < headSize(int(b[fixedSize-1])) {
		return entry{}, nil, malformed("a record is too short")
	}
	return parseEntry(b[8:]), b[headSize(int(b[fixedSize-1])):], nil
}

// parseLinks verifies the start of a record that has links.
func parseLinks(b []byte) (entry, []link, error) {
	if len(b) < fixedSize || b[fixedSize-1] == 0 || len(b) < headSize(int(b[fixedSize-1])) {
		return entry{}, nil, malformed("a record lacks its links")
	}
	links := make([]link, b[fixedSize-1])
	if _, err := wire.Unseal(b[crcSize:headSize(len(links))]); err != nil {
		return entry{}, nil, err
	}
	for i := range links {
		l := b[fixedSize+i*linkSize:]
		links[i] = link{be.Uint64(l), be.Uint64(l[8:]), be.Uint64(l[16:])}
	}
	return parseEntry(b[8:]), links, nil
}

// scanRecords verifies the first size bytes of a segment, and visits each record.
func scanRecords(f io.ReaderAt, size int64, visit func(entry, []byte) error) error {
	return framing.Scan(f, header, size, func(record []byte) error {
		e, _, err := splitRecord(record)
		if err != nil {
			return err
		}
		return visit(e, record)
	})
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", wire.ErrMalformed, fmt.Sprintf(format, args...))
}
