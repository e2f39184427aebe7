package sim

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
)

// A session may be shared by clients, whose numbers then reach the ring in any order.
type session struct {
	replica.Session
	life time.Duration
	last uint64
	open []uint64 // the numbers in use, rising
}

// begin opens a session by the furthest ring, or by a node's clock if that is further.
// Where the table is small, it has the other rings catch up, as a node does.
func (s *session) begin(h *host) {
	l, w := h.load, h.load.world
	h.fetchTable()
	if w.Healed && !h.hasServingReplica() { // a node waits for that table, which only a fault keeps from coming
		h.learn(l.owners.known)
	}
	defer replica.Seal(&s.Session, clusterID, h.table.Epoch)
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

// take returns the next key, opening a session at a node if there is none.
func (s *session) take(h *host) replica.Key {
	if s.Expires == 0 {
		s.begin(h)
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
