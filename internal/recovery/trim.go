package recovery

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A Trimmer works out how far one acceptor may trim one ring of a service.
type Trimmer struct {
	ring       topology.RingID
	tuning     Tuning
	partitions map[topology.RingID]*Peers // by their own rings, since an id may be used again
	history    paxos.Ballot
	point      merge.Slot
	coveredIn  *topology.Cluster // the revision for which Covered holds

	full      bool          // the acceptor's disk is
	heldSince time.Duration // since when it has been, with a replica holding the point back
}

// NewTrimmer returns a Trimmer that has heard nothing.
func NewTrimmer(ring topology.RingID, tuning Tuning) *Trimmer {
	return &Trimmer{ring: ring, tuning: tuning, partitions: map[topology.RingID]*Peers{}}
}

// SetFull says whether the acceptor's disk is full. A replica outside the majority then holds
// trimming back only for Tuning.Hold, and must fetch a checkpoint if that was not enough.
func (t *Trimmer) SetFull(now time.Duration, full bool) {
	if !t.full {
		t.heldSince = now
	}
	t.full = full
}

// Hear takes a report from a replica of a partition that delivers the ring, with the
// acceptor's progress. It returns the trim point: the last slot that a majority of
// each such partition has in a durable checkpoint, less what is held back. While
// replicas are leaving, a majority of those that stay must have it too.
//
// The point never falls, so it stands still while the acceptor's topology is outdated:
// the replicas that it names may have been replaced by ones that have saved less.
func (t *Trimmer) Hear(now time.Duration, cluster *topology.Cluster, progress paxos.Progress, partition int, from topology.NodeID, r Report) (_ merge.Slot, moved bool) {
	was := t.point
	if progress.Fork.History != t.history {
		t.history, t.point = progress.Fork.History, 0
	}
	spec := cluster.Ring(t.ring)
	service, point := cluster.Service(spec.Service), merge.Slot(math.MaxUint64)
	if r.Generation > service.Generation {
		return t.point, t.point != was // its checkpoint may be past the seed of a partition that cluster lacks
	}
	held := point
	t.coveredIn = cluster
	maps.DeleteFunc(t.partitions, func(ring topology.RingID, _ *Peers) bool { return cluster.Ring(ring) == nil })
	for i, part := range service.Partitions {
		if t.ring != part.Ring && t.ring != service.MergedRing() || !service.Has(i) {
			continue
		}
		peers := t.partitions[part.Ring]
		if peers == nil {
			peers = NewPeers(merge.Order{M: cluster.Merge.M}, t.tuning, nil)
			t.partitions[part.Ring] = peers
		}
		if peers.SetReplicas(part.Replicas); i == partition && r.Holder == HolderOf(service, i) {
			peers.Hear(now, from, r)
		}
		point = min(point, t.quorumPoint(now, service, peers, part.Replicas))
		held = min(held, t.holdPoint(now, spec, progress, peers))
		if len(part.Leaving) > 0 {
			staying := t.quorumPoint(now, service, peers, part.Staying())
			if point = min(point, staying); staying < t.lastGone(progress) {
				t.coveredIn = nil
			}
		}
	}
	if held >= point || held > t.point {
		t.heldSince = now // nobody holds it back, or the slowest has moved on
	}
	if overdue := t.full && now-t.heldSince > t.tuning.Hold; !overdue {
		point = min(point, held)
	}
	if !progress.Outdated {
		t.point = max(t.point, point)
	}
	return t.point, t.point != was
}

// Covered reports whether the replicas that are leaving in a revision can go, as far as this
// acceptor is concerned: a majority of the others hold all that it has trimmed or yet may.
func (t *Trimmer) Covered(cluster *topology.Cluster) bool { return t != nil && t.coveredIn == cluster }

// lastGone returns a slot at or after every batch that the acceptor has trimmed or may. It
// is not simply the trim point, which an idle partition's checkpoints may never reach.
func (t *Trimmer) lastGone(progress paxos.Progress) merge.Slot {
	last := t.point
	if progress.Frontier >= last {
		last = min(last, progress.Decided.DataSlot)
	}
	return max(last, progress.Base.DataSlot)
}

// quorumPoint is the paper's K[x]T, for the most advanced majority of replicas.
func (t *Trimmer) quorumPoint(now time.Duration, service *topology.Service, peers *Peers, replicas []topology.NodeID) merge.Slot {
	slots := make([]merge.Slot, len(replicas))
	for i, id := range replicas {
		if r, fresh := peers.Last(now, id); fresh && r.Checkpoint.Histories.Of(service, t.ring) == t.history {
			slots[i] = peers.order.Through(r.Checkpoint.Position, t.ring)
		}
	}
	slices.Sort(slots)
	return slots[(len(slots)-1)/2]
}

// holdPoint keeps the log that a replica outside the majority would go on from,
// unless part of it is gone already or it has grown too long.
func (t *Trimmer) holdPoint(now time.Duration, spec *topology.Ring, progress paxos.Progress, peers *Peers) merge.Slot {
	point := merge.Slot(math.MaxUint64)
	kept := progress.Decided.Bytes - min(progress.Base.Bytes, progress.Decided.Bytes)
	for _, id := range peers.replicas {
		h, ok := peers.heard[id]
		limit := t.tuning.HoldBytes + 4*h.From.Bytes
		if h.Phase == Fetching {
			limit += h.From.FileBytes
		}
		if spec.Storage == topology.Memory {
			limit = t.tuning.HoldBytes / 4
		}
		from := peers.order.Through(h.From.Position, t.ring)
		if ok && now-h.at <= t.tuning.Hold && h.Phase != Stopped && kept <= limit && from >= max(t.point, progress.Base.DataSlot) {
			point = min(point, from)
		}
	}
	return point
}
