package ring

import (
	"context"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

const (
	// maxInquiries bounds the positions that a node asks the others about at once.
	maxInquiries = 8
	// inquiryTimeout bounds the wait for a turn, and then that for the answers.
	inquiryTimeout = time.Second
)

// Causal returns the node's mark, after which it has every run ordered.
func (h *Host) Causal() *causal.Tracker { return h.causal }

func (h *Host) slotTime() merge.Slot { return h.causal.Clock(time.Since(h.started)) }

// track tells the Tracker of the core's progress since the last flush. It needs r.mu.
func (r *Ring) track(now *paxos.Progress) {
	was := &r.progress
	if reached := max(now.Frontier, now.Expected); reached > max(was.Frontier, was.Expected) {
		r.host.causal.Reached(time.Since(r.host.started), reached, r.Spec().Lead)
	}
	if now.Decided.DataSlot != was.Decided.DataSlot {
		r.host.causal.Decided(r.Spec(), now.Decided.DataSlot)
	}
}

// early returns how long the decided batch at p has to wait for its ring's lead. Below
// feature level 2 no ring follows the mark, so a wait would only add to the release's latency.
func (h *Host) early(p merge.Position) time.Duration {
	cluster := h.Cluster()
	spec := cluster.Ring(p.Ring)
	if spec == nil || spec.Lead == 0 || cluster.Level < topology.Level2 {
		return 0
	}
	return h.causal.Early(time.Since(h.started), p.Slot, spec.Lead)
}

// Show is called before a client is given the messages through p. It waits out the lead
// of their ring, and raises the mark. It fails only if ctx ends.
func (h *Host) Show(ctx context.Context, p merge.Position) error {
	if wait := h.early(p); wait > 0 {
		if err := base.Sleep(ctx, wait); err != nil {
			return err
		}
	}
	h.causal.Raise(p)
	return nil
}

// afterLead is Show for an acknowledgement: it calls done once the lead of the batch at p is
// over. That timer may outlast the Host by the lead.
func (h *Host) afterLead(p merge.Position, done func()) {
	time.AfterFunc(h.early(p), func() {
		h.causal.Raise(p)
		done()
	})
}

// Accept raises the mark to a position that a client has brought. Rings jump to the mark,
// so a position beyond this node's slot time needs the word of another node. There is no
// allowance: repeated, it would walk the clocks forward.
func (h *Host) Accept(ctx context.Context, p merge.Position) error {
	if p.Slot > h.slotTime() {
		if err := h.inquire(ctx, p); err != nil {
			return err
		}
	}
	h.causal.Raise(p)
	return nil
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
	answered := h.askSlotTimes(ctx, p.Slot)
	now := h.slotTime()
	if p.Slot <= now {
		return nil
	}
	spec := h.Cluster().Ring(p.Ring)
	if spec == nil {
		if len(answered) == len(h.members.Load().nodes) {
			return causal.Bad(fmt.Sprintf("the cluster has no ring %d", p.Ring))
		}
		return fault.New(fault.ErrUnavailable, "cannot check a causal position: node %d knows of no ring %d, and some nodes do not answer", h.cfg.Self, p.Ring)
	}
	// A majority of the acceptors hold each decided batch, so one of any majority knows of it.
	witnesses := 0
	for _, id := range spec.Acceptors {
		if answered[id] {
			witnesses++
		}
	}
	switch {
	case 2*witnesses <= len(spec.Acceptors):
		return fault.New(fault.ErrUnavailable, "cannot check a causal position: a majority of the acceptors of ring %d do not answer", p.Ring)
	case p.Slot <= now+merge.Slots(h.cfg.Cluster.Merge.Lambda, spec.Lead):
		return fault.New(fault.ErrUnavailable, "a causal position is still within the lead of ring %d", p.Ring)
	}
	return causal.Bad(fmt.Sprintf("ring %d has never reached it", p.Ring))
}

// askSlotTimes brings this node's slot time up to the others', until it has reached slot. It
// returns the nodes that have answered, this one included. Its goroutines end with it.
func (h *Host) askSlotTimes(ctx context.Context, slot merge.Slot) map[topology.NodeID]bool {
	ctx, cancel := context.WithTimeout(ctx, inquiryTimeout)
	defer cancel()
	nodes, answered := h.members.Load().nodes, map[topology.NodeID]bool{h.cfg.Self: true}
	answers, asked := make(chan topology.NodeID, len(nodes)), 0 // zero for a failure
	for _, id := range nodes {
		if id == h.cfg.Self || slot <= h.slotTime() {
			continue
		}
		asked++
		go func() {
			reply, err := h.cfg.Transport.Call(ctx, id, channelSlotTime, nil)
			r := wire.NewReader(reply)
			theirs := merge.Slot(r.Uint())
			if err != nil || r.Close() != nil {
				answers <- 0
				return
			}
			h.causal.Reached(time.Since(h.started), theirs, 0)
			answers <- id
		}()
	}
	for ; asked > 0 && slot > h.slotTime(); asked-- {
		if id := <-answers; id != 0 {
			answered[id] = true
		}
	}
	return answered
}

// serveSlotTime answers askSlotTimes, whose request is empty, with a varint.
func (h *Host) serveSlotTime(context.Context, topology.NodeID, []byte) ([]byte, error) {
	return wire.AppendUint(nil, h.slotTime()), nil
}
