package paxos

import (
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// maxPartBatches is how many batches a proposer may have in flight and still
// send one that is not full. Beyond it, runs gather into the next batch.
const maxPartBatches = 3

// Why a proposer gives up on its batches.
const (
	whyForked = "the ring went on after a majority of its acceptors restarted"
	whyBehind = "this node fell too far behind to see the outcome"
	whySlow   = "the ring has made no progress"
)

// proposer turns runs into a stream of batches, and resends each until it sees
// it decided. The coordinator orders a stream's batches once each, in order.
type proposer struct {
	stream  uint64
	decided uint64 // the number of the last batch seen decided
	queue   []queuedRun
	flying  []flyingBatch

	queuedSize, flyingSize int

	resend   bool
	direct   bool          // the route has lost a batch, so they go to the gateway until it changes
	sent     time.Duration // when a batch was last decided, or the oldest was sent
	progress time.Duration // the same, not counting resends
}

type queuedRun struct {
	Run
	size  int
	token any
	at    time.Duration // when it was proposed
}

type flyingBatch struct {
	id     BatchID
	body   []byte
	tokens []any         // one for each run
	began  time.Duration // when its first run was proposed
}

// Propose queues a run. Unless it returns an error, a Result with token follows.
// The runs of one member are ordered in the order of the calls.
func (c *Core) Propose(run Run, token any) error {
	p, size := &c.proposer, entryOverhead+run.size()
	if err := c.Reachable(); err != nil {
		return err
	}
	if held := p.queuedSize + p.flyingSize; held > 0 && held+size > c.cfg.Queue {
		return c.fail(fault.ErrOverloaded, "its queue on this node is full")
	}
	p.queue = append(p.queue, queuedRun{run, size, token, c.now})
	p.queuedSize += size
	return nil
}

func (c *Core) fail(kind error, why string) error {
	return fault.New(kind, "ring %d: %s", c.cfg.Ring.ID, why)
}

func (c *Core) flushProposer() {
	p := &c.proposer
	if c.watch.gateway == 0 {
		return
	}
	if p.resend {
		p.resend, p.sent = false, c.now
		ordered := c.lastOwnBatch()
		for _, b := range p.flying {
			if b.id.Number > ordered {
				c.sendBatch(b, c.watch.gateway)
			}
		}
	}
	for len(p.queue) > 0 && p.flyingSize < c.cfg.Window && (len(p.flying) < maxPartBatches || p.queuedSize >= c.cfg.Ring.Batch) {
		if len(p.flying) == 0 {
			p.sent, p.progress = c.now, c.now
		}
		b := c.nextBatch()
		p.flying = append(p.flying, b)
		p.flyingSize += entryOverhead + len(b.body)
		if p.direct {
			c.sendBatch(b, c.watch.gateway)
		} else {
			c.sendBatch(b, c.nextHop(nil))
		}
	}
}

// lastOwnBatch returns the number of the last of this stream's batches that is
// undecided but known to be in the coordinator's log.
func (c *Core) lastOwnBatch() uint64 {
	l := &c.log
	if l.last().Ballot != c.promise.Ballot || c.watch.coordinator == 0 {
		return 0
	}
	for i := l.last().Instance; i > l.decided; i-- {
		if id := l.at(i).Batch; id.Proposer == c.cfg.Self && id.Stream == c.proposer.stream {
			return id.Number
		}
	}
	return 0
}

func (c *Core) nextBatch() flyingBatch {
	p := &c.proposer
	n, size, commands := 1, p.queue[0].size, p.queue[0].Commands
	for n < len(p.queue) && size+p.queue[n].size <= c.cfg.Ring.Batch && commands+p.queue[n].Commands <= merge.BatchCommands {
		size += p.queue[n].size
		commands += p.queue[n].Commands
		n++
	}
	b := flyingBatch{
		id:     BatchID{c.cfg.Self, p.stream, p.decided + uint64(len(p.flying)) + 1},
		body:   make([]byte, 0, size-n*entryOverhead),
		tokens: make([]any, n),
		began:  p.queue[0].at,
	}
	for i := range n {
		b.body, b.tokens[i] = p.queue[i].append(b.body), p.queue[i].token
	}
	clear(p.queue[:n])
	p.queue, p.queuedSize = p.queue[n:], p.queuedSize-size
	return b
}

func (c *Core) sendBatch(b flyingBatch, to topology.NodeID) {
	m := &Propose{b.id, c.log.decided, c.history(), []topology.NodeID{c.cfg.Self}, b.body, c.afterToSend()}
	if c.coordinating != nil {
		c.onPropose(m)
	} else {
		c.send(to, m)
	}
}

// ownBody returns the bytes of a batch that this member has in flight, or nil.
func (c *Core) ownBody(id BatchID) []byte {
	p := &c.proposer
	if i := id.Number - p.decided - 1; i < uint64(len(p.flying)) && p.flying[i].id == id {
		return p.flying[i].body
	}
	return nil
}

func (c *Core) ownBatchDecided(e *Entry) {
	p := &c.proposer
	if e.Batch.Stream != p.stream {
		// The coordinator admits a new stream only from a proposer that has
		// seen the old one's last batch.
		p.resend = true
		return
	}
	assert(len(p.flying) > 0 && p.flying[0].id == e.Batch, "a proposer's batches are decided out of order")
	b := p.flying[0]
	for i, token := range b.tokens {
		c.out.Results = append(c.out.Results, Result{Token: token, Verdict: e.Verdicts[i]})
	}
	c.out.Results[len(c.out.Results)-len(b.tokens)].Latency = max(c.now-b.began, 1)
	p.flying[0] = flyingBatch{}
	p.flying, p.flyingSize = p.flying[1:], p.flyingSize-entryOverhead-len(b.body)
	p.decided, p.sent, p.progress = e.Batch.Number, c.now, c.now
}

func (c *Core) tickProposer() {
	switch p := &c.proposer; {
	case len(p.queue)+len(p.flying) == 0:
	case c.cutOff():
		c.abandon(c.Problem(), true)
	case len(p.flying) == 0:
	case c.now-p.progress > c.cfg.noProgress():
		c.abandon(whySlow, true)
		c.noteUnheard()
	case c.now-p.sent > c.cfg.Resend:
		p.resend, p.direct = true, true
	}
}

// abandon fails the batches in flight and starts a new stream. The queued runs
// fail too if all is set, or if they would otherwise overtake failed ones.
func (c *Core) abandon(why string, all bool) {
	p := &c.proposer
	for _, b := range p.flying {
		for _, token := range b.tokens {
			c.out.Results = append(c.out.Results, Result{Token: token, Err: c.fail(fault.ErrOutcomeUnknown, why)})
		}
	}
	next := proposer{stream: c.nonce()}
	if all || len(p.flying) > 0 {
		for _, q := range p.queue {
			c.out.Results = append(c.out.Results, Result{Token: q.token, Err: c.fail(fault.ErrUnavailable, why)})
		}
	} else {
		next.queue, next.queuedSize = p.queue, p.queuedSize
	}
	*p = next
}
