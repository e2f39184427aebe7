package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// The mishaps here are an operator's changes to a running cluster.

// pickNodes returns up to n of the nodes, in random order.
func (w *World) pickNodes(n int) (ids []topology.NodeID) {
	for _, i := range w.Rand.Perm(len(w.Nodes))[:min(n, len(w.Nodes))] {
		ids = append(ids, w.Nodes[i].ID)
	}
	return ids
}

// someRing returns one of the rings of a target, to be edited.
func (w *World) someRing(target *topology.Cluster) *topology.Ring {
	return &target.Rings[w.Rand.IntN(len(target.Rings))]
}

func (w *World) changeAcceptors(*Node, time.Duration) {
	w.apply(func(target *topology.Cluster) {
		w.someRing(target).Acceptors = w.pickNodes(Pick(w.Rand, 1, 2, 3, 3, 3, 5))
	})
}

// rollBack starts a change of acceptors and turns it back. As it begins, n takes it up,
// and is cut off from the others for a while and from the registry for long.
func (w *World) rollBack(n *Node, lasts time.Duration) {
	var id topology.RingID
	var old []topology.NodeID
	w.apply(func(target *topology.Cluster) {
		spec := w.someRing(target)
		id, old, spec.Acceptors = spec.ID, spec.Acceptors, w.pickNodes(Pick(w.Rand, 1, 2, 3, 5))
	})
	var watch func()
	watch = func() {
		switch spec := w.Cluster.Ring(id); {
		case w.Healed || w.target == nil:
		case spec == nil || len(spec.Former) == 0:
			w.After(5*time.Millisecond, watch)
		default:
			w.partition(n, 2*lasts)
			n.After(0, n.takeUpRevision)
			w.loseRegistry(n, 0)
			w.After(w.Between(0, lasts), func() { w.restoreAcceptors(id, old) })
		}
	}
	watch()
}

func (w *World) restoreAcceptors(id topology.RingID, acceptors []topology.NodeID) {
	if !w.Healed {
		w.apply(func(target *topology.Cluster) {
			if spec := target.Ring(id); spec != nil {
				spec.Acceptors = acceptors
			}
		})
	}
}

func (w *World) raiseLevel(*Node, time.Duration) {
	w.revise(w.Cluster.Raised(topology.NewestLevel), w.target)
}

// changeRoles gives a plain ring other proposers and learners. Nodes 1 and 2 go on
// delivering what they do, so that some node can merge every ring.
func (w *World) changeRoles(*Node, time.Duration) {
	w.apply(func(target *topology.Cluster) {
		spec := w.someRing(target)
		staying := slices.DeleteFunc(slices.Clone(spec.Learners), func(id topology.NodeID) bool { return id > 2 })
		spec.Proposers, spec.Learners = sorted(w.pickNodes(1+w.Rand.IntN(3))), sorted(staying, w.pickNodes(w.Rand.IntN(3)))
	})
}

func (w *World) addRing(*Node, time.Duration) {
	w.apply(func(target *topology.Cluster) {
		target.Rings = append(target.Rings, randomRing(w.Rand, topology.RingID(len(w.truth)+1), w.pickNodes))
	})
}

func (w *World) retireRing(*Node, time.Duration) {
	w.apply(func(target *topology.Cluster) {
		if i := w.Rand.IntN(len(target.Rings)); len(target.Rings) > 1 {
			target.Rings = slices.Delete(target.Rings, i, i+1)
		}
	})
}

// changeReplicas gives a partition any other replicas, unless it has a loss to make good:
// a replica may not know that its checkpoint is damaged.
func (p *partition) changeReplicas() {
	w := p.load.world
	if leaves := cmp.Or(w.target, w.Cluster).Ring(p.ring) == nil; leaves || p.losses > 0 {
		return
	}
	w.apply(func(target *topology.Cluster) {
		s := &target.Services[0]
		s.Partitions[s.IDOf(p.ring)].Replicas = sorted(w.pickNodes(Pick(w.Rand, 1, 2, 3, 3)))
		setLearners(target)
	})
	p.weaken(&p.changes)
}

// addRing gives a target a new ring for the service, and returns its id.
func (l *serviceLoad) addRing(target *topology.Cluster) topology.RingID {
	w := l.world
	ring := topology.Ring{
		ID: topology.RingID(len(w.truth) + 1), Service: l.service().Name, Acceptors: w.pickNodes(Pick(w.Rand, 1, 3, 3)),
		Storage: topology.Sync, Batch: Pick(w.Rand, 0, 1<<20),
	}
	ring.Proposers = ring.Members()
	w.truth[ring.ID], target.Rings = newTruth(w, ring), append(target.Rings, ring)
	return ring.ID
}

// giveSharedRing adds one to a target that has none.
func (l *serviceLoad) giveSharedRing(target *topology.Cluster) {
	if s := &target.Services[0]; s.SharedRing == 0 {
		l.world.Count("shared ring added")
		s.SharedRing = l.addRing(target)
		setLearners(target)
	}
}

func (l *serviceLoad) addSharedRing(w *World, _ *Node, _ time.Duration) {
	if w.Cluster.Level >= topology.Level2 && l.service().MergedRing() == 0 {
		w.apply(l.giveSharedRing)
	}
}

func sorted(lists ...[]topology.NodeID) []topology.NodeID {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(lists...))))
}
