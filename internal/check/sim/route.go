package sim

import (
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
)

// clusterID is that of every simulated cluster.
const clusterID = "simulated"

func newer(a, b *ownership.Table) *ownership.Table {
	if b.Serial > a.Serial {
		return b
	}
	return a
}

// learn gives the node a table, which may be older than the one that it has.
func (h *host) learn(t *ownership.Table) {
	if t.Serial <= h.table.Serial {
		return
	}
	h.table = t
	h.mover.nudge()
	if hub := h.load.watches.hubs[h]; hub != nil {
		hub.Route(t)
	}
}

func (h *host) hasServingReplica() bool {
	for _, r := range h.runners {
		if r != nil && r.serves() {
			return true
		}
	}
	return false
}

// fetchTable asks another node for its table, if no replica on this one would bring it.
func (h *host) fetchTable() {
	l, life := h.load, h.node.life
	if h.hasServingReplica() || h.service().Generation == 0 {
		return
	}
	l.visit(Pick(l.world.Rand, l.service().IDs()...), func(r *runner) {
		t := r.core.Owners()
		l.world.schedule(l.world.Between(0, l.world.net.delay), h.node, life, func() { h.learn(t) })
	})
}

// visit runs f on a random replica of a partition, if that is up and takes requests.
func (l *serviceLoad) visit(partition int, f func(*runner)) {
	w, p := l.world, l.partitions[partition]
	if p == nil {
		return
	}
	if r := l.runner(Pick(w.Rand, p.replicas()...), partition); r != nil {
		r.after(w.Between(0, w.net.delay), func() {
			if r.serves() {
				f(r)
			}
		})
	}
}

// ask puts a read to a random replica of a partition. If that answers, done runs on this node,
// which has learned the replica's table if the read was stale.
func (h *host) ask(partition int, read *replica.Read, done func()) {
	l, w, life := h.load, h.load.world, h.node.life
	answer := func(t *ownership.Table) {
		w.schedule(w.Between(0, w.net.delay), h.node, life, func() {
			if errors.Is(read.Err, fault.ErrMoved) {
				w.Count("stale read refused")
				h.learn(t)
			}
			done()
		})
	}
	if l.partitions[partition] == nil {
		read.Err = fault.ErrMoved
		answer(l.owners.known)
	}
	l.visit(partition, func(r *runner) {
		read.Token = func(*replica.Read) { answer(r.core.Owners()) }
		r.step(func(c *replica.Core) { c.Read(read) })
	})
}

// propose orders a message on a ring, through any of its proposers. done may never be called.
func (h *host) propose(id topology.RingID, message []byte, done func(paxos.Verdict, error)) {
	w, spec := h.load.world, h.load.world.Cluster.Ring(id)
	if spec == nil {
		return
	}
	via := w.Node(Pick(w.Rand, spec.Proposers...))
	via.After(w.Between(0, w.net.delay), func() {
		if m := via.Ring(id); m != nil {
			m.Submit(paxos.Run{Messages: [][]byte{message}}, done)
		}
	})
}

// clear makes a node's checks before it orders a request, with the production search for an earlier
// attempt. done gets nil if the request may be ordered. It may never be called.
func (h *host) clear(r *replica.Request, done func(error)) {
	w, s, t := h.load.world, h.service(), h.table
	if replica.MustAwaitTable(s, t, r) {
		h.fetchTable()
		done(fault.ErrSwitching)
		return
	}
	opened, _ := replica.OpenedIn(r.Session, clusterID)
	search, err := replica.NewSearch(s, t, r, opened)
	if search == nil || err != nil {
		done(err)
		return
	}
	w.Count("earlier attempt sought")
	var next func()
	next = func() {
		p, q, ok := search.Next()
		if !ok {
			done(search.Verdict())
			return
		}
		read := q.Read()
		h.ask(p, read, func() {
			if errors.Is(read.Err, fault.ErrUnavailable) {
				return // the client tries again
			}
			search.Hear(read.Results, read.Err)
			next()
		})
	}
	next()
}

// order hands a client's run to a ring, through another node if this one may not.
func (h *host) order(id topology.RingID, from witness, run paxos.Run) {
	w, spec := h.load.world, h.node.cluster.Ring(id)
	submit := func(n *Node) {
		if m := n.Ring(id); m != nil {
			n.bring(from, run)
			m.Submit(run, func(paxos.Verdict, error) {})
		}
	}
	switch {
	case spec == nil:
	case spec.IsProposer(h.node.ID):
		submit(h.node)
	default:
		via := w.Node(Pick(w.Rand, spec.Proposers...))
		via.After(w.Between(0, w.net.delay), func() { submit(via) }) // once, as a connection carries it
	}
}

// reroute has a node plan an attempt of an old client by its own table, once keys have moved.
func (c *client) reroute(op *operation, h *host, r *replica.Request) {
	op.rerouting, r.Partitions = nil, op.named
	if h.table.Epoch > 0 {
		var err error
		op.rerouting, err = storecmd.Reroute(layoutOf(c.load.service(), topology.Level2), h.table, op.named, op.readOnly, r.Commands)
		c.load.world.must(err)
		leg := op.rerouting.Legs[0]
		*r = replica.Request{Partitions: leg.Partitions, Epoch: leg.Epoch, ReadOnly: leg.ReadOnly, Commands: leg.Commands, Rerouted: true}
	}
	op.partitions, op.results = r.Partitions, make([][]byte, len(r.Partitions))
}

// reshape returns results in the shape that a client of the first release expects.
func (c *client) reshape(op *operation, results [][]byte) [][]byte {
	if op.rerouting == nil {
		return results
	}
	c.load.world.Count("results reshaped for an old client")
	var leg [][][]byte
	for _, result := range results {
		leg = append(leg, [][]byte{result})
	}
	shaped, err := op.rerouting.Reshape([][][][]byte{leg})
	c.load.world.must(err)
	results = nil
	for _, ofPartition := range shaped {
		results = append(results, ofPartition[0])
	}
	return results
}

// follow deals with an answer that comes of keys that move, and reports whether it was one.
func (c *client) follow(op *operation, attempt int, err error) bool {
	l, w := c.load, c.load.world
	ran, _ := errors.AsType[*replica.RanBefore](err)
	moved := errors.Is(err, fault.ErrMoved)
	if moved {
		w.Count("stale request refused")
	}
	switch {
	case l.moves == nil:
		return false
	case ran != nil && op.rerouting != nil:
		w.Count("earlier attempt found")
		var results [][]byte
		for _, ofPartition := range ran.Results {
			results = append(results, ofPartition[0])
		}
		c.end(op, results)
	case moved && op.plan == nil:
		c.finish()
	case moved && op.named == nil: // it has not run, and never will under this number
		c.session.release(op.key)
		again := *op
		again.key, again.ticket, again.attempt = replica.Key{}, replica.Ticket{}, 0
		c.op = &again
		w.After(w.Between(time.Millisecond, 20*time.Millisecond), func() { c.start(&again) })
	case errors.Is(err, replica.ErrResultGone) && op.named != nil && l.removed && op.attempt > 4:
		c.giveUp() // the partition that had some of its results may be gone
	case moved, errors.Is(err, fault.ErrSwitching), errors.Is(err, replica.ErrResultGone) && op.named != nil:
		w.Count("request tried again for a move")
		w.After(w.Between(5*time.Millisecond, 200*time.Millisecond), func() {
			if c.op == op && op.attempt == attempt {
				c.try(op)
			}
		})
	default:
		return false
	}
	return true
}
