package sim

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica"
)

// A partition is what its replicas have saved, against which each is checked.
type partition struct {
	load    *serviceLoad
	index   int
	ring    topology.RingID   // its own, which tells it from others that have had its id
	rings   []topology.RingID // that and the shared one, rising
	account account
	folders map[topology.NodeID]*folder
	hashes  map[stateName]uint64
	saves   []merge.Position // of all its checkpoints
	highest merge.Position   // of any checkpoint

	losses, changes int // of checkpoints and of replicas, that it has yet to make good

	abandoned bool // a script has taken away every folder that would do
}

// A folder is one replica's, and outlasts its crashes.
type folder struct {
	dir     string
	holds   recovery.Checkpoint
	damaged bool
	highest merge.Position // that it has ever held
}

// A tuple is the paper's k, by rising ring. A shared ring that is added makes it longer.
type tuple [2]merge.Slot

// A stateName is all that a state may depend on.
type stateName struct {
	histories recovery.Histories
	rings     int
	batches   tuple // how many of each ring; after a fork, the checkpoint's tuple
	forked    bool
}

func newPartition(l *serviceLoad, index int) *partition {
	return &partition{
		load: l, index: index, ring: l.service().Partitions[index].Ring,
		folders: map[topology.NodeID]*folder{}, hashes: map[stateName]uint64{},
	}
}

func (p *partition) name() string { return fmt.Sprintf("partition %d on ring %d", p.index, p.ring) }

func (p *partition) removed() bool { return p.load.partitions[p.index] != p }

func (p *partition) replicas() []topology.NodeID {
	if p.removed() {
		return nil
	}
	return p.load.service().Partitions[p.index].Replicas
}

func (p *partition) folder(id topology.NodeID) *folder {
	if p.folders[id] == nil {
		p.folders[id] = &folder{dir: filepath.Join(p.load.root, fmt.Sprintf("node%d-ring%d", id, p.ring))}
	}
	return p.folders[id]
}

func (p *partition) tuple(at merge.Position) (k tuple) {
	for i, ring := range p.rings {
		k[i] = p.load.order.Through(at, ring)
	}
	return k
}

func (k tuple) covers(o tuple) bool { return k[0] >= o[0] && k[1] >= o[1] }

// saved checks a checkpoint that a folder now holds: the paper's first predicate, the
// total order that follows from it, and that equal batches have given equal states.
func (p *partition) saved(f *folder, c recovery.Checkpoint) {
	l, w, k := p.load, p.load.world, p.tuple(c.Position)
	if k[0] < k[1] {
		w.Failf("checkpoint: partition %d's tuple %v rises with the ring", p.index, k)
	}
	for _, at := range p.saves {
		if o := p.tuple(at); !k.covers(o) && !o.covers(k) {
			w.Failf("checkpoint: partition %d's tuples %v and %v are not ordered", p.index, k, o)
		}
	}
	if !f.damaged && c.Histories == f.holds.Histories && !k.covers(p.tuple(f.holds.Position)) {
		w.Failf("checkpoint: %s went back from %v to %v", filepath.Base(f.dir), f.holds.Position, c.Position)
	}
	name := stateName{c.Histories, len(p.rings), k, l.world.forked}
	for i, ring := range p.rings {
		if !name.forked {
			name.batches[i] = merge.Slot(w.truth[ring].countThrough(k[i]))
		}
	}
	if hash, ok := p.hashes[name]; ok && hash != c.Hash {
		w.Failf("agreement: partition %d has two states at %v", p.index, k)
	}
	p.hashes[name], p.saves, f.holds, f.damaged = c.Hash, append(p.saves, c.Position), c, false
	for _, highest := range []*merge.Position{&f.highest, &p.highest} {
		if l.order.Compare(c.Position, *highest) > 0 {
			*highest = c.Position
		}
	}
}

// checkRecoverable checks KT ≤ KR for every recovery quorum: each majority has a
// checkpoint from which the log goes on. After a loss, some replica still must.
func (p *partition) checkRecoverable() {
	seed, unborn, newborn := p.load.owners.seedOf(p)
	if p.abandoned || p.removed() || unborn {
		return
	}
	var point tuple
	for i, ring := range p.rings {
		// Only batches are lost by a trim, and its point may lie beyond the last.
		t := p.load.world.truth[ring]
		if n := t.countThrough(p.load.trimmed[ring]); n > 0 {
			point[i] = t.batches[n-1].Slot
		}
	}
	if newborn && p.tuple(seed).covers(point) {
		return // any replica can begin again
	}
	covering, needed := 0, (len(p.replicas())+1)/2
	for _, id := range p.replicas() {
		if f := p.folder(id); point == (tuple{}) || !f.damaged && p.tuple(f.holds.Position).covers(point) {
			covering++
		}
	}
	if covering == 0 || covering < needed && !p.fragile() {
		p.load.world.Failf("recovery: rings %v are trimmed through %v, which %d of partition %d's replicas %v cover",
			p.rings, point, covering, p.index, p.replicas())
	}
}

func (p *partition) hasSavedAllButReads(c recovery.Checkpoint) bool {
	var unsaved []paxos.Entry
	for _, ring := range p.rings {
		t := p.load.world.truth[ring]
		unsaved = append(unsaved, t.batches[t.countThrough(p.load.order.Through(c.Position, ring)):]...)
	}
	return len(unsaved) > 0 && len(slices.DeleteFunc(unsaved, p.load.onlyReads)) == 0
}

// pending says what keeps the replicas from having one state, with every batch in it.
func (p *partition) pending() string {
	l, w := p.load, p.load.world
	var first recovery.Checkpoint
	for _, id := range p.replicas() {
		r := l.runner(id, p.index)
		if r == nil {
			return fmt.Sprintf("node %d has yet to start its replica of partition %d", id, p.index)
		}
		status, holds := r.core.Status(), p.folder(id).holds
		if len(status.Alarms) > 0 && !l.world.forked && l.jobFailure == 0 {
			w.Failf("node %d raised an alarm: %q", id, status.Alarms)
		}
		if status.State != replica.Serving || status.Problem != "" {
			return fmt.Sprintf("node %d does not serve partition %d", id, p.index)
		}
		if t := r.core.Owners(); t.Serial != l.owners.newest().Serial {
			return fmt.Sprintf("node %d has table %d in partition %d", id, t.Serial, p.index)
		}
		if p.hasSavedAllButReads(holds) {
			r.step((*replica.Core).CheckpointNow) // so that the last states can be compared
		}
		for _, ring := range p.rings {
			if t := w.truth[ring]; l.order.Through(holds.Position, ring) < t.last.DataSlot || holds.Histories.Of(l.service(), ring) != t.history {
				return fmt.Sprintf("node %d has yet to save all of ring %d", id, ring)
			}
		}
		if !first.Exists() { // none need have a checkpoint of a partition that has had no command
			first = holds
		} else if holds.Exists() && holds.Hash != first.Hash {
			w.Failf("agreement: partition %d ends in state %+v on node %d, and %+v on another", p.index, holds, id, first)
		}
	}
	return ""
}
