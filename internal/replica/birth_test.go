package replica

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func TestANewPartitionsReplicasAllStartFromItsSeed(t *testing.T) {
	c := startCluster(t, `
version: 2
rings: [{id: 10, acceptors: [1]}, {id: 11, acceptors: [1]}, {id: 12, acceptors: [1]}]
store:
  shared_ring: 10
  generation: 1
  first_partitions: [{ring: 11}]
  partitions: [{id: 0, ring: 11, replicas: [1, 2]}, {id: 1, ring: 12, replicas: [1, 2]}]
`)
	// Both nodes are ready, though no Aim has made a seed yet.
	if s := c.status(2, "store", 1); s.State != Recovering || !strings.Contains(s.Problem, "waiting for its first checkpoint") {
		t.Fatalf("before the Aim the new replica has %+v", s)
	}
	service, n := c.spec.Service("store"), c.node(1)
	must(t, n.OrderStep(c.ctx, "store", service.Aim(service.FirstOwners())))
	serves := func(id topology.NodeID) CheckpointStatus {
		c.until(func() error { return c.node(id).Serves("store", 1) })
		return c.status(id, "store", 1).Checkpoint
	}
	seed := serves(1)
	if other := serves(2); seed.Hash == "" || other != seed {
		t.Fatalf("the first checkpoints are %+v and %+v", seed, other)
	}
	c.until(func() error {
		a, err := n.AskOfMove(c.ctx, "store", 1, MoveQuestion{Ring: 12, Serial: 1})
		return errors.Join(err, expect(a.Saved && a.Serial == 1, "a mover is told %+v", a))
	})
	if _, err := n.AskOfMove(c.ctx, "store", 1, MoveQuestion{Ring: 13}); !errors.Is(err, fault.ErrUnavailable) {
		t.Fatalf("a question for another holder of the id gets %v", err)
	}

	c.stop(2)
	must(t, os.RemoveAll(c.folder(2, "replicas")))
	c.start(2)
	if again := serves(2); again != seed {
		t.Fatalf("a replica that lost its folder has %+v, not %+v", again, seed)
	}
}

func TestANewPartitionGetsItsSeedFromAnotherNode(t *testing.T) {
	c := newCluster(t, `
version: 2
rings: [{id: 10, acceptors: [1]}, {id: 11, acceptors: [1]}, {id: 12, acceptors: [2]}]
store:
  shared_ring: 10
  generation: 1
  first_partitions: [{ring: 11}]
  partitions: [{id: 0, ring: 11, replicas: [1]}, {id: 1, ring: 12, replicas: [2]}]
`)
	c.start(1, 2)
	c.ready(1)
	// With no other replica to tell it, the node must assume that its partition owns keys.
	if err := c.node(2).Ready(); !errors.Is(err, fault.ErrUnavailable) {
		t.Fatalf("a node that has started with no state says %v", err)
	}
	service := c.spec.Service("store")
	must(t, c.node(1).OrderStep(c.ctx, "store", service.Aim(service.FirstOwners())))
	c.ready(2)
	if s := c.status(2, "store", 1); s.Checkpoint.Hash == "" || s.Owners.Generation != 1 {
		t.Fatalf("the new replica has %+v", s)
	}
}
