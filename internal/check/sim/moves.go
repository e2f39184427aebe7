package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/mover"
	"github.com/mrpd/mrpd/internal/ownership"
)

// maxIDs is above the id of any simulated partition.
const maxIDs = 10

// moves is the part of a run in which an operator changes a store's partitions.
type moves struct {
	load       *serviceLoad
	world      *World
	tuning     mover.Tuning
	lateOrders float64       // the chance that a mover's order is held up
	ordersDue  time.Duration // by when all have reached a ring
	stops      []func()      // of the movers' coroutines

	before *topology.Cluster // the target before the last change of partitions
	traps  []ownership.Kind  // that are set, and have yet to spring
}

// Moving is the scenario for a store whose keys move, among all the faults of Service. Its rings
// are sync, since a move does not outlast a ring's loss of its history.
func Moving() Scenario {
	return Scenario{Cluster: randomMovingStore, Workload: func(w *World) Workload {
		l := newServiceLoad(w, randomReplicaTuning(w.Rand))
		l.letters = max(l.letters, 2)
		l.startMoves().keepChanging()
		l.startAtRandom()
		return l
	}}
}

func randomMovingStore(r *rand.Rand) *topology.Cluster {
	c := serviceOf(r, topology.StoreService, Pick(r, 1, 2, 2, 2, 3))
	if r.IntN(2) == 0 {
		c.Level = topology.Level2
	}
	for i := range c.Rings {
		c.Rings[i].Storage = topology.Sync
	}
	if s := &c.Services[0]; r.IntN(5) < 2 && (s.SharedRing != 0 || len(s.Partitions) == 1) {
		s.Range = false
		for i := range s.Partitions {
			s.Partitions[i].From = ""
		}
	}
	return c
}

// startMoves must be called before any node starts.
func (l *serviceLoad) startMoves() *moves {
	w := l.world
	l.moves = &moves{load: l, world: w, tuning: randomMoverTuning(w.Rand), lateOrders: Pick(w.Rand, 0, 0, 0.1)}
	l.owners.onStep = l.moves.springTraps
	return l.moves
}

func (m *moves) close() {
	for _, stop := range m.stops {
		stop()
	}
}

// keepChanging schedules the operator's changes. Those take many steps, so the run has more time
// and fewer faults, or most keys would move only after the healing.
func (m *moves) keepChanging() {
	w := m.world
	w.faultsLast, w.calm, w.prompt = 9*time.Second, Pick[time.Duration](w.Rand, 1, 3, 10), max(w.prompt, 0.5)
	for at := w.Between(0, time.Second); at < w.faultsLast-2*time.Second; at += w.Between(0, 5*time.Second) {
		w.After(at, m.change)
	}
	for range Pick(w.Rand, 0, 1, 3) {
		m.traps = append(m.traps, Pick(w.Rand, ownership.Aim, ownership.Begin, ownership.Freeze, ownership.Freeze, ownership.Switch))
	}
}

// change gives the store other partitions, at any point of the change before.
func (m *moves) change() {
	w := m.world
	if w.Cluster.Level < topology.Level2 {
		w.raiseLevel(nil, 0)
	}
	before := cmp.Or(w.target, w.Cluster).Declared()
	w.apply(func(target *topology.Cluster) {
		s := &target.Services[0]
		m.load.giveSharedRing(target)
		switch n, room := w.Rand.IntN(10), len(s.Partitions)+len(m.load.service().IDs()) < maxIDs-1; {
		case n < 3 && m.mayTurnBack():
			m.turnBack(target)
		case n < 5 && s.Range && len(s.Partitions) > 1:
			m.moveBoundaries(s)
		case n < 7 && len(s.Partitions) > 1 || len(s.Partitions) > 3:
			m.remove(target)
		case room:
			m.add(target)
			if w.Chance(0.3) {
				m.remove(target)
			}
		}
		slices.SortStableFunc(s.Partitions, func(a, b topology.Partition) int { return cmp.Compare(a.From, b.From) })
		s.Partitions[0].From = ""
		setLearners(target)
	})
	m.before = before
}

// boundaries returns the keys at which a range may start, in random order: on keys, between
// them, and above them all.
func (m *moves) boundaries() []string {
	all := []string{"a1", "b", "b1", "c", "c1", "z"}
	m.world.Rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}

func (m *moves) moveBoundaries(s *topology.Service) {
	w, starts := m.world, m.boundaries()[:len(s.Partitions)]
	w.Count("boundaries moved")
	if w.Chance(0.7) { // otherwise the partitions change places too
		slices.Sort(starts)
	}
	for i := range s.Partitions {
		s.Partitions[i].From = starts[i]
	}
}

func (m *moves) add(target *topology.Cluster) {
	w, s := m.world, &target.Services[0]
	added := topology.Partition{Ring: m.load.addRing(target), Replicas: sorted(w.pickNodes(Pick(w.Rand, 1, 2, 3, 3)))}
	if s.Range {
		added.From = slices.DeleteFunc(m.boundaries(), func(from string) bool {
			return slices.ContainsFunc(s.Partitions, func(p topology.Partition) bool { return p.From == from })
		})[0]
	}
	s.Partitions = append(s.Partitions, added)
}

func (m *moves) remove(target *topology.Cluster) {
	s := &target.Services[0]
	i := m.world.Rand.IntN(len(s.Partitions))
	target.Rings = slices.DeleteFunc(target.Rings, func(r topology.Ring) bool { return r.ID == s.Partitions[i].Ring })
	s.Partitions = slices.Delete(s.Partitions, i, i+1)
}

// mayTurnBack reports whether all the partitions from before the last change are still there.
func (m *moves) mayTurnBack() bool {
	return m.before != nil && !slices.ContainsFunc(m.before.Services[0].Partitions, func(p topology.Partition) bool {
		return m.load.service().IDOf(p.Ring) < 0
	})
}

// turnBack gives the keys to the partitions that were to have them before, as those are now.
func (m *moves) turnBack(target *topology.Cluster) {
	w, s, now := m.world, &target.Services[0], m.load.service()
	w.Count("change of partitions turned back")
	wanted := target.Clone()
	target.Rings, s.Partitions = []topology.Ring{*wanted.Ring(s.SharedRing)}, nil
	for _, p := range m.before.Services[0].Partitions {
		ring := wanted.Ring(p.Ring)
		if ring != nil {
			p.Replicas = wanted.Services[0].Partitions[wanted.Services[0].IDOf(p.Ring)].Replicas
		} else {
			was := w.Cluster.Ring(p.Ring)
			ring = &topology.Ring{ID: p.Ring, Service: s.Name, Acceptors: was.Acceptors, Proposers: was.Proposers, Storage: was.Storage, Batch: was.Batch}
			p.Replicas = now.Partitions[now.IDOf(p.Ring)].Replicas
		}
		target.Rings, s.Partitions = append(target.Rings, *ring), append(s.Partitions, p)
	}
	slices.SortFunc(target.Rings, func(a, b topology.Ring) int { return cmp.Compare(a.ID, b.ID) })
}

var trapNames = [...]string{
	ownership.Aim: "aimed at a birth", ownership.Begin: "aimed at a copy", ownership.Freeze: "aimed at a freeze", ownership.Switch: "aimed at a switch",
}

// springTraps may strike a partition that a step is about, before or soon after it has taken the step.
func (m *moves) springTraps(step *ownership.Step) {
	w, l, tables := m.world, m.load, m.load.owners.tables
	var about []int
	if move := cmp.Or(tables[len(tables)-1].Move, tables[len(tables)-2].Move); step.Kind != ownership.Aim {
		about = []int{move.Source, move.Destination}
	} else {
		for _, member := range l.owners.newest().Members {
			if member.Newborn {
				about = append(about, member.ID, member.Parent)
			}
		}
	}
	i := slices.Index(m.traps, step.Kind)
	if i < 0 || len(about) == 0 || w.Chance(0.3) {
		return
	}
	m.traps = slices.Delete(m.traps, i, i+1)
	id := Pick(w.Rand, about...)
	w.After(Pick(w.Rand, 0, w.Between(0, 4*w.net.delay), w.Between(0, 300*time.Millisecond)), func() {
		if p := l.partitions[id]; p != nil && !w.Healed {
			w.Count(trapNames[step.Kind])
			w.strike(p.randomBlow(), w.Node(Pick(w.Rand, p.replicas()...)))
		}
	})
}

func (m *moves) pending() string {
	if m.world.now < m.ordersDue {
		return "a mover's order is on its way"
	}
	return ""
}

// problems gives the movers' own account of what they wait for.
func (m *moves) problems() (text string) {
	for _, n := range m.world.Nodes {
		if h := m.load.hosts[n]; h != nil {
			text += fmt.Sprintf("\n  node %d's mover, at serial %d: %s", n.ID, h.table.Serial, h.mover.core.Problem(n.Clock()))
		}
	}
	return text
}
