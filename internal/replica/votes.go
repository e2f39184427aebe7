package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// Votes go from replica to replica, since one sent through a ring would queue behind the command
// that waits for it. Those that a replica casts go to its listeners, and any can be asked for.

// voting is a feed's part in the exchange of votes.
type voting struct {
	want    executor.Want
	missing []int // the partitions whose votes that lacks
	since   time.Duration
	behind  bool // an answer has said that there is more to ask for

	peers      map[topology.NodeID]executor.Want // what each last asked for
	released   merge.Slot                        // some replica has dropped the votes through here
	releasedAt time.Duration                     // when this one last proposed to drop some
}

func (v *voting) longerThan(d, now time.Duration) bool {
	return v.want != executor.Want{} && now-v.since > d
}

func (c *Core) sendVotes(to int, v votesMessage, nodes ...topology.NodeID) {
	v.histories, v.released = c.recovery.Histories(), c.executor.Released()
	c.send(&Message{Service: c.cfg.Service, From: c.cfg.Partition, To: to, votes: &v}, nodes)
}

// exchangeVotes follows each pass of the executor.
func (c *Core) exchangeVotes() {
	members := c.Owners().Members
	for i := range members {
		q := members[i].ID
		if sheets := c.executor.TakeCast(q); len(sheets) > 0 {
			c.sendVotes(q, votesMessage{sheets: sheets}, c.listeners(q)...)
		}
	}
	v, was := &c.feed.voting, c.feed.voting.want
	v.want, v.missing = c.executor.Wanted()
	if v.want != was {
		v.since = c.now
		// What it replays was sent long ago, and a doubt is for the peers to end.
		unlikelyToCome := c.Phase() == recovery.Replaying || v.behind || v.want.Doubt != 0
		if v.want != (executor.Want{}) && unlikelyToCome {
			c.askForVotes()
		}
	}
	if v.want.Doubt != 0 && len(c.peersElsewhere()) == 0 {
		c.executor.EndDoubt()
		c.out.More = true
	}
}

// peersElsewhere returns the peers that have not asked with this replica's Want.
func (c *Core) peersElsewhere() []topology.NodeID {
	v := &c.feed.voting
	return slices.DeleteFunc(c.peers(), func(id topology.NodeID) bool { return v.peers[id] == v.want })
}

// askForVotes asks the voters, and the peers, which may have the votes of one that is down.
func (c *Core) askForVotes() {
	v := &c.feed.voting
	v.behind = false
	for _, q := range v.missing {
		c.sendVotes(q, votesMessage{want: v.want}, c.layout.replicas(q)...)
	}
	c.sendVotes(c.cfg.Partition, votesMessage{want: v.want}, c.peers()...)
}

func (c *Core) hearVotes(from replicaID, m *votesMessage) {
	peer, ours := from.partition == c.cfg.Partition, c.recovery.Histories()
	// In another history the same slot may be another batch, and a peer's state another state.
	sameLog := m.histories.Shared == ours.Shared && (!peer || m.histories.Own == ours.Own)
	if c.feed == nil && peer && m.want.Doubt != 0 {
		c.recovery.AwaitedBy(from.node)
	}
	if c.feed == nil || !sameLog {
		return
	}
	v, source := &c.feed.voting, executor.FromVoter
	if peer {
		source = executor.FromPeer
	}
	for _, sheet := range m.sheets {
		c.executor.HearVotes(sheet, source)
	}
	v.behind, v.released = v.behind || m.more, max(v.released, m.released)
	if m.want == (executor.Want{}) {
		return
	}
	if peer {
		v.peers[from.node] = m.want
	} else {
		c.feed.asked[from] = c.now
	}
	c.answerWant(from, m.want, peer)
}

func (c *Core) answerWant(from replicaID, w executor.Want, peer bool) {
	var answer votesMessage
	answer.sheets, answer.more = c.executor.VotesFor(w, peer)
	if newHistory := c.recovery.Histories().Shared != 0; newHistory && !peer {
		if sheet, absent := c.executor.Absence(w); absent {
			answer.sheets, answer.more = append(answer.sheets, sheet), true
		}
	}
	if len(answer.sheets) > 0 || w.Slot <= c.executor.Released() {
		c.sendVotes(from.partition, answer, from.node)
	}
}

// tickVotes repeats the asking, since any message may be lost. It may end the feed.
func (c *Core) tickVotes() {
	v, shared := &c.feed.voting, c.layout.shared
	c.releaseVotes()
	switch {
	case !v.longerThan(askAfter, c.now):
	case v.want.Slot <= v.released:
		c.recovery.Strand(merge.Position{Slot: v.want.Slot, Ring: shared}, "it needs votes that are no longer kept")
	case v.longerThan(c.cfg.GiveUp, c.now) && c.strandedByFork():
		c.recovery.Strand(merge.Position{}, "one of its rings has lost its majority while a command lacked votes")
	default:
		c.askForVotes()
	}
}

// strandedByFork reports whether a new history may keep a wait for votes from ever ending.
// The replica cannot go into that history as it is, since no state is saved inside a batch.
func (c *Core) strandedByFork() bool {
	ours := c.recovery.Histories()
	votersMayNeverCome := c.feed.Fork(c.layout.shared).History > ours.Shared
	peersMayNeverCome := c.feed.Fork(c.layout.own).History > ours.Own && c.feed.voting.want.Doubt != 0
	return votersMayNeverCome || peersMayNeverCome
}

// releaseVotes proposes to drop the votes on commands that have left the log. The rules of
// trimming have seen to it that every partition can recover without them.
func (c *Core) releaseVotes() {
	v, oldest := &c.feed.voting, c.executor.OldestVotes()
	// A replica that is behind may have a Release ahead of it already.
	current := c.Phase() == recovery.Serving && !v.longerThan(askAfter, c.now)
	if oldest == 0 || !current || c.now-v.releasedAt < c.cfg.Report {
		return
	}
	if through := c.feed.Trimmed(c.layout.shared); through >= oldest {
		v.releasedAt, c.out.Release = c.now, executor.Release(through)
	}
}

// votingTrouble says what a replica that has long lacked votes is waiting for.
func (c *Core) votingTrouble() string {
	if missing := c.feed.voting.missing; len(missing) > 0 {
		return fmt.Sprintf("%s is waiting for partition %d, on nodes %v, to vote on a command that spans both", c.layout.name, missing[0], c.layout.replicas(missing[0]))
	}
	return fmt.Sprintf("%s needs all its replicas to agree on a vote after another partition's ring lost its majority, and is waiting for nodes %v", c.layout.name, c.peersElsewhere())
}
