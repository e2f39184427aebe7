package sim

import (
	"time"

	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/strict"
)

// A Node is a simulated process with its own clocks and disk.
type Node struct {
	ID    topology.NodeID
	Up    bool
	Wipes int // how often its folder has been lost

	world        *World
	cluster      *topology.Cluster // the latest revision that has reached it
	revision     uint64
	report       registry.Report // its last to the registry
	reported     time.Duration
	unregistered bool // it runs, and cannot reach the registry
	life         int  // rises with each crash and each start
	members      []*Member
	disks        map[topology.RingID]*disk

	pulses *paxos.Pulses
	causal *causal.Tracker
	gate   *strict.Core
	gating bool // a flush of gate is due
	held   bool // it has stopped a reader

	booted     time.Duration
	rate       float64       // of its monotonic clock
	skew       time.Duration // of its wall clock
	frozen     bool
	backlog    []func()
	syncTime   time.Duration // the most that a write usually takes
	stuckUntil time.Duration // its disk hangs
	polling    bool
}

// A Member is a node's part in one ring, until the node crashes.
type Member struct {
	node      *Node
	spec      *topology.Ring
	core      *paxos.Core
	disk      *disk // nil unless it is an acceptor
	progress  paxos.Progress
	passBegan time.Duration
	stepped   bool // its core has had inputs that wait for the end of a pass
	closed    bool // a change of role has replaced it
}

func newNode(w *World, id topology.NodeID) *Node {
	return &Node{ID: id, world: w, cluster: w.Cluster, disks: map[topology.RingID]*disk{}, rate: 1, syncTime: time.Millisecond}
}

// Ring returns the node's member of a ring, or nil if it has none or is down.
func (n *Node) Ring(id topology.RingID) *Member {
	for _, m := range n.members {
		if m.spec.ID == id {
			return m
		}
	}
	return nil
}

// Clock returns the node's monotonic clock.
func (n *Node) Clock() time.Duration { return time.Duration(float64(n.world.now-n.booted) * n.rate) }

// Wall returns the node's wall clock.
func (n *Node) Wall() time.Time { return merge.Epoch.Add(300*24*time.Hour + n.world.now + n.skew) }

// After runs f on the node after d, unless it crashes first.
func (n *Node) After(d time.Duration, f func()) { n.world.schedule(d, n, n.life, f) }

func (n *Node) whenRunning(life int, f func()) {
	switch {
	case !n.Up || n.life != life && life != anyLife:
	case n.frozen:
		n.backlog = append(n.backlog, f)
	default:
		f()
	}
}

// freeze pauses the node. What arrives meanwhile runs afterwards, in order.
func (n *Node) freeze(lasts time.Duration) {
	if n.frozen || !n.Up {
		return
	}
	n.frozen = true
	life := n.life
	n.world.After(lasts, func() {
		if n.life == life {
			backlog := n.backlog
			n.frozen, n.backlog = false, nil
			for _, f := range backlog {
				n.whenRunning(life, f)
			}
		}
	})
}

func (n *Node) boot() {
	if n.Up {
		return
	}
	w := n.world
	w.Tracef("node %d starts", n.ID)
	n.Up, n.booted, n.frozen, n.backlog, n.polling = true, w.now, false, nil, false
	n.life, n.report = n.life+1, registry.Report{}
	n.pulses = paxos.NewPulses(w.tuning)
	n.causal = causal.NewTracker(w.Cluster.Merge)
	n.gate, n.gating = strict.New(n.ID, w.tuning), false
	n.adopt(n.cluster, n.revision)
	w.workload.Boot(n)
	n.tick()
}

func (n *Node) open(spec *topology.Ring) *Member {
	w := n.world
	m := &Member{node: n, spec: spec}
	var stored paxos.Stored
	if spec.IsAcceptor(n.ID) {
		if n.disks[spec.ID] == nil {
			n.disks[spec.ID] = &disk{mode: spec.Storage}
		}
		m.disk = n.disks[spec.ID]
		stored = m.disk.load()
	}
	var err error
	cfg := paxos.Config{Self: n.ID, Ring: *spec, Revision: n.revision, Level: n.cluster.Level, Merge: w.Cluster.Merge, Seed: w.Rand.Uint64(), Tuning: w.tuning}
	cfg.Grid = merge.GridOf(w.Cluster.Merge, spec)
	if m.core, err = paxos.New(cfg, stored); err != nil {
		w.Failf("node %d cannot open ring %d: %v", n.ID, spec.ID, err)
	}
	return m
}

func (n *Node) tick() {
	news, due := n.pulses.Tick(n.Clock())
	if due && n.cluster.Level >= topology.Level2 {
		n.sendPulses()
	}
	for _, m := range n.members {
		if news.Any() || !m.core.Resting() {
			m.Step(func(c *paxos.Core) {
				news.Tell(c)
				c.Tick()
				c.Rest(n.pulses.Hears)
			})
		}
	}
	n.gate.Tick(n.Clock())
	n.follow()
	n.flushGateSoon()
	n.After(n.world.tickEvery, n.tick)
}

func (n *Node) each(input func(*paxos.Core)) {
	for _, m := range n.members {
		m.Step(input)
	}
}

// crash stops the node as a power failure would. If reset is set, the others
// notice their connections break.
func (n *Node) crash(reset bool) {
	if !n.Up {
		return
	}
	w := n.world
	w.Tracef("node %d crashes", n.ID)
	if w.resident != nil {
		w.resident.crash(n)
	}
	for _, m := range n.members {
		if m.disk != nil {
			m.disk.crash(w)
		}
	}
	w.noteForgotten()
	if reset {
		for _, other := range w.Nodes {
			if other != n {
				n.Send(other.ID, func() { other.peerDown(n.ID) })
			}
		}
	}
	n.Up, n.members = false, nil
	n.life++
}

// Step gives the core an input and carries out its output, as a real node does: at once, or
// at the end of a pass that may bring more inputs.
func (m *Member) Step(input func(*paxos.Core)) {
	if m.closed {
		return
	}
	n := m.node
	m.core.SetTime(n.Clock(), n.Wall())
	input(m.core)
	w := n.world
	if m.stepped {
		w.Count("inputs gathered in a pass")
		return
	}
	m.stepped, m.passBegan = true, w.now
	if w.Chance(w.gather) {
		n.After(w.Between(0, w.net.delay/2), m.flush)
	} else {
		m.flush()
	}
}

func (m *Member) flush() {
	if m.stepped = false; m.closed {
		return
	}
	n, out := m.node, m.core.Flush()
	m.send(out.Messages...)
	if out.Write != nil {
		n.world.truth[m.spec.ID].proposed(out.Write.Entries, m.passBegan)
		m.write(*out.Write)
	}
	for _, read := range out.Reads {
		n.After(n.world.Between(0, n.syncTime), func() {
			read.Reply.Entries, _ = m.disk.Read(read.From, read.Reply.Decided, read.MaxBytes) // none if trimmed
			n.world.Count("fetch from disk")
			m.send(paxos.Envelope{To: read.To, Message: read.Reply})
		})
	}
	was := m.progress
	if m.progress = m.core.Progress(); m.progress != was {
		m.track()
		n.world.truth[m.spec.ID].observe(m)
		n.schedulePoll()
	}
	n.gate.Observe(m.spec.ID, strict.MemberOf(m.core, &m.progress))
	n.flushGateSoon()
	for _, r := range out.Results {
		progress := m.progress
		if r.Err == nil && r.Token.(request).check != nil {
			r.Token.(request).check()
		}
		n.After(0, func() { r.Token.(request).done(r, progress) })
	}
}

func (n *Node) schedulePoll() {
	if !n.polling {
		n.polling = true
		n.After(0, func() {
			n.polling = false
			n.world.workload.Poll(n)
		})
	}
}

// Progress returns how far the member has got.
func (m *Member) Progress() paxos.Progress { return m.core.Progress() }

// A request is the token of a call to a core. check runs at the moment that it
// succeeds, and done as an event of its own, with the progress of that moment.
type request struct {
	check func()
	done  func(paxos.Result, paxos.Progress)
}

// Submit proposes a run. done is called once, unless the node crashes first.
func (m *Member) Submit(run paxos.Run, done func(paxos.Verdict, error)) {
	m.submit(run, func(r paxos.Result, _ paxos.Progress) { done(r.Verdict, r.Err) })
}

func (m *Member) submit(run paxos.Run, done func(paxos.Result, paxos.Progress)) {
	m.request(request{done: done}, func(c *paxos.Core, token any) error {
		c.OrderAfter(m.node.causal.Mark())
		return c.Propose(run, token)
	})
}

// Sync calls done once the member has learned all that any had before the call,
// and checks that it has.
func (m *Member) Sync(done func(paxos.Progress, error)) {
	m.request(request{
		check: m.node.world.truth[m.spec.ID].expectSynced(m),
		done:  func(r paxos.Result, p paxos.Progress) { done(p, r.Err) },
	}, (*paxos.Core).Sync)
}

// serve is Step for an input from the workload.
func (m *Member) serve(input func(*paxos.Core)) {
	if !m.node.world.finished {
		m.Step(input)
	}
}

func (m *Member) request(token request, call func(*paxos.Core, any) error) {
	m.serve(func(c *paxos.Core) {
		if err := call(c, token); err != nil {
			m.node.After(0, func() { token.done(paxos.Result{Err: err}, m.progress) })
		}
	})
}

// Ask asks the ring to skip for the sake of another ring's batch.
func (m *Member) Ask(wait merge.Wait) {
	cluster := m.node.world.Cluster
	var grace merge.Slot
	if other := cluster.Ring(wait.For); other != nil {
		grace = merge.Slots(cluster.Merge.Lambda, other.Lead)
	}
	m.serve(func(c *paxos.Core) { c.Ask(wait.Slot, grace) })
}

// Trim lets an acceptor drop the batches at or below slot.
func (m *Member) Trim(slot merge.Slot) {
	if m.disk == nil {
		return
	}
	progress := m.Progress()
	base := progress.Base
	for _, e := range m.disk.entries {
		if e.Instance <= progress.Stored && e.DataSlot <= slot {
			base = e.Header
		}
	}
	m.Step(func(c *paxos.Core) { c.Trim(base) })
}
