package ring

import (
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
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
		r.sweepSoon()
	}
}

// sweepSoon wakes the janitor for this ring alone.
func (r *Ring) sweepSoon() {
	r.sweepDue.Store(true)
	base.Nudge(r.host.sweep)
}

func (r *Ring) memoryFull() bool {
	spec := r.Spec()
	return spec.Storage == topology.Memory && spec.Service != "" && r.progress.Decided.Bytes > r.progress.Base.Bytes+maxMemoryLog
}

// janitor trims this node's acceptors' logs. Each acceptor trims by itself.
func (h *Host) janitor() {
	ticks := time.Tick(sweepEvery)
	for {
		all := false
		select {
		case <-h.ctx.Done():
			return
		case <-ticks:
			all = true
			h.recallLoans()
			h.sumUpElections()
		case <-h.sweep:
		}
		for _, r := range h.Rings() {
			due := r.sweepDue.Swap(false) || all
			if a := r.acceptor.Load(); a != nil && due {
				r.trim(a.log)
			}
		}
	}
}

func (r *Ring) trim(log *store.Log) {
	r.holds.Lock()
	defer r.holds.Unlock()
	progress := r.Progress()
	if progress.Stored <= progress.Base.Instance || !worthTrimming(progress.Base, progress.Decided) {
		return
	}
	keep := func(h paxos.Header) bool { return h.DataSlot > merge.Slot(r.trimTo.Load()) }
	if r.Spec().Service == "" {
		keep = r.retention(log, progress)
	}
	base, err := r.lastSearch.search(log, progress, r.orHeld(keep, progress.Decided))
	r.checkDamage(err)
	if err == nil && worthTrimming(progress.Base, base) {
		r.step(func(c *paxos.Core) { c.Trim(base) })
	}
}

// lastSearch remembers where the last search for a new base ended. While that entry is still
// to be kept the answer is the same, so the janitor reads nothing from an idle ring's log.
type lastSearch struct {
	before, entry paxos.Header // entry is zero if none was to be kept
	fork          paxos.Fork
}

// search returns the last stored entry that keep rejects, as Log.Search does.
func (f *lastSearch) search(log Log, progress paxos.Progress, keep func(paxos.Header) bool) (paxos.Header, error) {
	inLog := f.fork == progress.Fork && f.entry.Instance > progress.Base.Instance && f.entry.Instance <= progress.Stored
	// A Hold may have begun since, and keep more.
	if inLog && keep(f.entry) && (f.before == progress.Base || !keep(f.before)) {
		return f.before, nil
	}
	var first paxos.Header
	before, err := log.Search(progress.Stored, func(h paxos.Header) bool {
		kept := keep(h)
		if kept && h.Instance > progress.Base.Instance && (first.Instance == 0 || h.Instance < first.Instance) {
			first = h
		}
		return kept
	})
	*f = lastSearch{}
	if err == nil && first.Instance == before.Instance+1 {
		*f = lastSearch{before, first, progress.Fork}
	}
	return before, err
}

// worthTrimming reports whether to move a log's base. Entries without messages are not worth a
// write of their own until they add up.
func worthTrimming(from, to paxos.Header) bool {
	return to.Seq > from.Seq || to.Instance > from.Instance+256
}

// retention is retains for this plain ring, as it stands.
func (r *Ring) retention(log *store.Log, progress paxos.Progress) func(paxos.Header) bool {
	limits, now, a := r.Spec().Retention, time.Since(r.host.started), &r.ages
	a.note(limits.Time, now, progress.Decided)
	if limits.Time != 0 && a.counted.Instance == 0 && a.sharesCount(a.last) {
		r.findCounted(log, progress.Stored)
	}
	if progress.Decided.Seq > progress.Base.Seq && a.wantsEntry(limits.Time, now) {
		r.Ask(merge.Wait{Ring: r.id, Slot: progress.Frontier + 1}) // an idle ring needs a new horizon for that
	}
	keep := retains(limits, progress.Decided, r.Subscribers(), a.expired(limits.Time, now, r.host.cfg.Cluster.Merge.Lambda))
	if !r.DiskFull() {
		return keep
	}
	// An acceptor that has no room for new entries never learns of the acknowledgements and
	// the growth that let its old ones go. It goes by what the others have trimmed.
	gone := inspect(r, (*paxos.Core).TrimmedByPeers)
	return func(h paxos.Header) bool { return h.Slot > gone && keep(h) }
}

// findCounted sets ages.counted, if such an entry is stored.
func (r *Ring) findCounted(log *store.Log, stored paxos.Instance) {
	found, err := log.Search(stored, r.ages.sharesCount)
	if err == nil && !r.ages.sharesCount(found) {
		found, err = log.Search(min(found.Instance+1, stored), func(paxos.Header) bool { return false })
	}
	if err == nil && r.ages.sharesCount(found) {
		r.ages.counted = found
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
