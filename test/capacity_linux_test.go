package test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/test/compose"
	"github.com/mrpd/mrpd/test/harness"
	idl "github.com/mrpd/mrpd/thrift/mrpd"
)

func TestCapacity(t *testing.T) {
	t.Parallel()
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"FewFiles":       fewFiles,
		"SmallContainer": smallContainer,
	})
}

// Idle connections fill every port of two nodes, which must then sync a promise, take a
// restarted peer's connections, and pass their health checks.
func fewFiles(t *testing.T, zk *zktest.Server) {
	const files = 256
	s := newScenario(t, zk, threeNodes)
	for _, e := range s.Endpoints {
		s.Node(e.ID).Under = []string{"prlimit", fmt.Sprint("--nofile=", files)}
	}
	s.must(s.Up(s.ctx))
	s.must(s.WaitReady(s.ctx))
	wantText(t, s.Node(2).Stderr(), "the limit on open files is low", fmt.Sprint("limit=", files))

	for _, id := range []uint32{2, 3} {
		n := s.Node(id)
		for _, addr := range []string{n.ClientAddr, n.HTTPAddr, n.PeerAddr} {
			for range 2 * files {
				dialRaw(t, addr)
			}
		}
	}
	s.must(s.Node(1).Kill())
	s.must(s.Only(2, 3).WaitReady(s.ctx))
	s.must(s.Node(1).Start())
	s.must(s.Node(3).Kill()) // so that node 1 needs node 2's vote
	_, err := s.connect(s.Node(1).Endpoint, patience).Multicast(s.ctx, 1, []byte("decided"))
	s.must(err)
	s.must(s.Node(2).WaitPage(s.ctx, "/readyz", http.StatusOK, "ok"))
	if log := s.Node(2).Stderr(); strings.Contains(log, "too many open files") {
		t.Error("node 2 has run out of files")
	}
}

var residentMetric = regexp.MustCompile(`(?m)^mrpd_process_resident_memory_bytes .*`)

// Each node has 256 MiB. Clients offer several times that at once, in each way that costs
// memory, and the kernel must find no cause to kill a node.
func smallContainer(t *testing.T, zk *zktest.Server) {
	s := newScenario(t, zk, threeNodes)
	for _, e := range s.Endpoints {
		contain(s, s.Node(e.ID), "256m")
	}
	s.must(s.Up(s.ctx))
	s.must(s.WaitReady(s.ctx))
	n := s.Node(1)
	wantText(t, n.Stderr(), "sized for a memory limit", fmt.Sprint("bytes=", 192<<20), "the store has no quota")
	s.must(n.WaitPage(s.ctx, "/metrics", http.StatusOK, "go_gc_gomemlimit_bytes 3.3554432e+08")) // with the ballast

	c := s.newClient(client.Config{Addrs: s.Addrs(), GiveUpAfter: patience})
	value := make([]byte, 1<<20)
	loads := []struct {
		name string
		run  func() error
	}{
		{"large messages", func() error { return flood(s, n, 48, 1, multicastFrame(1, 8<<20)) }},
		{"pipelined messages", func() error { return flood(s, n, 128, 64, multicastFrame(1, 32<<10)) }},
		{"puts and appends", func() error {
			var writers errgroup.Group
			for i := range 48 {
				writers.Go(func() error {
					_, putErr := c.Store().Put(s.ctx, fmt.Sprint(i%8), value)
					_, appendErr := c.Log().Append(s.ctx, fmt.Sprint(i%8), value)
					return errors.Join(putErr, appendErr)
				})
			}
			return writers.Wait()
		}},
		{"pages of messages", func() error {
			return flood(s, n, 64, 1, thriftio.Call("Multicast:deliver", &idl.DeliverRequest{Groups: []int32{1, 2}}, 0))
		}},
		{"scans", func() error {
			return flood(s, n, 256, 1, thriftio.Call("Store:scan", &idl.ScanRequest{MaxBytes: 16 << 20}, 0))
		}},
		{"txns", func() error {
			txn := &idl.TxnRequest{Ops: []*idl.TxnOp{{Kind: idl.TxnKind_PUT, Key: []byte("0"), Value: value[:1]}}}
			for i := range 8 {
				txn.Ops = append(txn.Ops, &idl.TxnOp{Kind: idl.TxnKind_READ, Key: fmt.Append(nil, i)})
			}
			return flood(s, n, 128, 1, thriftio.Call("Store:txn", txn, 0))
		}},
		{"reads", func() error {
			return flood(s, n, 64, 1, thriftio.Call("Log:readRange", &idl.LogRangeRequest{Log: "0", MaxBytes: 16 << 20}, 0))
		}},
		{"long polls", func() error {
			return flood(s, n, 512, 64, thriftio.Call("Multicast:deliver", &idl.DeliverRequest{Groups: []int32{3}, WaitMs: 30}, 0))
		}},
	}
	for _, load := range loads {
		began := time.Now()
		err := load.run()
		for _, e := range s.Endpoints {
			_, metrics, failure := e.Get(s.ctx, "/metrics")
			if failure != nil {
				t.Fatalf("node %d has not survived %s: %v", e.ID, load.name, failure)
			}
			t.Logf("node %d: %s", e.ID, residentMetric.FindString(metrics))
		}
		s.must(err)
		t.Logf("%s: %v", load.name, time.Since(began).Round(time.Millisecond))
	}
	_, err := c.Multicast(s.ctx, 2, make([]byte, 16<<20))
	s.must(err)
	s.must(s.WaitReady(s.ctx))
}

// contain has a node run in a container with a memory limit, on this machine's network.
func contain(s *scenario, n *harness.Node, memory string) {
	image, err := compose.Empty(s.ctx)
	s.must(err)
	name, data := "mrpd-test-"+strings.ToLower(rand.Text()), filepath.Dir(n.Dir)
	n.Under = []string{
		"docker", "run", "--rm", "--name", name, "--network", "host", "--memory", memory, "--memory-swap", memory,
		"--user", fmt.Sprint(os.Getuid()), "--volume", data + ":" + data, "--volume", fmt.Sprintf("%s:%[1]s:ro", mrpd), image,
	}
	s.t.Cleanup(func() { // killing Docker's client would leave the container running
		_, _ = harness.Output(harness.Command(context.Background(), "docker", "rm", "--force", name)) // it may have ended
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if n.Process != nil {
			_ = n.Wait(ctx) // for the status of a killed container
		}
	})
}

// flood sends a call so many times on each of so many connections. A node may refuse
// calls and connections, but it must serve some.
func flood(s *scenario, n *harness.Node, conns, calls int, frame []byte) error {
	served := make([]int, conns)
	var callers errgroup.Group
	for i := range conns {
		c := dialRaw(s.t, n.ClientAddr)
		callers.Go(func() error {
			for range calls {
				if _, err := c.Write(frame); err != nil {
					break // the reader finds out
				}
			}
			return nil
		})
		callers.Go(func() error {
			defer c.Close()
			for range calls {
				field, text, err := c.reply()
				_, broken := errors.AsType[*net.OpError](err)
				switch {
				case errors.Is(err, os.ErrDeadlineExceeded):
					return err
				case broken, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
					return nil
				case field == replyInvalid:
					return fmt.Errorf("refused as invalid: %q", text)
				case field == replySuccess:
					served[i]++
				}
			}
			return nil
		})
	}
	if err := callers.Wait(); err != nil {
		return err
	}
	total := 0
	for _, count := range served {
		total += count
	}
	if s.t.Logf("%d of %d calls were served", total, conns*calls); total == 0 {
		return errors.New("no call was served")
	}
	return nil
}
