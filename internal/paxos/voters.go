package paxos

import (
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// voters is the acceptors whose votes count. The topology says which they should
// be, but only an entry in the ring's own log changes them.
//
// A change adds or removes one, so a majority before it and a majority after it
// always meet. It takes effect on a member as soon as it is in that member's log.
// The coordinator starts one only when the last is decided, and an entry of its
// own ballot too, so no more than two sets are ever in use.
//
// A node that is cut off from the registry may go by any old topology, for any length
// of time. So each entry that sets the voters names a revision, the fence, and no
// coordinator with an older one changes them again. A change of acceptors, even one
// that is turned back before any voter has changed, ends only once its fence is decided.
type voters struct {
	at       Instance // the entry that set them; zero if they are from the topology
	revision uint64   // the fence
	ids      []topology.NodeID
}

// voters returns the voters that e sets, if it does.
func (e *Entry) voters() (voters, bool) {
	if e.Batch.Proposer == 0 {
		for _, run := range runs(e.Body) {
			if run.kind == reconfigure {
				return voters{e.Instance, run.number, readNodes(wire.NewReader(wire.NewReader(run.messages).Bytes()))}, true
			}
		}
	}
	return voters{}, false
}

func appendNodes(b []byte, ids []topology.NodeID) []byte {
	b = wire.AppendUint(b, len(ids))
	for _, id := range ids {
		b = wire.AppendUint(b, id)
	}
	return b
}

func readNodes(r *wire.Reader) []topology.NodeID {
	return wire.List(r, func(r *wire.Reader) topology.NodeID { return topology.NodeID(r.Uint32()) })
}

// Update gives the core a later revision of its ring's configuration. Whether
// this member is an acceptor must not change: that takes a new Core.
func (c *Core) Update(ring topology.Ring, revision uint64) {
	assert(ring.IsAcceptor(c.cfg.Self) == c.acceptor, "a member's role has changed")
	if !slices.Equal(ring.Acceptors, c.cfg.Ring.Acceptors) {
		c.election.campaign = nil // it may rest on having asked every acceptor
		// A member that starts now prefers this one, and two that differ hand the ring to and fro.
		c.election.preferred = ring.Acceptors[0]
	}
	c.cfg.Ring, c.cfg.Revision = ring, revision
	if !c.wanted(c.election.preferred) {
		c.election.preferred = ring.Acceptors[0]
	}
	var peers []*peer
	for _, id := range ring.Members() {
		p := c.peer(id)
		if p == nil {
			p = &peer{id: id, fitSince: c.now}
		}
		p.acceptor = ring.IsAcceptor(id)
		if id != c.cfg.Self {
			peers = append(peers, p)
		}
	}
	c.peers, c.watch.beat = peers, true
	c.noteRevisions()
	c.wake()
	c.findVoters()
	if c.coordinating != nil || c.watch.gateway != 0 {
		c.review()
	}
}

// findVoters takes the voters from the log, or from the topology if the log has
// none yet.
func (c *Core) findVoters() {
	was := c.voters
	c.voters = c.state.voters
	for i := c.log.decided + 1; i <= c.log.last().Instance; i++ {
		// A state that is ahead of the log covers no entry of a later history.
		e := c.log.entry(i)
		covered := i <= c.state.instance && e.History <= c.state.fork.History
		if v, ok := e.voters(); ok && !covered {
			c.voters = v
		}
	}
	if c.voters.at == 0 {
		c.voters.ids = c.cfg.Ring.Acceptors
		if c.changing() {
			c.voters.ids = c.cfg.Ring.Former
		}
	}
	if !slices.Equal(was.ids, c.voters.ids) {
		c.election.campaign = nil // it has counted a majority of other voters
	}
}

func (c *Core) quorum() int                     { return len(c.voters.ids)/2 + 1 }
func (c *Core) isVoter(id topology.NodeID) bool { return slices.Contains(c.voters.ids, id) }
func (c *Core) wanted(id topology.NodeID) bool  { return slices.Contains(c.cfg.Ring.Acceptors, id) }
func (c *Core) votersDecided() bool             { return c.voters.at <= c.log.decided }

// changing reports whether the topology has a change of acceptors under way.
func (c *Core) changing() bool { return len(c.cfg.Ring.Former) > 0 }

// votersKnown reports whether the voters are those at the end of this member's log.
//
// They may be later ones while it catches up with a state that it was given. And if its
// log names none during a change, they are a guess: a change starts only once the ring
// has decided on voters, and Former may hold newcomers who have never been among them.
func (c *Core) votersKnown() bool {
	guessed := c.voters.at == 0 && c.changing()
	return !guessed && c.voters.at <= c.log.last().Instance
}

// votersAreAcceptors is false if the topology is of a later change than the log.
func (c *Core) votersAreAcceptors() bool {
	return !slices.ContainsFunc(c.voters.ids, func(id topology.NodeID) bool { return !c.cfg.Ring.IsAcceptor(id) })
}

func (c *Core) votersAsWanted() bool {
	return len(c.voters.ids) == len(c.cfg.Ring.Acceptors) && !slices.ContainsFunc(c.voters.ids, func(id topology.NodeID) bool { return !c.wanted(id) })
}

// fenced reports whether no older topology can move the voters. Between changes that is
// so by the fence of the last one.
func (c *Core) fenced() bool { return !c.changing() || c.voters.revision >= c.cfg.Revision }

// settled reports whether the voters are those that the topology names, and will stay so.
func (c *Core) settled() bool {
	return c.voters.at != 0 && c.votersDecided() && c.votersAsWanted() && c.fenced()
}

// mayOrderVoters reports whether the coordinator may order an entry that sets the voters.
//
// Until it is established, an earlier coordinator's change that it has never seen could
// still be decided, and the majorities of that change and its own need not meet.
func (c *Core) mayOrderVoters() bool {
	upToDate := c.cfg.Revision >= c.voters.revision
	return c.established() && c.votersDecided() && upToDate
}

// inTheWay reports whether the coordinator must hand over for a change to go on:
// it never removes itself.
func (c *Core) inTheWay() bool {
	if !c.isVoter(c.cfg.Self) {
		return c.votersDecided()
	}
	return c.mayOrderVoters() && !c.wanted(c.cfg.Self) &&
		!slices.ContainsFunc(c.cfg.Ring.Acceptors, func(id topology.NodeID) bool { return !c.isVoter(id) })
}

// changeVoters takes one step towards the acceptors that the topology names. A
// newcomer must have caught up first, and a step must leave a working majority.
// A newcomer must also go by this revision: another may have made it drop its log.
func (c *Core) changeVoters() {
	if !c.mayOrderVoters() || !c.hasRoom() || !c.rebuilt() {
		return
	}
	if c.votersAsWanted() {
		if !c.fenced() {
			c.orderVoters(c.voters.ids)
		}
		return
	}
	working := func(id topology.NodeID) bool {
		p := c.peer(id)
		caughtUp := c.fit(p) && p.last.Vote >= max(c.coordinating.pace.from, c.voters.at)
		return id == c.cfg.Self || caughtUp && slices.Contains(c.route.Members, id)
	}
	var steps [][]topology.NodeID
	remove := func(live bool) {
		for i, id := range c.voters.ids {
			if id != c.cfg.Self && !c.wanted(id) && working(id) == live && len(c.voters.ids) > len(c.cfg.Ring.Acceptors) {
				steps = append(steps, slices.Delete(slices.Clone(c.voters.ids), i, i+1))
			}
		}
	}
	remove(false)
	remove(true)
	for _, id := range c.cfg.Ring.Acceptors {
		if p := c.peer(id); !c.isVoter(id) && working(id) && (p == nil || p.last.Revision == c.cfg.Revision) {
			steps = append(steps, append(slices.Clone(c.voters.ids), id))
		}
	}
	for _, ids := range steps {
		if live := filter(ids, working); len(live) > len(ids)/2 {
			c.orderVoters(ids)
			return
		}
	}
}

func (c *Core) orderVoters(ids []topology.NodeID) {
	run := Run{Kind: reconfigure, Number: max(c.cfg.Revision, c.voters.revision), Messages: [][]byte{appendNodes(nil, ids)}}
	c.order(&Propose{Body: run.append(nil)})
}
