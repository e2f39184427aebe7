package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// sessionTimeout is how long the registry keeps the report of a node that is down.
const sessionTimeout = 2 * time.Second

// apply does what `mrpd cluster apply` does, with the production steps: it gives the
// cluster a target, and carries the change out. One that is under way changes course.
// edit must not write to any list but Rings and Partitions.
func (w *World) apply(edit func(target *topology.Cluster)) {
	target, idle := cmp.Or(w.target, w.Cluster).Declared(), w.target == nil
	edit(target)
	for _, spec := range target.Rings {
		if w.truth[spec.ID] == nil {
			w.truth[spec.ID] = newTruth(w, spec)
		}
		t := w.truth[spec.ID]
		t.fewest = min(t.fewest, len(spec.Acceptors))
	}
	if w.revise(w.Cluster, target); idle {
		w.operate()
	} else {
		w.Count("change of course")
	}
}

// operate takes each step once the nodes' reports allow it. The command may be paused
// between reading those and publishing.
func (w *World) operate() {
	s := w.survey()
	step := change.Next(s)
	if len(step.Waits) > 0 {
		w.awaited = step.Waits
		w.After(w.Between(25*time.Millisecond, 150*time.Millisecond), w.operate)
		return
	}
	var grace time.Duration
	if step.Grace > 0 {
		grace = w.Between(0, step.Grace) // no guarantee may rest on it
	}
	w.After(grace+w.Between(0, Pick(w.Rand, 10*time.Millisecond, 10*time.Millisecond, time.Second)), func() {
		if w.revision == s.Revision {
			w.revise(step.Cluster, step.Target)
		}
		if w.target != nil {
			w.operate()
			return
		}
		w.Count("change completed")
		for _, spec := range w.Cluster.Rings {
			w.truth[spec.ID].fewest = len(spec.Acceptors)
		}
	})
}

func (w *World) survey() *registry.Survey {
	s := &registry.Survey{
		View:    registry.View{Cluster: w.Cluster, Target: w.target, Revision: w.revision, Alive: map[topology.NodeID]bool{}},
		Reports: map[topology.NodeID]registry.Report{},
	}
	for _, n := range w.Nodes {
		if !n.unregistered && (n.Up || w.now-n.reported < sessionTimeout) {
			s.Alive[n.ID], s.Reports[n.ID] = true, n.report
		}
	}
	return s
}

// revise publishes a revision. Each node comes upon it in its own time.
func (w *World) revise(cluster, target *topology.Cluster) {
	w.Cluster, w.target = cluster, target
	w.revision++
	if w.trace != nil {
		w.Tracef("revision %d:\n%s", w.revision, cluster.Marshal())
	}
	for _, id := range cluster.Retired {
		w.truth[id].mayFork = true // its acceptors are no longer watched
	}
	w.noteForgotten()
	w.noteStrict()
	if w.revised != nil {
		w.revised()
	}
}

// changing reports whether a ring's acceptors are being changed, or are about to be.
func (w *World) changing(spec topology.Ring) bool {
	if len(spec.Former) > 0 || w.target == nil {
		return len(spec.Former) > 0
	}
	wanted := w.target.Ring(spec.ID)
	return wanted != nil && !slices.Equal(wanted.Acceptors, spec.Acceptors)
}

// follow is a node's dealings with the registry.
func (n *Node) follow() {
	w := n.world
	if n.unregistered {
		return
	}
	if n.revision < w.revision && w.Chance(w.prompt) {
		n.takeUpRevision()
	}
	if w.target != nil && w.Chance(0.5) {
		n.report, n.reported = n.makeReport(), w.now
	}
}

func (n *Node) takeUpRevision() {
	w := n.world
	n.adopt(w.Cluster, w.revision)
	if w.resident != nil {
		w.resident.adopt(n)
	}
}

func (n *Node) makeReport() registry.Report {
	report := registry.Report{Revision: n.revision, Rings: map[topology.RingID]registry.RingReport{}}
	for _, m := range n.members {
		view := m.core.View()
		r := registry.RingReport{Coordinator: view.Coordinator, Settled: view.Settled, AwaitsRecovery: view.AwaitsRecovery, Ready: m.core.Ready(), Problem: m.core.Problem()}
		r.Switched = m.spec.Switching && n.gate.Switched(m.spec.ID)
		for _, peer := range view.Members {
			if peer.Up && peer.ID != n.ID && view.Coordinator == n.ID {
				r.Hears = append(r.Hears, peer.ID)
			}
		}
		report.Rings[m.spec.ID] = r
	}
	if w := n.world; w.resident != nil && n.revision == w.revision {
		w.resident.report(n, &report)
	}
	return report
}

// adopt gives a running node the roles that a revision names.
func (n *Node) adopt(cluster *topology.Cluster, revision uint64) {
	n.cluster, n.revision = cluster, revision
	n.gate.SetCluster(cluster, revision)
	n.members = slices.DeleteFunc(slices.Clone(n.members), func(m *Member) bool {
		spec := cluster.Ring(m.spec.ID)
		if spec != nil && spec.IsMember(n.ID) && spec.IsAcceptor(n.ID) == (m.disk != nil) {
			return false
		}
		m.Step(func(c *paxos.Core) { c.Close("its role has changed") })
		m.flush()
		if m.closed = true; m.disk != nil {
			m.disk.discard()
		}
		return true
	})
	for i := range cluster.Rings {
		spec := &cluster.Rings[i]
		if m := n.Ring(spec.ID); m != nil {
			m.spec = spec
			m.Step(func(c *paxos.Core) {
				c.Raise(cluster.Level)
				c.Update(*spec, revision)
			})
		} else if spec.IsMember(n.ID) {
			n.members = append(n.members, n.open(spec))
		}
	}
	n.world.noteForgotten()
}
