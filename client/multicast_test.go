package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/group"
)

func start(t testing.TB, g *servertest.Groups) string {
	_, addr := servertest.Start(t, g.Config())
	return addr
}

func connect(t testing.TB, cfg client.Config, addrs ...string) *client.Client {
	cfg.Addrs = addrs
	c, err := client.New(cfg)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// patient never gives up during a test.
var patient = client.Config{GiveUpAfter: time.Hour}

// nobody is an address that refuses connections: no listener can have port 0.
const nobody = "127.0.0.1:0"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError checks err's text and kinds, and that it claims an unknown outcome only
// if that is among them.
func wantError(t *testing.T, err error, text string, kinds ...error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) ||
		slices.ContainsFunc(kinds, func(kind error) bool { return !errors.Is(err, kind) }) ||
		errors.Is(err, client.ErrOutcomeUnknown) != slices.Contains(kinds, client.ErrOutcomeUnknown) {
		t.Fatalf("got error %q, want one with %q that is %q", err, text, kinds)
	}
}

func wantLog(t *testing.T, g *servertest.Groups, want ...string) {
	t.Helper()
	if got := g.Log(); !slices.Equal(got, want) {
		t.Fatalf("the log is %.200q, want %.200q", got, want)
	}
}

func send(t *testing.T, c *client.Client, messages ...string) {
	t.Helper()
	for _, m := range messages {
		_, err := c.Multicast(t.Context(), 1, []byte(m))
		must(t, err)
	}
}

func queue(t *testing.T, p *client.Pipeline, msg string) *client.Pending {
	t.Helper()
	pending, err := p.Send(t.Context(), []byte(msg))
	must(t, err)
	return pending
}

func refuse(g *servertest.Groups, err error) {
	g.Intercept(func(group.Multicast, func() group.Result) (group.Pending, error) { return nil, err })
}

// withhold orders each batch at once, and sends a function that answers it.
func withhold(g *servertest.Groups) chan func() {
	answers := make(chan func(), 1000)
	g.Intercept(func(_ group.Multicast, order func() group.Result) (group.Pending, error) {
		r, done := order(), make(chan group.Result, 1)
		answers <- func() { done <- r }
		return done, nil
	})
	return answers
}

func cancelled() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// Every kind of failure strikes at random, and attempts that were given up surface
// later. Each message must still be there once, in order, under its reported seq.
func TestExactlyOnceInOrderUnderFaults(t *testing.T) {
	g := servertest.NewGroups()
	proxies := []*servertest.Proxy{servertest.NewProxy(t, start(t, g)), servertest.NewProxy(t, start(t, g))}
	late, faults := make(chan func() group.Result, 10_000), new(atomic.Int32)
	g.Intercept(func(_ group.Multicast, order func() group.Result) (group.Pending, error) {
		if rand.N(10) == 0 {
			select {
			case old := <-late:
				old()
			default:
			}
		}
		unknown := servertest.Resolved(group.Result{Err: fault.ErrOutcomeUnknown})
		kind := rand.N(30)
		if kind < 5 {
			faults.Add(1)
		}
		switch kind {
		case 0:
			return nil, fault.ErrOverloaded
		case 1:
			return nil, fault.ErrUnavailable
		case 2:
			order()
			return unknown, nil
		case 3:
			late <- order
			return unknown, nil
		case 4:
			proxies[rand.N(2)].Cut()
		}
		return servertest.Resolved(order()), nil
	})
	c := connect(t, client.Config{GiveUpAfter: time.Hour, QueueBytes: 8 << 10}, nobody, proxies[0].Addr, proxies[1].Addr)

	const callers = 8
	seqs := make([][]uint64, callers)
	var wg sync.WaitGroup
	for caller := range callers {
		wg.Go(func() {
			note := func(seq uint64, err error) {
				if seqs[caller] = append(seqs[caller], seq); err != nil {
					t.Error(err)
				}
			}
			pipe, buf := c.Pipeline(1), []byte(nil)
			var pending []*client.Pending
			for i := 0; faults.Load() < 200 && !t.Failed(); i++ {
				buf = fmt.Appendf(buf[:0], "%d/%d", caller, i)
				if caller%2 == 0 {
					note(c.Multicast(t.Context(), 1, buf))
				} else if p, err := pipe.Send(t.Context(), buf); err != nil {
					t.Error(err)
				} else {
					pending = append(pending, p)
				}
			}
			for _, p := range pending {
				note(p.Wait(t.Context()))
			}
		})
	}
	wg.Wait()
	for len(late) > 0 {
		(<-late)()
	}
	log, total := g.Log(), 0
	for caller, list := range seqs {
		total += len(list)
		for i, seq := range list {
			if seq == 0 || log[seq-1] != fmt.Sprintf("%d/%d", caller, i) || i > 0 && seq < list[i-1] {
				t.Fatalf("message %d/%d has seq %d", caller, i, seq)
			}
		}
	}
	if len(log) != total {
		t.Fatalf("%d messages in the log, %d sent", len(log), total)
	}
}

// fill puts one message in each of the eight batches that may be in flight.
func fill(t *testing.T, c *client.Client, answers chan func()) (held []func(), pending []*client.Pending) {
	for i := range 8 {
		pending = append(pending, queue(t, c.Pipeline(1), strconv.Itoa(i)))
		held = append(held, <-answers)
	}
	return held, pending
}

func TestBatchesGrowBehindAFullWindow(t *testing.T) {
	g := servertest.NewGroups()
	answers := withhold(g)
	c := connect(t, patient, start(t, g))
	held, _ := fill(t, c, answers)
	for range 100 {
		queue(t, c.Pipeline(1), "x")
	}
	held[0]()
	<-answers
	if n := len(g.Log()); n != 108 {
		t.Fatalf("the ninth batch has %d messages, want 100", n-8)
	}
}

func TestCancellation(t *testing.T) {
	g := servertest.NewGroups()
	answers := withhold(g)
	c := connect(t, patient, start(t, g))
	held, pending := fill(t, c, answers)
	_, err := pending[3].Wait(cancelled())
	wantError(t, err, "may still", context.Canceled, client.ErrOutcomeUnknown)

	pipe := c.Pipeline(1)
	first, second := queue(t, pipe, "withdrawn"), queue(t, pipe, "after a gap")
	_, err = first.Wait(cancelled())
	wantError(t, err, "", context.Canceled)
	g.Intercept(nil)
	for _, answer := range held {
		answer()
	}
	_, err = second.Wait(t.Context())
	wantError(t, err, "not sent")
	_, err = pipe.Send(t.Context(), nil)
	wantError(t, err, "not sent")
	send(t, c, "last")
	wantLog(t, g, "0", "1", "2", "3", "4", "5", "6", "7", "last")
}

func TestQueueIsBounded(t *testing.T) {
	g := servertest.NewGroups()
	answers := withhold(g)
	c := connect(t, client.Config{QueueBytes: 1000}, start(t, g))
	pipe := c.Pipeline(1)
	queue(t, pipe, strings.Repeat("x", 5000))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err := pipe.Send(ctx, nil)
	wantError(t, err, "", context.DeadlineExceeded)
	(<-answers)()
	queue(t, pipe, "room again")
}

func TestInvalidMessageFailsAlone(t *testing.T) {
	g := servertest.NewGroups()
	g.Cluster.Limits.Message = 4
	c := connect(t, patient, start(t, g))
	pipe := c.Pipeline(1)
	_, bad, last := queue(t, pipe, "a"), queue(t, pipe, "too long"), queue(t, pipe, "b")
	_, err := bad.Wait(t.Context())
	wantError(t, err, "limit of 4 bytes", client.ErrInvalid)
	_, err = last.Wait(t.Context())
	must(t, err)

	// A refusal by the node must leave no gap in the numbers of the batches behind.
	arrived, verdict := make(chan struct{}, 2), make(chan group.Result, 1)
	g.Intercept(func(m group.Multicast, order func() group.Result) (group.Pending, error) {
		defer func() { arrived <- struct{}{} }()
		if string(m.Messages[0]) == "bad" {
			return verdict, nil
		}
		return servertest.Resolved(order()), nil
	})
	bad = queue(t, pipe, "bad")
	<-arrived
	last = queue(t, pipe, "c")
	<-arrived
	verdict <- group.Result{Err: fault.ErrInvalid}
	_, err = bad.Wait(t.Context())
	wantError(t, err, "", client.ErrInvalid)
	_, err = last.Wait(t.Context())
	must(t, err)
	wantLog(t, g, "a", "b", "c")

	for _, id := range []uint32{99, 1 << 31} {
		_, err = c.Multicast(t.Context(), id, nil)
		wantError(t, err, fmt.Sprint("unknown group ", id), client.ErrInvalid)
	}
}

func TestRingForgets(t *testing.T) {
	for name, batches := range map[string]int{"the sender": 100, "its tail": 1} {
		t.Run(name, func(t *testing.T) {
			g := servertest.NewGroups()
			c := connect(t, patient, start(t, g))
			send(t, c, "a", "b")
			g.Forget(batches)
			send(t, c, "c", "d")

			g.Intercept(func(_ group.Multicast, order func() group.Result) (group.Pending, error) {
				g.Intercept(nil)
				order()
				g.Forget(batches + 1)
				return servertest.Resolved(group.Result{Err: fault.ErrOutcomeUnknown}), nil
			})
			_, err := c.Multicast(t.Context(), 1, []byte("e"))
			wantError(t, err, "no longer recalls", client.ErrOutcomeUnknown)
			send(t, c, "f")
			wantLog(t, g, "a", "b", "c", "d", "e", "f")
		})
	}
}

func TestGivingUp(t *testing.T) {
	hasty := client.Config{GiveUpAfter: 20 * time.Millisecond}
	_, err := connect(t, hasty, nobody).Multicast(t.Context(), 1, nil)
	wantError(t, err, nobody, client.ErrUnavailable)
	_, err = connect(t, hasty, nobody).Status(t.Context())
	wantError(t, err, nobody, client.ErrUnavailable)

	g := servertest.NewGroups()
	c := connect(t, hasty, start(t, g), nobody)
	for _, kind := range []error{client.ErrUnavailable, client.ErrOutcomeUnknown} {
		refuse(g, fault.New(kind, "ring 1 has no majority"))
		_, err = c.Multicast(t.Context(), 1, nil)
		wantError(t, err, "ring 1 has no majority", kind)
	}
	g.Intercept(nil)
	send(t, c, "recovered")
	wantLog(t, g, "recovered")

	refuse(g, fault.New(client.ErrWrongNode, "not a proposer"))
	_, err = connect(t, patient, start(t, g), start(t, g)).Multicast(t.Context(), 1, nil)
	wantError(t, err, "not a proposer", client.ErrWrongNode)
}

func TestEndedCallNamesTheCause(t *testing.T) {
	g := servertest.NewGroups()
	ctx, cancel := context.WithCancel(t.Context())
	var attempts atomic.Int32
	g.Intercept(func(group.Multicast, func() group.Result) (group.Pending, error) {
		if attempts.Add(1) == 2 {
			cancel()
		}
		return nil, fault.New(fault.ErrUnavailable, "ring 1 has no majority")
	})
	_, err := connect(t, patient, start(t, g), nobody).Multicast(ctx, 1, nil)
	wantError(t, err, "ring 1 has no majority", context.Canceled, client.ErrOutcomeUnknown)
}

func TestWrongNodeIsPassedOver(t *testing.T) {
	wrong, right := servertest.NewGroups(), servertest.NewGroups()
	refuse(wrong, client.ErrWrongNode)
	send(t, connect(t, patient, start(t, wrong), start(t, right)), "a")
	wantLog(t, right, "a")
}

// A node that has not joined its cluster knows no limit on messages, and must not pass 0 for one.
func TestStartingNodeIsPassedOver(t *testing.T) {
	g := servertest.NewGroups()
	cfg := g.Config()
	cfg.Cluster = func() *topology.Cluster { return nil }
	cfg.Roles = func() (server.Roles, error) { return server.Roles{}, fault.ErrUnavailable }
	_, starting := servertest.Start(t, cfg)
	joined := start(t, g)

	send(t, connect(t, patient, starting, joined), "a")
	wantLog(t, g, "a")
	is(t, g.Cluster.Limits.Message)(connect(t, patient, starting, joined).MessageLimit(t.Context()))
}

func TestAnotherKindOfServerIsGivenUp(t *testing.T) {
	l := servertest.Listen(t)
	go func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			_, _ = io.WriteString(c, "HTTP/1.1 400 Bad Request\r\n\r\n")
			_, _ = io.Copy(io.Discard, c)
			c.Close()
		}
	}()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	_, err := connect(t, client.Config{GiveUpAfter: time.Nanosecond}, l.Addr().String()).Status(ctx)
	wantError(t, err, "not the client port", client.ErrUnavailable)
	must(t, ctx.Err())
}

func TestFrozenNodeIsLeft(t *testing.T) {
	t.Parallel()
	g := servertest.NewGroups()
	first := servertest.NewProxy(t, start(t, g))
	c := connect(t, patient, first.Addr, start(t, g))
	send(t, c, "a")
	first.Frozen.Store(true)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second) // less than it takes without a probe
	defer cancel()
	_, err := c.Multicast(ctx, 1, []byte("b"))
	must(t, err)
	wantLog(t, g, "a", "b")
}

// readCounter counts the reads of a listener's connections.
type readCounter struct {
	net.Listener
	reads atomic.Int32
}

type countedConn struct {
	net.Conn
	reads *atomic.Int32
}

func (l *readCounter) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return countedConn{c, &l.reads}, err
}

func (c countedConn) Read(p []byte) (int, error) {
	defer c.reads.Add(1)
	return c.Conn.Read(p)
}

func TestSlowNodeIsKept(t *testing.T) {
	t.Parallel()
	slow, other := servertest.NewGroups(), servertest.NewGroups()
	answers := withhold(slow)
	l := &readCounter{Listener: servertest.Listen(t)}
	servertest.Serve(t, slow.Config(), l)
	p := queue(t, connect(t, patient, l.Addr().String(), start(t, other)).Pipeline(1), "a")
	answer, before := <-answers, l.reads.Load()
	servertest.Eventually(t, "it has been probed four times", func() bool { return l.reads.Load() >= before+4 })
	answer()
	_, err := p.Wait(t.Context())
	must(t, err)
	wantLog(t, other)
}

func TestClose(t *testing.T) {
	g := servertest.NewGroups()
	answers := withhold(g)
	c := connect(t, patient, start(t, g))
	_, sent := fill(t, c, answers)
	queued := queue(t, c.Pipeline(1), "queued")
	read := make(chan error)
	go func() {
		_, err := c.Deliver(client.Subscription{Groups: []uint32{2}, Follow: true}).Read(t.Context())
		read <- err
	}()
	servertest.Eventually(t, "the reader waits", func() bool { return g.Polling() == 1 })
	must(t, c.Close())
	wantError(t, <-read, "", client.ErrClosed)
	_, err := sent[7].Wait(t.Context())
	wantError(t, err, "", client.ErrClosed, client.ErrOutcomeUnknown)
	_, err = queued.Wait(t.Context())
	wantError(t, err, "", client.ErrClosed)
	_, err = c.Multicast(t.Context(), 2, nil)
	wantError(t, err, "", client.ErrClosed)
}

func TestBadConfig(t *testing.T) {
	for _, addrs := range [][]string{nil, {"host"}, {"host:"}, {"host:99999"}} {
		_, err := client.New(client.Config{Addrs: addrs})
		wantError(t, err, "address", client.ErrInvalid)
	}
}

// BenchmarkMulticast measures the client and the Thrift front, with no ring.
func BenchmarkMulticast(b *testing.B) {
	g := servertest.NewGroups()
	g.Intercept(func(group.Multicast, func() group.Result) (group.Pending, error) {
		return servertest.Resolved(group.Result{Receipt: group.Receipt{Seq: 1}}), nil
	})
	c, msg := connect(b, patient, start(b, g)), make([]byte, 1024)
	b.SetBytes(int64(len(msg)))
	b.SetParallelism(256)
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if _, err := c.Multicast(b.Context(), 1, msg); err != nil {
				b.Error(err)
			}
		}
	})
}
