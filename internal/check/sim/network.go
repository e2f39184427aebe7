package sim

import (
	"bytes"
	"math/rand/v2"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// network is the links between nodes. A link keeps each lane in order, as TCP
// does, except for the messages that it loses, repeats or holds back.
type network struct {
	delay                   time.Duration // the most that a message usually takes
	loss, repeat, straggler float64
	links                   [][]*link // by the ids of the two ends; made on first use
	observe                 func(from, to topology.NodeID, m paxos.Message, encoded []byte)
	drop                    func(from, to topology.NodeID, m paxos.Message) bool // a script's
}

// chokeAbove is the size above which a choked link drops messages with values.
const chokeAbove = 200

type link struct {
	cuts   int           // faults that have it broken
	chokes int           // faults that have it drop large messages
	extra  time.Duration // added delay
	free   [2]time.Duration
	busy   [2]time.Duration // until when each lane is sending, if bandwidth is limited
}

func randomNetwork(r *rand.Rand) network {
	return network{
		delay:     Pick(r, 200*time.Microsecond, 2*time.Millisecond, 20*time.Millisecond),
		loss:      Pick(r, 0, 0, 0.01, 0.08),
		repeat:    Pick(r, 0, 0.03),
		straggler: Pick(r, 0, 0.002, 0.03),
	}
}

func (w *World) link(from, to topology.NodeID) *link {
	for len(w.net.links) <= int(from) {
		w.net.links = append(w.net.links, nil)
	}
	for len(w.net.links[from]) <= int(to) {
		w.net.links[from] = append(w.net.links[from], new(link))
	}
	return w.net.links[from][to]
}

// joined reports whether messages of any size pass both ways between two nodes.
func (w *World) joined(a, b topology.NodeID) bool {
	there, back := w.link(a, b), w.link(b, a)
	return there.cuts+there.chokes+back.cuts+back.chokes == 0
}

// Send runs receive on another node, as the arrival of a message from n: perhaps
// never, late, twice, or after that node has restarted.
func (n *Node) Send(to topology.NodeID, receive func()) { n.transmit(to, 0, 0, receive) }

func (n *Node) transmit(to topology.NodeID, lane, size int, receive func()) {
	w := n.world
	l, target := w.link(n.ID, to), w.Node(to)
	if l.cuts > 0 || w.Chance(w.net.loss) {
		return
	}
	delay := w.Between(w.net.delay/4, w.net.delay) + l.extra + w.bandwidth.sendTime(&l.busy[lane], w.now, size)
	if w.Chance(w.net.repeat) {
		w.schedule(delay+w.Between(0, time.Second), target, anyLife, receive)
	}
	if w.Chance(w.net.straggler) {
		w.schedule(delay+w.Between(0, 2*time.Second), target, anyLife, receive)
		return
	}
	l.free[lane] = max(l.free[lane], w.now+delay)
	w.schedule(l.free[lane]-w.now, target, anyLife, receive)
}

// note adds what was sent, and when, to the run's digest.
func (w *World) note(sent []byte) {
	const prime = 1099511628211 // FNV's
	w.digest = (w.digest ^ uint64(w.now)) * prime
	w.digest = (w.digest ^ xxhash.Sum64(sent)) * prime
}

// A packet is a message on its way, through the production codec.
type packet struct {
	sent    paxos.Message
	encoded []byte
	decoded paxos.Message // of a heartbeat, which its receivers only read
}

func (m *Member) pack(msg paxos.Message) *packet {
	parts := paxos.Encode(m.spec.ID, msg)
	p := &packet{sent: msg, encoded: parts[0]}
	if len(parts) > 1 {
		p.encoded = bytes.Join(parts, nil)
	}
	m.node.world.note(p.encoded[:min(len(p.encoded), 24)])
	return p
}

func (p *packet) unpack(w *World) paxos.Message {
	if p.decoded != nil {
		return p.decoded
	}
	_, msg, err := paxos.Decode(p.encoded)
	w.must(err)
	if _, shared := msg.(*paxos.Heartbeat); shared {
		p.decoded = msg
	}
	return msg
}

// send passes messages through the network, encoding a broadcast once.
func (m *Member) send(envelopes ...paxos.Envelope) {
	var p *packet
	for _, e := range envelopes {
		if p == nil || p.sent != e.Message {
			p = m.pack(e.Message)
		}
		m.post(e.To, p)
	}
}

func (m *Member) post(to topology.NodeID, p *packet) {
	w, from, lane := m.node.world, m.node.ID, 0
	if paxos.IsBulk(p.sent) {
		lane = 1
	}
	if w.net.observe != nil {
		w.net.observe(from, to, p.sent, p.encoded)
	}
	w.springTraps(from, to, p.sent)
	if lane == 1 && len(p.encoded) > chokeAbove && w.link(from, to).chokes > 0 {
		w.Count("large message dropped")
		return
	}
	if w.net.drop != nil && w.net.drop(from, to, p.sent) {
		return
	}
	m.node.transmit(to, lane, len(p.encoded), func() {
		w, from, ring := m.node.world, m.node.ID, m.spec.ID // not captured, to keep the closure small
		msg := p.unpack(w)
		if w.trace != nil {
			w.Tracef("ring %d: %d → %d %T%+v", ring, from, to, msg, msg)
		}
		if peer := w.Node(to).Ring(ring); peer != nil {
			peer.Step(func(c *paxos.Core) { c.Step(from, msg) })
		}
	})
}
