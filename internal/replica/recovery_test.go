package replica

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/services"
)

// together has every node in every role. Keys below "m" are in partition 0.
const together = `
rings:
  - {id: 10, acceptors: [1, 2, 3]}
  - {id: 11, acceptors: [1, 2, 3]}
  - {id: 12, acceptors: [1, 2, 3]}
  - {id: 21, acceptors: [1, 2, 3]}
store:
  partitioning: range
  shared_ring: 10
  checkpoint_every: 200ms
  partitions:
    - {ring: 11, replicas: [1, 2, 3]}
    - {ring: 12, replicas: [1, 2, 3], from: m}
log:
  checkpoint_every: 200ms
  partitions:
    - {ring: 21, replicas: [1, 2, 3]}
`

// apart has its partitions on nodes of their own, and acceptors that host no replica.
const apart = `
rings:
  - {id: 11, acceptors: [1]}
  - {id: 12, acceptors: [1]}
  - {id: 13, acceptors: [1]}
store:
  partitioning: range
  shared_ring: 12
  checkpoint_every: 200ms
  partitions:
    - {ring: 11, replicas: [2]}
    - {ring: 13, replicas: [3, 4, 5], from: m}
`

func flip(t *testing.T, path string) {
	t.Helper()
	b, err := os.ReadFile(path)
	must(t, err)
	b[len(b)/2] ^= 1
	must(t, os.WriteFile(path, b, 0o600))
}

func segment(t *testing.T, c *cluster, id topology.NodeID) string {
	t.Helper()
	files, err := filepath.Glob(c.folder(id, "replicas", "log-0", "files", "*"))
	if err != nil || len(files) == 0 {
		t.Fatalf("node %d has no segment: %v", id, err)
	}
	return files[0]
}

func TestAReplicaReturnsAfterTheLogIsTrimmed(t *testing.T) {
	for name, meanwhile := range map[string]func(*testing.T, *cluster){
		"as it was":      func(*testing.T, *cluster) {},
		"folder deleted": func(t *testing.T, c *cluster) { must(t, os.RemoveAll(c.folder(3))) },
		"files damaged": func(t *testing.T, c *cluster) {
			flip(t, c.folder(3, "replicas", "store-1", "checkpoint"))
			must(t, os.Truncate(c.folder(3, "replicas", "store-0", "checkpoint"), 20))
			must(t, os.Truncate(segment(t, c, 3), 20))
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := startCluster(t, together)
			c.load(1)(3)
			c.agree()
			var behind []RingSlot
			for _, s := range c.node(3).Status() {
				behind = append(behind, s.CheckpointTuple...)
			}
			c.stop(3)
			meanwhile(t, c)
			finish := c.load(1)
			for _, entry := range behind {
				c.awaitTrimmed(entry, 1, 2)
			}
			c.start(3)
			c.ready(3)
			finish(3)
			c.agree()
			c.noAlarms()
		})
	}
}

func TestEveryReplicaFailsAndRestarts(t *testing.T) {
	c := newCluster(t, together)
	c.startAll()
	for round := 1; round <= 2; round++ {
		c.load(1)(2)
		c.agree()
		c.awaitTrimmed(RingSlot{Ring: 10}, 1, 2, 3)
		client := c.caller(1, "store")
		command := add("a", "z")
		last := client.request([]int{0, 1}, false, command.Encode())
		first, err := client.retry(last)
		must(t, err)
		c.stop(1, 2, 3)
		c.startAll()
		client.via = 3
		again, err := client.retry(last)
		if err != nil || !slices.EqualFunc(first, again, slices.Equal) {
			t.Errorf("a retry after the restart got %q, %v; want %q", again, err, first)
		}
		c.wantValue(2, "a", round)
		c.wantValue(3, "z", round)
	}
	c.agree()
	c.noAlarms()
}

// The shared ring is trimmed as far as a majority of each partition allows, and no further.
func TestALaggingPartitionHoldsTheSharedRing(t *testing.T) {
	c := startCluster(t, apart)
	client := c.caller(1, "store")
	client.add("a", "z")
	c.agree()
	behind := c.status(3, "store", 1).CheckpointTuple[0]
	shared, err := c.node(1).rings.Ring(12)
	must(t, err)

	c.stop(4, 5)
	steps := 1
	for range 2 { // the first partition's own ring shows that trimming has had its turn
		client.add("a", "z")
		client.add("a")
		steps++
		own, err := c.node(1).rings.Ring(11)
		must(t, err)
		c.awaitTrimmed(RingSlot{11, own.Progress().Decided.DataSlot - 1}, 1)
	}
	if base := shared.Progress().Base.DataSlot; base > behind.Slot {
		t.Fatalf("the shared ring is trimmed through %d, and a majority of partition 1 is at %d", base, behind.Slot)
	}

	c.start(4)
	c.awaitTrimmed(behind, 1)
	c.stop(3)
	c.start(5) // from the checkpoint of node 4, which it has to fetch
	c.ready(5)
	c.wantValue(5, "z", steps)
	c.start(3)
	c.agree()
	c.noAlarms()
}

func TestAPartitionThatIsNeverNamedLetsTheSharedRingTrim(t *testing.T) {
	c := startCluster(t, `
rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}, {id: 3, acceptors: [1]}, {id: 4, acceptors: [1]}]
store:
  partitioning: range
  shared_ring: 4
  checkpoint_every: 100ms
  partitions: [{ring: 1, replicas: [1]}, {ring: 2, replicas: [1], from: b}, {ring: 3, replicas: [2], from: c}]
`)
	c.caller(1, "store").add("a", "b")
	c.awaitTrimmed(RingSlot{Ring: 4}, 1)
}

func TestTheBarrierWaitsAndSaysForWhat(t *testing.T) {
	c := newCluster(t, apart)
	c.tuning.GiveUp = TickEvery
	c.startAll()
	client, command := c.caller(2, "store"), add("a", "z")
	for _, id := range []topology.NodeID{3, 4, 5} {
		must(t, c.node(id).Close()) // the node stays connected, so the partition is not known to be down
	}
	request := client.request([]int{0, 1}, false, command.Encode())
	const want = "store partition 0 is waiting for partition 1"
	if _, err := client.once(request); !errors.Is(err, fault.ErrOutcomeUnknown) || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want %q", err, want)
	}
	c.stop(3, 4, 5)
	c.start(4)
	_, err := client.retry(request)
	must(t, err)
	c.wantValue(2, "a", 1)
	c.wantValue(2, "z", 1)

	c.stop(1)
	c.until(func() error {
		err := c.node(2).Ready()
		return expect(err != nil && strings.Contains(err.Error(), "store partition 0 is waiting for ring 11, which has no majority"), "got %v", err)
	})
	if _, err := client.once(client.request([]int{0}, false, command.Encode())); !errors.Is(err, fault.ErrUnavailable) {
		t.Errorf("got %v, want it refused", err)
	}
}

func TestMemoryRingsGoOnFromTheMostAdvancedReplica(t *testing.T) {
	c := startCluster(t, `
rings: [{id: 10, acceptors: [1], storage: memory}, {id: 11, acceptors: [1], storage: memory}, {id: 12, acceptors: [1], storage: memory}]
store:
  partitioning: range
  shared_ring: 10
  checkpoint_every: 100ms
  partitions: [{ring: 11, replicas: [1, 2, 3]}, {ring: 12, replicas: [1], from: m}]
`)
	client := c.caller(1, "store")
	for round := 1; round <= 2; round++ {
		client.add("a", "z")
		c.agree()
		c.stop(2)
		client.add("a")
		for _, id := range []topology.NodeID{1, 3} {
			c.wantValue(id, "a", 2*round)
			c.until(func() error {
				s := c.status(id, "store", 0)
				return expect(s.Checkpoint.Position == s.Applied && s.Checkpoint != s.Peers[slices.IndexFunc(s.Peers, func(p PeerStatus) bool { return p.ID == 2 })].Checkpoint, "node %d has yet to checkpoint", id)
			})
		}
		c.stop(1, 3)
		must(t, os.RemoveAll(c.folder(1, "replicas", "store-0")))

		c.start(1, 2)
		c.until(func() error {
			problem := c.status(2, "store", 0).Problem
			return expect(strings.Contains(problem, "is waiting for nodes [3]"), "the problem is %q", problem)
		})
		c.start(3)
		for id := range topology.NodeID(3) {
			c.until(func() error {
				s := c.status(id+1, "store", 0)
				return expect(s.State == Serving && len(s.Alarms) == 1 && strings.Contains(s.Alarms[0], "may have been lost"), "got %+v", s)
			})
			c.wantValue(id+1, "a", 2*round)
		}
	}
	client.add("a", "z")
	c.wantValue(2, "z", 3)
	c.agree()
}

func TestTheOnlyCheckpointIsDamaged(t *testing.T) {
	c := startCluster(t, apart)
	c.caller(2, "store").add("a")
	c.awaitTrimmed(RingSlot{Ring: 11}, 1)
	c.stop(2)
	path := c.folder(2, "replicas", "store-0", "checkpoint")
	flip(t, path)
	c.start(2)
	c.until(func() error {
		s := c.status(2, "store", 0)
		return expect(s.State == Stopped && strings.Contains(s.Problem, path) && strings.Contains(s.Problem, "restore a backup"), "got %+v", s)
	})
	flip(t, path) // as an operator would put the file back
	c.wantValue(2, "a", 1)
}

// A fickle machine fails, or strays, when a test says so.
type fickle struct {
	services.StateMachine
	fail, stray *atomic.Bool
}

func (m fickle) Apply(command []byte) ([]byte, error) {
	if m.fail.Swap(false) {
		return nil, errors.New("the disk is on fire")
	}
	if m.stray.Swap(false) {
		return nil, nil
	}
	return m.StateMachine.Apply(command)
}

func TestAMachineThatFailsIsRecoveredAndOneThatStraysIsReported(t *testing.T) {
	c := newCluster(t, apart)
	var fail, stray atomic.Bool
	var made atomic.Int32
	sound := c.factory
	c.factory = func(id topology.NodeID, s *topology.Service) services.Factory {
		return func(p services.Partition) (services.StateMachine, error) {
			m, err := sound(id, s)(p)
			if id == 5 {
				made.Add(1)
				m = fickle{m, &fail, &stray}
			}
			return m, err
		}
	}
	c.startAll()
	client := c.caller(5, "store")
	client.add("a", "z")
	c.agree()
	fail.Store(true)
	client.add("z")
	c.until(func() error { return expect(made.Load() == 2, "node 5 has made %d machines", made.Load()) })
	c.ready(5)
	c.wantValue(5, "z", 2)
	c.agree()
	c.noAlarms()

	stray.Store(true)
	client.via = 3
	client.add("z")
	c.until(func() error {
		alarms := c.status(3, "store", 1).Alarms
		return expect(strings.Contains(fmt.Sprint(alarms), "different state on node 3 than on node 5"), "the alarms are %q", alarms)
	})
}

func TestACheckpointDamagedAtItsSourceIsRewritten(t *testing.T) {
	c := startCluster(t, apart)
	c.caller(3, "store").add("a", "z")
	c.agree()
	c.awaitTrimmed(RingSlot{Ring: 12}, 1)
	c.stop(4, 5)
	must(t, os.RemoveAll(c.folder(5, "replicas")))
	flip(t, c.folder(3, "replicas", "store-1", "checkpoint"))
	c.start(5)
	c.ready(5)
	c.wantValue(5, "z", 1)
}
