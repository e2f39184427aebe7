package replica

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func TestAPartitionNeverHasTheFolderOfAnEarlierOneWithItsID(t *testing.T) {
	c, err := topology.Parse("stored", []byte(`
version: 2
rings: [{id: 10, acceptors: [1]}, {id: 12, acceptors: [1]}, {id: 14, acceptors: [1]}, {id: 113, acceptors: [1]}]
retired: [11, 13]
store:
  shared_ring: 10
  generation: 9
  first_partitions: [{ring: 11}, {ring: 12}]
  partitions: [{id: 0, ring: 113, replicas: [1]}, {id: 1, ring: 12, replicas: [1]}, {id: 3, ring: 14, replicas: [2]}]
`))
	if err != nil {
		t.Fatal(err)
	}
	if s := &c.Services[0]; folderName(s, 0) != "store-0.r113" || folderName(s, 1) != "store-1" {
		t.Errorf("the folders are %s and %s", folderName(s, 0), folderName(s, 1))
	}
	ended := endedFolders(c, 1)
	for name, want := range map[string]bool{
		"store-0": true, "store-0.r13": true, "store-3.r14": true,
		"store-0.r113": false, "store-1": false, "store-2.r15": false, "other-0": false,
	} {
		if ended(name) != want {
			t.Errorf("%s has ended: %v", name, !want)
		}
	}
}
