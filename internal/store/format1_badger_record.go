package store

import (
	"encoding/binary"
	"fmt"
	"math"
	"sort"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Keys, with integers in big-endian:
//
//	'e' | u32 ring | u64 series | u64 instance               an object: an entry, or a snapshot at instance 0
//	'e' | u32 ring | u64 series | u64 instance | u32 chunk   part of its body, if that is large
//	'l' | u32 ring                                           the ring's layout
//	'p' | u8                                                 padding, never read
//	'r'                                                      the root
//
// No object's key is written twice: whatever replaces objects starts a new
// series. So objects can be written ahead of the root that commits them, and
// lost data shows as a missing key, never as an older value.
const (
	objectPrefix  = 'e'
	layoutPrefix  = 'l'
	paddingPrefix = 'p'
	rootKey       = "r"
)

const (
	maxInline = 3 << 10   // the largest body that lies in its object's record
	chunkSize = 128 << 10 // bounds the buffer that Badger allocates for each commit
)

// A place locates an object within its ring's keys.
type place struct {
	series   uint64
	instance paxos.Instance
}

func (p place) appendKey(b []byte, ring topology.RingID) []byte {
	b = binary.BigEndian.AppendUint32(append(b, objectPrefix), uint32(ring))
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, p.series), uint64(p.instance))
}

func appendChunkKey(b, key []byte, offset int) []byte {
	return binary.BigEndian.AppendUint32(append(b, key...), uint32(offset/chunkSize))
}

func layoutKey(ring topology.RingID) []byte {
	return binary.BigEndian.AppendUint32([]byte{layoutPrefix}, uint32(ring))
}

// An object is an entry or a snapshot. A snapshot's Decided is its header, and
// its State the body.
type object struct {
	paxos.Entry        // without its Body, if that lies in chunks
	size        int    // of the body
	sum         uint32 // of a body in chunks
}

// appendObject writes
//
//	the entry's head | body size | the body, or above maxInline its CRC
func appendObject(b []byte, e *paxos.Entry) []byte {
	b = wire.AppendUint(e.AppendHead(b), len(e.Body))
	if len(e.Body) > maxInline {
		return wire.AppendUint(b, wire.Checksum(e.Body))
	}
	return append(b, e.Body...)
}

func decodeObject(b []byte) (object, error) {
	r := wire.NewReader(b)
	o := object{Entry: paxos.ReadHead(r), size: int(r.Uint32())}
	if o.size > maxInline {
		o.sum = r.Uint32()
	} else if o.size != r.Len() {
		r.Fail("the body has %d bytes, not %d", r.Len(), o.size)
	} else if o.size > 0 {
		o.Body = r.Rest()
	}
	return o, r.Close()
}

// Every record but a chunk, which its object's checksum covers, is sealed:
//
//	content | CRC of the key and the content
func appendSeal(b, key, content []byte) []byte {
	return binary.BigEndian.AppendUint32(b, wire.Checksum(key, content))
}

func unseal(key, value []byte) ([]byte, error) {
	n := len(value) - 4
	if n < 0 || binary.BigEndian.Uint32(value[n:]) != wire.Checksum(key, value[:n]) {
		return nil, fmt.Errorf("%w: record %x fails its checksum", ErrDamaged, key)
	}
	return value[:n:n], nil
}

// A layout says which objects make up a ring's log. It changes only with a
// promise, a trim, a snapshot or a new series.
type layout struct {
	epoch    uint64
	ballot   paxos.Ballot
	base     paxos.Header
	snapshot uint64  // its series; zero for none
	starts   []place // where each series of entries begins, rising; it ends where the next begins
}

// encode writes
//
//	epoch | ballot | base | snapshot | count × (series | first instance)
func (l *layout) encode() []byte {
	b := l.base.Append(wire.AppendUint(wire.AppendUint(nil, l.epoch), l.ballot))
	b = wire.AppendUint(wire.AppendUint(b, l.snapshot), len(l.starts))
	for _, p := range l.starts {
		b = wire.AppendUint(wire.AppendUint(b, p.series), p.instance)
	}
	return b
}

func decodeLayout(b []byte) (layout, error) {
	r := wire.NewReader(b)
	l := layout{r.Uint(), paxos.Ballot(r.Uint()), paxos.ReadHeader(r), r.Uint(), wire.List(r, func(r *wire.Reader) place {
		return place{r.Uint(), paxos.Instance(r.Uint())}
	})}
	return l, r.Close()
}

// startsThrough counts the series that begin at or before i.
func (l *layout) startsThrough(i paxos.Instance) int {
	return sort.Search(len(l.starts), func(n int) bool { return l.starts[n].instance > i })
}

// A root is the commit point of every ring in a database.
type root struct {
	database uint64 // sharedStatus.id
	boots    uint64
	commits  uint64
	rings    []rootRing
}

type rootRing struct {
	ring      topology.RingID
	last      paxos.Instance
	layoutSum uint32 // so that an older layout cannot pass for the current one
}

// append writes
//
//	database | boots | commits | count × (ring | last instance | CRC of its layout)
func (r *root) append(b []byte) []byte {
	b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, r.database), r.boots), r.commits)
	b = wire.AppendUint(b, len(r.rings))
	for _, ring := range r.rings {
		b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, ring.ring), ring.last), ring.layoutSum)
	}
	return b
}

func decodeRoot(b []byte) (root, error) {
	r := wire.NewReader(b)
	rt := root{r.Uint(), r.Uint(), r.Uint(), wire.List(r, func(r *wire.Reader) rootRing {
		return rootRing{topology.RingID(r.Uint32()), paxos.Instance(r.Uint()), r.Uint32()}
	})}
	return rt, r.Close()
}

// A series' number is the database's boot count, then a count within that boot,
// so not even one that a crash left uncommitted is used again.
const seriesBits = 36

const endOfSeries = paxos.Instance(math.MaxUint64)

// isSnapshotKey reports whether an object's key, or its chunk's, has instance 0.
func isSnapshotKey(key []byte) bool {
	const instanceAt = 1 + 4 + 8
	return len(key) >= instanceAt+8 && binary.BigEndian.Uint64(key[instanceAt:]) == 0
}
