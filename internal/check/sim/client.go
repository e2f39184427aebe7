package sim

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// maxUnanswered bounds the writes that clients give up on by choice, since each can
// double Porcupine's work.
const maxUnanswered = 3

// shortLife lets a session end within a run.
const shortLife = 3 * time.Second

// A client runs one command at a time, and tries again until it has an answer.
type client struct {
	load     *serviceLoad
	id       int
	session  *session
	datagram bool          // it takes replies from every replica; otherwise it asks by ticket
	patience time.Duration // before it tries again
	gap      time.Duration // the most between commands
	left     int           // commands to start once the faults are over
	op       *operation

	carrier *client  // if set, this client's first attempt goes in one run with that one's next
	carried [][]byte // such attempts of others
}

// A session may be shared by clients, whose numbers then reach the ring in any order.
type session struct {
	replica.Session
	life time.Duration
	last uint64
	open []uint64 // the numbers in use, rising
}

// An operation is a command on its way.
type operation struct {
	command    []byte
	partitions []int
	readOnly   bool
	end        func(results [][]byte) // records the answer
	refused    func()                 // records that it has not run

	logFree bool // a read that skips the log
	once    bool // a write without a session
	key     replica.Key
	ticket  replica.Ticket
	attempt int
	results [][]byte // by index in partitions; nil until heard
}

func (l *serviceLoad) startClients() {
	w := l.world
	var s *session
	for range 3 + w.Rand.IntN(3) {
		if s == nil || w.Chance(0.6) {
			s = &session{life: Pick(w.Rand, shortLife, replica.SessionLife, replica.SessionLife)}
		}
		c := l.newClient(s)
		c.datagram, c.left = w.Chance(0.5), 1
		c.patience, c.gap = Pick(w.Rand, 150*time.Millisecond, 600*time.Millisecond), Pick(w.Rand, 150*time.Millisecond, 600*time.Millisecond)
		c.next()
	}
}

func (l *serviceLoad) newClient(s *session) *client {
	c := &client{load: l, id: len(l.clients), session: s, patience: time.Second}
	l.clients = append(l.clients, c)
	return c
}

// next starts a random command. Half the time it does so at once, since only what
// closely follows an answer can find another replica behind it.
func (c *client) next() {
	l, w := c.load, c.load.world
	if c.left == 0 {
		return
	}
	w.After(Pick(w.Rand, 0, w.Between(0, 2*c.gap)), func() {
		op := l.commands.random(c.id, w.Healed)
		if w.Healed {
			c.left--
		}
		op.logFree = op.readOnly && len(op.partitions) == 1 && w.Chance(0.8)
		op.once = !op.readOnly && l.unanswered < maxUnanswered && w.Chance(0.1)
		c.start(op)
	})
}

func (c *client) start(op *operation) {
	c.op, op.results = op, make([][]byte, len(op.partitions))
	c.try(op)
}

func (c *client) try(op *operation) {
	w := c.load.world
	if op.attempt++; op.logFree {
		c.read(op)
	} else {
		c.submit(op)
	}
	patience := c.patience << min(op.attempt-1, 2)
	if !op.logFree {
		w.After(patience/2, func() { c.fetch(op) })
	}
	w.After(patience, func() {
		switch {
		case c.op != op:
		case op.once:
			c.giveUp()
		default:
			c.try(op)
		}
	})
}

// visit runs f on a random replica of a partition, if that is up and takes requests.
func (c *client) visit(partition int, f func(*runner)) {
	l, w := c.load, c.load.world
	if r := l.runner(Pick(w.Rand, l.partitions[partition].replicas()...), partition); r != nil {
		r.after(w.Between(0, w.net.delay), func() {
			if local, _ := r.core.Route(); local {
				f(r)
			}
		})
	}
}

func (c *client) read(op *operation) {
	c.visit(op.partitions[0], func(r *runner) {
		r.step(func(core *replica.Core) {
			core.Read(&replica.Read{Commands: [][]byte{op.command}, Token: func(read *replica.Read) {
				if read.Err == nil {
					r.world.Count("read without the log")
					c.reply(op, r, read.Results, nil)
				}
			}})
		})
	})
}

func (c *client) submit(op *operation) {
	l, w := c.load, c.load.world
	if op.readOnly { // its parts must all come from one attempt
		clear(op.results)
		c.session.release(op.key)
		op.key = replica.Key{}
	}
	e := replica.Envelope{Request: replica.Request{Partitions: op.partitions, ReadOnly: op.readOnly, Commands: [][]byte{op.command}}}
	if !op.once && (c.datagram || !op.readOnly) {
		if op.key == (replica.Key{}) {
			op.key = c.session.take(l)
		}
		e.Session, e.Number, e.Acked = op.key.Session, op.key.Number, c.session.acked(op.key)
	}
	id := e.Ring(l.service())
	h := l.hosts[w.Node(Pick(w.Rand, w.Cluster.Ring(id).Proposers...))]
	if op.ticket = (replica.Ticket{}); h == nil {
		return
	}
	if c.datagram && !op.once {
		e.ReplyTo = []byte{byte(c.id)}
	} else {
		op.ticket = replica.Ticket{Origin: h.origin, Serial: w.Rand.Uint64()}
		e.Ticket, e.Keep = op.ticket, slices.ContainsFunc(op.partitions, func(p int) bool { return h.runners[p] == nil })
	}
	if op.attempt > 1 && !op.readOnly {
		w.Count("write retried")
	}
	if c.carrier != nil && op.attempt == 1 {
		c.carrier.carried = append(c.carrier.carried, e.Encode())
		return
	}
	run := paxos.Run{Messages: append(c.carried, e.Encode())}
	c.carried = nil
	from := *w.witness(c.id)
	h.node.After(w.Between(0, w.net.delay), func() {
		h.node.bring(from, run)
		h.node.Ring(id).Submit(run, func(paxos.Verdict, error) {})
	})
}

// overhear takes a replica's outcome, if that is for this client.
func (c *client) overhear(r *runner, o replica.Outcome) {
	w, op := c.load.world, c.op
	switch {
	case op == nil:
	case o.ReplyTo != nil && o.Key == op.key && !w.Chance(w.net.loss), op.ticket != (replica.Ticket{}) && o.Ticket == op.ticket:
		c.reply(op, r, o.Results, o.Err)
	}
}

// fetch asks for the results that have not come.
func (c *client) fetch(op *operation) {
	attempt, key := op.attempt, op.key
	if key == (replica.Key{}) {
		key = op.ticket.Key()
	}
	for i, partition := range op.partitions {
		if c.op != op || op.results[i] != nil {
			continue
		}
		c.visit(partition, func(r *runner) {
			if found, results, err := r.core.Lookup(key); found && op.attempt == attempt {
				r.world.Count("result fetched")
				c.reply(op, r, results, err)
			}
		})
	}
}

// reply carries one partition's answer to the client.
func (c *client) reply(op *operation, from *runner, results replica.Results, err error) {
	l, w, attempt, partition := c.load, c.load.world, op.attempt, from.partition.index
	from.answerFrom(w.witness(c.id))
	w.After(w.Between(0, w.net.delay), func() {
		switch {
		case c.op != op || op.readOnly && len(op.partitions) > 1 && op.attempt != attempt:
		case errors.Is(err, replica.ErrSessionExpired):
			if w.Count("session expired"); op.attempt == 1 {
				op.refused()
			}
			if c.session.Session == op.key.Session {
				*c.session = session{life: Pick(w.Rand, c.session.life, replica.SessionLife)}
			}
			c.giveUp()
		case errors.Is(err, executor.ErrTooManyVotes) && l.votes.few:
			w.Count("too many votes kept") // it tries again
		case errors.Is(err, fault.ErrOverloaded) && l.crowded:
			w.Count("table of sessions full") // it tries again
		case err != nil && !op.readOnly && !op.once && !l.world.forked:
			w.Failf("client %d cannot have the results of request %d: %v", c.id, op.key.Number, err)
		case err != nil:
			c.giveUp()
		default:
			w.note(results[0])
			op.results[slices.Index(op.partitions, partition)] = results[0]
			if !slices.ContainsFunc(op.results, func(r []byte) bool { return r == nil }) {
				op.end(op.results)
				c.finish()
			}
		}
	})
}

// giveUp leaves the command's outcome unknown.
func (c *client) giveUp() {
	if !c.op.readOnly {
		c.load.unanswered++
	}
	if c.gap > 0 {
		c.left = 1 // it has yet to show that the service works
	}
	c.finish()
}

func (c *client) finish() {
	c.session.release(c.op.key)
	c.op = nil
	c.next()
}

// begin opens a session by the furthest ring, or by a node's clock if that is further.
// Where the table is small, it has the other rings catch up, as a node does.
func (s *session) begin(l *serviceLoad) {
	w := l.world
	binary.BigEndian.PutUint64(s.ID[:], w.Rand.Uint64())
	lambda := w.Cluster.Merge.Lambda
	var now merge.Slot
	for _, t := range w.truth {
		now = max(now, t.frontier)
	}
	if !l.crowded {
		s.Expires = max(now, merge.Slots(lambda, Pick(w.Rand, w.Nodes...).Wall().Sub(merge.Epoch))) + merge.Slots(lambda, s.life)
		return
	}
	s.Expires = now + merge.Slots(lambda, shortLife)
	for _, n := range w.Nodes {
		n.After(0, func() { n.each(func(c *paxos.Core) { c.Ask(now, 0) }) })
	}
}

// take returns the next key, opening a session if there is none.
func (s *session) take(l *serviceLoad) replica.Key {
	if s.Expires == 0 {
		s.begin(l)
	}
	s.last++
	s.open = append(s.open, s.last)
	return replica.Key{Session: s.Session, Number: s.last}
}

func (s *session) acked(key replica.Key) uint64 {
	if key.Session != s.Session {
		return 0
	}
	return s.open[0] - 1
}

func (s *session) release(key replica.Key) {
	if key.Session == s.Session {
		s.open = slices.DeleteFunc(s.open, func(n uint64) bool { return n == key.Number })
	}
}
