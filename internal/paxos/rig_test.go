package paxos

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// The Core under test is always node 1. Every ring has the learner, which passes on
// whatever has no particular sender.
const self, learner topology.NodeID = 1, 9

// Ballots of other nodes, far enough apart for node 1 to win one in between.
var first, second, third = newBallot(1, 2), newBallot(5, 3), newBallot(9, 2)

type nodes = []topology.NodeID

func ringOf(acceptors ...topology.NodeID) topology.Ring {
	r := topology.Ring{ID: 1, Acceptors: acceptors, Learners: nodes{learner}, Storage: topology.Sync, Batch: 1 << 20}
	if !r.IsAcceptor(self) {
		r.Learners = nodes{self, learner}
	}
	return r
}

func changingRing(former nodes, acceptors ...topology.NodeID) topology.Ring {
	r := ringOf(acceptors...)
	r.Former = former
	return r
}

func inMemory(r topology.Ring) topology.Ring {
	r.Storage = topology.Memory
	return r
}

// A chain is a log as other coordinators would have written it. It is never changed.
type chain []Entry

// founded returns a log whose only entry sets the voters.
func founded(voters ...topology.NodeID) chain { return chain{}.voters(first, 1, voters...) }

func (l chain) last() Entry {
	if len(l) == 0 {
		return Entry{}
	}
	return l[len(l)-1]
}

func (l chain) end() EntryID { return EntryID{l.last().Ballot, l.last().Instance} }

func (l chain) state() *state {
	s := newState(&Config{Tuning: DefaultTuning()})
	for i := range l {
		s.apply(l[:i].last().Header, &l[i])
	}
	return s
}

func (l chain) then(b Ballot, run Run, edits ...func(*Header)) chain {
	prev := l.last().Header
	e := Entry{Body: run.append(nil), Header: Header{Instance: prev.Instance + 1, Ballot: b, Prev: prev.Ballot, History: prev.History, Slot: prev.Slot + 10}}
	e.Horizon = max(prev.Horizon, e.Slot)
	for _, edit := range edits {
		edit(&e.Header)
	}
	l.state().rule(prev, &e)
	return append(slices.Clip(l), e)
}

var oneMessage = Run{Messages: [][]byte{[]byte("m")}}

func (l chain) message(b Ballot, edits ...func(*Header)) chain {
	return l.then(b, oneMessage, edits...)
}

func (l chain) fork(b Ballot) chain { return l.message(b, func(h *Header) { h.History = b }) }

func (l chain) voters(b Ballot, revision uint64, ids ...topology.NodeID) chain {
	return l.then(b, Run{Kind: reconfigure, Number: revision, Messages: [][]byte{appendNodes(nil, ids)}})
}

// A rig is one Core, to which a test plays the disk, the clock and every other member.
// No timer runs unless the test calls Tick.
type rig struct {
	*Core
	t        *testing.T
	slowDisk bool // writes stay pending until the test calls Stored
	sent     []Envelope
	writes   []Write
	results  []Result
}

func newRig(t *testing.T, ring topology.Ring, stored Stored, edits ...func(*Config)) *rig {
	t.Helper()
	cfg := Config{
		Self: self, Ring: ring, Revision: 1, Level: topology.Level2, Tuning: DefaultTuning(),
		Merge: topology.Merge{M: 1, Delta: 5 * time.Millisecond, Lambda: 1000},
	}
	for _, edit := range edits {
		edit(&cfg)
	}
	c, err := New(cfg, stored)
	if err != nil {
		t.Fatal(err)
	}
	c.SetTime(time.Hour, merge.Epoch.Add(time.Hour))
	return &rig{Core: c, t: t}
}

// stored returns the storage of an acceptor that knows all of l to be decided.
func (l chain) stored() Stored {
	last := l.last().Header
	return Stored{Promise: Promise{Ballot: last.Ballot}, Snapshot: Snapshot{last, l.state().encode()}}
}

func (s Stored) forgotten() Stored {
	s.Promise.Forgot = true
	return s
}

// member returns a member of a ring of three acceptors that has decided on its voters.
func member(t *testing.T) (*rig, chain) {
	l := founded(1, 2, 3)
	return newRig(t, ringOf(1, 2, 3), l.stored()), l
}

func (g *rig) require(ok bool, otherwise string, args ...any) {
	g.t.Helper()
	if !ok {
		g.t.Fatalf(otherwise, args...)
	}
}

func (g *rig) flush() {
	for {
		out := g.Flush()
		g.sent, g.results = append(g.sent, out.Messages...), append(g.results, out.Results...)
		if out.Write == nil {
			return
		}
		if g.writes = append(g.writes, *out.Write); !g.slowDisk {
			g.Stored(out.Write.ID)
		}
	}
}

func (g *rig) lastWrite() Write { return g.writes[len(g.writes)-1] }

// catchUp stores the writes so far, and makes the disk fast again.
func (g *rig) catchUp() {
	g.slowDisk = false
	g.Stored(math.MaxUint64)
	g.flush()
}

func (g *rig) step(from topology.NodeID, m Message) {
	g.Step(from, m)
	g.flush()
}

func (g *rig) wait(d time.Duration) { g.SetTime(g.clock+d, g.wall.Add(d)) }

// take returns the last message of a kind that has been sent, or nil, and forgets them all.
func take[M Message](g *rig) (last M) {
	g.sent = slices.DeleteFunc(g.sent, func(e Envelope) bool {
		m, ok := e.Message.(M)
		if ok {
			last = m
		}
		return ok
	})
	return last
}

// offer sends entries in Phase 2 of a ballot.
func (g *rig) offer(b Ballot, entries ...Entry) {
	for _, e := range entries {
		g.step(learner, &Phase2A{Ballot: b, Entry: e})
	}
}

func (g *rig) decide(m EntryID) { g.step(learner, &Decision{m, learner}) }

// adopt makes all of l decided.
func (g *rig) adopt(l chain) {
	g.offer(l.last().Ballot, l...)
	g.decide(l.end())
}

// overtake tells the member of a ballot, and of nothing else.
func (g *rig) overtake(b Ballot) { g.step(learner, &Phase2B{Ballot: b}) }

// hear sends the heartbeat of a healthy member that has the same ballot and revision.
func (g *rig) hear(from topology.NodeID, edits ...func(*Heartbeat)) {
	m := &Heartbeat{Promise: Promise{Ballot: g.promise.Ballot}, Hears: g.cfg.Ring.Members(), Revision: g.cfg.Revision}
	for _, edit := range edits {
		edit(m)
	}
	g.step(from, m)
}

// followNode2 makes node 2 the coordinator, with a log that reaches last.
func (g *rig) followNode2(last Instance) {
	g.hear(2, func(m *Heartbeat) { m.Coordinator, m.Last = 2, EntryID{m.Promise.Ballot, last} })
}

// hearOfFork tells the member that a history has begun, and of nothing else.
func (g *rig) hearOfFork(h Ballot) { g.hear(learner, func(m *Heartbeat) { m.History = h }) }

// fetched makes the member ask node 2 for entries, and answers.
func (g *rig) fetched(reply Fetched) {
	g.t.Helper()
	reply.Nonce = g.startFetch()
	g.step(2, &reply)
}

func (g *rig) startFetch() (nonce uint64) {
	g.t.Helper()
	g.followNode2(100)
	m := take[*Fetch](g)
	g.require(m != nil, "a member that is behind fetches nothing")
	return m.Nonce
}

// stateOf is the answer of an acceptor that has decided l, and trimmed it through base.
func stateOf(l chain, base Instance) Fetched {
	return Fetched{Ballot: l.last().Ballot, Decided: l.last().Instance, Base: l[base-1].Header, State: l.state().encode(), History: l.last().History}
}

// campaign starts one, with every member within reach, and returns its id.
func (g *rig) campaign() uint64 {
	for _, p := range g.peers {
		g.hear(p.id)
	}
	g.startCampaign(0)
	id := g.election.campaign.id
	g.flush()
	return id
}

// grant sends grants for a campaign. Those who are named in forgot say that they have.
func (g *rig) grant(campaign uint64, from nodes, forgot ...topology.NodeID) {
	for _, id := range from {
		g.step(id, &Grant{Campaign: campaign, Promise: Promise{Forgot: slices.Contains(forgot, id)}, Revision: g.cfg.Revision})
	}
}

// win makes the member the coordinator, though not yet an established one.
func (g *rig) win(forgot ...topology.NodeID) {
	g.t.Helper()
	campaign := g.campaign()
	others := slices.DeleteFunc(g.cfg.Ring.Members(), func(id topology.NodeID) bool { return id == self || !g.cfg.Ring.IsAcceptor(id) })
	g.grant(campaign, others, forgot...)
	for _, id := range others {
		g.Step(id, &Phase1B{campaign})
	}
	g.flush()
	g.require(g.coordinating != nil, "node 1 has not won")
}

// votes has some acceptors vote for the whole log, in their heartbeats.
func (g *rig) votes(from ...topology.NodeID) {
	last := g.log.last().Instance
	for _, id := range from {
		g.hear(id, func(m *Heartbeat) { m.Vote = last })
	}
}

// establish decides the coordinator's log.
func (g *rig) establish() { g.decide(g.log.last().entryID()) }

func (g *rig) propose(run Run, token any) {
	g.t.Helper()
	err := g.Propose(run, token)
	g.require(err == nil, "cannot propose: %v", err)
	g.flush()
}
