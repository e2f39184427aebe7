package topology

import (
	"strings"
	"testing"
)

// moved is a store that began as rings 11 and 12. Id 0 is free, and id 1 has been used again.
const moved = `
version: 2
rings:
  - {id: 10, acceptors: [1]}
  - {id: 13, acceptors: [1]}
  - {id: 14, acceptors: [1]}
  - {id: 15, acceptors: [1]}
  - {id: 16, acceptors: [1]}
store:
  partitioning: range
  shared_ring: 10
  generation: 7
  first_partitions: [{ring: 11}, {ring: 12, from: m}]
  partitions:
    - {id: 1, ring: 14, replicas: [1], from: k}
    - {id: 2, ring: 13, replicas: [1]}
    - {id: 4, ring: 15, replicas: [2], from: k, retiring: true}
    - {id: 5, ring: 16, replicas: [1], standby: true}
`

func TestPartitionsKeepTheirIDsAndTheFirstTableWhenStored(t *testing.T) {
	c := parse(t, moved)
	same(t, parse(t, string(c.Marshal())), c)
	s := c.Service(StoreService)
	same(t, s.IDs(), []int{1, 2, 4, 5})
	same(t, s.Keepers(), []int{1, 2})
	same(t, []int{s.PartitionOf("a"), s.PartitionOf("m")}, []int{0, 1})
	same(t, s.BeganWith(1), false)
	same(t, Dev().Service(StoreService).BeganWith(1), true)
}

func TestAFileKnowsAPartitionByItsRing(t *testing.T) {
	c := parse(t, moved)
	file, err := new(parser).parse("shown", c.Declared().Marshal())
	if err != nil {
		t.Fatal(err)
	}
	same(t, file, c.Declared())
	same(t, c.Diff(file), []string{
		"ring 10: learners changes from [1, 2] to [1]", "ring 15 is removed", "ring 16 is removed",
		"store partition 4 is removed", "store partition 5 is removed",
	})
	s := file.Service(StoreService)
	s.Partitions = append(s.Partitions, Partition{Ring: 20}, Partition{Ring: 21}, Partition{Ring: 22})
	aligned := c.Aligned(file).Service(StoreService)
	same(t, []int{aligned.IDOf(13), aligned.IDOf(20), aligned.IDOf(21), aligned.IDOf(22)}, []int{2, 0, 3, 6})
}

func TestAStoredListOfPartitionsMustBeSound(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{"id: 2, ring", "id: 1, ring", "id must be from 2 to 63"},
		{"id: 5, ring", "id: 64, ring", "id must be from 5 to 63"},
		{", retiring: true", "", "must start at a key of its own"},
		{"ring: 13, replicas: [1]", "ring: 13, replicas: [1], from: a", "one at the lowest"},
		{"[{ring: 11}, {ring: 12, from: m}]", "[]", "needs 1 to 64 first_partitions"},
		{"{ring: 12, from: m}", "{ring: 12}", "to start above the one before"},
	} {
		if _, err := Parse("stored", []byte(strings.Replace(moved, c.old, c.new, 1))); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %q: got %v, want %q", c.new, err, c.want)
		}
	}
}
