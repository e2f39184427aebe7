package replica

import (
	"errors"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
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
