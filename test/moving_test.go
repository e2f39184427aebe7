package test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// storeOf is a cluster file whose store has a partition for each of some rings. Those of rings 11
// and 12 are on nodes 1 to 3, and the others on nodes 2 to 4.
func storeOf(rings ...int) string {
	partitions, declared := "", "  - {id: 10, acceptors: [2, 3, 1]}\n"
	for _, id := range rings {
		nodes := "[1, 2, 3]"
		if id > 12 {
			nodes = "[4, 2, 3]"
		}
		partitions += fmt.Sprintf("    - {ring: %d, replicas: %s}\n", id, nodes)
		declared += fmt.Sprintf("  - {id: %d, acceptors: %s}\n", id, nodes)
	}
	return "store:\n  shared_ring: 10\n  partitions:\n" + partitions + "rings:\n" + declared
}

// TestKeysMoveWhileProcessesAreKilled takes a store from 2 partitions to 5, and then to 3. The
// second change removes the partition that keeps the leases.
func TestKeysMoveWhileProcessesAreKilled(t *testing.T) {
	t.Parallel()
	old := releasedBinary(t)
	c := newChanging(t, zktest.Start(t), storeOf(11, 12))
	addrs := c.Addrs()
	user := c.startResident(addrs)
	today := startVerifier(t, t.TempDir(), addrs, "--rate", "60", "--clients", "3")
	released := c.startOldVerifier(old, addrs, []string{"store"}, "--rate", "60", "--clients", "3")
	goesOn := func() {
		t.Helper()
		c.must(today.progress(c.ctx, "store", "bank", "watch", "lock", "revisions"))
		released.awaitRound()
		user.awaitProgress()
	}
	goesOn()

	five := storeOf(11, 12, 13, 14, 15)
	apply := c.begin("", "apply", writeFile(t, five))
	c.must(c.Node(4).Start())
	c.awaitHalfway()
	counted := user.counted.Load()
	archive := c.backUpHalfway(addrs, func() { c.must(harness.Kill(apply, c.Node(1).Process)) }) // node 1 has only sources
	user.awaitProgress()
	c.must(c.Node(1).Start())
	c.change(five)
	c.wantPartitions(user, 0, 1, 2, 3, 4)
	goesOn()

	three := storeOf(12, 13, 15)
	apply = c.begin("", "apply", writeFile(t, three), "--retire", "11,14")
	c.awaitHalfway()
	c.must(harness.Kill(apply, c.Node(4).Process)) // it coordinates two of the destinations
	c.wantMoving()
	user.awaitProgress()
	c.must(c.Node(4).Start())
	c.change(three, "--retire", "11,14")
	c.wantPartitions(user, 1, 2, 4)
	goesOn()

	released.stop()
	c.must(today.Terminate(c.ctx))
	user.finish()
	c.must(c.endpoints(1, 2, 3, 4).WaitStatus(c.ctx, serving))
	c.must(c.KillAll())

	d := newDev(t)
	c.cli(archive, "restore", "-", "--data", d.data())
	d.start()
	user.checkCopy(c.connectAll([]string{d.addr(1)}).Store(), counted)
}

// move returns the store's move under way, as node 2 sees it, which is never killed.
func (c *changing) move() (client.MoveStatus, error) {
	s, err := c.Node(2).Status(c.ctx)
	if err != nil {
		return client.MoveStatus{}, err
	}
	if len(s.Moves) == 0 {
		return client.MoveStatus{}, fmt.Errorf("no keys are moving, and the problems are %q", s.Problems)
	}
	return s.Moves[0], nil
}

// awaitHalfway waits until some keys have moved, and others have not.
func (c *changing) awaitHalfway() {
	c.t.Helper()
	c.must(harness.Eventually(c.ctx, func() error {
		m, err := c.move()
		if err == nil && m.MovedBytes < ballastBytes/10 {
			err = fmt.Errorf("the move has got to %+v", m)
		}
		return err
	}))
}

func (c *changing) wantMoving() {
	c.t.Helper()
	m, err := c.move()
	c.must(err)
	c.t.Logf("killed with the move at %+v", m)
}

// backUpHalfway begins a backup while keys move, and returns the archive. Once it has all of that,
// it does something else.
func (c *changing) backUpHalfway(addrs []string, next func()) string {
	c.t.Helper()
	stream, err := c.connectAll(addrs).Backup(c.ctx)
	c.must(err)
	defer stream.Close()
	var archive bytes.Buffer
	_, err = io.Copy(&archive, stream)
	c.must(err)
	next()
	c.wantMoving()
	return archive.String()
}

// wantPartitions checks that the keys are spread evenly over some partitions, and that this is shown.
func (c *changing) wantPartitions(user *resident, ids ...int) {
	c.t.Helper()
	user.checkBallast(user.store)
	all, err := user.store.Partitions(c.ctx)
	c.must(err)
	even := uint64(ballastBytes / len(ids))
	if !slices.EqualFunc(all, ids, func(p client.StorePartition, id int) bool {
		return p.Index == id && p.Bytes > even*3/4 && p.Bytes < even*3/2
	}) {
		c.t.Fatalf("the partitions are %+v, want %v with about %d bytes each", all, ids, even)
	}
	node := c.Node(2)
	c.must(c.endpoints(2).WaitStatus(c.ctx, func(s *client.Status) error {
		if len(s.Moves) > 0 || len(s.StorePartitions) != len(ids) {
			return fmt.Errorf("it shows %+v and %+v", s.Moves, s.StorePartitions)
		}
		return nil
	}))
	c.must(node.WaitPage(c.ctx, "/metrics", http.StatusOK, fmt.Sprintf(`mrpd_store_keys_ratio{partition="%d"} 0.`, slices.Max(ids))))
	if out := c.cli("", "store", "partitions", "--addr", node.ClientAddr); strings.Count(out, "%") != len(ids) {
		c.t.Fatalf("`store partitions` prints:\n%s", out)
	}
}
