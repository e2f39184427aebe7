// Package segment frames the records of append-only segment files, in which dLog
// keeps its entries and acceptors keep their votes. A file is a header, which names
// its format, and then records:
//
//	CRC-32C of the rest (4) | size of the whole record (4) | content
//
// Integers are big-endian.
package segment

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// The sizes of a record's checksum, and of all that precedes its content.
const (
	SumSize   = 4
	FrameSize = 8
)

// Begin appends the frame of a record, for Seal to fill in.
func Begin(b []byte) []byte { return binary.BigEndian.AppendUint64(b, 0) }

// SetSize gives a record its size before its content is complete.
func SetSize(record []byte, size int) { binary.BigEndian.PutUint32(record[SumSize:], uint32(size)) }

// Seal completes a record that is a frame from Begin and its content.
func Seal(record []byte) {
	SetSize(record, len(record))
	binary.BigEndian.PutUint32(record, wire.Checksum(record[SumSize:]))
}

// Sum returns the checksum that a record claims.
func Sum(record []byte) uint32 { return binary.BigEndian.Uint32(record) }

// Size returns the size that a record's frame claims.
func Size(frame []byte) int64 { return int64(binary.BigEndian.Uint32(frame[SumSize:])) }

// Verify checks a whole record. Its error is wire.ErrMalformed.
func Verify(record []byte) error {
	if len(record) < FrameSize || Sum(record) != wire.Checksum(record[SumSize:]) {
		return fmt.Errorf("%w: a record fails its checksum", wire.ErrMalformed)
	}
	return nil
}

// Scan verifies the first size bytes of a file, and visits each record, which is
// valid until visit returns. If the bytes are at fault, the error is wire.ErrMalformed.
func Scan(f io.ReaderAt, header string, size int64, visit func(record []byte) error) error {
	r := bufio.NewReaderSize(io.NewSectionReader(f, 0, size), int(min(size, 256<<10)))
	b := make([]byte, min(int64(len(header)), size))
	if _, err := io.ReadFull(r, b); err != nil {
		return err
	}
	if string(b) != header {
		return fmt.Errorf("%w: its header is %q, but this mrpd reads only %q", wire.ErrMalformed, b, header)
	}
	for left := size - int64(len(header)); left > 0; left -= int64(len(b)) {
		n := int64(FrameSize)
		if left >= n {
			frame, err := r.Peek(FrameSize)
			if err != nil {
				return err
			}
			n = Size(frame)
		}
		if n > left {
			return fmt.Errorf("%w: a record runs past the end", wire.ErrMalformed)
		}
		b = slices.Grow(b[:0], int(n))[:n]
		if _, err := io.ReadFull(r, b); err != nil {
			return err
		}
		if err := Verify(b); err != nil {
			return err
		}
		if err := visit(b); err != nil {
			return err
		}
	}
	return nil
}
