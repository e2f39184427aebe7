package recovery

import (
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

type nodes = []topology.NodeID

const ownRing, sharedRing topology.RingID = 1, 3

// holding is the report of a replica that has a checkpoint at a slot of ring 1, and has
// applied far more. It has stopped, so it asks for no log to be kept.
func holding(slot merge.Slot) Report {
	saved := Checkpoint{Position: merge.Position{Slot: slot, Ring: ownRing}, Bytes: 1}
	return Report{Phase: Stopped, Applied: merge.Position{Slot: 1 << 40, Ring: ownRing}, Checkpoint: saved, From: saved}
}

// A trimRig is one acceptor's Trimmer, in a store whose two partitions have the same replicas.
type trimRig struct {
	*Trimmer
	cluster  *topology.Cluster
	progress paxos.Progress
	now      time.Duration
}

func newTrimRig(ring topology.RingID, replicas ...topology.NodeID) *trimRig {
	service := topology.Service{Name: topology.StoreService, SharedRing: sharedRing, Partitions: []topology.Partition{
		{Ring: ownRing, Replicas: replicas}, {Ring: 2, Replicas: replicas},
	}}
	cluster := &topology.Cluster{Merge: topology.Merge{M: 1}, Services: []topology.Service{service}}
	for id := range sharedRing {
		cluster.Rings = append(cluster.Rings, topology.Ring{ID: id + 1, Service: service.Name})
	}
	return &trimRig{Trimmer: NewTrimmer(ring, DefaultTuning()), cluster: cluster}
}

func (g *trimRig) hear(partition int, r Report, from ...topology.NodeID) {
	for _, id := range from {
		g.Hear(g.now, g.cluster, g.progress, partition, id, r)
	}
}

// leave starts a revision in which some replicas of the first partition are leaving.
func (g *trimRig) leave(ids ...topology.NodeID) {
	g.cluster = g.cluster.Clone()
	g.cluster.Services[0].Partitions[0].Leaving = ids
}

func TestTheTrimPointIsWhatAMajorityOfEachPartitionHolds(t *testing.T) {
	three := nodes{1, 2, 3}
	for name, c := range map[string]struct {
		ring     topology.RingID
		replicas nodes
		script   func(*trimRig)
		want     merge.Slot
	}{
		"two of three":         {ownRing, three, func(g *trimRig) { g.hear(0, holding(900), 1); g.hear(0, holding(500), 2) }, 500},
		"two of four":          {ownRing, nodes{1, 2, 3, 4}, func(g *trimRig) { g.hear(0, holding(900), 1, 2) }, 0},
		"one partition of two": {sharedRing, three, func(g *trimRig) { g.hear(0, holding(900), 1, 2, 3) }, 0},
		// Ring 3's slot 500 comes after ring 1's.
		"both partitions": {sharedRing, three, func(g *trimRig) { g.hear(0, holding(900), 1, 2); g.hear(1, holding(500), 2, 3) }, 499},
		"one has been silent since": {ownRing, three, func(g *trimRig) {
			g.hear(0, holding(900), 1)
			g.now += time.Minute
			g.hear(0, holding(900), 2)
		}, 0},
		"a new history": {ownRing, three, func(g *trimRig) {
			g.hear(0, holding(900), 1, 2)
			g.progress.Fork.History = 7
			g.hear(0, holding(900), 1, 2)
		}, 0},
		"one of two is leaving": {ownRing, three, func(g *trimRig) { g.leave(1); g.hear(0, holding(900), 1, 2) }, 0},
		"the third is catching up": {ownRing, three, func(g *trimRig) {
			behind := holding(100)
			behind.Phase = Replaying
			g.hear(0, behind, 3)
			g.hear(0, holding(900), 1, 2)
		}, 100},
	} {
		g := newTrimRig(c.ring, c.replicas...)
		if c.script(g); g.point != c.want {
			t.Errorf("%s: the trim point is %d, not %d", name, g.point, c.want)
		}
	}
}

// Nodes 1 and 2 have let the log be trimmed to a point, and node 1 is to go.
func TestReplicasMayGoOnlyOnceTheOthersHoldAllThatIsOrMayBeTrimmed(t *testing.T) {
	learned := func(batch, frontier merge.Slot) paxos.Progress {
		return paxos.Progress{Decided: paxos.Header{DataSlot: batch}, Frontier: frontier}
	}
	for name, c := range map[string]struct {
		point    merge.Slot
		progress paxos.Progress
		covered  bool
	}{
		"node 3 has the trim point":             {500, learned(950, 950), true},
		"it lacks a batch below that":           {900, learned(950, 950), false},
		"there is no batch between":             {900, learned(400, 950), true},
		"the acceptor cannot know that yet":     {900, learned(400, 450), false},
		"the acceptor trimmed more in its past": {500, paxos.Progress{Base: paxos.Header{DataSlot: 800}}, false},
	} {
		g := newTrimRig(ownRing, 1, 2, 3)
		g.progress = c.progress
		g.hear(0, holding(c.point), 1, 2)
		if g.leave(1); g.Covered(g.cluster) {
			t.Errorf("%s: it is covered before anything is heard in this revision", name)
		}
		if g.hear(0, holding(500), 3); g.Covered(g.cluster) != c.covered {
			t.Errorf("%s: covered should be %v", name, c.covered)
		}
	}
}

// peersWith returns the peers 1, 2 and 3, of which the first few have reported at time zero.
func peersWith(reports ...Report) *Peers {
	p := NewPeers(merge.Order{M: 1}, DefaultTuning(), nodes{1, 2, 3})
	for i, r := range reports {
		p.Hear(0, topology.NodeID(i+1), r)
	}
	return p
}

func TestOnlyTheReportsOfPresentReplicasCount(t *testing.T) {
	p := peersWith(holding(900))
	p.SetReplicas(nodes{2, 3})
	p.Hear(0, 4, holding(900))
	p.SetReplicas(nodes{1, 2, 3, 4})
	for _, id := range (nodes{1, 4}) {
		if _, fresh := p.Last(0, id); fresh {
			t.Errorf("node %d has joined empty, and counts as holding a checkpoint", id)
		}
	}
}

func TestARecoveringReplicaWaitsForAQuorumAndTakesTheBestThatWillDo(t *testing.T) {
	empty, loading := Report{Phase: Choosing}, Report{Phase: Loading}
	for name, c := range map[string]struct {
		reports []Report
		want    nodes
	}{
		"two hold checkpoints":    {[]Report{holding(500), holding(900)}, nodes{2, 1}},
		"one of those is too old": {[]Report{holding(100), holding(900)}, nodes{2}},
		"one has yet to answer":   {[]Report{empty, holding(900)}, nil},
		"one is still loading":    {[]Report{empty, holding(900), loading}, nil},
		"all have answered":       {[]Report{empty, holding(900), empty}, nodes{2}},
	} {
		need := Need{Position: merge.Position{Slot: 300, Ring: ownRing}}
		if got := peersWith(c.reports...).Sources(0, 0, need); !slices.Equal(got, c.want) {
			t.Errorf("%s: the sources are %v, not %v", name, got, c.want)
		}
	}
}

func TestAVoteIsForTheBestCheckpointOfAllAndNeedsEveryReplica(t *testing.T) {
	into := Histories{Own: 7}
	best, undecided := Vote{into, 2, holding(900).Checkpoint.Position}, Vote{Into: into}
	voting := func(third Vote) *Peers {
		reports := []Report{holding(500), holding(900), holding(700)}
		reports[0].Vote, reports[1].Vote, reports[2].Vote = best, best, third
		return peersWith(reports...)
	}
	for name, c := range map[string]struct {
		peers     *Peers
		now       time.Duration
		want      Vote
		unanimous bool
	}{
		"all have voted":        {voting(best), 0, best, true},
		"one has yet to vote":   {voting(undecided), 0, best, false},
		"one has yet to stop":   {voting(Vote{}), 0, undecided, false},
		"the reports are stale": {voting(best), time.Minute, undecided, false},
	} {
		if got, _ := c.peers.Vote(c.now, into); got != c.want || c.peers.Unanimous(c.now, best) != c.unanimous {
			t.Errorf("%s: the vote is %+v, want %+v; unanimous should be %v", name, got, c.want, c.unanimous)
		}
	}
}
