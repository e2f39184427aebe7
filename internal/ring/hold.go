package ring

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// How far a ring may grow before its holds stop counting.
const (
	holdBytes       = 4 << 30
	holdMemoryBytes = 256 << 20
)

// A Hold keeps this node's acceptor from trimming what a backup has yet to read. It
// gives way once the ring has grown too far, or the disk is full.
type Hold struct {
	ring  *Ring
	after atomic.Uint64 // the batches above this slot stay
	until uint64        // the Header.Bytes at which it gives way
}

type holds struct {
	sync.Mutex // held by the janitor while it trims
	all        []*Hold
}

// Hold keeps every batch after the base that it returns, until Release.
func (r *Ring) Hold() (_ *Hold, base paxos.Header) {
	r.holds.Lock()
	defer r.holds.Unlock()
	progress := r.Progress()
	h := &Hold{ring: r, until: progress.Decided.Bytes + holdBytes}
	if r.Spec().Storage == topology.Memory {
		h.until = progress.Decided.Bytes + holdMemoryBytes
	}
	h.Advance(progress.Base.DataSlot)
	r.holds.all = append(r.holds.all, h)
	return h, progress.Base
}

// Advance lets the batches through slot go.
func (h *Hold) Advance(slot merge.Slot) { h.after.Store(uint64(slot)) }

// Release ends the Hold. It may be repeated.
func (h *Hold) Release() {
	s := &h.ring.holds
	s.Lock()
	defer s.Unlock()
	s.all = slices.DeleteFunc(s.all, func(other *Hold) bool { return other == h })
}

// orHeld widens keep by what is held. The caller holds r.holds.
func (r *Ring) orHeld(keep func(paxos.Header) bool, last paxos.Header) func(paxos.Header) bool {
	after := merge.Slot(math.MaxUint64)
	for _, h := range r.holds.all {
		if last.Bytes < h.until && !r.DiskFull() {
			after = min(after, merge.Slot(h.after.Load()))
		}
	}
	return func(h paxos.Header) bool { return h.DataSlot > after || keep(h) }
}
