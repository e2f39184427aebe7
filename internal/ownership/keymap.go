package ownership

import (
	"encoding/binary"
	"slices"
	"sort"
)

// A Map gives each key an owner. It is never changed once built.
//
// Every key has a point, and a Map divides the points into spans. Under range partitioning a
// key is its own point. Under hash partitioning the point is the number of the key's bucket, as
// four bytes. The buckets of each partition that the service began with are numbered in one run,
// so the first Map places a key by its hash modulo their count, as the first release does.
type Map struct {
	// FirstCount is how many partitions a hashed service began with, and zero under range partitioning.
	FirstCount int
	// Spans rise, the first starts at the empty point, and neighbours have different owners.
	Spans []Span
}

// A Span gives an owner the points from its own up to those of the next.
type Span struct {
	From  string
	Owner int
}

// A Part is the points from From up to, and not with, To. An empty To leaves it open.
type Part struct{ From, To string }

func (p Part) has(point string) bool { return point >= p.From && (p.To == "" || point < p.To) }

// covers reports whether all of another Part, which must not be empty, lies in p.
func (p Part) covers(inner Part) bool {
	notEmpty := inner.To == "" || inner.From < inner.To
	endsWithin := p.To == "" || inner.To != "" && inner.To <= p.To
	return notEmpty && inner.From >= p.From && endsWithin
}

// bucketsEach is how many buckets each of the first partitions has. It is part of the format.
const bucketsEach = 4096

// ByHash returns the first Map of a service with so many hashed partitions.
func ByHash(count int) Map {
	m := Map{FirstCount: count}
	for p := range count {
		m.Spans = append(m.Spans, Span{pointOfBucket(p * bucketsEach), p})
	}
	return m
}

// Hash is 64-bit FNV-1a with its high half folded in, because FNV's low bits depend only on
// the low bits of each byte. Stored data and clients in other languages depend on it.
func Hash(key string) uint64 {
	h := uint64(14695981039346656037)
	for i := range len(key) {
		h = (h ^ uint64(key[i])) * 1099511628211
	}
	return h ^ h>>32
}

// Hashed reports whether keys are placed by their hash.
func (m Map) Hashed() bool { return m.FirstCount > 0 }

func (m Map) buckets() int { return m.FirstCount * bucketsEach }

func (m Map) bucketOf(key string) int {
	h, n := Hash(key), uint64(m.FirstCount)
	return int(h%n*bucketsEach + h/n%bucketsEach)
}

func pointOfBucket(bucket int) string {
	if bucket == 0 {
		return ""
	}
	return string(binary.BigEndian.AppendUint32(nil, uint32(bucket)))
}

func bucketAt(point string) int {
	var b [4]byte
	copy(b[:], point)
	return int(binary.BigEndian.Uint32(b[:]))
}

// bucketsOf returns the first bucket of a Part, and the one after its last.
func (m Map) bucketsOf(p Part) (from, to int) {
	if p.To == "" {
		return bucketAt(p.From), m.buckets()
	}
	return bucketAt(p.From), bucketAt(p.To)
}

func (m Map) spanAt(point string) int {
	return sort.Search(len(m.Spans)-1, func(i int) bool { return point < m.Spans[i+1].From })
}

func (m Map) part(span int) Part {
	if span == len(m.Spans)-1 {
		return Part{From: m.Spans[span].From}
	}
	return Part{m.Spans[span].From, m.Spans[span+1].From}
}

// Of returns the partition that owns a key.
func (m Map) Of(key string) int {
	if !m.Hashed() {
		return m.Spans[m.spanAt(key)].Owner
	}
	bucket := m.bucketOf(key)
	return m.Spans[sort.Search(len(m.Spans)-1, func(i int) bool { return bucket < bucketAt(m.Spans[i+1].From) })].Owner
}

// Home returns the partition that owns the lowest point. It keeps what belongs to no key,
// such as the renewals of leases.
func (m Map) Home() int { return m.Spans[0].Owner }

// Owners returns the partitions that own any point, rising. A command for all partitions names these.
func (m Map) Owners() []int { return ownersOf(m.Spans) }

// Owns reports whether a partition is one of the Owners.
func (m Map) Owns(partition int) bool {
	return slices.ContainsFunc(m.Spans, func(s Span) bool { return s.Owner == partition })
}

// OfRange returns, rising, the partitions that can hold a key between from and to, both
// included. If bounded is false, to is ignored. A reversed range gets the owner of from.
func (m Map) OfRange(from, to string, bounded bool) []int {
	if m.Hashed() {
		return m.Owners()
	}
	first, last := m.spanAt(from), len(m.Spans)-1
	if bounded {
		last = max(first, m.spanAt(to))
	}
	return ownersOf(m.Spans[first : last+1])
}

func ownersOf(spans []Span) []int {
	owners := make([]int, len(spans))
	for i, s := range spans {
		owners[i] = s.Owner
	}
	slices.Sort(owners)
	return slices.Compact(owners)
}

// Filter returns a test for the keys whose points are in a Part.
func (m Map) Filter(p Part) func(key string) bool {
	if !m.Hashed() {
		return p.has
	}
	from, to := m.bucketsOf(p)
	return func(key string) bool {
		bucket := m.bucketOf(key)
		return from <= bucket && bucket < to
	}
}

// Tags is how many values Tag has.
const Tags = 1 << 14

// Tag returns the low bits of a key's Hash. They say much of its bucket, in any hashed Map.
func Tag(key string) uint16 { return uint16(Hash(key) % Tags) }

// TagFilter returns a test that the Tag of every key in a Part passes. It returns nil under
// range partitioning, where a tag says nothing.
func (m Map) TagFilter(p Part) func(tag uint16) bool {
	if !m.Hashed() {
		return nil
	}
	// A bucket is a remainder of the hash by m.buckets(), and a tag is one by Tags. So the two
	// agree modulo any number that divides both.
	common := min(m.buckets()&-m.buckets(), Tags)
	var passes [Tags / 64]uint64
	from, to := m.bucketsOf(p)
	for bucket := from; bucket < to; bucket++ {
		remainder := (bucket/bucketsEach + bucket%bucketsEach*m.FirstCount) % common
		passes[remainder/64] |= 1 << (remainder % 64)
	}
	return func(tag uint16) bool {
		remainder := int(tag) & (common - 1)
		return passes[remainder/64]>>(remainder%64)&1 != 0
	}
}

// Equal reports whether two Maps place all keys alike.
func (m Map) Equal(o Map) bool { return m.FirstCount == o.FirstCount && slices.Equal(m.Spans, o.Spans) }

// give returns the Map in which a Part has a new owner.
func (m Map) give(p Part, owner int) Map {
	var spans []Span
	for _, s := range m.Spans {
		if s.From < p.From {
			spans = append(spans, s)
		}
	}
	spans = append(spans, Span{p.From, owner})
	if p.To != "" {
		after := m.spanAt(p.To)
		spans = append(append(spans, Span{p.To, m.Spans[after].Owner}), m.Spans[after+1:]...)
	}
	return Map{m.FirstCount, slices.CompactFunc(spans, func(a, b Span) bool { return a.Owner == b.Owner })}
}
