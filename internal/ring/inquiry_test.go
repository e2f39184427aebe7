package ring

import (
	"errors"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

func TestAPositionIsCalledFalseOnlyOnProof(t *testing.T) {
	spec := &topology.Ring{ID: 1, Acceptors: []topology.NodeID{1, 2, 3}}
	behind, ahead := testimony{node: 1, horizon: 10, vouches: true}, testimony{node: 2, horizon: 100, vouches: true}
	for name, c := range map[string]struct {
		slot  merge.Slot
		heard []testimony
		want  error
	}{
		"beyond a majority's horizons":   {101, []testimony{behind, ahead}, fault.ErrBadPosition},
		"a skip that all have forgotten": {100, []testimony{ahead, behind}, fault.ErrUnavailable},
		"an acceptor is rebuilding":      {50, []testimony{behind, {node: 2}}, fault.ErrUnavailable},
		"a witness is no acceptor":       {50, []testimony{behind, {node: 4, vouches: true}}, fault.ErrUnavailable},
	} {
		if err := refusePosition(spec, c.slot, c.heard); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func TestDuringAChangeAllAcceptorsMustProveAPositionFalse(t *testing.T) {
	spec := &topology.Ring{ID: 1, Acceptors: []topology.NodeID{3, 4, 5}, Former: []topology.NodeID{1, 2, 3}}
	var heard []testimony
	for id := topology.NodeID(1); id <= 5; id++ {
		heard = append(heard, testimony{node: id, horizon: 10, vouches: true})
		if err := refusePosition(spec, 50, heard); errors.Is(err, fault.ErrBadPosition) != (id == 5) {
			t.Errorf("with the word of nodes 1 to %d: %v", id, err)
		}
	}
}

func TestARingThatOpensTellsOfItsLog(t *testing.T) {
	h := loneHost(t, 1)
	r := h.Rings()[0]
	const slot = 1 << 55 // far ahead of the clock
	last := paxos.Header{Slot: slot, DataSlot: slot, Horizon: slot + 1}
	must(t, r.resume(paxos.Stored{Snapshot: paxos.Snapshot{Decided: last}}))
	if mark := h.Causal().Mark(); mark.Slot != slot {
		t.Errorf("the node's mark is at slot %d", mark.Slot)
	}
}
