package recovery

import (
	"testing"
	"time"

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
