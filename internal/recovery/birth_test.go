package recovery

import (
	"errors"
	"log/slog"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

func TestAReplicaOfANewPartitionNeverStartsEmpty(t *testing.T) {
	var resumed []Checkpoint
	c := NewCore(Config{
		Self: 3, Order: merge.Order{M: 1}, Tuning: DefaultTuning(), Logger: slog.New(slog.DiscardHandler),
		Seeders: func() []topology.NodeID { return nodes{1, 2} },
		Applied: func() merge.Position { return merge.Position{} },
		Resume:  func(from Checkpoint) error { resumed = append(resumed, from); return nil },
		Unload:  func() error { return nil },
	})
	c.peers.SetReplicas(nodes{3, 4})
	next := func(kind JobKind, from topology.NodeID) {
		t.Helper()
		c.Search(0)
		if job, _ := c.Flush(); job.Kind != kind || job.From != from {
			t.Fatalf("in state %s the job is of kind %d from node %d, not %d from %d", c.state, job.Kind, job.From, kind, from)
		}
	}
	next(Load, 0)
	c.Finished(Checkpoint{}, nil)
	for _, from := range (nodes{1, 2}) {
		next(Seed, from)
		c.Finished(Checkpoint{}, errors.New("it has none"))
	}
	next(NoJob, 0)

	// The parent has dropped the seed by now, and a peer has gone on from it.
	peers := Checkpoint{Position: merge.Position{Slot: 9, Ring: 10}, Bytes: 1}
	c.SetTime(c.cfg.Retry)
	c.Hear(4, Report{Phase: Serving, Checkpoint: peers})
	next(Fetch, 4)
	c.Finished(Checkpoint{}, nil)
	next(Load, 0)
	c.Finished(peers, nil)
	if !slices.Equal(resumed, []Checkpoint{peers}) {
		t.Fatalf("it has gone on from %v", resumed)
	}
}

func TestAnAcceptorWithAnOldListOfPartitionsKeepsTheLogAfterASeed(t *testing.T) {
	cluster, err := topology.Parse("test", []byte(`
rings: [{id: 10, acceptors: [1]}, {id: 11, acceptors: [1]}]
store: {shared_ring: 10, partitions: [{ring: 11, replicas: [1]}]}`))
	if err != nil {
		t.Fatal(err)
	}
	trimmer := NewTrimmer(10, DefaultTuning())
	hear := func(slot merge.Slot, generation uint64) merge.Slot {
		at := Checkpoint{Position: merge.Position{Slot: slot, Ring: 11}, Bytes: 1}
		sent := Report{Phase: Serving, Checkpoint: at, From: at, Generation: generation}
		point, _ := trimmer.Hear(0, cluster, paxos.Progress{}, 0, 1, ReadReport(wire.NewReader(sent.Append(nil))))
		return point
	}
	before := hear(100, 0)
	if after := hear(200, 1); before < 100 || after != before {
		t.Fatalf("the trim point was %d before the Aim, and is %d after it", before, after)
	}
}
