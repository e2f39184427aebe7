package mrpstore

import (
	"encoding/binary"
	"strings"
	"unsafe"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// An item is a key with its value. The zero item stands for an absent key.
type item struct {
	data    string // the key, then the value: one allocation, which snapshots share
	version uint64
	keyLen  int

	// The key's first headBytes, padded with zeros. They settle most comparisons
	// within the tree's node, where following data would miss the CPU's cache.
	high, low uint64
}

const headBytes = 16

// probe returns an item to search for key with.
func probe(key string) item {
	var head [headBytes]byte
	copy(head[:], key)
	return item{data: key, keyLen: len(key), high: binary.BigEndian.Uint64(head[:]), low: binary.BigEndian.Uint64(head[8:])}
}

// newItem copies key and value.
func newItem(key string, value []byte, version uint64) item {
	var data strings.Builder
	data.Grow(len(key) + len(value))
	data.WriteString(key)
	data.Write(value)
	it := probe(key)
	it.data, it.version = data.String(), version
	return it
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
		return a.data[:a.keyLen] < b.data[:b.keyLen]
	}
}

func (it item) exists() bool { return it.version != 0 }
func (it item) key() string  { return it.data[:it.keyLen] }

// value returns the value without copying it. The caller must not change it.
func (it item) value() []byte {
	v := it.data[it.keyLen:]
	return unsafe.Slice(unsafe.StringData(v), len(v))
}

func (it item) cost() uint64 {
	if !it.exists() {
		return 0
	}
	return cost(len(it.data))
}

// cost returns what a key and value of n bytes count towards the quota.
func cost(n int) uint64 { return uint64(n + storecmd.KeyOverhead) }

// floorCount is part of the format: it decides the versions of new keys.
const floorCount = 4096

// A table is a partition's state.
type table struct {
	items *btree.BTreeG[item]
	hint  btree.PathHint // lets a write retrace the read before it
	bytes uint64         // the cost of all items

	// floors holds the highest version ever deleted in each of a fixed number of
	// hash classes. A new key starts above its floor, so it never repeats a
	// version, and a delete leaves most other new keys starting at 1.
	floors [floorCount]uint64
}

func newTable() *table {
	return &table{items: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

// clone returns a copy that shares the tree's nodes until either side writes.
func (t *table) clone() *table {
	return &table{items: t.items.Copy(), bytes: t.bytes, floors: t.floors}
}

func (t *table) floor(key string) *uint64 {
	return &t.floors[wire.Checksum([]byte(key))%floorCount]
}

func (t *table) get(key string) item {
	it, _ := t.items.GetHint(probe(key), &t.hint)
	return it
}

// put replaces old, which get returned for key, and returns the new version.
func (t *table) put(old item, key string, value []byte) uint64 {
	version := old.version
	if !old.exists() {
		version = *t.floor(key)
	}
	t.set(key, newItem(key, value, version+1))
	return version + 1
}

// remove deletes an item that exists.
func (t *table) remove(it item) {
	floor := t.floor(it.key())
	*floor = max(*floor, it.version)
	t.set(it.key(), item{})
}

// set makes it the item of key, which deletes the key if it is the zero item.
func (t *table) set(key string, it item) {
	var old item
	if it.exists() {
		old, _ = t.items.SetHint(it, &t.hint)
	} else {
		old, _ = t.items.DeleteHint(probe(key), &t.hint)
	}
	t.bytes = t.bytes - old.cost() + it.cost()
}
