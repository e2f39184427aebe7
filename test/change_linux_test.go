package test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// F15: a partition strikes halfway from acceptors 1, 2 and 3 to acceptors 3, 4 and 5. It
// leaves a majority of the old ones on one side, and of the new ones on the other.
func TestPartitionDuringAChange(t *testing.T) {
	t.Parallel()
	const zk, spare = harness.ZooKeeperID, 3 // the spare group takes the messages that must be refused
	on := func(nodes string) string {
		return layout(nodes, "1h", fmt.Sprintf("  - {id: %d, acceptors: [%s]}", spare, nodes))
	}
	c := prepareChanging(t, zktest.Start(t), on("1, 2, 3"))
	network, err := harness.NewNetwork(c.Node(1), c.Node(2), c.Node(3), c.Node(4), c.Node(5))
	c.must(err)
	t.Cleanup(network.Close)
	c.must(c.Up(c.ctx))
	c.startLoad(c.endpoints(1, 2, 3, 4, 5), 1, 2)
	witness := c.witnessStore(c.Endpoints)

	// Node 5 reaches only ZooKeeper, so the change begins and cannot end.
	c.must(network.Split([]uint32{zk, 1, 2, 3, 4}, []uint32{zk, 5}))
	c.must(errors.Join(c.Node(4).Start(), c.Node(5).Start()))
	apply := c.begin("", "apply", writeFile(t, on("3, 4, 5")))
	c.must(c.endpoints(1, 2, 3, 4).WaitStatus(c.ctx, halfway))

	c.step("cut nodes 1 and 2 off", func() error {
		return network.Split([]uint32{1, 2}, []uint32{zk, 3, 4}, []uint32{zk, 5})
	})
	witness.progress()
	if !apply.Running() {
		t.Fatalf("the change did not last until the partition: %s", apply.Report())
	}

	c.step("let the change end without them", func() error {
		c.must(network.Split([]uint32{1, 2}, []uint32{zk, 3, 4, 5}))
		return apply.Wait(c.ctx)
	})
	wantText(t, c.mustRun("show"), "acceptors: [3, 4, 5]", "replicas: [3, 4, 5]")
	for _, e := range c.Only(1, 2) {
		c.wantUnavailable(e, spare)
	}
	c.must(c.Only(1, 2).WaitStatus(c.ctx, halfway)) // they have heard nothing since

	c.step("heal", network.Heal)
	for _, e := range c.Only(1, 2) {
		c.wantNotReady(e.ID, "has no role")
		c.awaitFreed(e.ID, "replicas", "disk")
	}

	// The newcomers must hold it all, without the one node that was there throughout.
	witness.progress()
	c.kill(3)
	witness.check()
	c.check(c.endpoints(4, 5))
}

// Node 1 takes up a change that would make it the only acceptor, and is cut off. The old
// file is applied. Node 1 then returns without ZooKeeper, and comes to coordinate.
func TestAChangeThatWasRolledBackStaysUndone(t *testing.T) {
	t.Parallel()
	const zk = harness.ZooKeeperID
	on := func(acceptors string) string {
		return fmt.Sprintf("rings: [{id: 1, acceptors: [%s], proposers: [1, 2, 3], learners: [1, 2, 3]}]", acceptors)
	}
	c := prepareChanging(t, zktest.Start(t), on("1, 2, 3"))
	network, err := harness.NewNetwork(c.Node(1), c.Node(2), c.Node(3))
	c.must(err)
	t.Cleanup(network.Close)
	c.must(c.Up(c.ctx))
	c.must(c.WaitSettled(c.ctx))

	c.must(network.Split([]uint32{zk, 1}, []uint32{zk, 2, 3}))
	c.coordinator(c.Without(1))
	apply := c.begin("", "apply", writeFile(t, on("1")))
	c.must(c.WaitStatus(c.ctx, func(s *client.Status) error {
		if s.Rings[0].Settled {
			return errors.New("it has yet to take up the change")
		}
		return nil
	}))
	c.must(network.Split([]uint32{1}, []uint32{zk, 2, 3}))
	c.must(apply.Kill())
	c.change(on("1, 2, 3"))

	c.must(network.Split([]uint32{1, 2, 3}, []uint32{zk, 2, 3}))
	for c.must(c.WaitJoined(c.ctx)); c.coordinator(c.Endpoints) != 1; c.must(c.rejoin()) {
		victim := c.coordinator(c.Endpoints)
		c.must(c.Node(victim).Kill())
		c.coordinator(c.Without(victim))
	}
	// Each further restart leaves node 1 a chance to remove a voter.
	for _, id := range []uint32{2, 3} {
		c.must(c.Node(id).Kill())
		_, err := c.connect(c.Node(1).Endpoint, patience).Multicast(c.ctx, 1, []byte("kept"))
		c.must(errors.Join(err, c.rejoin()))
	}
	status, err := c.Node(1).Status(c.ctx)
	c.must(err)
	if voters := status.Rings[0].Voters; len(voters) != 3 {
		t.Fatalf("the file names three acceptors, and the voters are %v", voters)
	}
	c.must(network.Split([]uint32{1}, []uint32{zk, 2, 3}))
	c.wantUnavailable(c.Node(1).Endpoint, 1)
}

// halfway accepts a node in whose every ring node 4 has replaced a voter, and node 5 has not.
func halfway(s *client.Status) error {
	for _, r := range s.Rings {
		if len(r.Voters) != 3 || !slices.Contains(r.Voters, 4) || slices.Contains(r.Voters, 5) {
			return fmt.Errorf("ring %d has voters %v", r.ID, r.Voters)
		}
	}
	if len(s.Rings) == 0 {
		return errors.New("it knows no ring")
	}
	return nil
}
