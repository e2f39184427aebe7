package paxos

import (
	"time"

	"github.com/mrpd/mrpd/internal/merge"
)

// A ring that goes on after a majority may have forgotten starts a new history: it forks.
// The history is named by the ballot that started it, and a later one has a higher name.
// It inherits the most advanced log that is left, which may lack decided entries of the
// old history, and may hold entries that the old one had passed over.

// forkBallot returns a ballot, of at least the given round, to start a history with.
//
// Every record of earlier ballots may be gone with the acceptors' folders. So the wall
// clock orders histories, to the millisecond, and chance tells apart those that a wrong
// clock starts at the same reading. The low half is beyond any node's id:
//
//	noNode | forks | milliseconds (10 bits) | random (20 bits)
func forkBallot(round uint64, wall time.Time, nonce uint64) Ballot {
	since := max(wall.Sub(merge.Epoch), 0)
	seconds, milliseconds := uint64(since/time.Second), uint64(since%time.Second/time.Millisecond)
	return Ballot(max(round, min(seconds, 1<<31))<<32 | noNode | forks | milliseconds<<20 | nonce>>44)
}

// startsHistory reports whether b is from forkBallot.
//
// An acceptor that promises such a ballot counts as having forgotten until it holds the
// ballot's first entry. That entry may name any voters, so those who lacked it could
// otherwise elect a rival under the voters that they knew.
func (b Ballot) startsHistory() bool { return b&(noNode|forks) == noNode|forks }

// follows reports whether h can come straight after prev, which has the ballot that it
// names. That alone does not say so, since a ring that has lost every record of its
// ballots may use one again.
func (h *Header) follows(prev *Header) bool {
	firstOfHistory := h.History == h.Ballot && h.Prev != h.Ballot
	return h.History == prev.History || firstOfHistory
}

// history returns the history that this member's decided log is in.
func (c *Core) history() Ballot { return c.log.lastDecided().History }

// latestHistory returns the latest that this member knows to have been decided.
func (c *Core) latestHistory() Ballot { return max(c.heard, c.state.fork.History) }

// beforeFork reports whether this member is on its way to the start of a later history.
// What it holds until it gets there may belong to either history or to neither, so it
// shows readers nothing and takes no skips.
func (c *Core) beforeFork() bool { return c.latestHistory() > c.history() }

// contradicted handles a decided entry that does not follow this member's. Only a fork
// can cause that, though the entry may be one that the new history inherited.
func (c *Core) contradicted(e Entry) {
	h := max(e.History, c.latestHistory())
	assert(h > c.history(), "two members have decided different logs")
	c.diverged(h)
}

// diverged makes a member drop all it has learned, because the ring has lost some
// of that and gone on in history h. This never happens to a voter: a history
// starts from the most advanced log among them all.
func (c *Core) diverged(h Ballot) {
	c.follow(h)
	c.stepDown()
	c.startAfter(Header{}, newState(&c.cfg))
	c.abandon(whyForked, false)
	c.forget()
}

// outnamed reports whether a member knows of a history with a higher name than that of
// the coordinator's log. If the coordinator has won a ballot above that name, the history
// is lost, and the present one was named by a clock that had gone back. The member would
// wait for ever, so the ring must start a history that has a higher name still.
func (c *Core) outnamed() bool { return c.heard > c.log.last().History }
