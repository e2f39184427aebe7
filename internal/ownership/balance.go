package ownership

import (
	"cmp"
	"slices"
)

// A Transfer is a Part that is to go from one partition to another.
type Transfer struct {
	Part
	Source, Destination int
}

// Transfers returns what must move for m to become goal, by rising point.
func (m Map) Transfers(goal Map) (all []Transfer) {
	for from := ""; ; {
		have, want := m.spanAt(from), goal.spanAt(from)
		to := m.part(have).To
		if end := goal.part(want).To; to == "" || end != "" && end < to {
			to = end
		}
		if source, destination := m.Spans[have].Owner, goal.Spans[want].Owner; source != destination {
			all = append(all, Transfer{Part{from, to}, source, destination})
		}
		if to == "" {
			return all
		}
		from = to
	}
}

// Balanced returns a hashed Map in which some partitions have equal shares, to within a bucket,
// and no other has any. No such Map differs from m in fewer buckets.
func (m Map) Balanced(partitions []int) Map {
	surplus := m.bucketCounts()
	// The odd buckets go to those that have the most already.
	fullestFirst := slices.Clone(partitions)
	slices.SortStableFunc(fullestFirst, func(a, b int) int { return cmp.Compare(surplus[b], surplus[a]) })
	for i, p := range fullestFirst {
		surplus[p] -= m.buckets() / len(partitions)
		if i < m.buckets()%len(partitions) {
			surplus[p]--
		}
	}
	// Giving from the top leaves Home where it is, unless it is removed.
	goal := m
	for i, span := range slices.Backward(m.Spans) {
		from, to := m.bucketsOf(m.part(i))
		for _, taker := range partitions {
			n := min(surplus[span.Owner], -surplus[taker], to-from)
			if n <= 0 {
				continue
			}
			goal = goal.give(m.partOfBuckets(to-n, to), taker)
			surplus[span.Owner] -= n
			surplus[taker] += n
			to -= n
		}
	}
	return goal
}

func (m Map) bucketCounts() (counts [MaxPartitions]int) {
	for i, s := range m.Spans {
		from, to := m.bucketsOf(m.part(i))
		counts[s.Owner] += to - from
	}
	return counts
}

func (m Map) partOfBuckets(from, to int) Part {
	if to == m.buckets() {
		return Part{From: pointOfBucket(from)}
	}
	return Part{pointOfBucket(from), pointOfBucket(to)}
}

// Share returns the fraction of all keys that a partition of a hashed Map can expect.
func (m Map) Share(partition int) float64 {
	return float64(m.bucketCounts()[partition]) / float64(m.buckets())
}

// ShareOf is Share for a Part.
func (m Map) ShareOf(p Part) float64 {
	from, to := m.bucketsOf(p)
	return float64(to-from) / float64(m.buckets())
}

// Shorten returns the start of a hashed Part: at most a share of all keys, and at least one bucket.
func (m Map) Shorten(p Part, share float64) Part {
	from, to := m.bucketsOf(p)
	return m.partOfBuckets(from, min(to, from+max(int(min(share, 1)*float64(m.buckets())), 1)))
}
