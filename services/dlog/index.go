package dlog

import (
	"io"
	"maps"
	"slices"
	"sort"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// A sealed segment ends with an index of its records, sorted by log id, then
// position. A look-up reads the summary and one page.
//
//	index    page … | summary
//	page     256 × row, or fewer in the last | CRC-32C (4)
//	row      log id (4) | position (8) | offset (4) | size (4)
//	summary  for each page, its first log id (4) and position (8)
//	         | offset of the first page (4) | rows (4) | CRC-32C (4)
const (
	entrySize = 12
	rowSize   = entrySize + 8
	pageRows  = 256
	pageSize  = pageRows*rowSize + crcSize
)

// A span is where a record lies in its segment.
type span struct{ offset, size uint32 }

// weight returns the disk space that the record takes, with its row.
func (s span) weight() int64 { return int64(s.size) + rowSize }

// A section is one log's entries in a segment. Their positions are consecutive.
type section struct {
	first uint64
	spans []span
}

func appendEntry(b []byte, e entry) []byte {
	return be.AppendUint64(be.AppendUint32(b, e.log), e.position)
}

func parseEntry(b []byte) entry { return entry{be.Uint32(b), be.Uint64(b[4:])} }

// appendIndex encodes the index of a segment whose records end at offset.
func appendIndex(b []byte, logs map[uint32]*section, offset, rows int64) []byte {
	var summary []byte
	var page int // where the open page starts in b
	var row int64
	for _, id := range slices.Sorted(maps.Keys(logs)) {
		st := logs[id]
		for i, sp := range st.spans {
			e := entry{id, st.first + uint64(i)}
			if row%pageRows == 0 {
				summary, page = appendEntry(summary, e), len(b)
			}
			b = be.AppendUint32(be.AppendUint32(appendEntry(b, e), sp.offset), sp.size)
			if row++; row%pageRows == 0 || row == rows {
				b = be.AppendUint32(b, wire.Checksum(b[page:]))
			}
		}
	}
	summary = be.AppendUint32(be.AppendUint32(summary, uint32(offset)), uint32(rows))
	return append(b, wire.Seal(summary)...)
}

// indexSizes returns the bytes in the pages, and in the summary, of an index.
func indexSizes(rows int64) (pages, summary int64) {
	n := (rows + pageRows - 1) / pageRows
	return rows*rowSize + n*crcSize, n*entrySize + 8 + crcSize
}

// An indexReader searches indexes, and reuses its buffer between them.
type indexReader struct{ buf []byte }

// search returns the spans of e and of those entries of its log that follow it
// on the same page and are below end. It returns none if e is not there.
func (r *indexReader) search(f io.ReaderAt, offset, rows int64, e entry, end uint64) ([]span, error) {
	pagesSize, summarySize := indexSizes(rows)
	summary, err := r.read(f, offset+pagesSize, summarySize)
	if err != nil {
		return nil, err
	}
	n := int64(lastUpTo(summary[:len(summary)-8], entrySize, e))
	page, err := r.read(f, offset+n*pageSize, min(pageSize, pagesSize-n*pageSize))
	if err != nil {
		return nil, err
	}
	var spans []span
	for row := page[lastUpTo(page, rowSize, e)*rowSize:]; len(row) > 0 && e.position < end && parseEntry(row) == e; row = row[rowSize:] {
		spans = append(spans, span{be.Uint32(row[entrySize:]), be.Uint32(row[entrySize+4:])})
		e.position++
	}
	return spans, nil
}

func (r *indexReader) read(f io.ReaderAt, offset, size int64) ([]byte, error) {
	r.buf = slices.Grow(r.buf[:0], int(size))[:size]
	if _, err := f.ReadAt(r.buf, offset); err != nil {
		return nil, err
	}
	return wire.Unseal(r.buf)
}

// lastUpTo returns the last of the sorted, fixed-width rows that is not above e,
// or 0 if all are.
func lastUpTo(rows []byte, width int, e entry) int {
	above := sort.Search(len(rows)/width, func(i int) bool {
		r := parseEntry(rows[i*width:])
		return r.log > e.log || r.log == e.log && r.position > e.position
	})
	return max(0, above-1)
}
