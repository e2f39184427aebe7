package paxos

import "time"

// rebuild is the work of an acceptor that may have forgotten. Before it votes or
// promises again, it must be past every ballot that it may have promised and
// hold every entry that it may have voted for.
//
// It asks enough of the others to meet every majority that it was part of. Each
// of those has either promised what this acceptor did, or now never will,
// because a Recall changes its ticket. The coordinator of the highest ballot
// that they name has all the entries.
type rebuild struct {
	nonce  uint64
	next   time.Duration
	target Instance // if not zero, storing the current ballot's log through here is enough
}

func (c *Core) tickRebuild() {
	if !c.promise.Forgot || c.rebuild.target != 0 || c.now < c.rebuild.next {
		return
	}
	c.rebuild.next = c.now + c.cfg.Heartbeat
	for _, p := range c.peers {
		if p.acceptor {
			c.send(p.id, &Recall{c.rebuild.nonce})
		}
	}
}

func (c *Core) onRecall(p *peer, m *Recall) {
	if !c.acceptor || c.promise.Forgot {
		return
	}
	if p.recall != m.Nonce {
		p.recall, c.election.ticket = m.Nonce, c.nonce()
	}
	reply := &Recalled{Nonce: m.Nonce, Ballot: c.promise.Ballot}
	if c.lead != nil {
		reply.Last = c.log.last().Instance
	}
	c.send(p.id, reply)
}

func (c *Core) onRecalled(from *peer, m *Recalled) {
	if !c.promise.Forgot || !from.acceptor || m.Nonce != c.rebuild.nonce {
		return
	}
	from.recalled = m
	c.follow(m.Ballot)
	answers, target := 0, Instance(0)
	for _, p := range c.peers {
		if r := p.recalled; r != nil {
			answers++
			if r.Ballot == c.promise.Ballot {
				target = max(target, r.Last)
			}
		}
	}
	if c.rebuild.target == 0 && answers > len(c.cfg.Ring.Acceptors)-c.quorum() {
		c.rebuild.target = target
	}
}

func (c *Core) checkRebuilt() {
	l, target := &c.log, c.rebuild.target
	if c.promise.Forgot && target != 0 && l.stored >= target && l.at(l.stored).Ballot == c.promise.Ballot && !c.disk.resetting() {
		c.promise.Forgot, c.disk.promiseChanged, c.watch.beat = false, true, true
	}
}
