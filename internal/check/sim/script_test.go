package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

const forever = 1000 * time.Hour

// A script is a world with the nodes' real tuning, a perfect network and no
// workload, to which a test does one thing at a time. All times are simulated.
type script struct {
	*World
	t       *testing.T
	readers []*reader
}

func (s *script) Boot(*Node)      {}
func (s *script) Pending() string { return "" }

func (s *script) Poll(n *Node) {
	for _, r := range s.readers {
		if r.node == n {
			r.read()
		}
	}
}

func ids(ids ...topology.NodeID) []topology.NodeID { return ids }

func plainRing(id topology.RingID, acceptors []topology.NodeID, learners ...topology.NodeID) topology.Ring {
	r := topology.Ring{ID: id, Acceptors: acceptors, Learners: learners, Storage: topology.Sync, Batch: 1 << 20}
	r.Proposers = r.Members()
	return r
}

func newScript(t *testing.T, rings ...topology.Ring) *script {
	t.Helper()
	s := &script{World: newWorld(1, Scenario{Trace: traceOutput()}), t: t}
	s.net.delay, s.tickEvery = 200*time.Microsecond, 5*time.Millisecond
	s.start(Scenario{
		Cluster: func(*rand.Rand) *topology.Cluster {
			return &topology.Cluster{Level: topology.Level2, Rings: rings, Merge: topology.Merge{M: 1, Delta: 5 * time.Millisecond, Lambda: 1_000_000}}
		},
		Workload: func(*World) Workload { return s },
	})
	s.await("the rings to form", func() bool { return s.unsettled() == "" })
	s.RunFor(time.Second)
	for _, r := range rings {
		if got := s.Node(r.Acceptors[0]).Ring(r.ID).core.Coordinator(); got != r.Acceptors[0] {
			t.Fatalf("node %d coordinates ring %d, not the first acceptor listed", got, r.ID)
		}
	}
	return s
}

// await runs the world until done, and returns how long that took.
func (s *script) await(what string, done func() bool) time.Duration {
	s.t.Helper()
	began := s.now
	for !done() {
		if s.RunFor(100 * time.Microsecond); s.now-began > 30*time.Second {
			s.t.Fatalf("still waiting for %s", what)
		}
	}
	return s.now - began
}

// try multicasts through a node, and returns how long the outcome took.
func (s *script) try(via topology.NodeID, ring topology.RingID, data []byte) (took time.Duration, err error) {
	s.t.Helper()
	done := false
	s.Node(via).Ring(ring).Submit(paxos.Run{Messages: [][]byte{data}}, func(_ paxos.Verdict, e error) { done, err = true, e })
	took = s.await("an outcome", func() bool { return done })
	return took, err
}

// multicast requires a message to be acknowledged within limit.
func (s *script) multicast(via topology.NodeID, ring topology.RingID, limit time.Duration) {
	s.t.Helper()
	if took, err := s.try(via, ring, []byte("m")); err != nil || took > limit {
		s.t.Fatalf("a multicast through node %d took %v (limit %v), error %v", via, took, limit, err)
	}
}

// deliver multicasts, and returns how long it takes r to deliver the message.
func (s *script) deliver(r *reader, ring topology.RingID) time.Duration {
	s.t.Helper()
	want := r.seqs[ring] + 1
	r.node.Ring(ring).Submit(paxos.Run{Messages: [][]byte{nil}}, func(paxos.Verdict, error) {})
	return s.await("a delivery", func() bool { return r.seqs[ring] >= want })
}

func (s *script) reader(on topology.NodeID, rings ...topology.RingID) *reader {
	r := newReader(s.World)
	r.rings = rings
	r.moveTo(s.Node(on))
	s.readers = append(s.readers, r)
	return r
}

// publish makes a revision by hand.
func (s *script) publish(ring int, edit func(*topology.Ring)) {
	next := s.Cluster.Clone()
	edit(&next.Rings[ring])
	t := s.truth[next.Rings[ring].ID]
	t.fewest = min(t.fewest, len(next.Rings[ring].Acceptors))
	s.revise(next, nil)
}

func (s *script) view(on topology.NodeID) paxos.View { return s.Node(on).Ring(1).core.View() }

func (s *script) separate(a, b topology.NodeID) {
	s.cut(a, b, forever)
	s.cut(b, a, forever)
}

// reboot kills nodes together, and starts them again.
func (s *script) reboot(ids ...topology.NodeID) {
	for _, id := range ids {
		s.Node(id).crash(true)
	}
	for _, id := range ids {
		s.Node(id).boot()
	}
}
