package recovery

import "github.com/mrpd/mrpd/internal/cluster/topology"

// A vote is a partition's way into a ring's new history. Replicas may have applied batches
// that the ring has lost, so none goes on by itself, not even one that is behind. Each saves
// its state, all must vote for the most advanced, and that one saves it again under the new
// histories. The others then fetch it.

// followFork takes on the histories that its peers have stopped at, so that all vote on
// the same ones. One that had gone on into them and has lost its state votes again,
// since no other may have a copy.
func (c *Core) followFork() {
	s := &c.search
	for _, id := range c.peers.replicas {
		r, fresh := c.peers.Last(c.now, id)
		into := s.need.Histories.Join(r.Vote.Into)
		peerVotes := fresh && r.Vote.Into != Histories{}
		lacksState := into != c.histories || c.state == damaged
		if peerVotes && lacksState && into != s.vote.Into {
			c.move(forked)
			s.need, s.vote = Need{Histories: into}, Vote{Into: into}
		}
	}
}

// saveAndVote votes once the replica's report shows all that it has applied.
func (c *Core) saveAndVote() {
	switch {
	case !c.hasImage: // it gave that up for a Fetch that failed
		c.load(reload, false)
	case !c.Trusted().Exists() || c.own.Position != c.cfg.Applied():
		c.saveUnder(c.histories)
	default:
		c.vote()
	}
}

func (c *Core) vote() {
	s := &c.search
	s.vote, _ = c.peers.Vote(c.now, s.vote.Into)
	c.peers.Hear(c.now, c.cfg.Self, c.report())
	if s.vote.Node == c.cfg.Self && c.peers.Unanimous(c.now, s.vote) {
		c.saveUnder(s.vote.Into)
	}
}

func (c *Core) saveUnder(histories Histories) {
	c.writer.under = histories
	c.Hurry()
}

// wonWithLess reports whether a peer has carried an older state than this replica's into
// a later history, and does not serve from it. That state won a vote which this folder
// missed, and the log may not reach back to it, so it must not replace this one yet.
func (c *Core) wonWithLess(id topology.NodeID) bool {
	r, fresh := c.peers.Last(c.now, id)
	theirs, ours := r.Checkpoint, c.own
	laterHistory := theirs.Histories != ours.Histories && theirs.Histories.Join(ours.Histories) == theirs.Histories
	olderState := ours.Exists() && c.cfg.Order.Compare(theirs.Position, ours.Position) < 0
	return fresh && r.Phase != Serving && laterHistory && olderState
}
