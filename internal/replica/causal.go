package replica

import (
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// From feature level 2, a call and its reply each carry their sender's causal mark. So a
// forwarded request is ordered after what its client has seen, and the position that the
// client gets back covers what another node's replica has shown it.
//
//	format (2) | slot | ring | a call of format 1, or its reply
const markedFormat = 2

// call is Transport.Call with the marks.
func (h *Host) call(ctx context.Context, to topology.NodeID, request []byte) ([]byte, error) {
	if h.cfg.Rings.Cluster().Level < topology.Level2 {
		return h.cfg.Transport.Call(ctx, to, channel, request)
	}
	reply, err := h.cfg.Transport.Call(ctx, to, channel, h.addMark(request))
	if err != nil {
		return nil, err
	}
	if reply, err = h.takeMark(reply); err != nil {
		return nil, because(fault.ErrOutcomeUnknown, err)
	}
	return reply, nil
}

// serveMarked is serve for calls of either format.
func (h *Host) serveMarked(ctx context.Context, from topology.NodeID, request []byte) ([]byte, error) {
	if len(request) == 0 || request[0] != markedFormat {
		return h.serve(ctx, from, topology.Level1, request)
	}
	request, err := h.takeMark(request)
	if err != nil {
		return nil, because(fault.ErrUnavailable, err)
	}
	reply, err := h.serve(ctx, from, topology.Level2, request)
	if err != nil {
		return nil, err
	}
	return h.addMark(reply), nil
}

func (h *Host) addMark(body []byte) []byte {
	mark := h.cfg.Rings.Causal().Mark()
	return slices.Concat(wire.AppendUint(wire.AppendUint([]byte{markedFormat}, mark.Slot), mark.Ring), body)
}

// takeMark raises this node's mark to another's, and returns what follows that.
func (h *Host) takeMark(b []byte) (body []byte, _ error) {
	r := wire.NewReader(b)
	if format := r.Uint8(); format != markedFormat {
		r.Fail("a marked call of format %d", format)
	}
	mark := merge.Position{Slot: merge.Slot(r.Uint()), Ring: topology.RingID(r.Uint32())}
	if r.Err() != nil {
		return nil, r.Err()
	}
	h.cfg.Rings.Causal().Raise(mark)
	return r.Rest(), nil
}
