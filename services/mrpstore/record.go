package mrpstore

import (
	"encoding/binary"
	"strings"
	"unsafe"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// A record is what one write made of a key. It never changes, so the table, its history and
// snapshots share it, and it is one allocation that the garbage collector need not look into.
// It names nothing by position, so it would be the same in any partition.
//
// A delete makes a record with version 0, a tombstone. The zero record is no record.
type record struct {
	data   string // key | revision | op | version | revision − create revision | writes | lease | value
	keyLen int32
	tag    uint16 // the key's services.Tag, so that a move can pass over a record without reading its data
}

// newRecord copies an entry that operation number op of its revision wrote.
func newRecord(e *storecmd.Entry, op uint32) record {
	var buf [6 * binary.MaxVarintLen64]byte
	numbers := buf[:0]
	for _, n := range [...]uint64{e.Revision, uint64(op), e.Version, e.Revision - e.CreateRevision, e.Writes, e.Lease} {
		numbers = binary.AppendUvarint(numbers, n)
	}
	var data strings.Builder
	data.Grow(len(e.Key) + len(numbers) + len(e.Value))
	data.WriteString(e.Key)
	data.Write(numbers)
	data.Write(e.Value)
	return record{data.String(), int32(len(e.Key)), services.Tag(e.Key)}
}

func (r record) key() string { return r.data[:r.keyLen] }

func (r record) afterKey() []byte {
	return unsafe.Slice(unsafe.StringData(r.data), len(r.data))[r.keyLen:]
}

// open returns the record's contents without copying them. The caller must not change the value.
func (r record) open() (e storecmd.Entry, op uint32) {
	if r.data == "" {
		return e, 0
	}
	rest := r.afterKey()
	var numbers [6]uint64
	for i := range numbers {
		n, size := binary.Uvarint(rest)
		numbers[i], rest = n, rest[size:]
	}
	e.Key, e.Version, e.Value = r.key(), numbers[2], rest
	e.Meta = storecmd.Meta{Revision: numbers[0], CreateRevision: numbers[0] - numbers[3], Writes: numbers[4], Lease: numbers[5]}
	return e, uint32(numbers[1])
}

// revision returns that of the write, or zero for no record.
func (r record) revision() uint64 {
	n, _ := binary.Uvarint(r.afterKey())
	return n
}

// entry returns the key as the record left it, or the zero Entry if that is absent.
func (r record) entry() storecmd.Entry {
	if e, _ := r.open(); e.Version != 0 {
		return e
	}
	return storecmd.Entry{}
}

// An item is a record in a tree, with what searches and scans need of it. That settles most
// steps within the tree's node, where following data would miss the CPU's cache.
type item struct {
	record
	written   uint64 // its revision
	high, low uint64 // the key's first headBytes, padded with zeros
}

const headBytes = 16

// probe returns an item to search for key with.
func probe(key string) item { return newItem(record{data: key, keyLen: int32(len(key))}, 0) }

func newItem(r record, revision uint64) item {
	var head [headBytes]byte
	copy(head[:], r.key())
	return item{r, revision, binary.BigEndian.Uint64(head[:]), binary.BigEndian.Uint64(head[8:])}
}

func less(a, b item) bool {
	switch {
	case a.high != b.high:
		return a.high < b.high
	case a.low != b.low:
		return a.low < b.low
	case min(a.keyLen, b.keyLen) <= headBytes: // the shorter key is the start of the other
		return a.keyLen < b.keyLen
	default:
		return a.key() < b.key()
	}
}
