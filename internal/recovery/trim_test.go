package recovery

import (
	"fmt"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

func TestAStuckReplicaDoesNotKeepADiskFull(t *testing.T) {
	cluster, err := topology.Parse("test", []byte("{rings: [{id: 1, acceptors: [1]}], store: {partitions: [{ring: 1, replicas: [1, 2, 3]}]}}"))
	check(t, err)
	tuning := DefaultTuning()
	trimmer, fullAt := NewTrimmer(1, tuning), time.Minute
	for now := time.Duration(0); now < 2*fullAt; now += time.Second {
		var point merge.Slot
		for i, slot := range []merge.Slot{100, 900, 900} {
			saved := Checkpoint{Position: merge.Position{Slot: slot, Ring: 1}, Bytes: 1}
			trimmer.SetFull(now, now >= fullAt)
			point, _ = trimmer.Hear(now, cluster, paxos.Progress{}, 0, topology.NodeID(i+1), Report{Phase: Serving, Checkpoint: saved, From: saved})
		}
		want := merge.Slot(100)
		if now > fullAt+tuning.Hold {
			want = 900
		}
		if point != want {
			t.Fatalf("at %v the trim point is %d, want %d", now, point, want)
		}
	}
}

func TestTheSharedRingIsTrimmedByThePartitionsThatThereAre(t *testing.T) {
	parse := func(generation int, partitions string) *topology.Cluster {
		cluster, err := topology.Parse("test", fmt.Appendf(nil, `{version: 2,
			rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}, {id: 3, acceptors: [1]}, {id: 9, acceptors: [1]}],
			store: {shared_ring: 1, generation: %d, first_partitions: [{ring: 8}], partitions: [%s]}}`, generation, partitions))
		check(t, err)
		return cluster
	}
	trimmer := NewTrimmer(1, DefaultTuning())
	hear := func(cluster *topology.Cluster, partition int, generation uint64, slot, want merge.Slot) {
		t.Helper()
		saved := Checkpoint{Position: merge.Position{Slot: slot, Ring: 1}, Bytes: 1}
		r := Report{Phase: Serving, Checkpoint: saved, From: saved, Generation: generation, Holder: HolderOf(cluster.Service("store"), partition)}
		if point, _ := trimmer.Hear(0, cluster, paxos.Progress{}, partition, 1, r); point != want {
			t.Fatalf("the trim point is %d, want %d", point, want)
		}
	}
	gaps := parse(1, "{id: 1, ring: 2, replicas: [1]}, {id: 3, ring: 3, replicas: [1]}")
	hear(gaps, 3, 1, 900, 0)
	hear(gaps, 1, 1, 100, 100)
	hear(gaps, 1, 2, 500, 100)                                                                         // the replica knows of a later list
	hear(parse(3, "{id: 1, ring: 2, replicas: [1]}, {id: 3, ring: 9, replicas: [1]}"), 1, 3, 500, 100) // id 3 is another's
}

func TestAReportFromAnIDsLastHolderMovesNoTrimPoint(t *testing.T) {
	cluster, err := topology.Parse("test", []byte(`{version: 2,
		rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}, {id: 9, acceptors: [1]}],
		store: {shared_ring: 1, generation: 3, first_partitions: [{ring: 2}, {ring: 3}],
			partitions: [{id: 0, ring: 2, replicas: [1]}, {id: 1, ring: 9, replicas: [1]}]}}`))
	check(t, err)
	saved := Checkpoint{Position: merge.Position{Slot: 100, Ring: 9}, Bytes: 1}
	for holder, want := range map[topology.RingID]merge.Slot{0: 0, 8: 0, 9: 100} {
		sent := Report{Phase: Serving, Checkpoint: saved, From: saved, Holder: holder}
		heard := ReadReport(wire.NewReader(sent.Append(nil)))
		if point, _ := NewTrimmer(9, DefaultTuning()).Hear(0, cluster, paxos.Progress{}, 1, 1, heard); point != want {
			t.Errorf("holder %d: the trim point is %d, want %d", holder, point, want)
		}
	}
}
