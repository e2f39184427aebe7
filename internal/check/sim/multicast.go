package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Multicast is the scenario for plain groups: a random layout, senders that
// pipeline and retry on any node, and readers with overlapping subscriptions.
func Multicast() Scenario {
	return Scenario{Cluster: randomCluster, Workload: newMulticastLoad}
}

func emptyCluster(r *rand.Rand) *topology.Cluster {
	return &topology.Cluster{
		Level: Pick(r, 0, topology.Level2, topology.Level2),
		Merge: topology.Merge{M: Pick[uint64](r, 1, 1, 3, 50), Delta: 5 * time.Millisecond, Lambda: Pick[uint64](r, 20, 9000, 1_000_000)},
	}
}

func randomCluster(r *rand.Rand) *topology.Cluster {
	c := emptyCluster(r)
	nodes := Pick(r, 3, 3, 4, 5, 6)
	for id := range topology.RingID(Pick(r, 1, 2, 2, 3)) {
		c.Rings = append(c.Rings, randomRing(r, id+1, func(n int) []topology.NodeID { return someNodes(r, nodes, n) }))
	}
	return c
}

// randomRing has node 1 among its learners, so that some node can merge every ring.
func randomRing(r *rand.Rand, id topology.RingID, some func(n int) []topology.NodeID) topology.Ring {
	return topology.Ring{
		ID:        id,
		Acceptors: some(Pick(r, 1, 2, 3, 3, 3, 3, 4, 5, 5)),
		Learners:  sorted(some(1+r.IntN(3)), []topology.NodeID{1}),
		Proposers: sorted(some(1 + r.IntN(3))),
		Storage:   Pick(r, topology.Sync, topology.Sync, topology.Sync, topology.Sync, topology.Async, topology.Memory),
		Lead:      Pick(r, 0, 0, 0, 60*time.Millisecond),
		Batch:     Pick(r, 0, 500, 1<<20),
	}
}

var (
	roleChange   = mishap{"change of proposers and learners", (*World).changeRoles}
	plainChanges = []mishap{roleChange, {"new ring", (*World).addRing}, {"retired ring", (*World).retireRing}}
)

type multicastLoad struct {
	world   *World
	senders []*sender
	readers []*reader
	acks    []ack
	crowded bool // senders come and go, and the rings have room for few
}

// An ack is a promise that the cluster made to a sender.
type ack struct {
	ring    topology.RingID
	history paxos.Ballot
	seq     uint64 // 0 if the ring no longer recalled it
	data    string
}

func newMulticastLoad(w *World) Workload {
	l := &multicastLoad{world: w}
	w.mishaps, w.revised = plainChanges, l.followRings
	// At the first level senders age by slots, and a wrong clock can make a ring forget one.
	if l.crowded = w.Cluster.Level >= topology.Level2 && w.Chance(0.3); l.crowded {
		w.tuning.SenderTable, w.tuning.SenderMemory = 700, 2*time.Second
	}
	for _, spec := range w.Cluster.Rings {
		l.addSenders(spec.ID)
	}
	for range 2 + w.Rand.IntN(3) {
		l.addReader().start()
	}
	if w.Chance(0.5) {
		l.trim()
	}
	return l
}

func (l *multicastLoad) addSenders(ring topology.RingID) {
	for n := range 1 + l.world.Rand.IntN(3) {
		s := &sender{load: l, ring: ring, name: fmt.Sprintf("s%d.%d", ring, n), named: n != 1, next: 1}
		l.senders = append(l.senders, s)
		s.start()
	}
}

func (l *multicastLoad) addReader() *reader {
	r := newReader(l.world)
	r.pageSize = Pick(l.world.Rand, 0, 0, 2)
	l.readers = append(l.readers, r)
	return r
}

// followRings gives a new ring senders and a reader, and takes a retired one from its readers.
func (l *multicastLoad) followRings() {
	w := l.world
	for _, spec := range w.Cluster.Rings {
		if !slices.ContainsFunc(l.senders, func(s *sender) bool { return s.ring == spec.ID }) {
			w.Count("ring added")
			l.addSenders(spec.ID)
			r := l.addReader()
			r.rings = append(slices.DeleteFunc(r.rings, func(id topology.RingID) bool { return id == spec.ID }), spec.ID)
			r.unheld = true
			r.start()
		}
	}
	for _, r := range l.readers {
		left := slices.DeleteFunc(slices.Clone(r.rings), func(id topology.RingID) bool { return w.Cluster.Ring(id) == nil })
		if len(left) < len(r.rings) {
			w.Count("ring retired under a reader")
			r.rings = left
			r.move()
		}
	}
}

func (l *multicastLoad) Boot(*Node) {}

func (l *multicastLoad) Poll(n *Node) {
	for _, r := range l.readers {
		if r.node == n {
			r.read()
		}
	}
}

// trim has an acceptor drop what every reader has passed, now and then.
func (l *multicastLoad) trim() {
	w := l.world
	w.After(w.Between(0, 400*time.Millisecond), l.trim)
	spec := Pick(w.Rand, w.Cluster.Rings...)
	n, slot := w.Node(Pick(w.Rand, spec.Acceptors...)), w.truth[spec.ID].last.Slot
	for _, r := range l.readers {
		if slices.Contains(r.rings, spec.ID) {
			slot = min(slot, r.starts[spec.ID].After)
		}
	}
	n.After(0, func() {
		if m := n.Ring(spec.ID); m != nil {
			m.Trim(slot)
		}
	})
}

func (l *multicastLoad) Pending() string {
	for _, s := range l.senders {
		if !s.finished || len(s.window) > 0 {
			return fmt.Sprintf("sender %s has messages that are not acknowledged", s.name)
		}
	}
	for _, r := range l.readers {
		if pending := r.pending(); pending != "" {
			return pending
		}
	}
	for _, spec := range l.world.Cluster.Rings {
		l.checkLog(l.world.truth[spec.ID])
	}
	checkAcyclic(l.world, l.readers)
	return ""
}

// mayForget reports whether a ring may forget a sender that has been quiet for so long.
func (l *multicastLoad) mayForget(quiet time.Duration) bool {
	return l.crowded && float64(quiet)*fastestClock >= float64(l.world.tuning.SenderMemory)
}

// checkLog checks G2 and G3 against a ring's final log.
func (l *multicastLoad) checkLog(t *truth) {
	type record struct {
		last      string
		at        time.Duration
		forgotten bool // its first run came again, later than G2 covers
	}
	w, count := l.world, uint64(0)
	seqs, senders := map[string]uint64{}, map[string]record{}
	for _, e := range t.batches {
		at := t.seen[idOf(&e.Header)].at
		for seq, message := range e.Messages() {
			data := string(message)
			name, rest, _ := strings.Cut(data, " ")
			s := senders[name]
			s.forgotten = s.forgotten || seqs[data] != 0 && strings.HasPrefix(rest, "000001") && l.mayForget(at-s.at)
			switch count++; {
			case seq != count:
				w.Failf("dense: ring %d goes from message %d to %d", t.ring, count-1, seq)
			case s.forgotten:
			case seqs[data] != 0:
				w.Failf("once: ring %d delivers %q as message %d and as %d", t.ring, data, seqs[data], seq)
			case data < s.last:
				w.Failf("sender order: ring %d delivers %q after %q", t.ring, data, s.last)
			}
			seqs[data], senders[name] = seq, record{data, at, s.forgotten}
		}
	}
	for _, a := range l.acks {
		name, _, _ := strings.Cut(a.data, " ")
		moved := a.seq != 0 && a.seq != seqs[a.data] && !senders[name].forgotten
		if a.ring == t.ring && a.history == t.history && (seqs[a.data] == 0 || moved) {
			w.Failf("durability: ring %d acknowledged %q as message %d, and its log has it as %d", t.ring, a.data, a.seq, seqs[a.data])
		}
	}
	w.counts["messages"] += len(seqs)
}
