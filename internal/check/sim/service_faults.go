package sim

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
)

func (l *serviceLoad) mishaps() []mishap {
	// on turns a fault of one replica into one of a random partition's.
	on := func(strike func(p *partition, n *Node, lasts time.Duration)) func(*World, *Node, time.Duration) {
		return func(w *World, _ *Node, lasts time.Duration) {
			p := Pick(w.Rand, l.current()...)
			strike(p, w.Node(Pick(w.Rand, p.replicas()...)), lasts)
		}
	}
	return append(l.voteMishaps(), []mishap{
		{"long absence of a replica", on(func(_ *partition, n *Node, lasts time.Duration) { l.world.restart(n, time.Second+lasts) })},
		{"failure of all replicas", on(func(p *partition, _ *Node, lasts time.Duration) { p.restartAll(lasts) })},
		{"lost replica folder", on((*partition).loseFolder)},
		{"damaged checkpoint", on(func(p *partition, n *Node, _ time.Duration) { p.damage(n) })},
		{"failed state machine", on(func(p *partition, n *Node, _ time.Duration) {
			if r := l.runner(n.ID, p.index); r != nil {
				r.failing = true
			}
		})},
		{"change of replicas", on(func(p *partition, _ *Node, _ time.Duration) { p.changeReplicas() })},
		{"wish for a shared ring", l.addSharedRing},
	}...)
}

// randomBlow returns a mishap for one of the partition's nodes, which may strike all its replicas.
func (p *partition) randomBlow() mishap {
	r := p.load.world.Rand
	return Pick(r, Pick(r, blows()...), Pick(r,
		mishap{"failure of all replicas", func(_ *World, _ *Node, lasts time.Duration) { p.restartAll(lasts) }},
		mishap{"lost replica folder", func(_ *World, n *Node, lasts time.Duration) {
			if slices.Contains(p.replicas(), n.ID) {
				p.loseFolder(n, lasts)
			}
		}}))
}

func (p *partition) restartAll(lasts time.Duration) {
	w := p.load.world
	for _, id := range p.replicas() {
		w.restart(w.Node(id), w.Between(0, lasts))
	}
}

// canLose reports whether the partition outlasts the loss of one replica's checkpoint.
// Every trim quorum of two or more has another.
func (p *partition) canLose() bool { return !p.fragile() && len(p.replicas()) > 1 }

func (p *partition) fragile() bool { return p.losses+p.changes > 0 }

func (l *serviceLoad) canLose(n *Node) bool {
	return !slices.ContainsFunc(l.current(), func(p *partition) bool { return p.folders[n.ID] != nil && !p.canLose() })
}

func (l *serviceLoad) wipe(n *Node) {
	for _, p := range l.current() {
		if p.folders[n.ID] != nil {
			p.wipe(n)
		}
	}
}

func (p *partition) loseFolder(n *Node, lasts time.Duration) {
	if p.canLose() {
		p.load.world.restart(n, lasts)
		p.wipe(n)
	}
}

func (p *partition) wipe(n *Node) {
	p.lose(p.folder(n.ID))
	p.removeFolder(n)
	p.weaken(&p.losses)
}

func (p *partition) removeFolder(n *Node) {
	if f := p.folders[n.ID]; f != nil {
		p.load.world.must(os.RemoveAll(f.dir))
		f.holds, f.damaged = recovery.Checkpoint{}, false
	}
}

// lose notes that a checkpoint is about to be lost. If it is the only one that has gone on
// into new histories, the replicas vote again, and may carry another state into them.
func (p *partition) lose(lost *folder) {
	into := lost.holds.Histories
	for _, f := range p.folders {
		if f != lost && !f.damaged && f.holds.Histories == into {
			return
		}
	}
	maps.DeleteFunc(p.hashes, func(name stateName, _ uint64) bool { return into != (recovery.Histories{}) && name.histories == into })
}

// damage flips a bit of a checkpoint, under a replica that may be running.
func (p *partition) damage(n *Node) {
	w, f := p.load.world, p.folder(n.ID)
	path := filepath.Join(f.dir, "checkpoint")
	b, err := os.ReadFile(path)
	if !p.canLose() || os.IsNotExist(err) {
		return
	}
	w.must(err)
	b[w.Rand.IntN(len(b))] ^= 1 << w.Rand.IntN(8)
	w.must(os.WriteFile(path, b, 0o600))
	p.lose(f)
	f.damaged = true
	p.weaken(&p.losses)
}

// weaken counts a weakness until no change is under way and every node has the latest revision,
// and then until every replica holds as much as any that an acceptor may have counted.
func (p *partition) weaken(count *int) {
	w := p.load.world
	*count++
	w.when(func() bool {
		return w.target == nil && !slices.ContainsFunc(w.Nodes, func(n *Node) bool { return n.revision < w.revision })
	}, func() {
		mark := p.highest
		w.when(func() bool { return p.allHold(mark) }, func() { *count-- })
	})
}

func (p *partition) allHold(at merge.Position) bool {
	return !slices.ContainsFunc(p.replicas(), func(id topology.NodeID) bool {
		f := p.folder(id)
		return f.damaged || p.load.order.Compare(f.holds.Position, at) < 0
	})
}
