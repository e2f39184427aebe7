package ring

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

const (
	// maxInquiries bounds the positions that a node asks the others about at once.
	maxInquiries = 8
	// inquiryTimeout bounds the wait for a turn, and then that for the answers.
	inquiryTimeout = time.Second
)

// A testimony is what one node knows that bears on a position in some ring.
type testimony struct {
	node     topology.NodeID // zero if it has not answered
	slotTime merge.Slot
	horizon  merge.Slot // see paxos.Core.Horizon
	vouches  bool
}

func (h *Host) testify(id topology.RingID) testimony {
	t := testimony{node: h.cfg.Self, slotTime: h.slotTime()}
	if r, err := h.Ring(id); err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.closed == "" {
			t.horizon, t.vouches = r.core.Horizon()
		}
	}
	return t
}

// inquire returns nil once some node's slot time has reached p. It asks every node and not
// p's ring, so that a client that has used a ring can go on when that ring stops.
func (h *Host) inquire(ctx context.Context, p merge.Position) error {
	select {
	case h.inquiries <- struct{}{}:
		defer func() { <-h.inquiries }()
	case <-time.After(inquiryTimeout):
		return fault.New(fault.ErrOverloaded, "node %d is checking too many causal positions", h.cfg.Self)
	}
	heard := h.hearTestimonies(ctx, p)
	switch spec := h.Cluster().Ring(p.Ring); {
	case p.Slot <= h.slotTime():
		return nil
	case spec != nil:
		return refusePosition(spec, p.Slot, heard)
	case len(heard) == len(h.members.Load().nodes):
		return causal.Bad(fmt.Sprintf("the cluster has no ring %d", p.Ring))
	}
	return fault.New(fault.ErrUnavailable, "cannot check a causal position: node %d knows of no ring %d, and some nodes do not answer", h.cfg.Self, p.Ring)
}

// refusePosition returns the error for a slot of a ring that no node's slot time has reached. It
// calls the slot false only on proof. Nodes that have restarted know of no skip, so a true one
// may lie anywhere up to the horizon.
func refusePosition(spec *topology.Ring, slot merge.Slot, heard []testimony) error {
	witnesses, horizon := 0, merge.Slot(0)
	for _, t := range heard {
		if t.vouches && spec.IsAcceptor(t.node) {
			witnesses, horizon = witnesses+1, max(horizon, t.horizon)
		}
	}
	// While the acceptors change, only the ring knows which of the old and the new ones vote.
	needed := len(spec.Acceptors)/2 + 1
	if len(spec.Former) > 0 {
		needed = len(slices.Compact(slices.Sorted(slices.Values(slices.Concat(spec.Acceptors, spec.Former)))))
	}
	switch {
	case witnesses < needed:
		return fault.New(fault.ErrUnavailable, "cannot check a causal position: too few of the acceptors of ring %d answer", spec.ID)
	case slot <= horizon:
		return fault.New(fault.ErrUnavailable, "cannot check a causal position: it is a few seconds ahead of ring %d", spec.ID)
	}
	return causal.Bad(fmt.Sprintf("ring %d has never reached it", spec.ID))
}

// hearTestimonies brings this node's slot time up to the others', until it has reached p. It
// returns what the nodes have said, this one included. Its goroutines end with it.
func (h *Host) hearTestimonies(ctx context.Context, p merge.Position) []testimony {
	ctx, cancel := context.WithTimeout(ctx, inquiryTimeout)
	defer cancel()
	nodes, heard := h.members.Load().nodes, []testimony{h.testify(p.Ring)}
	answers, asked := make(chan testimony, len(nodes)), 0
	for _, id := range nodes {
		if id != h.cfg.Self && p.Slot > h.slotTime() {
			asked++
			go func() { answers <- h.askTestimony(ctx, id, p.Ring) }()
		}
	}
	for ; asked > 0 && p.Slot > h.slotTime(); asked-- {
		if t := <-answers; t.node != 0 {
			h.causal.Reached(time.Since(h.started), t.slotTime, 0)
			heard = append(heard, t)
		}
	}
	return heard
}

func (h *Host) askTestimony(ctx context.Context, node topology.NodeID, id topology.RingID) testimony {
	reply, err := h.cfg.Transport.Call(ctx, node, channelSlotTime, wire.AppendUint(nil, id))
	r := wire.NewReader(reply)
	if t := (testimony{node, merge.Slot(r.Uint()), merge.Slot(r.Uint()), r.Bool()}); err == nil && r.Close() == nil {
		return t
	}
	return testimony{}
}

// serveTestimony answers askTestimony, whose request is a ring's id, with
//
//	slot time | horizon | vouches
func (h *Host) serveTestimony(_ context.Context, _ topology.NodeID, request []byte) ([]byte, error) {
	r := wire.NewReader(request)
	t := h.testify(topology.RingID(r.Uint32()))
	return wire.AppendBool(wire.AppendUints(nil, t.slotTime, t.horizon), t.vouches), r.Close()
}
