package sim

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/fault"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/topology"
)

// Multicast is the scenario for plain groups: a random layout, senders that
// pipeline and retry on any node, and readers with overlapping subscriptions.
func Multicast() Scenario {
	return Scenario{Cluster: randomCluster, Workload: newMulticastLoad}
}

func randomCluster(r *rand.Rand) *topology.Cluster {
	c := &topology.Cluster{Merge: topology.Merge{
		M: Pick[uint64](r, 1, 1, 3, 50), Delta: 5 * time.Millisecond, Lambda: Pick[uint64](r, 20, 9000, 1_000_000),
	}}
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
			r.jumpToEnd()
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
			slot = min(slot, r.order.Through(r.at, spec.ID))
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

// checkLog checks G2 and G3 against a ring's final log.
func (l *multicastLoad) checkLog(t *truth) {
	w := l.world
	seqs, last := map[string]uint64{}, map[string]string{}
	for _, e := range t.batches {
		for seq, message := range e.Messages() {
			data := string(message)
			sender, _, _ := strings.Cut(data, " ")
			switch {
			case seqs[data] != 0:
				w.Failf("once: ring %d delivers %q as message %d and as %d", t.ring, data, seqs[data], seq)
			case seq != uint64(len(seqs))+1:
				w.Failf("dense: ring %d goes from message %d to %d", t.ring, len(seqs), seq)
			case data < last[sender]:
				w.Failf("sender order: ring %d delivers %q after %q", t.ring, data, last[sender])
			}
			seqs[data], last[sender] = seq, data
		}
	}
	for _, a := range l.acks {
		if a.ring == t.ring && a.history == t.history && (seqs[a.data] == 0 || a.seq != 0 && a.seq != seqs[a.data]) {
			w.Failf("durability: ring %d acknowledged %q as message %d, and its log has it as %d", t.ring, a.data, a.seq, seqs[a.data])
		}
	}
	w.counts["messages"] += len(seqs)
}

// A sender pipelines runs through one proposer at a time. A named one resends
// them through another when that fails; an anonymous one cannot.
type sender struct {
	load     *multicastLoad
	ring     topology.RingID
	name     string
	named    bool
	next     uint64
	window   []paxos.Run
	via      *Member
	attempt  int // answers to earlier attempts are ignored
	heard    time.Duration
	finished bool // it has made its last run, which it does after healing
}

func (s *sender) start() {
	w := s.load.world
	gap := Pick(w.Rand, 30*time.Millisecond, 200*time.Millisecond, 2*time.Second)
	var loop func()
	loop = func() {
		if w.Cluster.Ring(s.ring) == nil {
			s.window, s.finished = nil, true
			s.attempt++
			return
		}
		if s.via == nil || s.via.node.Ring(s.ring) != s.via || len(s.window) > 0 && w.now-s.heard > time.Second {
			s.reconnect()
		}
		for n := Pick(w.Rand, 1, 1, 4); n > 0 && len(s.window) < 8 && !s.finished; n-- {
			s.send()
		}
		w.After(w.Between(0, gap), loop)
	}
	w.After(0, loop)
}

func (s *sender) send() {
	w := s.load.world
	run := paxos.Run{Number: s.next}
	if s.named {
		run.Name = s.name
	}
	for range 1 + w.Rand.IntN(3) {
		run.Messages = append(run.Messages, fmt.Appendf(nil, "%s %06d", s.name, s.next))
		s.next++
	}
	if len(s.window) == 0 {
		s.heard = w.now
	}
	s.window, s.finished = append(s.window, run), w.Healed
	s.submit(run)
}

// restart goes on under a new name, giving up on what is in flight.
func (s *sender) restart() {
	s.name, s.next, s.window, s.finished = s.name+"'", 1, nil, false
}

func (s *sender) reconnect() {
	w := s.load.world
	s.attempt++
	s.via, s.heard = w.Node(Pick(w.Rand, w.Cluster.Ring(s.ring).Proposers...)).Ring(s.ring), w.now
	if !s.named && len(s.window) > 0 {
		s.restart()
	}
	for _, run := range s.window {
		s.submit(run)
	}
}

func (s *sender) submit(run paxos.Run) {
	m, attempt := s.via, s.attempt
	if m == nil {
		return
	}
	m.node.After(0, func() {
		m.submit(run, func(r paxos.Result, p paxos.Progress) {
			if attempt == s.attempt {
				s.answered(run, r.Verdict, r.Err, p.Decided.History)
			}
		})
	})
}

func (s *sender) answered(run paxos.Run, v paxos.Verdict, err error, history paxos.Ballot) {
	w := s.load.world
	first := len(s.window) > 0 && s.window[0].Number == run.Number
	if errors.Is(err, fault.ErrOverloaded) {
		w.Count("overloaded")
	}
	if !first {
		return // it is sent again once the runs before it are through
	}
	if err != nil || v.Outcome == paxos.OutOfOrder {
		if err == nil {
			// The ring lacks what it acknowledged, which only a new history excuses.
			if w.truth[s.ring].history == 0 {
				w.Failf("durability: ring %d expects number %d from %s, not %d", s.ring, v.Seq, s.name, run.Number)
			}
			s.restart()
		}
		s.attempt++
		s.via = nil
		return
	}
	if v.Outcome == paxos.Duplicate {
		w.Count("duplicate filtered")
	}
	for i, data := range run.Messages {
		a := ack{ring: s.ring, history: history, data: string(data)}
		if v.Seq != 0 {
			a.seq = v.Seq + uint64(i)
		}
		s.load.acks = append(s.load.acks, a)
	}
	s.window, s.heard = s.window[1:], w.now
}
