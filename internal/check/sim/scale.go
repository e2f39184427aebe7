package sim

import (
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Bandwidth limits each acceptor's disk, and each lane of each link, to some bytes
// a second. Zero is no limit.
type Bandwidth struct{ Disk, Link float64 }

func timeFor(bytes int, rate float64) time.Duration {
	return time.Duration(float64(bytes) / rate * float64(time.Second))
}

// writeTime returns how long a disk takes over the bytes of some writes.
func (b Bandwidth) writeTime(writes []paxos.Write) (d time.Duration) {
	if b.Disk == 0 {
		return 0
	}
	for _, write := range writes {
		for _, e := range write.Entries {
			d += timeFor(e.Size(), b.Disk)
		}
	}
	return d
}

// sendTime queues bytes on a lane that is busy until some time, and returns how long
// it is until they have left.
func (b Bandwidth) sendTime(busy *time.Duration, now time.Duration, bytes int) time.Duration {
	if b.Link == 0 {
		return 0
	}
	*busy = max(*busy, now) + timeFor(bytes, b.Link)
	return *busy - now
}

// A Scaling is a run with no faults, in which some rings are under full load and a
// shared ring is idle. Computing takes no simulated time.
type Scaling struct {
	Rings int
	// With no Distance, the same three nodes hold every ring, and one learner merges them
	// all. With one, each ring is a region of three nodes, that far one way from every
	// other, and has a learner that merges it with the shared ring.
	Distance time.Duration
	Lead     time.Duration // of the shared ring
	Strict   bool          // every ring is
	Bandwidth
	Callers, Size    int // of each ring: callers that wait for delivery, and their messages
	Warmup, Duration time.Duration
}

// Rates are what a Scaling does in a second.
type Rates struct {
	Messages float64 // that come out of the learners' merges
	Notes    float64 // that nodes send each other for strict order
}

// Run returns the rates after the warm-up.
func (s Scaling) Run() (_ Rates, err error) {
	defer func() {
		if failure := recover(); failure != nil {
			err = fmt.Errorf("simulating %d rings: %v\n%s", s.Rings, failure, debug.Stack())
		}
	}()
	w := newWorld(1, Scenario{})
	defer w.close()
	w.net.delay, w.tickEvery, w.bandwidth = 200*time.Microsecond, 5*time.Millisecond, s.Bandwidth
	l := &scalingLoad{Scaling: s, world: w, readers: map[*Node]*reader{}, sent: map[topology.RingID]uint64{}}
	w.start(Scenario{Cluster: s.cluster, Workload: func(*World) Workload { return l }})
	for _, a := range w.Nodes {
		for _, b := range w.Nodes {
			if (a.ID-1)/3 != (b.ID-1)/3 {
				w.link(a.ID, b.ID).extra = s.Distance
			}
		}
	}
	w.converge()
	l.begin()
	w.RunFor(s.Warmup)
	delivered, notes := l.delivered(), w.counts[notesSent]
	w.RunFor(s.Duration)
	seconds := s.Duration.Seconds()
	return Rates{float64(l.delivered()-delivered) / seconds, float64(w.counts[notesSent]-notes) / seconds}, nil
}

// cluster has the loaded rings from 1, and the shared ring last.
func (s Scaling) cluster(*rand.Rand) *topology.Cluster {
	c := &topology.Cluster{Merge: topology.Merge{M: 1, Delta: 5 * time.Millisecond, Lambda: 1_000_000}}
	if s.Strict {
		c.Level = topology.Level2
	}
	add := func(acceptors, learners []topology.NodeID, lead time.Duration) {
		c.Rings = append(c.Rings, topology.Ring{
			ID: topology.RingID(len(c.Rings) + 1), Acceptors: acceptors, Learners: learners, Proposers: learners[:1],
			Storage: topology.Sync, Batch: 32 << 10, Lead: lead, Strict: s.Strict,
		})
	}
	var learners []topology.NodeID
	for i := range topology.NodeID(s.Rings) {
		first := topology.NodeID(1)
		if s.Distance > 0 {
			first += 3 * i
		}
		add([]topology.NodeID{first, first + 1, first + 2}, []topology.NodeID{first}, 0)
		learners = append(learners, first)
	}
	learners = slices.Compact(learners)
	acceptors := []topology.NodeID{1, 2, 3}
	copy(acceptors, learners) // in as many regions as there are
	add(acceptors, learners, s.Lead)
	return c
}

type scalingLoad struct {
	Scaling
	world   *World
	readers map[*Node]*reader
	sent    map[topology.RingID]uint64
}

func (l *scalingLoad) Boot(*Node)      {}
func (l *scalingLoad) Pending() string { return "" }

func (l *scalingLoad) begin() {
	w := l.world
	for _, id := range w.Cluster.Rings[l.Rings].Learners {
		r, n := newReader(w), w.Node(id)
		r.rings = nil
		for _, spec := range w.Cluster.Rings {
			if spec.IsLearner(id) {
				r.rings = append(r.rings, spec.ID)
			}
		}
		r.moveTo(n)
		l.readers[n] = r
		l.Poll(n)
	}
}

// Poll sends a message for each that has been delivered.
func (l *scalingLoad) Poll(n *Node) {
	r := l.readers[n]
	if r == nil {
		return
	}
	r.read()
	for _, ring := range r.rings[:len(r.rings)-1] {
		for ; l.sent[ring] < r.seqs[ring]+uint64(l.Callers); l.sent[ring]++ {
			n.Ring(ring).Submit(paxos.Run{Messages: [][]byte{make([]byte, l.Size)}}, func(_ paxos.Verdict, err error) {
				l.world.must(err)
			})
		}
	}
}

func (l *scalingLoad) delivered() (n uint64) {
	for _, r := range l.readers {
		for _, seq := range r.seqs {
			n += seq
		}
	}
	return n
}
