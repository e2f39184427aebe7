package sim

import (
	"math/rand/v2"
	"sort"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// realTime is a ring's part in checking G9 among strict rings. The check is stronger than any
// client could make: a batch that is so much as *ordered* after another has been acknowledged,
// delivered or applied anywhere must follow it, whenever it was sent.
type realTime struct {
	strict bool           // the operator has been told that it is
	shown  merge.Position // its last batch that a writer, a reader or a replica has had
}

// sometimesStrict makes most of the rings strict, in half of the clusters that can be.
func sometimesStrict(cluster func(*rand.Rand) *topology.Cluster) func(*rand.Rand) *topology.Cluster {
	return func(r *rand.Rand) *topology.Cluster {
		c := cluster(r)
		if c.Level >= topology.Level2 && r.IntN(2) == 0 {
			setStrict(c, func(bool) bool { return r.IntN(8) > 0 })
		}
		return c
	}
}

// setStrict gives each plain ring and each service the setting that follows from its last.
func setStrict(c *topology.Cluster, next func(was bool) bool) {
	for i := range c.Rings {
		if r := &c.Rings[i]; r.Service == "" {
			r.Strict = next(r.Strict)
		}
	}
	for i := range c.Services {
		c.Services[i].Strict = next(c.Services[i].Strict)
	}
}

func (w *World) switchStrict(*Node, time.Duration) {
	if w.Cluster.Level >= topology.Level2 {
		w.apply(func(target *topology.Cluster) {
			setStrict(target, func(was bool) bool { return !was || w.Chance(0.5) })
		})
	}
}

// noteStrict is called at each revision. A ring counts as strict from the end of its switch.
func (w *World) noteStrict() {
	for id, t := range w.truth {
		spec := w.Cluster.Ring(id)
		t.strict = spec != nil && w.Cluster.IsStrict(spec) && (t.strict || !spec.Switching)
	}
}

// show notes that someone outside the rings knows of a batch.
func (w *World) show(at merge.Position) {
	if t := w.truth[at.Ring]; at.Slot > t.shown.Slot {
		t.shown = at
	}
}

// acknowledge is show for the batch that a verdict names.
func (w *World) acknowledge(id topology.RingID, v paxos.Verdict) {
	batches := w.truth[id].batches
	i := sort.Search(len(batches), func(i int) bool { return batches[i].Seq >= v.Seq })
	if named := v.Outcome == paxos.Ordered || v.Outcome == paxos.Duplicate && v.Seq != 0; named && i < len(batches) {
		w.show(merge.Position{Slot: batches[i].Slot, Ring: id})
	}
}

// shownInSet returns the last batch that has been shown of the others in this ring's set.
func (t *truth) shownInSet() (last merge.Position) {
	if !t.strict {
		return last
	}
	w := t.world
	order, service := merge.Order{M: w.Cluster.Merge.M}, w.Cluster.Ring(t.ring).Service
	for _, spec := range w.Cluster.Rings {
		if other := w.truth[spec.ID]; other != t && other.strict && spec.Service == service && order.Compare(other.shown, last) > 0 {
			last = other.shown
		}
	}
	return last
}

// checkRealTime is for a decided batch. A new history is outside the guarantee.
func (t *truth) checkRealTime(h *paxos.Header) {
	w, at, after := t.world, merge.Position{Slot: h.Slot, Ring: t.ring}, t.seen[idOf(h)].after
	if w.forked || after == (merge.Position{}) {
		return
	}
	if (merge.Order{M: w.Cluster.Merge.M}).Compare(at, after) < 0 {
		w.Failf("real time: ring %d put a batch at slot %d, when ring %d's at slot %d had been shown", t.ring, h.Slot, after.Ring, after.Slot)
	}
	w.Count("batch found in real-time order")
}
