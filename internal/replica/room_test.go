package replica

import (
	"errors"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/ring"
)

func TestAFullDiskHasABatchSplitIfPartOfItWouldPass(t *testing.T) {
	effects := map[byte]Effect{'w': {Growth: 1}, 'd': {}, 't': {Rewrites: true}}
	h := &Host{cfg: Config{Effect: func(_ string, command []byte) Effect { return effects[command[0]] }}}
	for commands, split := range map[string]bool{"ww": false, "dd": false, "t": false, "wd": true, "tt": true} {
		var r Request
		for _, c := range []byte(commands) {
			r.Commands = append(r.Commands, []byte{c})
		}
		full, low := h.checkSeparable(&r, ring.Room{Node: 1}), h.checkSeparable(&r, ring.Room{Bytes: rewriteBytes, Node: 1})
		if errors.Is(full, fault.ErrFull) != split || low != nil {
			t.Errorf("%s gets %v when the disk is full, and %v before", commands, full, low)
		}
	}
}

func TestAReplicaDeletesOnlyACheckpointThatNoTrimDependsOn(t *testing.T) {
	cluster, err := topology.Parse("test", []byte(oneLog))
	must(t, err)
	at := func(slot merge.Slot, size uint64) recovery.Checkpoint {
		return recovery.Checkpoint{Position: merge.Position{Slot: slot, Ring: 21}, Bytes: size}
	}
	for name, c := range map[string]struct {
		source, other recovery.Checkpoint
		want          bool
	}{
		"a majority is ahead":        {at(20, 50), at(20, 50), true},
		"only the source is":         {at(20, 50), at(5, 50), false},
		"the other has none":         {at(20, 50), recovery.Checkpoint{}, false},
		"theirs would still not fit": {at(20, 500), at(20, 500), false},
	} {
		core := NewCore(CoreConfig{Self: 3, Cluster: cluster, Service: "log", Found: at(10, 100), Tuning: DefaultTuning()})
		core.peers.Hear(0, 4, recovery.Report{Phase: recovery.Serving, Checkpoint: c.source})
		core.peers.Hear(0, 5, recovery.Report{Phase: recovery.Serving, Checkpoint: c.other})
		if got := core.mayDiscardFor(4, recovery.Need{}); got != c.want {
			t.Errorf("%s: it may delete its own: %v", name, got)
		}
	}
}
