package ownership

import (
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"testing"
)

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 0)) }

// someIDs returns one or more of the ids below a limit, rising.
func someIDs(r *rand.Rand, limit int) []int {
	return slices.Sorted(slices.Values(r.Perm(limit)[:1+r.IntN(limit)]))
}

// letters are the points at which the tests' ranges may start.
var letters = []string{"", "b", "c", "d", "e", "f"}

// probes lie on, and on both sides of, each of the letters.
var probes = []string{"", "a", "b", "b0", "c", "c0", "d", "d0", "e", "e0", "f", "z"}

func randomRanges(r *rand.Rand, ids []int) (m Map) {
	for _, from := range letters {
		m.Spans = append(m.Spans, Span{from, ids[r.IntN(len(ids))]})
	}
	m.Spans = slices.CompactFunc(m.Spans, func(a, b Span) bool { return a.Owner == b.Owner })
	return m
}

// bucketOwners lists the owner of each bucket.
func bucketOwners(m Map) []int {
	owners := make([]int, m.buckets())
	for _, s := range m.Spans {
		for b := bucketAt(s.From); b < len(owners); b++ {
			owners[b] = s.Owner
		}
	}
	return owners
}

func TestTheFirstMapIsTheHashModuloTheCount(t *testing.T) {
	for count := 1; count <= MaxPartitions; count++ {
		m := ByHash(count)
		for i := range 500 {
			key, h := fmt.Sprint("key", i), fnv.New64a()
			h.Write([]byte(key))
			if want := int((h.Sum64() ^ h.Sum64()>>32) % uint64(count)); m.Of(key) != want {
				t.Fatalf("of %d partitions, %q is in %d, and the first release has it in %d", count, key, m.Of(key), want)
			}
		}
	}
}

func TestKeysSpreadEvenlyOverBalancedPartitions(t *testing.T) {
	const keys = 20000
	ids := []int{0, 1, 2, 3, 4}
	for _, first := range []int{1, 2, 3, 8} {
		m, counts := ByHash(first).Balanced(ids), map[int]int{}
		for i := range keys {
			counts[m.Of(fmt.Sprint("user", i))]++
		}
		for _, id := range ids {
			if even := keys / len(ids); counts[id] < even*9/10 || counts[id] > even*11/10 {
				t.Errorf("from %d partitions, the keys are spread as %v", first, counts)
			}
		}
	}
}

func TestBalancedIsEvenAndMovesTheLeast(t *testing.T) {
	for seed := range 60 {
		r := seeded(seed)
		m := ByHash(1 + r.IntN(3))
		for range 5 {
			ids := someIDs(r, 7)
			goal := m.Balanced(ids)
			requireSound(t, goal)
			had, has, moved := map[int]int{}, map[int]int{}, 0
			after := bucketOwners(goal)
			for b, owner := range bucketOwners(m) {
				had[owner]++
				has[after[b]]++
				if owner != after[b] {
					moved++
				}
			}
			// Each can keep up to the even share, and some of those that have more can keep one more.
			even, odd, kept := m.buckets()/len(ids), m.buckets()%len(ids), 0
			for _, id := range ids {
				if has[id] != even && has[id] != even+1 || goal.Share(id) != float64(has[id])/float64(m.buckets()) {
					t.Fatalf("seed %d: the shares of %v are %v", seed, ids, has)
				}
				kept += min(had[id], even)
				if had[id] > even && odd > 0 {
					kept, odd = kept+1, odd-1
				}
			}
			if !slices.Equal(goal.Owners(), ids) || moved != m.buckets()-kept {
				t.Fatalf("seed %d: %v became %v by moving %d buckets, where %d would do", seed, had, has, moved, m.buckets()-kept)
			}
			if slices.Contains(ids, m.Home()) && goal.Home() != m.Home() {
				t.Fatalf("seed %d: home went from %d, which stays, to %d", seed, m.Home(), goal.Home())
			}
			m = goal
		}
	}
}

func TestTransfersLeadToTheGoalAndMoveNothingElse(t *testing.T) {
	for seed := range 400 {
		r := seeded(seed)
		m, goal := randomRanges(r, someIDs(r, 4)), randomRanges(r, someIDs(r, 4))
		if seed%2 == 0 {
			m = ByHash(1 + r.IntN(3)).Balanced(someIDs(r, 5))
			goal = m.Balanced(someIDs(r, 5))
		}
		transfers := m.Transfers(goal)
		r.Shuffle(len(transfers), func(i, j int) { transfers[i], transfers[j] = transfers[j], transfers[i] })
		for _, tr := range transfers {
			next, moves := m.give(tr.Part, tr.Destination), m.Filter(tr.Part)
			requireSound(t, next)
			for _, key := range probes {
				was, is := m.Of(key), next.Of(key)
				if moves(key) != (was != is) || moves(key) && (was != tr.Source || is != goal.Of(key)) {
					t.Fatalf("seed %d: %+v takes %q from %d to %d", seed, tr, key, was, is)
				}
			}
			m = next
		}
		if !m.Equal(goal) {
			t.Fatalf("seed %d: %+v led to %+v, and the goal is %+v", seed, transfers, m, goal)
		}
	}
}

func TestARangeNamesJustTheOwnersOfItsKeys(t *testing.T) {
	for seed := range 50 {
		r := seeded(seed)
		m := randomRanges(r, someIDs(r, 4))
		owners := func(keys []string) (ids []int) {
			for _, key := range keys {
				ids = append(ids, m.Of(key))
			}
			return slices.Compact(slices.Sorted(slices.Values(ids)))
		}
		for i, from := range probes {
			if got, want := m.OfRange(from, "", false), owners(probes[i:]); !slices.Equal(got, want) {
				t.Fatalf("%+v from %q: %v, want %v", m, from, got, want)
			}
			for j, to := range probes {
				if got, want := m.OfRange(from, to, true), owners(probes[i:max(i, j)+1]); !slices.Equal(got, want) {
					t.Fatalf("%+v from %q to %q: %v, want %v", m, from, to, got, want)
				}
			}
		}
	}
}

func TestShortenKeepsABucketAndStaysWithinThePart(t *testing.T) {
	m := ByHash(2)
	for _, c := range []struct {
		from, to int
		share    float64
		want     int
	}{{0, 8192, 0.125, 1024}, {100, 200, 0.5, 200}, {100, 200, 0, 101}, {8000, 8192, 7, 8192}, {8191, 8192, 0, 8192}} {
		got := m.Shorten(m.partOfBuckets(c.from, c.to), c.share)
		if got != m.partOfBuckets(c.from, c.want) || m.ShareOf(got) != float64(c.want-c.from)/8192 {
			t.Errorf("%+v gives %q", c, got)
		}
	}
}

func TestTagsRuleOutMostOtherKeysAndNoneOfAPart(t *testing.T) {
	for count := 1; count <= MaxPartitions; count++ {
		m := ByHash(count)
		from := seeded(count).IntN(m.buckets() - 64)
		part := m.partOfBuckets(from, from+64)
		has, mayHave, passed := m.Filter(part), m.TagFilter(part), 0
		const keys = 20000
		for i := range keys {
			key := fmt.Sprint("key", i)
			if mayHave(Tag(key)) {
				passed++
			} else if has(key) {
				t.Fatalf("of %d partitions: the tag of %q rules it out of its own part", count, key)
			}
		}
		if passed > keys/32 {
			t.Errorf("of %d partitions: %d of %d keys pass for 64 buckets", count, passed, keys)
		}
	}
}
