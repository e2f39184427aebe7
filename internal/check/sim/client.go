package sim

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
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
	table    *ownership.Table // that it routes by, until a refusal; if nil, always the newest
	deaf     float64          // the chance that it misses an answer, while there are faults

	carrier *client  // if set, this client's first attempt goes in one run with that one's next
	carried [][]byte // such attempts of others
}

// An operation is a command on its way.
type operation struct {
	command    []byte
	partitions []int
	epoch      uint64
	readOnly   bool
	// plan, if set, gives those four by a table.
	plan    func(*ownership.Table) ([]byte, command.Plan)
	end     func(results [][]byte) // records the answer
	refused func()                 // records that it has not run

	// A client of the first release names partitions by the first table, and the node routes for it.
	named     []int
	rerouting *storecmd.Rerouting // of its last attempt, if the node has done so

	logFree bool // a read that skips the log
	once    bool // a write without a session
	key     replica.Key
	ticket  replica.Ticket
	attempt int
	results [][]byte // by index in partitions; nil until heard
}

func (op *operation) route(t *ownership.Table) {
	var plan command.Plan
	op.command, plan = op.plan(t)
	op.partitions, op.epoch, op.readOnly = plan.Partitions, t.Epoch, plan.ReadOnly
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
		if l.moves != nil {
			c.table, c.deaf = l.owners.known, Pick(w.Rand, 0, 0.5)
			l.commands.(*storeCommands).released[c.id] = !l.hasQuota && w.Chance(0.4)
		}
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
	if op.plan != nil && op.named == nil {
		op.route(cmp.Or(c.table, c.load.owners.known))
	}
	op.logFree = op.logFree && op.readOnly && len(op.partitions) == 1 && op.named == nil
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
	attempt := op.attempt
	patience := c.patience << min(op.attempt-1, 2)
	if !op.logFree {
		w.After(patience/2, func() { c.fetch(op) })
	}
	w.After(patience, func() {
		switch {
		case c.op != op || op.attempt != attempt:
		case op.once:
			c.giveUp()
		default:
			c.try(op)
		}
	})
}

func (c *client) read(op *operation) {
	l := c.load
	if l.partitions[op.partitions[0]] == nil {
		c.refuse(op, op.attempt, l.owners.known, fault.ErrMoved)
	}
	l.visit(op.partitions[0], func(r *runner) {
		r.step(func(core *replica.Core) {
			core.Read(&replica.Read{Commands: [][]byte{op.command}, RoutedBy: op.epoch, Token: func(read *replica.Read) {
				if read.Err == nil {
					r.world.Count("read without the log")
					c.reply(op, r, read.Results, nil)
				} else if errors.Is(read.Err, fault.ErrMoved) {
					c.reply(op, r, nil, read.Err)
				}
			}})
		})
	})
}

// entry picks a proposer of the operation's ring, or any node if that ring may be another by now.
func (c *client) entry(op *operation) *host {
	l, w := c.load, c.load.world
	if id := (&replica.Request{Partitions: op.partitions}).Ring(l.service()); id != 0 && op.named == nil {
		return l.hosts[w.Node(Pick(w.Rand, w.Cluster.Ring(id).Proposers...))]
	}
	return l.hosts[Pick(w.Rand, w.Nodes...)]
}

func (c *client) submit(op *operation) {
	w, h, carried := c.load.world, c.entry(op), c.carried
	c.carried = nil
	if op.ticket = (replica.Ticket{}); h == nil {
		return
	}
	if op.readOnly { // its parts must all come from one attempt
		clear(op.results)
		c.session.release(op.key)
		op.key = replica.Key{}
	}
	e := replica.Envelope{Request: replica.Request{Partitions: op.partitions, Epoch: op.epoch, ReadOnly: op.readOnly, Commands: [][]byte{op.command}}}
	if op.named != nil {
		c.reroute(op, h, &e.Request)
	}
	datagram := c.datagram && !op.once && op.named == nil
	if !op.once && (datagram || !op.readOnly) {
		if op.key == (replica.Key{}) {
			op.key = c.session.take(h)
		}
		e.Session, e.Number, e.Acked = op.key.Session, op.key.Number, c.session.acked(op.key)
	}
	if datagram {
		e.ReplyTo = []byte{byte(c.id)}
	} else {
		op.ticket = replica.Ticket{Origin: h.origin, Serial: w.Rand.Uint64()}
		e.Ticket, e.Keep = op.ticket, slices.ContainsFunc(op.partitions, func(p int) bool { return h.runners[p] == nil })
	}
	if op.attempt > 1 && !op.readOnly {
		w.Count("write retried")
	}
	if c.carrier != nil {
		c.carrier.carried = append(c.carrier.carried, e.Encode())
		c.carrier = nil // once keys have moved, the two may need different rings
		return
	}
	run := paxos.Run{Messages: append(carried, e.Encode())}
	from, attempt := *w.witness(c.id), op.attempt
	h.node.After(w.Between(0, w.net.delay), func() {
		h.clear(&e.Request, func(err error) {
			if err != nil {
				c.refuse(op, attempt, h.table, err)
			} else {
				h.order(e.Ring(h.service()), from, run)
			}
		})
	})
}

// overhear takes a replica's outcome, if that is for this client.
func (c *client) overhear(r *runner, o replica.Outcome) {
	w, op := c.load.world, c.op
	switch {
	case op == nil:
	case o.Err == nil && !op.once && !w.Healed && w.Chance(c.deaf):
	case o.ReplyTo != nil && o.Key == op.key && !w.Chance(w.net.loss), op.ticket != (replica.Ticket{}) && o.Ticket == op.ticket:
		c.reply(op, r, o.Results, o.Err)
	}
}

// fetch asks for the results that have not come.
func (c *client) fetch(op *operation) {
	attempt, key := op.attempt, op.key
	if key == (replica.Key{}) || op.named != nil {
		key = op.ticket.Key()
	}
	if w := c.load.world; !op.once && !w.Healed && w.Chance(c.deaf) {
		return
	}
	for i, partition := range op.partitions {
		if c.op != op || op.results[i] != nil {
			continue
		}
		c.load.visit(partition, func(r *runner) {
			if found, results, err := r.core.Lookup(key); found && op.attempt == attempt {
				r.world.Count("result fetched")
				c.reply(op, r, results, err)
			}
		})
	}
}

// reply carries one partition's answer to the client.
func (c *client) reply(op *operation, from *runner, results replica.Results, err error) {
	w, attempt, partition := c.load.world, op.attempt, from.partition.index
	from.answerFrom(w.witness(c.id))
	if err != nil {
		c.refuse(op, attempt, from.core.Owners(), err)
		return
	}
	w.After(w.Between(0, w.net.delay), func() {
		if c.op != op || op.outdates(attempt) {
			return
		}
		w.note(results[0])
		op.results[slices.Index(op.partitions, partition)] = results[0]
		if !slices.ContainsFunc(op.results, func(r []byte) bool { return r == nil }) {
			c.end(op, op.results)
		}
	})
}

// outdates reports whether an attempt's answers do not go with those of the last.
func (op *operation) outdates(attempt int) bool {
	return op.attempt != attempt && (op.readOnly && len(op.partitions) > 1 || op.named != nil)
}

func (c *client) end(op *operation, results [][]byte) {
	op.end(c.reshape(op, results))
	c.finish()
}

// refuse carries an error to the client, with the table of whoever gives it.
func (c *client) refuse(op *operation, attempt int, t *ownership.Table, err error) {
	l, w := c.load, c.load.world
	w.After(w.Between(0, w.net.delay), func() {
		if c.table != nil {
			c.table = newer(c.table, t)
		}
		switch {
		case c.op != op || op.outdates(attempt):
		case errors.Is(err, replica.ErrSessionExpired):
			if w.Count("session expired"); op.attempt == 1 {
				op.refused()
			}
			if c.session.Session == op.key.Session {
				*c.session = session{life: Pick(w.Rand, c.session.life, replica.SessionLife)}
			}
			c.giveUp()
		case c.follow(op, attempt, err):
		case errors.Is(err, executor.ErrTooManyVotes) && l.votes.few:
			w.Count("too many votes kept") // it tries again
		case errors.Is(err, fault.ErrOverloaded) && l.crowded:
			w.Count("table of sessions full") // it tries again
		case !op.readOnly && !op.once && !l.world.forked:
			w.Failf("client %d cannot have the results of request %d: %v", c.id, op.key.Number, err)
		default:
			c.giveUp()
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
