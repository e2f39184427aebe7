package sim

import (
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/strict"
)

// flushGateSoon has the output of the node's strict.Core carried out, as the end of a pass does.
func (n *Node) flushGateSoon() {
	if n.gate.Busy() && !n.gating {
		n.gating = true
		n.After(0, n.flushGate)
	}
}

func (n *Node) flushGate() {
	for _, q := range n.gate.Asks(nil) {
		n.Ring(q.Ring).Step(func(c *paxos.Core) { c.Ask(q.Slot, q.Slot-q.Jump) })
	}
	out := n.gate.Flush()
	for _, e := range out.Notes {
		n.sendNote(e)
	}
	for _, r := range out.Results {
		n.After(0, func() { r.Done(r.Err) })
	}
	if out.Moved && n.held {
		n.held = false
		n.schedulePoll()
	}
	n.gating = false
	n.flushGateSoon()
}

func (n *Node) sendNote(e strict.Envelope) {
	w, encoded, lane := n.world, e.Encode(), 1
	if e.Urgent {
		lane = 0
	}
	w.note(encoded)
	w.Count(notesSent)
	n.transmit(e.To, lane, len(encoded), func() {
		note, err := strict.Decode(encoded)
		w.must(err)
		if w.trace != nil {
			w.Tracef("strict: %d → %d %+v", n.ID, e.To, note)
		}
		to := w.Node(e.To)
		to.gate.Step(n.ID, note)
		to.flushGateSoon()
	})
}

const notesSent = "note for strict order"

// multicast is submit for a client's messages, which pass the gate as they do in a real node.
// done also gets the history in which they were decided.
func (m *Member) multicast(run paxos.Run, done func(paxos.Verdict, paxos.Ballot, error)) {
	n := m.node
	if err := n.gate.Refusal(m.spec.ID).Err(fault.ErrUnavailable); err != nil {
		n.world.Count("strict write refused")
		n.After(0, func() { done(paxos.Verdict{}, 0, err) })
		return
	}
	m.submit(run, func(r paxos.Result, p paxos.Progress) {
		answer := func(err error) {
			if err == nil {
				n.world.acknowledge(m.spec.ID, r.Verdict)
			}
			done(r.Verdict, p.Decided.History, err)
		}
		if last := strict.LastBatch(m.spec.ID, &p.Decided); r.Err != nil || n.gate.Clears(last) {
			answer(r.Err)
		} else {
			n.gate.Await(last, answer)
		}
		n.flushGateSoon()
	})
}

func (s source) Holdup(b strict.Batch) strict.Holdup { return s.node.gate.Holdup(b) }

func (s source) Clears(b strict.Batch) bool {
	n := s.node
	if !n.gate.Clears(b) {
		n.held = true
		n.flushGateSoon()
		return false
	}
	return true
}
