package paxos

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A Core is one member of one ring, in whichever roles it has. It is not safe
// for concurrent use. Its owner calls SetTime, then any of the input methods,
// then Flush, and carries out what Flush returns.
type Core struct {
	cfg      Config
	acceptor bool // it keeps the log; whether it votes is up to voters
	rand     *rand.Rand
	out      Output

	clock time.Duration // the owner's monotonic clock
	wall  time.Time
	now   time.Duration // for timers: stands still while this process is paused or this member rests

	stopwatch stopwatch

	promise  Promise // on a member that is no acceptor, just the highest ballot seen
	log      log
	state    *state // at the last decided entry, or later
	heard    Ballot // the latest history that another member has told of
	voters   voters // the last in the log, decided or not
	frontier merge.Frontier
	disk     disk

	peers        []*peer // the other members, by id
	watch        watch
	rest         rest
	route        Route // of the current ballot
	tally        tally
	values       values
	repair       repair
	hunger       hunger
	relayed      relayed
	rebuild      rebuild
	election     election
	coordinating *coordination // set while this member is the coordinator
	proposer     proposer
	after        merge.Position // from OrderAfter
	pause        pause
	skips        skips
	syncs        syncs
}

// Output is what a Core wants done. Messages need not wait for the Write: those
// that depend on one are held back until Stored reports it.
type Output struct {
	Write    *Write
	Messages []Envelope
	Reads    []Read
	Results  []Result
}

// An Envelope is a message and its recipient.
type Envelope struct {
	To      topology.NodeID
	Message Message
}

// A Read asks the owner to fill Reply.Entries from storage, starting at From and
// ending at Reply.Decided or at MaxBytes, and to send Reply. It may be dropped.
type Read struct {
	To       topology.NodeID
	From     Instance
	MaxBytes int
	Reply    *Fetched
}

// A Result ends the call to Propose or Sync that was given Token.
type Result struct {
	Token   any
	Verdict Verdict
	Err     error
	// Latency is the time from Propose to the decision. It is positive for the first
	// run of each batch, and zero otherwise.
	Latency time.Duration
}

// New returns a Core that resumes from what storage holds.
func New(cfg Config, stored Stored) (*Core, error) {
	st, err := decodeState(&cfg, stored.Snapshot.State)
	if err != nil {
		return nil, err
	}
	c := &Core{
		cfg:      cfg,
		acceptor: cfg.Ring.IsAcceptor(cfg.Self),
		rand:     rand.New(rand.NewPCG(cfg.Seed, uint64(cfg.Self))),
		promise:  stored.Promise,
	}
	c.restart(stored.Snapshot.Decided, st)
	c.log.base, c.log.entries = stored.Base, slices.Clone(stored.Tail)
	c.log.stored = c.log.last().Instance
	// To have accepted an entry is to have promised its ballot.
	c.promise.Ballot = max(c.promise.Ballot, c.log.last().Ballot)
	c.disk.snapshot = stored.Snapshot.Decided
	c.election.ticket = c.nonce()
	c.rebuild.nonce = c.nonce()
	c.proposer.stream = c.nonce()
	c.Update(cfg.Ring, cfg.Revision)
	return c, nil
}

// restart empties the log and goes on after a decided entry.
func (c *Core) restart(after Header, st *state) {
	c.log = log{base: after, before: after, decided: after.Instance, stored: after.Instance}
	c.state = st
	c.repair.matched = after.Instance
	c.findVoters()
	c.resetSkips()
	c.resetStopwatch()
}

// SetTime gives the readings of a monotonic clock and of the wall clock.
func (c *Core) SetTime(clock time.Duration, wall time.Time) {
	if c.rest.resting {
		c.countRest(clock - c.clock)
	} else {
		c.now += c.cfg.listened(clock - c.clock)
	}
	first := c.wall.IsZero()
	c.clock, c.wall = clock, wall
	if first {
		c.resetStopwatch()
	}
}

// Tick runs the timers. Call it several times per heartbeat, and every Δ on a
// ring that is merged with one that has a lead. A member that rests needs none.
func (c *Core) Tick() {
	if c.rest.resting {
		return
	}
	c.tickChoke()
	c.tickPeers()
	c.review()
	c.tickRebuild()
	c.tickRepair()
	c.tickProposer()
	c.tickSkips()
	c.tickSyncs()
	c.values.expire(c.now - 4*c.cfg.Resend)
}

// Step handles a message. Those from strangers are ignored.
func (c *Core) Step(from topology.NodeID, m Message) {
	p := c.peer(from)
	if p == nil {
		return
	}
	switch m := m.(type) {
	case *Propose:
		c.onPropose(m)
	case *Phase2A:
		c.onPhase2A(m)
	case *Phase2B:
		c.onPhase2B(m)
	case *Decision:
		c.onDecision(m)
	case *Fetch:
		c.onFetch(p, m)
	case *Fetched:
		c.onFetched(p, m)
	case *Probe:
		c.onProbe(p, m)
	case *Grant:
		c.onGrant(p.id, m)
	case *Phase1A:
		c.onPhase1A(p.id, m)
	case *Phase1B:
		c.onPhase1B(p.id, m)
	case *Handover:
		c.onHandover(m)
	case *Heartbeat:
		c.onHeartbeat(p, m)
	case *Recall:
		c.onRecall(p, m)
	case *Recalled:
		c.onRecalled(p, m)
	case *Ask:
		c.onAsk(p, m)
	case *Skip:
		c.onSkip(m)
	case *Query:
		c.onQuery(p, m)
	case *Answer:
		c.onAnswer(m)
	case *Confirm:
		c.onConfirm(p, m)
	case *Confirmed:
		c.onConfirmed(p, m)
	}
}

// Flush acts on the inputs since the last call, and returns what is to be done.
func (c *Core) Flush() Output {
	c.checkRebuilt()
	c.countVotes()
	c.flushCampaign()
	c.flushProposer()
	c.flushCoordinator()
	c.flushSkips()
	c.flushSyncs()
	c.flushRest()
	c.flushHeartbeat()
	c.flushDisk()
	c.log.evict(c.cfg.Cache)
	out := c.out
	c.out = Output{}
	return out
}

// Evict drops decided entries from memory, as Flush does, until they take at most limit
// bytes. It returns what they then take.
func (c *Core) Evict(limit int) int {
	c.log.evict(limit)
	return c.log.cached()
}

// Close fails every request that is still waiting. Flush returns their results.
func (c *Core) Close(why string) {
	c.abandon(why, true)
	c.failSyncs(why)
}

// follow moves on to ballot b if it is higher, and reports whether b is current.
//
// It drops all that held only within the old ballot. Votes of different ballots make no
// majority, and the new coordinator's log is known to match only as far as is decided.
func (c *Core) follow(b Ballot) bool {
	if b > c.promise.Ballot {
		c.promise.Ballot, c.disk.promiseChanged = b, true
		c.stepDown()
		c.election.campaign, c.election.awaitsRecovery = nil, false
		c.route, c.tally = Route{}, tally{decided: c.tally.decided}
		c.repair = repair{matched: c.log.decided}
		c.rebuild.target, c.rebuild.unanimous = 0, false
	}
	return b == c.promise.Ballot
}

func (c *Core) send(to topology.NodeID, m Message) {
	c.out.Messages = append(c.out.Messages, Envelope{to, m})
}

// sendToEach sends m to the peers that are among its recipients.
func (c *Core) sendToEach(recipient func(*peer) bool, m Message) {
	for _, p := range c.peers {
		if recipient(p) {
			c.send(p.id, m)
		}
	}
}

// filter returns the items that pass a test, in a new slice.
func filter[T any](items []T, passes func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !passes(item) })
}

// nonce returns a number that is not zero and has not been used before.
func (c *Core) nonce() uint64 { return c.rand.Uint64() | 1 }

// assert stops the process when an invariant fails: going on could lose data.
func assert(ok bool, broken string) {
	if !ok {
		panic("paxos: " + broken)
	}
}
