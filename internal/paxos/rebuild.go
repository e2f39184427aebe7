package paxos

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// rebuild is the work of an acceptor that may have forgotten. Before it votes or
// promises again, it must be past every ballot that it may have promised and
// hold every entry that it may have voted for.
//
// It asks a majority of the voters, not counting itself. That meets every majority
// that it was part of, also of voters who differ from these by one. Each has either
// promised what this acceptor did, or now never will, because a Recall changes its
// ticket. The coordinator of the highest ballot that they name has all the entries.
type rebuild struct {
	nonce    uint64
	next     time.Duration
	answered []topology.NodeID

	// Within the current ballot:
	target    Instance // if not zero, the entry that it must store
	unanimous bool     // every voter took part in Phase 1, so it need ask nobody
}

func (c *Core) tickRebuild() {
	if !c.promise.Forgot || c.now < c.rebuild.next {
		return
	}
	c.rebuild.next = c.now + c.cfg.Heartbeat
	c.sendToEach(isAcceptor, &Recall{c.rebuild.nonce})
}

// onRecall tells an acceptor that has forgotten what this one has promised. Only one that
// remembers can say.
func (c *Core) onRecall(p *peer, m *Recall) {
	if !c.acceptor || c.promise.Forgot {
		return
	}
	if p.recall != m.Nonce {
		p.recall, c.election.ticket = m.Nonce, c.nonce()
	}
	reply := &Recalled{Nonce: m.Nonce, Ballot: c.promise.Ballot}
	if c.coordinating != nil {
		reply.Last = c.log.last().Instance
	}
	c.send(p.id, reply)
}

func (c *Core) onRecalled(from *peer, m *Recalled) {
	if !c.promise.Forgot || m.Nonce != c.rebuild.nonce {
		return
	}
	if !slices.Contains(c.rebuild.answered, from.id) {
		c.rebuild.answered = append(c.rebuild.answered, from.id)
	}
	c.follow(m.Ballot)
	if c.rebuild.target == 0 && m.Ballot == c.promise.Ballot {
		c.rebuild.target = m.Last
	}
}

// checkRebuilt ends a rebuild whose work is done.
func (c *Core) checkRebuilt() {
	l, r := &c.log, &c.rebuild
	// The stored log must reach the target, and be the current coordinator's, since that one has
	// every entry which this acceptor may have helped to choose.
	lacksEntries := r.target == 0 || l.stored < r.target || l.at(l.stored).Ballot != c.promise.Ballot
	if !c.promise.Forgot || lacksEntries || c.disk.resetting() {
		return
	}
	// Which majorities it was part of is known only once the voters are decided.
	answers := len(filter(r.answered, c.isVoter))
	askedMajority := c.votersDecided() && answers >= c.quorum()
	if r.unanimous || askedMajority {
		c.promise.Forgot, c.disk.promiseChanged, c.watch.beat = false, true, true
		c.disk.rebuiltID = c.disk.lastID + 1
	}
}

// rebuilt reports whether the acceptor remembers, and would after a power failure too.
// It does not vote before, so that no change of voters comes to rest on it.
func (c *Core) rebuilt() bool { return !c.promise.Forgot && !c.disk.awaits(c.disk.rebuiltID) }

// forget makes an acceptor rebuild before it votes again.
//
// It withdraws the grants that it has given, its own too. They said that it remembered,
// so their Phase 1 need not involve every acceptor, and it would now take it that it did.
func (c *Core) forget() {
	if c.acceptor {
		c.promise.Forgot, c.disk.promiseChanged = true, true
		c.rebuild = rebuild{nonce: c.nonce()}
		c.election.ticket, c.election.campaign = c.nonce(), nil
	}
}

// replacing is called before the end of the log gives way to entries of history h.
// A rebuild that rested on the start of a later history ends with it: what the
// acceptor had forgotten of the earlier one matters again.
func (c *Core) replacing(h Ballot) {
	if h < c.log.last().History {
		c.forget()
	}
}
