package ring

import (
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/nudge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/topology"
)

const (
	sweepEvery = time.Second
	sweepBytes = 8 << 20 // a ring that has grown by this much is swept early

	// maxMemoryLog bounds the log of a service's ring with memory storage. A plain
	// ring's retention bounds its own.
	maxMemoryLog = 512 << 20
)

// SetTrimPoint lets this node drop a service ring's batches at or below slot.
func (r *Ring) SetTrimPoint(slot merge.Slot) {
	if r.trimTo.Swap(uint64(slot)) != uint64(slot) {
		nudge.Send(r.host.sweep)
	}
}

func (r *Ring) memoryFull() bool {
	spec := r.Spec()
	return spec.Storage == topology.Memory && spec.Service != "" && r.progress.Decided.Bytes > r.progress.Base.Bytes+maxMemoryLog
}

// janitor trims this node's acceptors' logs. Each acceptor trims by itself.
func (h *Host) janitor() {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-h.ctx.Done():
			return
		case <-ticker.C:
		case <-h.sweep:
		}
		for _, r := range h.Rings() {
			if a := r.acceptor.Load(); a != nil {
				r.trim(a.log)
			}
		}
	}
}

func (r *Ring) trim(log *store.Log) {
	r.holds.Lock()
	defer r.holds.Unlock()
	progress := r.Progress()
	if progress.Stored <= progress.Base.Instance {
		return
	}
	keep := func(h paxos.Header) bool { return h.DataSlot > merge.Slot(r.trimTo.Load()) }
	if spec := r.Spec(); spec.Service == "" {
		expired := r.ages.expired(spec.Retention.Time, r.host.started, time.Since(r.host.started), progress.Decided.Slot)
		keep = retains(spec.Retention, progress.Decided, r.Subscribers(), expired)
	}
	base, err := log.Search(progress.Stored, r.orHeld(keep, progress.Decided))
	r.checkDamage(err)
	// Entries without messages are not worth a write of their own until they add up.
	if err == nil && (base.Seq > progress.Base.Seq || base.Instance > progress.Base.Instance+256) {
		r.step(func(c *paxos.Core) { c.Trim(base) })
	}
}

// retains returns a function that reports whether retention keeps an entry. It
// is false up to some entry and true from there on.
func retains(limits topology.Retention, last paxos.Header, subscribers map[string]paxos.Subscriber, expired func(paxos.Header) bool) func(paxos.Header) bool {
	var acked merge.Slot
	if limits.Acked && len(subscribers) > 0 {
		acked = math.MaxUint64
		for _, s := range subscribers {
			acked = min(acked, s.Through)
		}
	}
	return func(h paxos.Header) bool {
		return h.DataSlot > acked &&
			(limits.Size == 0 || last.Bytes-h.Bytes < uint64(limits.Size)) &&
			!expired(h)
	}
}
