package sim

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/subscription"
)

// Subscriptions is the scenario for dynamic subscriptions. Several callers change
// one subscriber's rings at once and are cut short by the faults, its members move
// from node to node, and acceptors trim all that its holds allow.
func Subscriptions() Scenario {
	return Scenario{Cluster: subscribedCluster, Workload: newSubscriptionLoad}
}

const (
	subscriberName = "subscriber"
	homeRing       = topology.RingID(1)
)

// subscribedCluster has rings that never start a new history, and nodes 1 and 2
// deliver them all.
func subscribedCluster(r *rand.Rand) *topology.Cluster {
	c := randomCluster(r)
	for len(c.Rings) < 2 {
		c = randomCluster(r)
	}
	for i := range c.Rings {
		spec := &c.Rings[i]
		spec.Storage, spec.Learners = topology.Sync, sorted(spec.Learners, []topology.NodeID{2})
	}
	return c
}

type subscriptionLoad struct {
	multicastLoad // for its senders and its check of G2
	order         merge.Order
	followers     []*follower
	busy          int // callers that have not finished
	legs          map[merge.Slot]subscription.Leg
	changes       []wish // those that succeeded
}

// A wish is a call that added or dropped a ring, with the latest version known
// when it began and the one that it returned at.
type wish struct {
	ring                 topology.RingID
	add                  bool
	versionThen, version merge.Slot
}

func newSubscriptionLoad(w *World) Workload {
	l := &subscriptionLoad{multicastLoad: multicastLoad{world: w}, order: merge.Order{M: w.Cluster.Merge.M}, legs: map[merge.Slot]subscription.Leg{}}
	for i := range w.Cluster.Rings {
		s := &sender{load: &l.multicastLoad, ring: w.Cluster.Rings[i].ID, name: fmt.Sprint("s", i+1), named: true, next: 1}
		l.senders = append(l.senders, s)
		s.start()
	}
	w.mishaps = []mishap{roleChange}
	for range 3 {
		f := &follower{load: l, naps: Pick(w.Rand, 0, 0, 3*time.Second)}
		l.followers = append(l.followers, f)
		f.start()
		l.repeat(l.change)
	}
	l.repeat(l.acknowledge)
	rewound := newRewound(w)
	l.repeat(rewound.rewind)
	l.repeat(rewound.acknowledge)
	l.trim()
	return l
}

// repeat has a caller make one call after another, each on some node. It ends with
// a call that began after healing and succeeded.
func (l *subscriptionLoad) repeat(call func(*caller) error) {
	w, c := l.world, &caller{}
	gap := Pick(w.Rand, 50*time.Millisecond, time.Second)
	l.busy++
	c.next, _ = iter.Pull(func(yield func(struct{}) bool) {
		for c.yield = yield; ; {
			_ = c.await(func(done func(error)) { w.After(w.Between(0, gap), func() { done(nil) }) })
			c.node = l.anyNode()
			c.life = c.node.life
			healed := w.Healed
			if err := call(c); err != nil {
				w.Count("call cut short")
			} else if healed {
				l.busy--
				return
			}
		}
	})
	c.world = w
	c.next()
}

func (l *subscriptionLoad) anyNode() *Node {
	return l.world.Node(Pick[topology.NodeID](l.world.Rand, 1, 2))
}

func (l *subscriptionLoad) subscriber(c *caller) *subscription.Subscriber {
	// Here the name has a cursor only if another first change has won, so this one will lose.
	resume := func([]topology.RingID) ([]byte, error) { return nil, nil }
	return &subscription.Subscriber{Name: subscriberName, Home: homeRing, Order: l.order, Rings: c, Resume: resume}
}

func (l *subscriptionLoad) change(by *caller) error {
	w := l.world
	return l.fulfil(by, wish{ring: Pick(w.Rand, w.Cluster.Rings...).ID, add: w.Chance(0.55)})
}

// fulfil makes a change, and keeps it for checkChanges if it succeeds.
func (l *subscriptionLoad) fulfil(by *caller, c wish) error {
	s := l.subscriber(by)
	c.versionThen = l.lastLeg().Start
	add, drop := []topology.RingID{c.ring}, []topology.RingID(nil)
	if !c.add {
		add, drop = drop, add
	}
	if err := s.Change(add, drop); err != nil {
		return err
	}
	// A change of role may have set the node back since the caller last read from it.
	l.view(s)
	c.version = max(l.lastLeg().Start, by.version)
	l.changes = append(l.changes, c)
	return nil
}

// acknowledge acknowledges what the slowest member has delivered.
func (l *subscriptionLoad) acknowledge(by *caller) error {
	s := l.subscriber(by)
	at := slices.MinFunc(l.followers, func(a, b *follower) int { return l.order.Compare(a.at, b.at) }).at
	v, err := s.Latest()
	if err != nil || at == (merge.Position{}) {
		return err
	}
	cursor := binary.BigEndian.AppendUint64(nil, uint64(at.Slot)/l.order.M)
	cursor = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(cursor, uint32(at.Ring)), uint64(at.Slot))
	return s.Acknowledge(&v, cursor, l.order.Through(at, homeRing), func(id topology.RingID) merge.Slot { return l.order.Through(at, id) })
}

// view returns a node's view, and checks that it agrees with every other.
func (l *subscriptionLoad) view(s *subscription.Subscriber) subscription.View {
	v, err := s.View()
	if err != nil {
		l.world.Failf("%v", err)
	}
	for _, leg := range v.Legs {
		old, seen := l.legs[leg.Start]
		if seen && (!slices.Equal(old.Sources, leg.Sources) || old.End != leg.End && min(old.End, leg.End) != 0) {
			l.world.Failf("agreement: one node has the leg %+v, and another %+v", old, leg)
		}
		if old.End == 0 {
			l.legs[leg.Start] = leg
		}
	}
	return v
}

func (l *subscriptionLoad) lastLeg() (last subscription.Leg) {
	for _, leg := range l.legs {
		if leg.Start > last.Start {
			last = leg
		}
	}
	return last
}

// trim has an acceptor drop, now and then, all that it does not hold for the subscriber.
func (l *subscriptionLoad) trim() {
	w := l.world
	w.After(w.Between(0, 100*time.Millisecond), l.trim)
	spec := Pick(w.Rand, w.Cluster.Rings...)
	n := w.Node(Pick(w.Rand, spec.Acceptors...))
	n.After(0, func() {
		m := n.Ring(spec.ID)
		if m == nil {
			return
		}
		if r := m.core.Record(subscriberName); r.Subscribed {
			m.Trim(r.Subscriber.Through)
		} else {
			m.Trim(math.MaxUint64)
		}
	})
}

func (l *subscriptionLoad) Poll(n *Node) {
	for _, f := range l.followers {
		if f.node == n {
			f.read()
		}
	}
}

func (l *subscriptionLoad) Pending() string {
	if l.busy > 0 {
		return fmt.Sprintf("%d callers have not finished", l.busy)
	}
	for _, s := range l.senders {
		if !s.finished || len(s.window) > 0 {
			return fmt.Sprintf("sender %s has messages that are not acknowledged", s.name)
		}
	}
	want := l.sequence()
	for i, f := range l.followers {
		if len(f.delivered) > len(want) || !slices.Equal(f.delivered, want[:len(f.delivered)]) {
			l.world.Failf("agreement: member %d delivered %v, but the subscription has %v", i, f.delivered, want)
		}
		if len(f.delivered) < len(want) {
			return fmt.Sprintf("validity: member %d has %d of %d batches", i, len(f.delivered), len(want))
		}
	}
	l.checkChanges()
	l.world.counts["batches followed"] += len(want)
	return l.multicastLoad.Pending()
}

// sequence returns what every member must deliver, from the rings' final logs.
func (l *subscriptionLoad) sequence() (all []merge.Position) {
	for _, leg := range l.legs {
		for _, id := range leg.Rings() {
			for _, e := range l.world.truth[id].batches {
				at := merge.Position{Slot: e.Slot, Ring: id}
				if l.after(at, leg.Start) && (leg.End == 0 || !l.after(at, leg.End)) {
					all = append(all, at)
				}
			}
		}
	}
	slices.SortFunc(all, l.order.Compare)
	return all
}

func (l *subscriptionLoad) after(at merge.Position, point merge.Slot) bool {
	return l.order.Compare(at, merge.Position{Slot: point, Ring: homeRing}) > 0
}

// checkChanges checks that each call's wish held at some moment during the call.
func (l *subscriptionLoad) checkChanges() {
	for _, c := range l.changes {
		held := false
		for start, leg := range l.legs {
			held = held || start >= c.versionThen && start <= c.version && leg.Has(c.ring) == c.add
		}
		if !held {
			l.world.Failf("the change %+v returned, and never took effect", c)
		}
	}
	for _, leg := range l.legs {
		if next, ok := l.legs[leg.End]; ok {
			l.world.Count("change of subscription")
			if leg.Has(homeRing) && !next.Has(homeRing) {
				l.world.Count("home dropped")
			}
		}
	}
}
