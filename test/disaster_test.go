package test

import (
	"errors"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

func (c *changing) client(id uint32, args ...string) string {
	c.t.Helper()
	out, err := mrpd.Run(c.ctx, nil, append(args, "--addr", c.Node(id).ClientAddr, "--timeout", patience.String())...)
	c.must(err)
	return out
}

// emptyFolders restarts nodes on empty folders, and returns the folders that they had.
func (c *changing) emptyFolders(ids ...uint32) (old []string) {
	c.t.Helper()
	for _, id := range ids {
		n := c.Node(id)
		c.must(n.Terminate(c.ctx))
		old, n.Dir = append(old, n.Dir), c.t.TempDir()
	}
	c.must(c.StartAll())
	return old
}

func TestDisasters(t *testing.T) {
	t.Parallel()
	zk := zktest.Start(t)
	c := newChanging(t, zk, layout("1, 2, 3", "200ms"))
	c.client(3, "multicast", "1", "before")
	store := c.connect(c.Node(3).Endpoint, patience).Store()
	_, err := store.Put(c.ctx, "key", []byte("before"))
	c.must(err)
	wantText(t, c.mustRun("recover"), "no ring has lost")

	t.Log("a majority is lost for good")
	c.emptyFolders(1, 2)
	out, err := c.cluster("recover")
	if failure, ok := errors.AsType[*harness.CommandError](err); !ok || failure.Status != 3 {
		t.Fatalf("got %v, want exit status 3", err)
	}
	wantText(t, out, "ring 1 would go on from acceptors [3]; acknowledged messages after seq 1 may be lost", "ring 11 (store)")
	c.must(c.WaitProblem(c.ctx, "nodes 1, 2 have lost their data", "mrpd cluster recover"))
	wantText(t, c.mustRun("recover", "--accept-loss"), "have gone on")
	c.client(1, "multicast", "1", "after")
	wantLines(t, "deliveries", c.client(2, "deliver", "1"), "before\nafter\n")
	wantText(t, c.Node(3).Stderr(), "messages may have been lost")
	entry, err := c.connect(c.Node(1).Endpoint, patience).Store().Read(c.ctx, "key")
	c.must(err)
	wantText(t, string(entry.Value), "before")

	t.Log("ZooKeeper is lost")
	shown := c.mustRun("show")
	zk.Wipe()
	c.must(c.WaitProblem(c.ctx, "is empty", "mrpd cluster rebuild"))
	_, err = c.cluster("rebuild", c.Node(1).Dir, c.Node(2).Dir)
	wantFailure(t, err, "nodes [3]", "--without")
	for _, says := range []string{"rebuilt cluster", "already holds"} {
		wantText(t, c.mustRun("rebuild", c.Node(1).Dir, c.Node(2).Dir+"/cluster", "--without", "3"), says)
	}
	head, file, _ := strings.Cut(shown, "\n")
	wantText(t, c.mustRun("show"), head[:strings.Index(head, ",")], file)
	c.must(c.WaitStatus(c.ctx, func(s *client.Status) error {
		if problems := strings.Join(s.Problems, "\n"); strings.Contains(problems, "ZooKeeper") {
			return errors.New(problems)
		}
		return nil
	}))

	// The ring must stop again: the rebuilt ZooKeeper knows that these are not first
	// folders, and no permission to lose data is left.
	t.Log("a majority starts without its volumes")
	old := c.emptyFolders(2, 3)
	c.must(c.WaitProblem(c.ctx, "ring 1", "nodes 2, 3 have lost their data"))
	for _, id := range []uint32{2, 3} {
		c.must(c.Node(id).Terminate(c.ctx))
	}
	for i, id := range []string{"2", "3"} {
		n := c.Node(uint32(i + 2))
		n.Dir = old[i]
		c.must(n.Start())
		wantFailure(t, n.Wait(c.ctx), "mrpd cluster reinstate")
		c.mustRun("reinstate", id, regexp.MustCompile(`folder (\w+) of node`).FindStringSubmatch(n.Stderr())[1])
	}
	c.must(c.rejoin())
	wantLines(t, "deliveries", c.client(3, "deliver", "1"), "before\nafter\n")
}
