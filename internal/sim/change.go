package sim

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

// changeAcceptors does what `mrpd cluster apply` does: it publishes a revision
// that names a ring's new acceptors and its former ones, waits for the ring to
// settle, and then publishes one without the former.
func (w *World) changeAcceptors() {
	i := w.Rand.IntN(len(w.Cluster.Rings))
	spec := w.Cluster.Rings[i]
	if len(spec.Former) > 0 {
		return
	}
	// It first waits for a majority that remembers: see Core.mayHaveLost.
	if spec.Storage == topology.Sync && 2*w.countDisks(spec, func(d *disk) bool { return d.promise.Forgot }) >= len(spec.Acceptors) {
		return
	}
	w.publish(i, func(spec *topology.Ring) {
		spec.Former, spec.Acceptors = spec.Acceptors, nil
		for _, n := range w.Rand.Perm(len(w.Nodes))[:min(Pick(w.Rand, 1, 2, 3, 3, 3, 5), len(w.Nodes))] {
			spec.Acceptors = append(spec.Acceptors, w.Nodes[n].ID)
		}
	})
	w.awaitSettled(i, w.revision)
}

func (w *World) awaitSettled(i int, revision uint64) {
	settled := slices.ContainsFunc(w.Nodes, func(n *Node) bool {
		m := n.Ring(w.Cluster.Rings[i].ID)
		return m != nil && n.revision >= revision && m.core.Coordinator() == n.ID && m.core.View().Settled
	})
	if !settled {
		w.After(100*time.Millisecond, func() { w.awaitSettled(i, revision) })
		return
	}
	w.Count("change of acceptors completed")
	w.publish(i, func(spec *topology.Ring) { spec.Former = nil })
}

// publish makes a new revision. Each node comes upon it in its own time.
func (w *World) publish(ring int, change func(*topology.Ring)) {
	w.revise(func(c *topology.Cluster) { change(&c.Rings[ring]) })
}

// revise is publish for a change to more than a ring. change must not write to any
// list but Rings.
func (w *World) revise(change func(*topology.Cluster)) {
	next := *w.Cluster
	next.Rings = slices.Clone(next.Rings)
	change(&next)
	w.Cluster = &next
	w.revision++
	w.Tracef("revision %d: %+v", w.revision, next)
	w.noteForgotten()
}

// adopt gives a running node the roles that a revision names.
func (n *Node) adopt(cluster *topology.Cluster, revision uint64) {
	n.cluster, n.revision = cluster, revision
	var members []*Member
	for i := range cluster.Rings {
		spec := &cluster.Rings[i]
		m := n.Ring(spec.ID)
		if m != nil && (!spec.IsMember(n.ID) || spec.IsAcceptor(n.ID) != (m.disk != nil)) {
			m.Step(func(c *paxos.Core) { c.Close("its role has changed") })
			if m.closed = true; m.disk != nil {
				m.disk.discard()
			}
			m = nil
		}
		switch {
		case m != nil:
			m.spec = spec
			m.Step(func(c *paxos.Core) { c.Update(*spec, revision) })
		case spec.IsMember(n.ID):
			m = n.open(spec)
		default:
			continue
		}
		members = append(members, m)
	}
	n.members = members
	n.world.noteForgotten()
}
