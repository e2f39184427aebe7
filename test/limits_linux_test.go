package test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

const alone = "test/testdata/alone.yaml"

func TestLimits(t *testing.T) {
	t.Parallel()
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"Requests":          capped(128, oversizedRequests),
		"Subscribers":       capped(128, tooManySubscribers),
		"Connections":       capped(192, tooManyConnections),
		"SilentConnections": capped(128, silentConnections),
		"Flood":             capped(640, floodOfLargeMessages),
	})
}

// capped runs a test on a single node, which must still serve afterwards, and must
// never have had more than so many MiB resident.
func capped(mib int, test func(*scenario, *harness.Node)) func(*testing.T, *zktest.Server) {
	return func(t *testing.T, zk *zktest.Server) {
		s := newScenario(t, zk, alone)
		s.must(s.Up(s.ctx))
		n := s.Node(1)
		test(s, n)
		_, err := s.connect(n.Endpoint, patience).Multicast(s.ctx, 1, []byte("still serving"))
		s.must(err)
		peak := memoryMiB(t, n.PID(), "VmHWM")
		if t.Logf("peak memory: %d MiB", peak); peak > mib {
			t.Errorf("that is above %d MiB", mib)
		}
	}
}

func oversizedRequests(s *scenario, n *harness.Node) {
	for want, frame := range map[string][]byte{
		"limit of 16777216 bytes": multicastFrame(1, 16<<20+1),
		"16777216 bytes":          multicastFrame(1, 200<<20), // more than the node may hold
		"limit of 65536":          multicastFrame(65537, 0),
		"limit of 4194304 bytes":  multicastFrame(5, 1<<20),
		"the limit is 131072":     multicastFrame(131073, 0),
		"size exceeded":           withLength([]byte(multicastStart + "\x7f\xff\xff\xff")),
		"Depth limit":             withLength([]byte(multicastStart + "\x00\x00\x00\x00" + strings.Repeat("\x0c\x00\x09", 65))),
	} {
		c := dialRaw(s.t, n.ClientAddr)
		_, _ = c.Write(frame) // the node may have heard enough
		field, text, err := c.reply()
		if err != nil || field != replyInvalid || !strings.Contains(text, want) {
			s.t.Errorf("got field %d with %q, %v; want a refusal with %q", field, text, err, want)
		}
	}

	c := s.connect(n.Endpoint, patience)
	atAndOver := func(limit int, do func(int) error) {
		s.t.Helper()
		s.must(do(limit))
		if err := do(limit + 1); !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), fmt.Sprint(limit)) {
			s.t.Errorf("one over the limit of %d got %v", limit, err)
		}
	}
	atAndOver(4096, func(size int) error {
		_, err := c.Store().Put(s.ctx, strings.Repeat("k", size), nil)
		return err
	})
	atAndOver(10000, func(count int) error {
		var txn client.Txn
		for range count {
			txn.Ops = append(txn.Ops, client.OpAdd("sum", 1))
		}
		_, err := c.Store().Txn(s.ctx, txn)
		return err
	})
	atAndOver(255, func(size int) error {
		_, err := c.Log().Append(s.ctx, strings.Repeat("l", size), nil)
		return err
	})
	atAndOver(1000, func(count int) error {
		logs := make([]string, count)
		for i := range logs {
			logs[i] = fmt.Sprint(i)
		}
		_, err := c.Log().MultiAppend(s.ctx, logs, nil)
		return err
	})
	atAndOver(128, func(size int) error { return subscribe(s, c, strings.Repeat("s", size)) })
}

func subscribe(s *scenario, c *client.Client, name string) error {
	return c.Deliver(client.Subscription{Groups: []uint32{1}, Subscriber: name}).Ack(s.ctx, "")
}

func tooManySubscribers(s *scenario, n *harness.Node) {
	const limit, callers = 1024, 32
	c := s.connect(n.Endpoint, patience)
	errs := make([]error, limit)
	var wg sync.WaitGroup
	for first := range callers {
		wg.Go(func() {
			for i := first; i < limit; i += callers {
				errs[i] = subscribe(s, c, fmt.Sprint(i))
			}
		})
	}
	wg.Wait()
	s.must(errors.Join(errs...))
	err := subscribe(s, c, "one more")
	if !errors.Is(err, client.ErrInvalid) {
		s.t.Fatalf("got %v, want InvalidRequest", err)
	}
	wantText(s.t, err.Error(), "subscribers", fmt.Sprint(limit))
	s.must(c.Unsubscribe(s.ctx, "0", 1))
	s.must(subscribe(s, c, "one more"))
}

func tooManyConnections(s *scenario, n *harness.Node) {
	var conns []rawConn
	for {
		c := dialRaw(s.t, n.ClientAddr)
		conns = append(conns, c)
		field, text, err := c.call(multicastFrame(0, 0)) // invalid, so answered without a sync
		s.must(err)
		if field == replyOverloaded && len(conns) > 4090 { // the harness may hold a few
			break
		}
		if field != replyInvalid || len(conns) > 4096 {
			s.t.Fatalf("connection %d got field %d with %q", len(conns), field, text)
		}
	}
	for _, c := range conns {
		s.must(c.Close())
	}

	conns = nil
	for len(conns) <= 1024 {
		c := dialRaw(s.t, n.HTTPAddr)
		conns = append(conns, c)
		s.must(checkHealth(c))
	}
	if checkHealth(conns[0]) == nil {
		s.t.Fatal("the oldest of 1025 HTTP connections is still open")
	}
	s.must(checkHealth(conns[1]))
	for _, c := range conns {
		s.must(c.Close())
	}
	s.must(n.WaitPage(s.ctx, "/healthz", http.StatusOK, "ok"))
}

func checkHealth(c rawConn) error {
	if _, err := io.WriteString(c, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"); err != nil {
		return err
	}
	response, err := http.ReadResponse(c.in, nil)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

// The client port waits for 30 s and more, so TestIdleAndStalledConnectionsEnd
// tests it with shorter limits.
func silentConnections(s *scenario, n *harness.Node) {
	var conns []rawConn
	for addr, half := range map[string]string{n.PeerAddr: "m", n.HTTPAddr: "GET /healthz HT"} {
		for _, sent := range []string{"", half} {
			c := dialRaw(s.t, addr)
			_, err := io.WriteString(c, sent)
			s.must(err)
			conns = append(conns, c)
		}
	}
	for _, c := range conns {
		if _, err := io.Copy(io.Discard, c); errors.Is(err, os.ErrDeadlineExceeded) {
			s.t.Errorf("%s keeps a silent connection open", c.RemoteAddr())
		}
	}
}

// 1 GiB arrives at once. Each message is taken, or refused as Overloaded.
func floodOfLargeMessages(s *scenario, n *harness.Node) {
	frame, errs := multicastFrame(1, 8<<20), make([]error, 128)
	var wg sync.WaitGroup
	for i := range errs {
		c := dialRaw(s.t, n.ClientAddr)
		wg.Go(func() {
			field, text, err := c.call(frame)
			if errs[i] = err; err == nil && field != replySuccess && field != replyOverloaded {
				errs[i] = fmt.Errorf("got field %d with %q", field, text)
			}
		})
	}
	wg.Wait()
	s.must(errors.Join(errs...))
}
