package paxos

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// maxSyncs bounds the callers that wait in Sync.
const maxSyncs = 1 << 16

// syncs serves linearizable reads without the log. The coordinator notes the end
// of its log, and has a majority confirm that no higher ballot has begun. The
// reader then waits until it has learned that much. One round is under way at a
// time, and serves everyone who was waiting when it began.
type syncs struct {
	waiting  []syncer
	round    *syncRound
	learning []*syncRound // answered; waiting for this member's log
	local    int
}

// A syncer is a caller of Sync, or a member that has sent a Query.
type syncer struct {
	token any
	from  topology.NodeID // zero for a caller
	nonce uint64
	since time.Duration
}

type syncRound struct {
	nonce     uint64
	since     time.Duration
	syncers   []syncer
	skip      Skip
	confirmed []topology.NodeID
}

// Sync yields a Result with token once this member has learned everything that
// any member had learned before the call.
func (c *Core) Sync(token any) error {
	if err := c.Reachable(); err != nil {
		return err
	}
	if c.syncs.local >= maxSyncs {
		return c.fail(fault.ErrOverloaded, "too many reads are waiting")
	}
	c.syncs.local++
	c.syncs.waiting = append(c.syncs.waiting, syncer{token: token, since: c.now})
	return nil
}

func (c *Core) onQuery(p *peer, m *Query) {
	// The asker and the coordinator may be a majority by themselves. Each has then confirmed
	// this ballot since the read began, so no later one can have decided anything before that.
	bothConfirm := c.established() && c.vouches() && m.Follows == c.promise.Ballot
	areMajority := c.isVoter(c.cfg.Self) && c.isVoter(p.id) && c.quorum() <= 2
	if bothConfirm && areMajority {
		c.send(p.id, &Answer{m.Nonce, c.position()})
		return
	}
	s := &c.syncs
	s.waiting = slices.DeleteFunc(s.waiting, func(w syncer) bool { return w.from == p.id })
	s.waiting = append(s.waiting, syncer{from: p.id, nonce: m.Nonce, since: c.now})
}

// vouches reports whether this member can say that it has promised no higher ballot.
// One that has forgotten cannot know.
func (c *Core) vouches() bool { return c.acceptor && !c.promise.Forgot }

// position returns how far any member can have got. The coordinator may not
// have heard of the latest decisions, so that is the end of its log, with its
// latest skip. The skips of earlier coordinators lie below its first entry.
//
// A deposed coordinator may have heard a later one's skip, which follows entries that
// it lacks. The reader must have those too before it takes the skip.
func (c *Core) position() Skip {
	skip := c.skips.latest
	skip.After = max(skip.After, uint64(c.log.last().Instance))
	return skip
}

func (c *Core) flushSyncs() {
	s := &c.syncs
	// A coordinator waits until it is established. Until then the end of its log may yet be
	// replaced, and so is no bound on how far earlier coordinators have got.
	canAsk := c.watch.gateway != 0 && (c.coordinating == nil || c.established())
	if s.round == nil && len(s.waiting) > 0 && canAsk {
		c.startSyncRound()
	}
	s.learning = slices.DeleteFunc(s.learning, func(r *syncRound) bool {
		// An instance names the same entry only within one history.
		if c.history() != r.skip.History || c.beforeFork() || uint64(c.log.decided) < r.skip.After {
			return false
		}
		c.frontier.Announce(r.skip.Announcement)
		c.endSyncs(r.syncers, nil)
		return true
	})
}

func (c *Core) startSyncRound() {
	s := &c.syncs
	r := &syncRound{nonce: c.nonce(), since: c.now, syncers: s.waiting}
	s.round, s.waiting = r, nil
	if c.coordinating == nil {
		query := &Query{Nonce: r.nonce}
		if c.vouches() {
			query.Follows = c.promise.Ballot
		}
		c.send(c.watch.gateway, query)
		return
	}
	r.skip = c.position()
	c.sendToEach(func(p *peer) bool { return c.isVoter(p.id) }, &Confirm{r.nonce, c.promise.Ballot})
	if c.vouches() {
		c.confirm(c.cfg.Self)
	}
}

func (c *Core) onConfirm(p *peer, m *Confirm) {
	if c.follow(m.Ballot) && c.vouches() {
		c.send(p.id, &Confirmed{m.Nonce})
	}
}

func (c *Core) onConfirmed(p *peer, m *Confirmed) {
	if r := c.syncs.round; r != nil && r.nonce == m.Nonce && !slices.Contains(r.confirmed, p.id) {
		c.confirm(p.id)
	}
}

// confirm counts one confirmation. Those of a majority of the voters meet the promises of any
// later ballot, so none had been won when the round began.
func (c *Core) confirm(id topology.NodeID) {
	r := c.syncs.round
	r.confirmed = slices.DeleteFunc(append(r.confirmed, id), func(id topology.NodeID) bool { return !c.isVoter(id) })
	if len(r.confirmed) >= c.quorum() {
		c.onAnswer(&Answer{r.nonce, r.skip})
	}
}

func (c *Core) onAnswer(m *Answer) {
	s := &c.syncs
	r := s.round
	if r == nil || r.nonce != m.Nonce {
		return
	}
	r.skip = m.Skip
	r.syncers = slices.DeleteFunc(r.syncers, func(w syncer) bool {
		if w.from != 0 {
			c.send(w.from, &Answer{w.nonce, m.Skip})
		}
		return w.from != 0
	})
	s.round = nil
	if len(r.syncers) > 0 {
		s.learning = append(s.learning, r)
	}
}

// retrySyncs starts every unfinished round again. An answer may be lost, or name
// an entry that a new coordinator has dropped.
func (c *Core) retrySyncs() {
	s := &c.syncs
	var again []syncer
	if s.round != nil {
		s.learning = append(s.learning, s.round)
	}
	for _, r := range s.learning {
		for _, w := range r.syncers {
			// A member that has sent a later Query no longer waits for this one.
			if w.from == 0 || !slices.ContainsFunc(s.waiting, func(later syncer) bool { return later.from == w.from }) {
				again = append(again, w)
			}
		}
	}
	s.waiting, s.round, s.learning = append(again, s.waiting...), nil, nil
}

func (c *Core) tickSyncs() {
	s := &c.syncs
	oldest := s.round
	if len(s.learning) > 0 {
		oldest = s.learning[0]
	}
	if oldest != nil && c.now-oldest.since > c.cfg.Resend {
		c.retrySyncs()
	}
	switch {
	case len(s.waiting) == 0:
	case c.cutOff():
		c.failSyncs(c.Problem())
	case c.now-s.waiting[0].since > c.cfg.noProgress():
		c.failSyncs("this node has not caught up with the ring")
	}
}

func (c *Core) failSyncs(why string) {
	c.retrySyncs()
	c.endSyncs(c.syncs.waiting, c.fail(fault.ErrUnavailable, why))
	c.syncs.waiting = nil
}

func (c *Core) endSyncs(syncers []syncer, err error) {
	for _, w := range syncers {
		if w.from == 0 {
			c.syncs.local--
			c.out.Results = append(c.out.Results, Result{Token: w.token, Err: err})
		}
	}
}
