package strict

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

func TestACoordinatorThatHasLeftItsRingAsksTheNewMembers(t *testing.T) {
	withAcceptor := func(id topology.NodeID) *topology.Cluster {
		return &topology.Cluster{Level: topology.Level2, Merge: topology.Merge{M: 1}, Rings: []topology.Ring{
			{ID: 1, Acceptors: []topology.NodeID{1}, Strict: true},
			{ID: 2, Acceptors: []topology.NodeID{id}, Strict: true},
		}}
	}
	c := New(1, paxos.Tuning{})
	c.SetCluster(withAcceptor(1), 1)
	c.Observe(2, Member{Coordinator: 1})
	c.SetCluster(withAcceptor(2), 2)
	c.Observe(2, Member{Coordinator: 1}) // its last flush
	if c.Clears(Batch{Position: merge.Position{Slot: 100, Ring: 1}}) {
		t.Fatal("a batch is cleared with no promise")
	}
	if notes := c.Flush().Notes; len(notes) != 1 || notes[0].To != 2 || len(notes[0].Questions) != 1 {
		t.Errorf("the notes are %+v, and node 2 should be asked", notes)
	}
}
