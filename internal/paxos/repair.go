package paxos

import (
	"cmp"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// repair is a member's work to fill the gaps in its log, within one ballot.
type repair struct {
	matched  Instance      // the log agrees with the coordinator's through here
	wanted   Instance      // the coordinator's log reaches at least here
	progress time.Duration // when the log last advanced, or was last complete

	early     map[Instance]Entry // from Phase 2A, beyond a gap
	earlySize int

	nonce  uint64 // of the Fetch under way; zero for none
	source topology.NodeID
	sent   time.Duration
	late   uint64 // of the first Fetch that is overdue; its answer is still good
	waits  uint   // how often the wait for an answer has been doubled
	turn   int    // moves on to another source after a failure
	putOff bool   // the source has more pages, and the last one left no room for the next
}

func (c *Core) behind() bool {
	l := &c.log
	return c.coordinating == nil && (c.repair.wanted > max(c.repair.matched, l.decided) || c.tally.decided.after(l.lastDecided().entryID()))
}

// want records that the coordinator's log reaches i.
func (c *Core) want(i Instance) {
	c.startWaiting()
	c.repair.wanted = max(c.repair.wanted, i)
}

// noteDecided learns of a decision whose entry may still be on its way.
func (c *Core) noteDecided(m EntryID) {
	c.startWaiting()
	c.learn(m)
}

func (c *Core) startWaiting() {
	if !c.behind() {
		c.repair.progress = c.now
	}
}

// missed handles an entry from Phase 2A that could not be accepted.
func (c *Core) missed(e Entry) {
	r := &c.repair
	if _, have := r.early[e.Instance]; !have && e.Complete() {
		if r.early == nil || r.earlySize >= 2*c.cfg.Window {
			r.early, r.earlySize = map[Instance]Entry{}, 0
		}
		r.early[e.Instance] = e
		r.earlySize += e.Size()
	}
	c.fetch()
}

// acceptEarly accepts the entries that were waiting for a gap to be filled.
func (c *Core) acceptEarly() {
	r := &c.repair
	for len(r.early) > 0 {
		e, ok := r.early[max(r.matched, c.log.decided)+1]
		if !ok || !c.accept(e) {
			break
		}
	}
	if r.matched >= r.wanted {
		r.early, r.earlySize = nil, 0
	}
}

func (c *Core) tickRepair() {
	r := &c.repair
	if r.nonce != 0 && c.now-r.sent > c.cfg.Resend<<r.waits {
		r.late, r.nonce, r.waits = cmp.Or(r.late, r.nonce), 0, min(r.waits+1, 2)
		r.turn++
	}
	// On the route, what is missing is most likely on its way, unless it is pages of old entries.
	onRoute := c.watch.coordinator != 0 && slices.Contains(c.route.Members, c.cfg.Self) && r.early == nil
	if c.behind() && (!onRoute || r.putOff || c.now-r.progress > 3*c.cfg.Heartbeat) {
		c.fetch()
	}
}

// fetch asks an acceptor for what follows the matched entries. It spares the
// coordinator while another acceptor is known to have them.
func (c *Core) fetch() {
	r, l := &c.repair, &c.log
	if r.nonce != 0 || !c.hasRoom() {
		return
	}
	from := max(r.matched, l.decided) + 1
	sources := filter(c.peers, func(p *peer) bool {
		return p.acceptor && c.linked(p) && p.id != c.watch.coordinator && p.last.Decided.after(l.lastDecided().entryID())
	})
	if p := c.peer(c.watch.coordinator); p != nil {
		sources = append(sources, p)
	} else if p := c.peer(c.promise.Ballot.owner()); c.linked(p) {
		sources = append(sources, p)
	}
	if len(sources) == 0 {
		return
	}
	source := sources[r.turn%len(sources)]
	if source.last.Promise.Ballot > c.promise.Ballot {
		from = l.decided + 1 // a later ballot may have replaced what was matched
	}
	r.nonce, r.source, r.sent, r.putOff = c.nonce(), source.id, c.now, false
	c.send(source.id, &Fetch{r.nonce, from, c.acceptor, !c.acceptor && len(c.proposer.flying) == 0})
}

// abandonFetch gives up a Fetch from a member that is now down.
func (c *Core) abandonFetch(down topology.NodeID) {
	if r := &c.repair; r.nonce != 0 && r.source == down {
		r.nonce = 0
		c.fetch()
	}
}

func (c *Core) onFetch(p *peer, m *Fetch) {
	if !c.acceptor || m.From == 0 {
		return
	}
	l := &c.log
	reply := &Fetched{Nonce: m.Nonce, Ballot: c.promise.Ballot, Decided: l.decided, History: c.latestHistory()}
	switch {
	case m.From > l.before.Instance && m.From > l.base.Instance:
		// Undecided entries go along only from a log that is a prefix of this ballot's coordinator's.
		through := l.decided
		if l.last().Ballot == c.promise.Ballot {
			through = l.last().Instance
		}
		reply.Entries = l.slice(m.From, through, c.cfg.Page)
	case m.From > l.base.Instance && !m.MayJump:
		reply.Decided = l.before.Instance
		c.out.Reads = append(c.out.Reads, Read{p.id, m.From, c.cfg.Page, reply})
		return
	case m.Keeps:
		reply.Base, reply.State = l.base, c.state.encode()
	default:
		reply.Base, reply.State = *l.lastDecided(), c.state.encode()
	}
	c.send(p.id, reply)
}

// onFetched takes only the answer to the Fetch under way, or to an overdue one, since a
// page may be slow to cross a link. A promise cancels both, so nothing reaches an
// acceptor behind the back of a Phase 1.
func (c *Core) onFetched(source *peer, m *Fetched) {
	r := &c.repair
	if awaited := m.Nonce != 0 && (m.Nonce == r.nonce || m.Nonce == r.late); !awaited {
		return
	}
	if m.Nonce == r.nonce && c.now-r.sent < c.cfg.Resend/2 {
		r.waits = 0
	}
	r.nonce, r.late, c.heard = 0, 0, max(c.heard, m.History)
	matched, decided := c.repair.matched, c.log.decided
	if m.State != nil {
		c.install(m.Base, m.State)
	}
	for _, e := range m.Entries {
		isDecided := e.Instance <= m.Decided
		if e.History < c.history() {
			// Either the source has yet to hear of this member's history, or it has reached
			// a later one, which went on from an older log and has passed over this one.
			if reached := min(source.last.Skip.History, m.History); isDecided && reached > c.history() {
				c.diverged(reached)
			}
			break
		}
		if isDecided {
			c.follow(e.Ballot)
		}
		// To take an undecided entry is to vote for it, so it must be of the ballot that was promised.
		ofOtherBallot := !isDecided && m.Ballot != c.promise.Ballot
		if ofOtherBallot || !e.Complete() {
			break
		}
		if !c.accept(e) {
			if isDecided && e.Instance == c.log.decided+1 && c.hasRoom() {
				c.contradicted(e)
			} else if c.hasRoom() {
				c.repair.matched = c.log.decided
			}
			break
		}
		if isDecided {
			c.learn(e.entryID())
		}
	}
	c.acceptEarly()
	c.learn(c.tally.decided)
	switch {
	case c.repair.matched > matched || c.log.decided > decided:
		morePages := len(m.Entries) > 0 && m.Entries[len(m.Entries)-1].Instance < m.Decided
		r.putOff = morePages && !c.hasRoom()
		if c.behind() {
			c.fetch()
		}
	case len(m.Entries) == 0:
		// What was matched may be decided under an entry that replaced it.
		c.repair.matched = c.log.decided
		c.repair.turn++
	default:
		c.repair.turn++
	}
}

// install starts afresh after base, because the entries before it are gone.
func (c *Core) install(base Header, encoded []byte) {
	c.follow(base.Ballot)
	// A log that holds base is kept, since this member may have voted for what follows it.
	if base.Instance <= c.log.decided || c.log.holds(base.entryID()) {
		c.learn(base.entryID())
		return
	}
	st, err := decodeState(&c.cfg, encoded)
	if err != nil || st.instance < base.Instance {
		return
	}
	// Verdicts on this member's batches may be among what it skips.
	own := st.streams[c.cfg.Self]
	skipsOwnBatch := own.id == c.proposer.stream && own.number > c.proposer.decided
	if st.fork.History != c.history() || skipsOwnBatch {
		c.abandon(whyBehind, false)
	}
	c.replacing(base.History)
	c.startAfter(base, st)
	c.learn(base.entryID())
}

// startAfter replaces the whole log, on disk too.
func (c *Core) startAfter(base Header, st *state) {
	c.restart(base, st)
	c.disk.reset, c.disk.from = true, 0
	c.disk.lower(0)
	c.proposer.resend = true
}
