package paxos

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A peer is another member of the ring, as this one knows it.
type peer struct {
	id       topology.NodeID
	acceptor bool
	met      bool // it has been heard from at some time
	up       bool
	heard    time.Duration
	last     Heartbeat
	fitSince time.Duration

	awaitsBeat bool // it has sent a heartbeat since the last Flush, and is awake

	benched time.Duration // it is kept off the route until then, for being slow
	strikes uint          // how often it has been
	asked   Ask           // a skip that it waits for
	choke   choke
	recall  uint64 // the nonce of its last Recall
}

// watch is a member's view of who leads the ring.
type watch struct {
	coordinator topology.NodeID // this member, or a coordinator that it is linked to
	gateway     topology.NodeID // the coordinator, or else a member that is linked to it
	beyond      leadership      // what the gateway leads to
	orphaned    time.Duration   // when coordinator became zero
	isolated    time.Duration   // when gateway did
	beat        bool            // a heartbeat is due
	nextBeat    time.Duration
	leaving     bool
	revision    uint64        // the latest in any peer's last heartbeat
	upToDate    time.Duration // when this member was last not outdated
}

// A leadership is one spell of one coordinator.
type leadership struct {
	coordinator topology.NodeID
	ballot      Ballot
}

func (c *Core) peer(id topology.NodeID) *peer {
	for _, p := range c.peers {
		if p.id == id {
			return p
		}
	}
	return nil
}

func anyPeer(*peer) bool      { return true }
func isAcceptor(p *peer) bool { return p.acceptor }

// linked reports whether p and this member hear each other. A nil p, which is a
// voter that the topology no longer names, is not linked.
func (c *Core) linked(p *peer) bool {
	return p != nil && p.up && slices.Contains(p.last.Hears, c.cfg.Self)
}

// fit reports whether p could be the coordinator.
func (c *Core) fit(p *peer) bool { return c.linked(p) && p.able() }

func (p *peer) able() bool {
	return p.acceptor && !p.last.Promise.Forgot && !p.last.Stalled && !p.last.Leaving
}

// outdated reports whether another member has told of a later topology than this one has.
func (c *Core) outdated() bool { return c.watch.revision > c.cfg.Revision }

// noteRevisions is called when the peers or their heartbeats change.
func (c *Core) noteRevisions() {
	c.watch.revision = 0
	for _, p := range c.peers {
		c.watch.revision = max(c.watch.revision, p.last.Revision)
	}
}

// linkedVoters counts the voters within reach, this member included.
func (c *Core) linkedVoters() int {
	return len(filter(c.voters.ids, func(id topology.NodeID) bool { return id == c.cfg.Self || c.linked(c.peer(id)) }))
}

// stalledVoters returns the voters within reach whose disks are stalled.
func (c *Core) stalledVoters() []topology.NodeID {
	return filter(c.voters.ids, func(id topology.NodeID) bool {
		if p := c.peer(id); c.linked(p) {
			return p.last.Stalled
		}
		return id == c.cfg.Self && c.stalled()
	})
}

// PeerDown reports that the connection from a member has been reset, or its pulses have stopped.
func (c *Core) PeerDown(id topology.NodeID) {
	if p := c.peer(id); p != nil {
		c.noteDown(p)
		c.review()
	}
}

// Leave starts an orderly stop: this member hands over if it coordinates, and
// asks to be taken off the route. It goes on voting.
func (c *Core) Leave() {
	c.watch.leaving, c.watch.beat = true, true
	c.review()
}

func (c *Core) noteDown(p *peer) {
	if p.up {
		p.up, c.watch.beat = false, true
		c.abandonCampaign(p.id)
		c.abandonFetch(p.id)
	}
}

func (c *Core) tickPeers() {
	for _, p := range c.peers {
		if c.now-p.heard > c.cfg.Suspect {
			c.noteDown(p)
		}
		if !c.fit(p) {
			p.fitSince = c.now
		}
	}
	if !c.outdated() {
		c.watch.upToDate = c.now
	}
	if c.now >= c.watch.nextBeat {
		c.watch.beat, c.watch.nextBeat = true, c.now+c.cfg.Heartbeat
	}
}

func (c *Core) flushHeartbeat() {
	if c.watch.beat {
		c.watch.beat = false
		c.sendToEach(anyPeer, c.heartbeat())
	}
}

func (c *Core) heartbeat() *Heartbeat {
	l := &c.log
	m := &Heartbeat{
		Promise:     c.promise,
		Coordinator: c.watch.coordinator,
		Base:        c.trimmed(),
		Last:        l.last().entryID(),
		Decided:     l.lastDecided().entryID(),
		Vote:        c.vote(),
		Passed:      c.tally.passed,
		Skip:        c.skips.latest,
		Abstains:    c.promise.Forgot && !c.rebuild.unanimous,
		Stalled:     c.stalled(),
		Leaving:     c.watch.leaving,
		History:     c.latestHistory(),
		Revision:    c.cfg.Revision,
		Resting:     c.rest.resting,
	}
	if c.coordinating != nil {
		m.Route = c.route
	}
	for _, p := range c.peers {
		if p.up {
			m.Hears = append(m.Hears, p.id)
		}
	}
	return m
}

func (c *Core) onHeartbeat(p *peer, m *Heartbeat) {
	if c.now < p.choke.shunned {
		return
	}
	if !p.up {
		c.watch.beat = true
		c.wake() // its node's pulses may not be arriving, and only Rest checks that
	}
	if m.Coordinator == 0 && p.last.Coordinator != 0 {
		c.probeAgain() // it may have refused while it had a coordinator
	}
	p.met, p.up, p.heard, p.last = true, true, c.now, *m
	p.awaitsBeat = p.awaitsBeat || !m.Resting
	c.noteRevisions()
	c.heard = max(c.heard, m.History)

	ballot := m.Promise.Ballot
	switch {
	case m.Coordinator == p.id && c.follow(ballot):
		c.setRoute(m.Route)
		c.want(m.Last.Instance)
	case c.coordinating != nil:
		// A member that has moved to a higher ballot takes no part in this one.
		c.follow(ballot)
	}
	// A vote names no entry but by its instance, so it means nothing in another ballot.
	if ballot == c.promise.Ballot {
		c.addVote(Vote{p.id, m.Vote})
	}
	// The peer is in a later history though it has decided no more than this member, so that
	// history has passed over some of what this member has decided.
	if m.Skip.History > c.history() && m.Decided.Instance <= c.log.decided {
		c.diverged(m.Skip.History)
	}
	c.noteDecided(m.Decided)
	c.onSkip(&m.Skip)
	c.review()
	c.tickRepair()
}

// review acts on a change in who is up.
func (c *Core) review() {
	if c.coordinating != nil {
		c.supervise()
	}
	c.setGateway(c.findCoordinator())
	if c.watch.coordinator != 0 {
		c.election.patience = 0
	}
	if c.coordinating == nil && c.acceptor {
		c.considerCampaign()
	}
}

func (c *Core) findCoordinator() (coordinator, gateway topology.NodeID) {
	if c.coordinating != nil {
		return c.cfg.Self, c.cfg.Self
	}
	for _, p := range c.peers {
		switch leader := p.last.Coordinator; {
		case !c.linked(p) || leader == 0 || leader == c.cfg.Self:
		case leader == p.id && p.last.Promise.Ballot == c.promise.Ballot:
			return p.id, p.id
		case leader != p.id && gateway == 0:
			gateway = p.id
		}
	}
	return 0, gateway
}

func (c *Core) setGateway(coordinator, gateway topology.NodeID) {
	w := &c.watch
	if coordinator != w.coordinator {
		w.coordinator, w.orphaned, w.beat = coordinator, c.now, true
	}
	var beyond leadership
	if p := c.peer(gateway); p != nil {
		beyond = leadership{p.last.Coordinator, p.last.Promise.Ballot}
	}
	if gateway != w.gateway {
		w.isolated = c.now
	}
	if gateway != w.gateway || beyond != w.beyond {
		w.gateway, w.beyond = gateway, beyond
		c.repeatRequests()
	}
}

// cutOff reports whether the ring has been out of reach for too long to wait. That is
// sooner for a member that has lost all the others, since no election will help it.
func (c *Core) cutOff() bool {
	waited := c.now - c.watch.isolated
	if c.watch.gateway != 0 || waited <= c.cfg.GiveUp/3 {
		return false
	}
	met := slices.ContainsFunc(c.peers, func(p *peer) bool { return p.met })
	lostAll := met && !slices.ContainsFunc(c.peers, c.linked) && c.linkedVoters() < c.quorum()
	return waited > c.cfg.GiveUp || lostAll
}
