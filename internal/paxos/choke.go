package paxos

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A link is choked if heartbeats cross it and values do not, as when a router drops
// packets above some size. Its ends look healthy to each other, and nothing gets done.
//
// The coordinator routes round a member that entries do not reach (route.go). For a
// choked link to the coordinator itself, a member that has got nowhere for long shuns
// it: it ignores its heartbeats, so that the link counts as broken. If that leaves the
// coordinator no majority, the others elect one of themselves. One member's bad link
// deposes nobody, and safety is untouched, since any heartbeat may be lost.

// A choke is what a member holds against a peer whose link has been choked.
type choke struct {
	shunned time.Duration // its heartbeats are ignored until then
	until   time.Duration // it is reported, and not handed the ring unless need be, until then
	strikes uint
}

// hunger is how long this member has lacked entries without getting any.
type hunger struct {
	since         time.Duration
	ballot        Ballot
	last, decided Instance
}

func (c *Core) tickChoke() {
	current := hunger{c.hunger.since, c.promise.Ballot, c.log.last().Instance, c.log.decided}
	coordinator := c.peer(c.watch.coordinator)
	starving := coordinator != nil && c.behind() && c.hasRoom() && current == c.hunger
	if !starving {
		c.hunger, c.hunger.since = current, c.now
	} else if c.now-c.hunger.since > c.cfg.noProgress() {
		c.shun(coordinator)
	}
	// Shunning ends once another coordinator has decided something. It also ends if nobody
	// else can lead: one that passes only small values is better than none.
	replaced := c.watch.coordinator != 0 && c.log.lastDecided().Ballot == c.promise.Ballot
	if replaced || c.cutOff() {
		for _, p := range c.peers {
			p.choke.shunned = 0
		}
	}
}

// relayed is how long this member has passed a proposer's batches to the coordinator in vain.
type relayed struct {
	since, latest time.Duration
	ballot        Ballot
	last          Instance
}

// noteRelayed is called for each batch that this member passes on. A lone writer that has
// shunned the coordinator goes through another member, which must then shun it too.
func (c *Core) noteRelayed(m *Propose, to topology.NodeID) {
	if to != c.watch.coordinator || m.Seen < c.log.last().Instance {
		return
	}
	r := &c.relayed
	if r.ballot != c.promise.Ballot || r.last != c.log.last().Instance || c.now-r.latest > 2*c.cfg.Resend {
		*r = relayed{since: c.now, ballot: c.promise.Ballot, last: c.log.last().Instance}
	}
	r.latest = c.now
	if c.now-r.since > c.cfg.noProgress() {
		*r = relayed{}
		c.noteUnheard()
	}
}

// noteUnheard is called when this member's batches have got nowhere for long. If the
// coordinator has nothing to do, they cannot have reached it.
func (c *Core) noteUnheard() {
	if p := c.peer(c.watch.coordinator); p != nil && p.last.Last == p.last.Decided && !c.behind() {
		c.shun(p)
	}
}

// passesOver reports whether to ignore the campaign of a peer that this member has lately
// shunned. Two such peers could otherwise win every election between them. The others get
// the time of one campaign to win, counted from when the ring lost its coordinator.
func (c *Core) passesOver(p *peer) bool {
	othersHadTime := c.watch.gateway == 0 && c.now-c.watch.isolated > c.cfg.Suspect
	return c.now < p.choke.until && !othersHadTime
}

// shun lasts longer each time, so that members who began at different times come to overlap.
func (c *Core) shun(p *peer) {
	lasts := c.cfg.noProgress() << min(1+p.choke.strikes, 4)
	p.choke = choke{shunned: c.now + lasts, until: c.now + 8*lasts, strikes: p.choke.strikes + 1}
	c.noteDown(p)
	c.review()
}
