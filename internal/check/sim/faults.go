package sim

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// fastestClock is the most by which a node's monotonic clock outruns true time.
const fastestClock = 1.1

// A mishap strikes a node, or the cluster, for a while.
type mishap struct {
	name   string
	strike func(w *World, n *Node, lasts time.Duration)
}

// blows returns the mishaps that strike at once, and so can be aimed.
func blows() []mishap {
	return []mishap{
		{"crash", func(w *World, n *Node, lasts time.Duration) { w.restart(n, lasts) }},
		{"power failure", (*World).powerFailure},
		{"lost disk", (*World).loseDisk},
		{"freeze", func(_ *World, n *Node, lasts time.Duration) { n.freeze(lasts) }},
		{"hung disk", func(w *World, n *Node, lasts time.Duration) { n.stuckUntil = w.now + 2*lasts }},
		{"partition", (*World).partition},
		{"broken link", (*World).breakLink},
		{"rival coordinator", (*World).rival},
	}
}

var mishaps = slices.Concat(blows(), []mishap{
	{"orderly stop", (*World).orderlyStop},
	{"slow node", (*World).slowLinks},
	{"change of acceptors", (*World).changeAcceptors},
	{"change rolled back", (*World).rollBack},
	{"level raised", (*World).raiseLevel},
	{"strict switched", (*World).switchStrict},
	{"clock jump", func(w *World, n *Node, _ time.Duration) { n.skew += w.Between(-time.Hour, time.Hour) }},
	{"registry out of reach", (*World).loseRegistry},
	{"link that stays broken", (*World).breakLinkForGood},
	{"choked links", (*World).choke},
})

// injectFaults schedules this run's faults. Each run leaves some kinds out, which
// lets the others reach further.
func (w *World) injectFaults() {
	for _, n := range w.Nodes {
		n.rate = Pick(w.Rand, 1, 1, 0.9, fastestClock)
		n.skew = Pick(w.Rand, 0, w.Between(-time.Second, time.Second))
		n.syncTime = Pick(w.Rand, 500*time.Microsecond, 5*time.Millisecond, 40*time.Millisecond)
	}
	kinds := slices.DeleteFunc(slices.Concat(mishaps, w.mishaps), func(mishap) bool { return w.Chance(0.4) })
	w.setTraps()
	gap := w.calm * Pick(w.Rand, 400*time.Millisecond, time.Second, 2*time.Second)
	for at := w.Between(0, gap); at < w.faultsLast && len(kinds) > 0; at += w.Between(0, gap) {
		w.After(at, func() { w.strike(Pick(w.Rand, kinds...), w.victim()) })
	}
}

func (w *World) strike(f mishap, n *Node) {
	lasts := w.Between(0, Pick(w.Rand, 100*time.Millisecond, 2*time.Second))
	w.Tracef("fault: %s, node %d, for %v", f.name, n.ID, lasts)
	w.Count(f.name)
	if slices.ContainsFunc(n.members, func(m *Member) bool { return m.core.Resting() }) {
		w.Count("fault while a ring rests")
	}
	f.strike(w, n, lasts)
}

// victim picks a node, and half the time one that thinks it coordinates a ring.
func (w *World) victim() *Node {
	var coordinators []*Node
	for _, n := range w.Nodes {
		if slices.ContainsFunc(n.members, func(m *Member) bool { return m.core.Coordinator() == n.ID }) {
			coordinators = append(coordinators, n)
		}
	}
	if len(coordinators) > 0 && w.Chance(0.5) {
		return Pick(w.Rand, coordinators...)
	}
	return Pick(w.Rand, w.Nodes...)
}

func (w *World) restart(n *Node, after time.Duration) {
	n.crash(w.Chance(0.5))
	w.After(after, n.boot)
}

func (w *World) powerFailure(_ *Node, lasts time.Duration) {
	for _, n := range w.Nodes {
		n.crash(false)
		w.After(w.Between(0, lasts), n.boot)
	}
}

// loseDisk empties a node's folder, unless a ring would then have lost a
// majority's, and with them every record of its ballots.
func (w *World) loseDisk(n *Node, lasts time.Duration) {
	for _, spec := range w.Cluster.Rings {
		bearable := len(spec.Acceptors) / 2
		if w.changing(spec) {
			bearable = (w.truth[spec.ID].fewest - 1) / 2
		}
		if n.disks[spec.ID] != nil && w.countDisks(spec, func(d *disk) bool { return d.wiped }) >= bearable {
			return
		}
	}
	if w.resident != nil && !w.resident.canLose(n) {
		return
	}
	w.restart(n, lasts)
	if n.Wipes++; w.resident != nil {
		w.resident.wipe(n)
	}
	for _, d := range n.disks {
		d.wipe()
	}
	w.noteForgotten()
}

func (w *World) countDisks(spec topology.Ring, counts func(*disk) bool) (count int) {
	for _, n := range w.Nodes {
		if d := n.disks[spec.ID]; d != nil && spec.IsAcceptor(n.ID) && counts(d) {
			count++
		}
	}
	return count
}

func (w *World) noteForgotten() {
	for _, spec := range w.Cluster.Rings {
		enough := len(spec.Acceptors)/2 + 1
		if len(spec.Former) > 0 { // half of one set can be a majority of the next
			enough = (w.truth[spec.ID].fewest + 1) / 2
		}
		if spec.Storage != topology.Sync && w.countDisks(spec, func(d *disk) bool { return d.promise.Forgot }) >= enough {
			w.truth[spec.ID].mayFork = true
		}
	}
}

func (w *World) orderlyStop(n *Node, lasts time.Duration) {
	n.After(0, func() { n.each((*paxos.Core).Leave) })
	n.After(w.Between(0, 200*time.Millisecond), func() { w.restart(n, lasts) })
}

func (w *World) cut(from, to topology.NodeID, lasts time.Duration) {
	l := w.link(from, to)
	l.cuts++
	w.After(lasts, func() { l.cuts-- })
}

func (w *World) partition(n *Node, lasts time.Duration) {
	side := map[*Node]bool{}
	for _, other := range w.Nodes {
		side[other] = other == n || w.Chance(0.25)
	}
	for _, a := range w.Nodes {
		for _, b := range w.Nodes {
			if side[a] != side[b] {
				w.cut(a.ID, b.ID, lasts)
			}
		}
	}
}

func (w *World) breakLink(n *Node, lasts time.Duration) {
	other := Pick(w.Rand, w.Nodes...)
	way := w.Rand.IntN(3)
	if way != 0 {
		w.cut(n.ID, other.ID, 2*lasts)
	}
	if way != 1 {
		w.cut(other.ID, n.ID, 2*lasts)
	}
}

func (w *World) slowLinks(n *Node, lasts time.Duration) {
	extra := w.Between(0, 500*time.Millisecond)
	for _, other := range w.Nodes {
		l := w.link(other.ID, n.ID)
		l.extra += extra
		w.After(lasts, func() { l.extra -= extra })
	}
}

// rival makes the others believe that n is down, and keeps n from hearing that
// they have replaced it, while what it sends still arrives, late.
func (w *World) rival(n *Node, lasts time.Duration) {
	for _, other := range w.Nodes {
		if other == n {
			continue
		}
		w.cut(other.ID, n.ID, lasts)
		l := w.link(n.ID, other.ID)
		l.extra += lasts / 4
		w.After(lasts, func() { l.extra -= lasts / 4 })
		other.After(w.net.delay, func() { other.peerDown(n.ID) })
	}
}

// heal ends the faults but for the lasting ones. Those with a duration end by themselves,
// and clocks stay wrong.
func (w *World) heal() {
	w.Tracef("healed")
	w.Healed, w.traps = true, nil
	w.net.loss, w.net.repeat, w.net.straggler = 0, 0, 0
	w.RunFor(200 * time.Millisecond) // an orderly stop may be under way
	for _, n := range w.Nodes {
		n.boot()
	}
}
