// Package wire holds the primitives of every binary format that mrpd defines.
// Integers are unsigned varints, byte strings are length-prefixed, and
// checksums are CRC-32C.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
)

// ErrMalformed is wrapped by every decoding error.
var ErrMalformed = errors.New("malformed data")

// ErrNewerFormat is wrapped by the error for bytes that a later release wrote.
var ErrNewerFormat = errors.New("written by a newer mrpd; upgrade this one")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC-32C of the parts, as if they were one.
func Checksum(parts ...[]byte) uint32 {
	var sum uint32
	for _, p := range parts {
		sum = crc32.Update(sum, castagnoli, p)
	}
	return sum
}

// Seal appends the checksum of b to b.
func Seal(b []byte) []byte {
	return binary.BigEndian.AppendUint32(b, Checksum(b))
}

// Unseal verifies and removes the checksum that Seal appended.
func Unseal(b []byte) ([]byte, error) {
	n := len(b) - crc32.Size
	if n < 0 || binary.BigEndian.Uint32(b[n:]) != Checksum(b[:n]) {
		return nil, fmt.Errorf("%w: checksum mismatch", ErrMalformed)
	}
	return b[:n:n], nil
}

// AppendUint appends v as a varint.
func AppendUint[T ~uint8 | ~uint32 | ~uint64 | ~int](b []byte, v T) []byte {
	return binary.AppendUvarint(b, uint64(v))
}

// AppendUints is AppendUint for each value in turn.
func AppendUints[T ~uint64](b []byte, values ...T) []byte {
	for _, v := range values {
		b = AppendUint(b, v)
	}
	return b
}

// AppendBool appends v as one byte.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// AppendBytes appends the length of v, then v.
func AppendBytes[T ~[]byte | ~string](b []byte, v T) []byte {
	return append(AppendUint(b, len(v)), v...)
}

// A Reader decodes what the Append functions wrote. After its first error
// every method returns zero, so a decoder checks once, with Err or Close.
type Reader struct {
	rest []byte
	err  error
}

// NewReader returns a Reader over b. Byte strings that it returns alias b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Fail records a decoding error, unless there is one already.
func (r *Reader) Fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
		r.rest = nil
	}
}

// Uint reads a varint.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.Fail("bad or missing integer")
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Uint32 reads a varint that must fit 32 bits.
func (r *Reader) Uint32() uint32 { return uint32(r.atMost(math.MaxUint32)) }

// Uint8 reads a varint that must fit 8 bits.
func (r *Reader) Uint8() uint8 { return uint8(r.atMost(math.MaxUint8)) }

// Bool reads what AppendBool wrote.
func (r *Reader) Bool() bool { return r.atMost(1) == 1 }

func (r *Reader) atMost(limit uint64) uint64 {
	v := r.Uint()
	if v > limit {
		r.Fail("integer %d is above %d", v, limit)
		return 0
	}
	return v
}

// Count reads the length of a list whose items take at least one byte each.
// It fails if fewer bytes remain, so a short input cannot claim a long list.
func (r *Reader) Count() int {
	n := r.Uint()
	if n > uint64(len(r.rest)) {
		r.Fail("length %d exceeds the %d bytes left", n, len(r.rest))
		return 0
	}
	return int(n)
}

// Bytes reads what AppendBytes wrote.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	v := r.rest[:n:n]
	r.rest = r.rest[n:]
	return v
}

// Rest consumes and returns all that is left.
func (r *Reader) Rest() []byte {
	v := r.rest
	r.rest = nil
	return v
}

// Len returns the number of bytes left, which is zero after an error.
func (r *Reader) Len() int { return len(r.rest) }

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// Close returns the first error, or an error if bytes are left over.
func (r *Reader) Close() error {
	if len(r.rest) > 0 {
		r.Fail("%d bytes left over", len(r.rest))
	}
	return r.err
}

// List reads a count, then that many items. It allocates as items arrive and
// stops at the first error.
func List[T any](r *Reader, item func(*Reader) T) []T {
	var items []T
	for n := r.Count(); n > 0 && r.err == nil; n-- {
		items = append(items, item(r))
	}
	return items
}
