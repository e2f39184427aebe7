package topology

import (
	"path/filepath"
	"regexp"
	"testing"
	"time"
)

func TestShippedConfigs(t *testing.T) {
	for name, check := range map[string]func(*testing.T, *Cluster){
		"three-nodes": func(t *testing.T, c *Cluster) { same(t, c, Dev()) },
		"separate-roles": func(t *testing.T, c *Cluster) {
			const acceptor, proposer, learner = 0, 1, 2
			r := c.Ring(1)
			for id, role := range map[NodeID]int{1: acceptor, 2: acceptor, 3: acceptor, 4: proposer, 5: learner, 6: learner} {
				same(t, []bool{r.IsAcceptor(id), r.IsProposer(id), r.IsLearner(id), r.IsMember(id)},
					[]bool{role == acceptor, role == proposer, role == learner, true})
			}
			same(t, r.Members(), []NodeID{1, 2, 3, 4, 5, 6})
			same(t, r.IsMember(7), false)
		},
		"two-rings": func(t *testing.T, c *Cluster) {
			same(t, c.Ring(1).Learners, []NodeID{7, 8})
			same(t, c.Ring(2).Learners, []NodeID{7, 8, 9})
			same(t, c.Nodes(), []NodeID{1, 2, 3, 4, 5, 6, 7, 8, 9})
		},
		"four-regions": func(t *testing.T, c *Cluster) {
			store := c.Service(StoreService)
			for i, region := range []string{"eu-west", "us-east", "us-west-1", "us-west-2"} {
				same(t, store.PartitionOf(region+"/key"), i)
			}
			same(t, c.Ring(store.SharedRing).Learners, c.Nodes())
			same(t, c.Ring(store.SharedRing).Lead, 100*time.Millisecond)
		},
	} {
		t.Run(name, func(t *testing.T) { check(t, load(t, filepath.Join("../../../configs", name+".yaml"))) })
	}
}

func TestExamplesInTheManual(t *testing.T) {
	examples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(read(t, "../../../docs/configuration.md"), -1)
	if len(examples) == 0 {
		t.Fatal("found no examples")
	}
	for _, example := range examples {
		parse(t, example[1])
	}
}
