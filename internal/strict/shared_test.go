package strict

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A replica that has not heard of ring 1 may have got to just before the mark in ring 2.
func TestAPendingRingIsPastEveryRevisionThatAnOutdatedReplicaVouchesFor(t *testing.T) {
	cluster, err := topology.Parse("file", []byte(`version: 2
rings: [{id: 1, acceptors: [1], strict_since: 5, switching: true}, {id: 2, acceptors: [1], strict_since: 5, switching: true}]
store: {shared_ring: 1, shared_pending: true, partitions: [{ring: 2, replicas: [1]}]}`))
	if err != nil {
		t.Fatal(err)
	}
	const mark = 1000
	c := New(1, paxos.Tuning{})
	c.SetCluster(cluster, 5)
	c.Observe(2, Member{Promised: mark, Decided: mark, StrictSince: 5})
	var promised merge.Slot
	for ; !c.Switched(2); c.Observe(1, Member{Promised: promised}) {
		if promised++; promised > 2*mark {
			t.Fatal("the ring never switches")
		}
	}
	grid := merge.GridOf(cluster.Merge, cluster.Ring(1))
	first := merge.RevisionsOf(cluster.Merge, &cluster.Services[0]).First(merge.Position{Slot: grid.Place(promised, 0), Ring: 1})
	outdated := merge.RevisionsOf(cluster.Merge, &topology.Service{Partitions: []topology.Partition{{Ring: 2}}})
	if at := outdated.Position(first); at.Slot < mark {
		t.Errorf("the shared ring may go on after slot %d, with a revision that seems complete at %v", promised, at)
	}
}
