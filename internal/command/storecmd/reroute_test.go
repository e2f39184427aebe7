package storecmd_test

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
)

func TestABystanderDoesNotOutvoteARefusal(t *testing.T) {
	first := command.Layout{
		Service: &topology.Service{Range: true, SharedRing: 1, Partitions: []topology.Partition{{Ring: 2}}},
		Limits:  topology.Limits{Message: 1 << 20}, Level: topology.Level2,
	}
	split := &ownership.Table{Serial: 4, Epoch: 1, Map: ownership.Map{Spans: []ownership.Span{{}, {From: "m", Owner: 1}}}}
	txn := &storecmd.Command{Kind: storecmd.Txn, Ops: []storecmd.Op{{Kind: storecmd.Put, Key: "z"}}}
	r, err := storecmd.Reroute(first, split, []int{0}, false, [][]byte{txn.Encode()})
	if err != nil {
		t.Fatal(err)
	}
	ok, full := storecmd.Result{Kind: storecmd.Txn}, storecmd.Result{Kind: storecmd.Txn, Status: storecmd.Full}
	shaped, err := r.Reshape([][][][]byte{{{ok.Encode()}, {full.Encode()}}})
	if err != nil || len(shaped) != 1 || string(shaped[0][0]) != string(full.Encode()) {
		t.Fatal(shaped, err)
	}
}
