package strict

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A node gets promises from the nodes that coordinate the rings, with one Note to each for all
// of its rings, and one question in flight for each ring. The node that orders a batch does not
// wait to be asked for the promises that it can give itself.
//
// A node that does not know who coordinates a ring, or gets no answer, asks all of the ring's
// members. Each asks the ring in turn, as a reader would, so any way that leads there will do.

// errand is the asking and telling of one ring's promises.
type errand struct {
	leader  topology.NodeID // the other node that last said that it coordinates; zero if in doubt
	asked   paxos.Ask       // of other nodes
	retried time.Duration

	relayed     paxos.Ask // what other nodes want of this node's member
	askedMember paxos.Ask
	guests      []guest
}

// A guest is another node that wants a ring's promises from this one.
type guest struct {
	id     topology.NodeID
	wanted paxos.Ask
	told   merge.Slot
	urgent bool
}

// An Envelope is a Note and its recipient. An urgent one should not wait behind values.
type Envelope struct {
	To     topology.NodeID
	Urgent bool
	Note
}

// forgetLeader has whatever is still wanted asked for again, of every member.
func (e *errand) forgetLeader() { e.leader, e.asked, e.askedMember = 0, paxos.Ask{}, paxos.Ask{} }

func (e *errand) guest(id topology.NodeID) *guest {
	i := slices.IndexFunc(e.guests, func(g guest) bool { return g.id == id })
	if i < 0 {
		i, e.guests = len(e.guests), append(e.guests, guest{id: id})
	}
	return &e.guests[i]
}

// relay has this node's member of the ring asked on a guest's behalf.
func (e *errand) relay(g *guest, a paxos.Ask) {
	g.wanted, e.relayed = g.wanted.Join(a), e.relayed.Join(a)
}

func (c *Core) leads(r *ring) bool { return r.member.Coordinator == c.self }

// expect is called when a batch of ring own is on its way to being decided.
func (c *Core) expect(own *ring, at merge.Position) {
	if own.spec.IsLearner(c.self) || own.spec.IsProposer(c.self) {
		c.want(own, at)
	}
	if !c.leads(own) {
		return
	}
	for _, r := range own.set {
		if r == own || !c.leads(r) {
			continue
		}
		for _, id := range own.spec.Learners {
			if id != c.self {
				r.relay(r.guest(id), c.need(r, own, at))
			}
		}
	}
}

// Step handles another node's Note. It needs no agreement on which rings are strict.
func (c *Core) Step(from topology.NodeID, n Note) {
	c.busy = true
	for _, p := range n.Promises {
		r := c.ring(p.Ring)
		if r == nil {
			continue
		}
		c.learn(r, p.Slot)
		if p.Leads {
			r.leader = from
		} else if r.leader == from {
			r.forgetLeader()
		}
	}
	for _, q := range n.Questions {
		r := c.ring(q.Ring)
		if r == nil || !r.spec.IsMember(c.self) {
			continue
		}
		g := r.guest(from)
		if q.Afresh {
			*g, r.askedMember = guest{id: from, urgent: true}, paxos.Ask{}
		}
		r.relay(g, q.Ask)
	}
}

// memberAsk returns what this node's member of a ring should be asked for.
func (c *Core) memberAsk(r *ring) paxos.Ask {
	if r.leader == 0 || c.leads(r) {
		return r.relayed.Join(r.wanted)
	}
	return r.relayed
}

func (c *Core) mustAskMember(r *ring) bool {
	a := c.memberAsk(r)
	return a.Slot > r.promised && a != r.askedMember && r.spec.IsMember(c.self)
}

// Asks appends what to give to paxos.Core.Ask, for some of this node's rings.
func (c *Core) Asks(asks []Question) []Question {
	for _, r := range c.rings {
		if c.mustAskMember(r) {
			r.askedMember = c.memberAsk(r)
			asks = append(asks, Question{Ring: r.spec.ID, Ask: r.askedMember})
		}
	}
	return asks
}

// notes returns at most one Note for each other node.
func (c *Core) notes() (out []Envelope) {
	to := func(id topology.NodeID, urgent bool) *Envelope {
		i := slices.IndexFunc(out, func(e Envelope) bool { return e.To == id })
		if i < 0 {
			i, out = len(out), append(out, Envelope{To: id})
		}
		out[i].Urgent = out[i].Urgent || urgent
		return &out[i]
	}
	for _, r := range c.rings {
		for _, id := range c.toAsk(r) {
			e := to(id, r.leader == 0)
			e.Questions, r.asked = append(e.Questions, Question{r.spec.ID, r.wanted, r.leader == 0}), r.wanted
		}
		for i := range r.guests {
			// The slots beyond Jump come with time, and the guest hears of each step.
			g := &r.guests[i]
			if news := g.told < g.wanted.Slot && g.told < r.promised; news && r.promised >= g.wanted.Jump {
				e := to(g.id, g.urgent)
				e.Promises = append(e.Promises, Promise{r.spec.ID, r.promised, c.leads(r)})
				g.told, g.urgent = r.promised, false
			}
		}
	}
	return out
}

// toAsk returns the other nodes that should now be asked for a ring's promise.
func (c *Core) toAsk(r *ring) []topology.NodeID {
	inFlight := r.promised < r.asked.Jump
	switch {
	case !r.owes() || r.wanted == r.asked || inFlight || c.leads(r):
		return nil
	case r.leader != 0:
		return []topology.NodeID{r.leader}
	}
	return slices.DeleteFunc(r.spec.Members(), func(id topology.NodeID) bool { return id == c.self })
}
