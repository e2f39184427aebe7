package paxos

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A calm is node 1 in a ring that has nothing to do, and whose members all agree.
type calm struct {
	*rig
	silent   topology.NodeID  // sends no heartbeats
	noPulses topology.NodeID  // sends no pulses
	third    func(*Heartbeat) // edits the heartbeats of node 3
}

func newCalm(t *testing.T, edits ...func(*Config)) *calm {
	return &calm{rig: newRig(t, ringOf(1, 2, 3), founded(1, 2, 3).stored(), edits...), third: func(*Heartbeat) {}}
}

func (g *calm) heartbeatOf(id topology.NodeID) *Heartbeat {
	last := g.log.last().entryID()
	m := &Heartbeat{Promise: g.promise, Coordinator: 2, Last: last, Decided: last, Revision: g.cfg.Revision}
	for _, other := range g.cfg.Ring.Members() {
		if other != g.silent && other != id {
			m.Hears = append(m.Hears, other)
		}
		if other != g.silent {
			m.Route.Number, m.Route.Members = 1, append(m.Route.Members, other)
		}
	}
	if id == 3 {
		g.third(m)
	}
	return m
}

// restsWithin runs the timers, and reports whether the member comes to rest.
func (g *calm) restsWithin(d time.Duration) bool {
	g.during(d, func() {
		for _, p := range g.peers {
			if p.id != g.silent {
				g.step(p.id, g.heartbeatOf(p.id))
			}
		}
		g.Rest(func(id topology.NodeID) bool { return id != g.noPulses })
	})
	return g.Resting()
}

func resting(t *testing.T) *calm {
	t.Helper()
	g := newCalm(t)
	g.require(!g.restsWithin(g.cfg.Rest/2), "it rests before the others can have heard from it")
	g.require(g.restsWithin(g.cfg.Rest), "an idle member does not rest")
	g.sent = nil
	return g
}

func TestAMemberThatRestsSpeaksOnlyWhenSpokenTo(t *testing.T) {
	g := resting(t)
	g.during(10*g.cfg.Suspect, func() {})
	g.require(len(g.sent) == 0 && g.Coordinator() == 2, "at rest it has sent %v, and its coordinator is %d", g.sent, g.Coordinator())

	m := g.heartbeatOf(3)
	g.step(3, m)
	g.require(len(g.sent) == 1 && g.sent[0].To == 3 && take[*Heartbeat](g.rig).Resting, "it does not answer a heartbeat")
	m.Resting = true
	g.step(3, m)
	g.require(len(g.sent) == 0 && g.Resting(), "it answers an answer, or wakes for one")

	g.PeerChanged(3)
	g.Tick()
	g.flush()
	g.require(!g.Resting() && g.peer(2).up, "on waking it blames its peers for the silence")
	g.require(take[*Heartbeat](g.rig) != nil, "it wakes without a heartbeat")
}

// disagreements are what a peer's heartbeat may show that needs the timers.
var disagreements = map[string]func(*Heartbeat){
	"has no coordinator":     func(m *Heartbeat) { m.Coordinator = 0 },
	"has a higher ballot":    func(m *Heartbeat) { m.Promise.Ballot = second },
	"has forgotten":          func(m *Heartbeat) { m.Promise.Forgot = true },
	"lacks an entry":         func(m *Heartbeat) { m.Last = EntryID{} },
	"lacks a decision":       func(m *Heartbeat) { m.Decided = EntryID{} },
	"does not hear a member": func(m *Heartbeat) { m.Hears = nodes{1, 2} },
	"hears a stranger":       func(m *Heartbeat) { m.Hears = nodes{1, 2, 7} },
	"has a later topology":   func(m *Heartbeat) { m.Revision++ },
	"has a stalled disk":     func(m *Heartbeat) { m.Stalled = true },
	"is leaving":             func(m *Heartbeat) { m.Leaving = true },
}

func TestAPeerThatDisagreesWakesAMemberAndKeepsItAwake(t *testing.T) {
	for what, edit := range disagreements {
		g := resting(t)
		g.third = edit
		g.step(3, g.heartbeatOf(3))
		g.require(!g.Resting(), "it rests on, though a peer %s", what)
		g.require(!g.restsWithin(2*g.cfg.Rest), "it comes to rest, though a peer %s", what)
	}
}

func TestWorkWakesAMember(t *testing.T) {
	l := founded(1, 2, 3)
	for what, input := range map[string]func(*calm){
		"a run":               func(g *calm) { g.propose(oneMessage, nil) },
		"a read":              func(g *calm) { g.require(g.Sync(nil) == nil, "cannot sync") },
		"a reader's ask":      func(g *calm) { g.Ask(1000, 0) },
		"a peer's query":      func(g *calm) { g.Step(3, &Query{Nonce: 1}) },
		"a batch to pass on":  func(g *calm) { g.Step(3, &Propose{Holders: nodes{3}}) },
		"an entry":            func(g *calm) { g.offer(first, l.message(first).last()) },
		"a gap":               func(g *calm) { g.decide(EntryID{first, 5}) },
		"a skip":              func(g *calm) { g.Step(2, &Skip{Announcement: merge.Announcement{After: 1, Slot: 500}}) },
		"an invitation":       func(g *calm) { g.Step(2, &Handover{first, self}) },
		"a broken connection": func(g *calm) { g.PeerDown(3) },
		"a topology":          func(g *calm) { g.Update(g.cfg.Ring, g.cfg.Revision) },
		"an orderly stop":     func(g *calm) { g.Leave() },
	} {
		g := resting(t)
		input(g)
		g.flush()
		g.require(!g.Resting(), "it rests through %s", what)
	}
}

func TestAMemberRestsOnlyIfPulsesTellOfEveryPeer(t *testing.T) {
	for _, c := range []struct {
		silent, noPulses topology.NodeID
		rests            bool
	}{{3, 3, true}, {3, 0, false}, {0, 3, false}} {
		g := newCalm(t)
		g.silent, g.noPulses = c.silent, c.noPulses
		g.require(g.restsWithin(2*g.cfg.Rest) == c.rests, "with no heartbeats from %d and no pulses from %d, resting is %v", c.silent, c.noPulses, g.Resting())
	}
}

func TestSomeRingsNeverRest(t *testing.T) {
	for what, edit := range map[string]func(*Config){
		"at the first feature level": func(cfg *Config) { cfg.Level = topology.Level1 },
		"with a lead":                func(cfg *Config) { cfg.Ring.Lead = time.Second },
		"while its acceptors change": func(cfg *Config) { cfg.Ring = changingRing(nodes{1, 2, 3}, 1, 2) },
	} {
		g := newCalm(t, edit)
		g.require(!g.restsWithin(2*g.cfg.Rest), "a ring rests %s", what)
	}
}

func TestAMemberStaysAwakeUntilItsTimersHaveRunOut(t *testing.T) {
	for what, set := range map[string]func(*calm){
		"a member is off the route": func(g *calm) { g.setRoute(Route{9, nodes{2, 1, learner}}) },
		"it warns of a choked link": func(g *calm) { g.peer(3).choke.until = forever },
		"it holds back a campaign":  func(g *calm) { g.election.notBefore = forever },
		"a member is benched":       func(g *calm) { g.peer(3).benched = forever },
		"a write is under way":      func(g *calm) { g.slowDisk = true; g.disk.promiseChanged = true },
	} {
		g := newCalm(t)
		set(g)
		if g.restsWithin(g.cfg.Rest + g.cfg.Suspect) {
			t.Errorf("it rests while %s", what)
		}
	}
}

const forever = 1000 * time.Hour

func TestPulsesTellOfNodesThatStartChangeAndStop(t *testing.T) {
	tuning := DefaultTuning()
	ps, clock, sent := NewPulses(tuning), time.Hour, 0
	run := func(d time.Duration) (all News) {
		for end := clock + d; clock < end; {
			clock += tuning.Heartbeat / 4
			news, due := ps.Tick(clock)
			all.silent, all.changed = append(all.silent, news.silent...), append(all.changed, news.changed...)
			if due {
				sent++
			}
		}
		return all
	}
	for i, c := range []struct {
		pulse   Pulse
		changed int
	}{{Pulse{7, 1}, 1}, {Pulse{7, 1}, 0}, {Pulse{7, 2}, 1}, {Pulse{8, 2}, 1}} {
		pulse, err := DecodePulse(c.pulse.Encode())
		ps.Receive(2, pulse)
		if news := run(4 * tuning.Heartbeat); err != nil || len(news.changed) != c.changed || news.silent != nil || !ps.Hears(2) {
			t.Fatalf("pulse %d gave %+v, %v", i, news, err)
		}
	}
	if sent != 16 {
		t.Errorf("%d pulses were due in the time of 16", sent)
	}
	clock += time.Hour
	if news := run(time.Millisecond); news.Any() {
		t.Errorf("a process that was paused blames its peer: %+v", news)
	}
	if news := run(2 * tuning.Suspect); len(news.silent) != 1 || ps.Hears(2) {
		t.Errorf("a node's silence gave %+v", news)
	}
}

// A peer's last heartbeat may come after the news of its death. Its pulses are forgotten by
// then, so only this member's own timers can tell that it has gone.
func TestAPeerThatComesUpWakesAMemberEvenIfNothingElseHasChanged(t *testing.T) {
	g := resting(t)
	last := g.heartbeatOf(2)
	g.PeerDown(2)
	g.step(2, last) // in the same pass
	g.during(2*g.cfg.Suspect, func() {})
	g.require(!g.peer(2).up, "it rests on a dead coordinator")
}
