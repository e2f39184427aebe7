package sim

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

// network is the links between nodes. A link keeps each lane in order, as TCP
// does, except for the messages that it loses, repeats or holds back.
type network struct {
	delay                   time.Duration // the most that a message usually takes
	loss, repeat, straggler float64
	links                   map[[2]topology.NodeID]*link
	observe                 func(from, to topology.NodeID, m paxos.Message, encoded []byte)
}

type link struct {
	cuts  int           // faults that have it broken
	extra time.Duration // added delay
	free  [2]time.Duration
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
	key := [2]topology.NodeID{from, to}
	if w.net.links[key] == nil {
		if w.net.links == nil {
			w.net.links = map[[2]topology.NodeID]*link{}
		}
		w.net.links[key] = new(link)
	}
	return w.net.links[key]
}

// Send runs receive on another node, as the arrival of a message from n: perhaps
// never, late, twice, or after that node has restarted.
func (n *Node) Send(to topology.NodeID, receive func()) { n.transmit(to, 0, receive) }

func (n *Node) transmit(to topology.NodeID, lane int, receive func()) {
	w := n.world
	l, target := w.link(n.ID, to), w.Node(to)
	if l.cuts > 0 || w.Chance(w.net.loss) {
		return
	}
	arrive := func() { target.whenRunning(target.life, receive) }
	delay := w.Between(w.net.delay/4, w.net.delay) + l.extra
	if w.Chance(w.net.repeat) {
		w.After(delay+w.Between(0, time.Second), arrive)
	}
	if w.Chance(w.net.straggler) {
		w.After(delay+w.Between(0, 2*time.Second), arrive)
		return
	}
	l.free[lane] = max(l.free[lane], w.now+delay)
	w.After(l.free[lane]-w.now, arrive)
}

// send passes a message through the production codec and the network.
func (m *Member) send(to topology.NodeID, msg paxos.Message) {
	w, from, lane := m.node.world, m.node.ID, 0
	if paxos.IsBulk(msg) {
		lane = 1
	}
	encoded := bytes.Join(paxos.Encode(m.spec.ID, msg), nil)
	_, _ = w.digest.Write(binary.AppendVarint(nil, int64(w.now)))
	_, _ = w.digest.Write(encoded[:min(len(encoded), 24)])
	if w.net.observe != nil {
		w.net.observe(from, to, msg, encoded)
	}
	m.node.transmit(to, lane, func() {
		ring, msg, err := paxos.Decode(encoded)
		if err != nil {
			w.Failf("a message cannot be decoded: %v", err)
		}
		if w.trace != nil {
			w.Tracef("ring %d: %d → %d %T%+v", ring, from, to, msg, msg)
		}
		if peer := w.Node(to).Ring(ring); peer != nil {
			peer.Step(func(c *paxos.Core) { c.Step(from, msg) })
		}
	})
}
