package topology

import (
	"testing"

	"github.com/mrpd/mrpd/internal/ownership"
)

// These values were computed by a separate implementation. Stored data depends
// on them: if this test fails, the code is wrong.
func TestTheHashIsFrozen(t *testing.T) {
	for key, want := range map[string]struct {
		hash      uint64
		partition int // of 7
	}{
		"":          {0xcbf29ce44fd0bfc1, 6},
		"a":         {0xaf63dc4c296230c0, 1},
		"foobar":    {0x8594417172ad2699, 4},
		"user:1000": {0x49b8f3bfe7c3b136, 1},
		"é":         {0x0ac21707bdda0906, 2},
		"\xff\x00":  {0x0a99a607bc6faded, 2},
	} {
		s := Service{Partitions: make([]Partition, 7)}
		same(t, ownership.Hash(key), want.hash)
		same(t, s.PartitionOf(key), want.partition)
	}
}

func TestRangePartitions(t *testing.T) {
	s := Service{Range: true, Partitions: []Partition{{}, {From: "g"}, {From: "p", Logs: []string{"c"}}}}
	for key, want := range map[string]int{"": 0, "fz": 0, "g": 1, "oz": 1, "p": 2, "\xff": 2, "c": 2} {
		same(t, s.PartitionOf(key), want)
	}
	same(t, s.PartitionsOfRange("", "", false), []int{0, 1, 2})
	same(t, s.PartitionsOfRange("", "", true), []int{0})
	same(t, s.PartitionsOfRange("d", "g", true), []int{0, 1})
	same(t, s.PartitionsOfRange("a", "d", true), []int{0, 2})
	same(t, s.PartitionsOfRange("g", "", false), []int{1, 2})
	same(t, s.PartitionsOfRange("h", "a", true), []int{1})
}

func TestHashPartitions(t *testing.T) {
	s := Service{Partitions: []Partition{{}, {Logs: []string{"a"}}}}
	same(t, []int{s.PartitionOf("a"), s.PartitionOf("user:1000"), s.PartitionOf("foobar")}, []int{1, 0, 1})
	same(t, s.PartitionsOfRange("x", "x", true), []int{0, 1})
}

func TestRingsOf(t *testing.T) {
	s := Service{Partitions: []Partition{{Ring: 1}, {Ring: 9}}}
	same(t, s.RingsOf(1), []RingID{9})
	s.SharedRing = 5
	same(t, [][]RingID{s.RingsOf(0), s.RingsOf(1)}, [][]RingID{{1, 5}, {5, 9}})
}

func TestLookupOfWhatIsAbsent(t *testing.T) {
	if c := Dev(); c.Ring(4) != nil || c.Service("ledger") != nil {
		t.Error("found what was not declared")
	}
}
