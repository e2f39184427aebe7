package ring

import (
	"context"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Causal returns the node's mark, after which it has every run ordered.
func (h *Host) Causal() *causal.Tracker { return h.causal }

func (h *Host) slotTime() merge.Slot { return h.causal.Clock(time.Since(h.started)) }

// track tells the Tracker of a core's progress.
func (r *Ring) track(was, now *paxos.Progress) {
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
