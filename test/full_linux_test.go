package test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
)

const (
	fullFile = "test/testdata/full.yaml"
	fullLogs = 3 // so that a trim has to rewrite segments
)

var fullValue = bytes.Repeat([]byte("full"), 64<<10)

// A filling is one kind of data that can fill a disk.
type filling struct {
	write func(tr *trial, c *client.Client, i int) error
	count func(tr *trial, c *client.Client) int // reads it all
	free  func(tr *trial, c *client.Client)
}

var groupFilling = filling{
	write: func(tr *trial, c *client.Client, _ int) error {
		_, err := c.Multicast(tr.ctx, 1, fullValue)
		return err
	},
	count: func(tr *trial, c *client.Client) (n int) {
		for m, err := range c.Deliver(client.Subscription{Groups: []uint32{1}}).All(tr.ctx) {
			n += tr.countValue(m.Data, err)
		}
		return n
	},
	free: func(tr *trial, c *client.Client) {
		end, err := c.End(tr.ctx, 1)
		tr.must(err)
		tr.must(subscriber(c, "slow").Ack(tr.ctx, end))
		tr.must(c.Unsubscribe(tr.ctx, "gone", 1))
	},
}

var storeFilling = filling{
	write: func(tr *trial, c *client.Client, i int) error {
		_, err := c.Store().Put(tr.ctx, fmt.Sprint(i), fullValue)
		return err
	},
	count: func(tr *trial, c *client.Client) (n int) {
		for e, err := range c.Store().Scan(tr.ctx, client.Range{}) {
			n += tr.countValue(e.Value, err)
		}
		return n
	},
	// Half of the keys stay, so the next checkpoint needs room beside the last.
	free: func(tr *trial, c *client.Client) {
		var keys []string
		for e, err := range c.Store().Scan(tr.ctx, client.Range{}) {
			tr.must(err)
			keys = append(keys, e.Key)
		}
		tr.must(c.Store().Delete(tr.ctx, keys[0]))
		var txn client.Txn
		for _, key := range keys[1 : len(keys)/2] {
			txn.Ops = append(txn.Ops, client.OpDelete(key))
		}
		_, err := c.Store().Txn(tr.ctx, txn)
		tr.must(err)
	},
}

var logFilling = filling{
	write: func(tr *trial, c *client.Client, i int) error {
		_, err := c.Log().Append(tr.ctx, fmt.Sprint(i%fullLogs), fullValue)
		return err
	},
	count: func(tr *trial, c *client.Client) (n int) {
		for i := range fullLogs {
			for e, err := range c.Log().Range(tr.ctx, fmt.Sprint(i), 0) {
				n += tr.countValue(e.Value, err)
			}
		}
		return n
	},
	free: func(tr *trial, c *client.Client) {
		var trims errgroup.Group
		for i := range fullLogs {
			trims.Go(func() error {
				_, end, err := c.Log().Bounds(tr.ctx, fmt.Sprint(i))
				if err != nil {
					return err
				}
				return c.Log().Trim(tr.ctx, fmt.Sprint(i), end-1)
			})
		}
		tr.must(trims.Wait())
	},
}

func (tr *trial) countValue(value []byte, err error) int {
	tr.t.Helper()
	tr.must(err)
	if !bytes.Equal(value, fullValue) {
		tr.t.Fatalf("read %.20q, of %d bytes", value, len(value))
	}
	return 1
}

func subscriber(c *client.Client, name string) *client.Reader {
	return c.Deliver(client.Subscription{Groups: []uint32{1}, Subscriber: name})
}

func TestFullDisks(t *testing.T) {
	t.Parallel()
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"Group":           func(t *testing.T, zk *zktest.Server) { everyDiskFills(t, zk, groupFilling) },
		"Store":           func(t *testing.T, zk *zktest.Server) { everyDiskFills(t, zk, storeFilling) },
		"Log":             func(t *testing.T, zk *zktest.Server) { everyDiskFills(t, zk, logFilling) },
		"OneNodeAndGroup": func(t *testing.T, zk *zktest.Server) { oneDiskFills(t, zk, groupFilling) },
		"OneNodeAndLog":   func(t *testing.T, zk *zktest.Server) { oneDiskFills(t, zk, logFilling) },
	})
}

// onSmallDisks starts a cluster in which some nodes each have a disk of 192 MiB in memory.
func onSmallDisks(t *testing.T, zk *zktest.Server, ids ...uint32) *scenario {
	dirs := map[uint32]string{}
	for _, id := range ids {
		dirs[id] = t.TempDir()
		must(t, asRoot("mount", "-t", "tmpfs", "-o", fmt.Sprintf("size=192m,mode=700,uid=%d", os.Getuid()), "tmpfs", dirs[id]))
		t.Cleanup(func() { must(t, asRoot("umount", dirs[id])) })
	}
	s := newScenario(t, zk, fullFile)
	for id, dir := range dirs {
		s.Node(id).Dir = dir
	}
	s.must(s.Up(s.ctx))
	c := s.connect(s.Node(1).Endpoint, patience)
	s.must(errors.Join(subscriber(c, "slow").Ack(s.ctx, ""), subscriber(c, "gone").Ack(s.ctx, "")))
	return s
}

// fill writes through a node, from many callers, until each is refused for a full disk. It
// returns how many writes were acknowledged.
func (s *scenario) fill(f filling, via uint32, next *atomic.Int64) int {
	s.t.Helper()
	var writers errgroup.Group
	var written atomic.Int64
	for range 16 {
		c := s.connect(s.Node(via).Endpoint, time.Nanosecond)
		writers.Go(func() error {
			for {
				switch err := f.write(&s.trial, c, int(next.Add(1))); {
				case err == nil:
					written.Add(1)
				case errors.Is(err, client.ErrUnavailable) && strings.Contains(err.Error(), "is full"):
					return nil
				case s.ctx.Err() != nil:
					return err
				default:
					<-time.After(10 * time.Millisecond)
				}
			}
		})
	}
	s.must(writers.Wait())
	return int(written.Load())
}

func (s *scenario) awaitNoProblem() {
	s.t.Helper()
	s.must(s.WaitStatus(s.ctx, func(status *client.Status) error {
		if len(status.Problems) > 0 {
			return fmt.Errorf("it has problems: %q", status.Problems)
		}
		return nil
	}))
	s.must(s.WaitJoined(s.ctx))
}

func everyDiskFills(t *testing.T, zk *zktest.Server, f filling) {
	s := onSmallDisks(t, zk, 1, 2, 3)
	var next atomic.Int64
	written := s.fill(f, 4, &next) // whose own disk has room
	servesAll := func(via uint32) {
		t.Helper()
		c := s.connect(s.Node(via).Endpoint, patience)
		if n := f.count(&s.trial, c); n < written || written == 0 {
			t.Fatalf("node %d serves %d of %d writes", via, n, written)
		}
		archive, err := c.Backup(s.ctx)
		s.must(err)
		size, err := io.Copy(io.Discard, archive)
		s.must(errors.Join(err, archive.Close()))
		if size < int64(written*len(fullValue)) {
			t.Fatalf("a backup of %d writes has %d bytes", written, size)
		}
	}
	servesAll(2)

	t.Log("every node is killed and restarts, and the rings elect again without the first")
	written += s.fill(f, 1, &next) // a checkpoint may have made room
	s.must(s.KillAll())
	s.must(s.rejoin())
	written += s.fill(f, 1, &next)
	s.must(s.Node(1).Kill())
	s.must(s.Only(2, 3).WaitStatus(s.ctx, func(status *client.Status) error {
		for _, r := range status.Rings {
			if r.Coordinator < 2 {
				return fmt.Errorf("ring %d has coordinator %d", r.ID, r.Coordinator)
			}
		}
		return nil
	}))
	servesAll(3)

	t.Log("space is freed, and every node takes writes again")
	f.free(&s.trial, s.connect(s.Node(2).Endpoint, patience))
	s.must(s.rejoin())
	s.awaitNoProblem()
	for _, e := range s.Endpoints {
		c := s.connect(e, patience)
		for range 8 {
			s.must(f.write(&s.trial, c, int(next.Add(1))))
		}
	}
}

// The others go on, so the node with the small disk stops far short of what frees it.
func oneDiskFills(t *testing.T, zk *zktest.Server, f filling) {
	s := onSmallDisks(t, zk, 3)
	c := s.connect(s.Node(1).Endpoint, patience)
	var writers errgroup.Group
	writers.SetLimit(8)
	for i := range 200 << 20 / len(fullValue) {
		writers.Go(func() error { return f.write(&s.trial, c, i) })
	}
	s.must(writers.Wait())
	s.must(s.Only(3).WaitProblem(s.ctx, "full disk"))

	f.free(&s.trial, c)
	s.awaitNoProblem()
	s.must(s.Node(1).Kill()) // so that its vote is needed
	s.must(f.write(&s.trial, s.connect(s.Node(3).Endpoint, patience), 0))
}
