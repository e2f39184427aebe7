package sim

import (
	"slices"
	"sort"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
)

// A disk is one acceptor's storage, with the contract of package store.
type disk struct {
	mode topology.Storage
	image
	wiped  bool // and not yet rebuilt
	queue  []paxos.Write
	synced image // async: what a power failure leaves
}

type image struct {
	promise  paxos.Promise
	base     paxos.Header
	entries  []paxos.Entry // those after base; never changed in place
	snapshot paxos.Snapshot
}

func (im *image) apply(w *World, write paxos.Write) {
	if write.Promise != nil {
		im.promise = *write.Promise
	}
	if write.Reset {
		im.entries, im.base = nil, *write.Base
		w.Count("log started afresh from a peer's")
	}
	if write.Base != nil {
		im.entries, im.base = im.entries[write.Base.Instance-im.base.Instance:], *write.Base
	}
	if len(write.Entries) > 0 {
		if keep := int(write.Entries[0].Instance - im.base.Instance - 1); keep != len(im.entries) {
			im.entries = slices.Clone(im.entries[:keep])
			w.Count("undecided entries replaced")
		}
		im.entries = append(im.entries, write.Entries...)
	}
	if write.Snapshot != nil {
		im.snapshot = *write.Snapshot
	}
}

func (d *disk) load() paxos.Stored {
	return paxos.Stored{
		Promise: d.promise, Base: d.base, Snapshot: d.snapshot,
		Tail: d.entries[d.snapshot.Decided.Instance-d.base.Instance:],
	}
}

// crash loses some of the writes that were not acknowledged, and whatever else
// the mode may lose.
func (d *disk) crash(w *World) {
	kept := w.Rand.IntN(len(d.queue) + 1)
	if kept < len(d.queue) {
		w.Count("unsynced write lost")
	}
	for _, write := range d.queue[:kept] {
		d.apply(w, write)
	}
	d.queue = nil
	if d.mode != topology.Sync {
		promise := paxos.Promise{Ballot: d.promise.Ballot, Forgot: true}
		d.image = d.synced
		d.entries, d.promise = slices.Clip(d.entries), promise
	}
}

func (d *disk) wipe() {
	*d = disk{mode: d.mode, wiped: true, image: image{promise: paxos.Promise{Forgot: true}}}
}

// discard drops the log of a node that is no longer an acceptor.
func (d *disk) discard() {
	*d = disk{mode: d.mode, image: image{promise: paxos.Promise{Ballot: d.promise.Ballot, Forgot: true}}}
}

// Read implements ring.Log.
func (d *disk) Read(from, to paxos.Instance, maxBytes int) (entries []paxos.Entry, _ error) {
	if from <= d.base.Instance {
		return nil, store.ErrTrimmed
	}
	for _, e := range d.entries {
		if e.Instance >= from && e.Instance <= to && maxBytes > 0 {
			entries, maxBytes = append(entries, e), maxBytes-e.Size()
		}
	}
	return entries, nil
}

// Search implements ring.Log.
func (d *disk) Search(to paxos.Instance, pred func(paxos.Header) bool) (paxos.Header, error) {
	n := sort.Search(len(d.entries), func(i int) bool { return d.entries[i].Instance > to || pred(d.entries[i].Header) })
	if n == 0 {
		return d.base, nil
	}
	return d.entries[n-1].Header, nil
}

func (m *Member) write(write paxos.Write) {
	if m.disk.queue = append(m.disk.queue, write); len(m.disk.queue) == 1 {
		m.commit()
	}
}

// commit stores, as a group, the writes that are queued now.
func (m *Member) commit() {
	n, d := m.node, m.disk
	w, count := n.world, len(d.queue)
	n.After(max(n.stuckUntil-w.now, 0)+w.Between(n.syncTime/4, n.syncTime)+w.bandwidth.writeTime(d.queue), func() {
		if m.closed {
			return
		}
		for _, write := range d.queue[:count] {
			d.apply(w, write)
		}
		d.wiped = d.wiped && d.promise.Forgot
		if d.mode == topology.Async && w.Chance(0.2) {
			d.synced = d.image
		}
		last := d.queue[count-1].ID
		if d.queue = d.queue[count:]; len(d.queue) > 0 {
			m.commit()
		}
		m.Step(func(c *paxos.Core) { c.Stored(last) })
	})
}
