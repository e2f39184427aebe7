package transport

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

type peers = map[topology.NodeID]string

type testNode struct {
	*Transport
	addr  string
	inbox chan []byte // channel 1's messages
	downs atomic.Int32

	logMu sync.Mutex
	text  strings.Builder
}

func (n *testNode) Write(b []byte) (int, error) {
	n.logMu.Lock()
	defer n.logMu.Unlock()
	return n.text.Write(b)
}

func (n *testNode) logged() string {
	n.logMu.Lock()
	defer n.logMu.Unlock()
	return n.text.String()
}

func (n *testNode) awaitLog(t testing.TB, words ...string) {
	t.Helper()
	for _, w := range words {
		await(t, "the log to say "+w, func() bool { return strings.Contains(n.logged(), w) })
	}
}

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func startNode(t testing.TB, id topology.NodeID, changes ...func(*Config)) *testNode {
	l := listen(t)
	n := &testNode{addr: l.Addr().String(), inbox: make(chan []byte, 4096)}
	cfg := Config{
		ClusterID: "blue", Self: id, Folder: fmt.Sprint("folder", id), Advertise: n.addr, Listener: l, Levels: new(keeper),
		Logger: slog.New(slog.NewTextHandler(n, nil)), Down: func(topology.NodeID) { n.downs.Add(1) },
	}
	for _, change := range changes {
		change(&cfg)
	}
	n.Transport = New(cfg)
	n.Handle(1, func(_ topology.NodeID, payload []byte) { n.inbox <- payload })
	n.Start()
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Error(err)
		}
	})
	return n
}

func await(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !ok(); <-time.After(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for " + what)
		}
	}
}

func awaitLinks(t testing.TB, from, to *testNode) {
	t.Helper()
	for lane := range laneCount {
		await(t, "a connection", func() bool {
			c := from.outbound(to.cfg.Self, lane)
			return c != nil && c.remote.process == to.process
		})
	}
}

func startPair(t testing.TB, changes ...func(*Config)) (a, b *testNode) {
	a, b = startNode(t, 1, changes...), startNode(t, 2, changes...)
	all := peers{1: a.addr, 2: b.addr}
	a.SetPeers(all)
	b.SetPeers(all)
	awaitLinks(t, a, b)
	awaitLinks(t, b, a)
	return a, b
}

func receive[T any](t testing.TB, from <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-from:
	case <-time.After(30 * time.Second):
		t.Fatal("nothing arrived")
	}
	return v
}

func TestMessagesArriveWholeAndInOrder(t *testing.T) {
	a, b := startPair(t)
	noise := make([]byte, 200<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	rng := rand.New(rand.NewPCG(1, 1))
	var want [][]byte
	for range 300 {
		parts := make([][]byte, rng.IntN(4))
		for i := range parts {
			parts[i] = noise[rng.IntN(100):][:[]int{0, 9, copyBelow - 1, copyBelow, 100 << 10}[rng.IntN(5)]]
		}
		if !a.Send(2, Bulk, 7, noise[:5]) || !a.Send(2, Bulk, 1, parts...) {
			t.Fatal("Send failed")
		}
		want = append(want, bytes.Join(parts, nil))
	}
	for i, w := range want {
		if got := receive(t, b.inbox); !bytes.Equal(got, w) {
			t.Fatalf("message %d differs", i)
		}
	}
	if a.Send(9, Bulk, 1) || a.Send(1, Bulk, 1) {
		t.Error("Send to a node that is no peer succeeded")
	}
}

func TestFullBulkLaneDropsAndLeavesControlFree(t *testing.T) {
	a, b := startPair(t)
	release := make(chan struct{})
	defer close(release)
	b.Handle(2, func(topology.NodeID, []byte) { <-release })
	if !a.Send(2, Bulk, 1, make([]byte, DefaultLimits().Queued+1)) || len(receive(t, b.inbox)) != DefaultLimits().Queued+1 {
		t.Fatal("a frame above the queue's bound did not pass an empty queue")
	}
	block := make([]byte, 1<<20)
	for sent := 0; a.Send(2, Bulk, 2, block); sent += len(block) {
		if sent > 4*DefaultLimits().Queued {
			t.Fatal("the queue has no bound")
		}
	}
	if !a.Send(2, Control, 1, []byte("beat")) || string(receive(t, b.inbox)) != "beat" {
		t.Fatal("the heartbeat was lost")
	}
}

func TestCloseFlushesAndThePeerSeesDown(t *testing.T) {
	a, b := startPair(t)
	a.Send(2, Control, 1, []byte("goodbye"))
	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	await(t, "Down", func() bool { return b.downs.Load() == 1 })
	if len(b.inbox) != 1 || a.downs.Load() != 0 || a.Send(2, Control, 1) {
		t.Errorf("%d messages arrived; the closed node saw %d peers go down", len(b.inbox), a.downs.Load())
	}
}

func TestCalls(t *testing.T) {
	a, b := startPair(t, func(c *Config) { c.MaxFrame = 1000 })
	b.HandleCall(1, func(_ context.Context, from topology.NodeID, request []byte) ([]byte, error) {
		return fmt.Appendf(request, " from %d", from), nil
	})
	var wg sync.WaitGroup
	for i := range 200 {
		wg.Go(func() {
			if got, err := a.Call(t.Context(), 2, 1, fmt.Append(nil, i)); err != nil || string(got) != fmt.Sprint(i, " from 1") {
				t.Errorf("call %d: %q, %v", i, got, err)
			}
		})
	}
	wg.Wait()

	for _, kind := range append([]error{io.EOF}, errorKinds...) {
		b.HandleCall(2, func(context.Context, topology.NodeID, []byte) ([]byte, error) {
			return nil, fault.New(kind, "100%% mine")
		})
		_, err := a.Call(t.Context(), 2, 2, nil)
		if err == nil || err.Error() != "100% mine" || errors.Is(err, kind) == errors.Is(kind, io.EOF) {
			t.Errorf("%v came back as %#v", kind, err)
		}
	}
	for name, c := range map[string]struct {
		to   topology.NodeID
		ch   Channel
		size int
		want error
	}{
		"no such peer": {9, 1, 0, fault.ErrUnavailable}, "no handler": {2, 9, 0, fault.ErrUnavailable},
		"large request": {2, 1, 1001, fault.ErrInvalid}, "large reply": {2, 1, 1000, fault.ErrOutcomeUnknown},
	} {
		if _, err := a.Call(t.Context(), c.to, c.ch, make([]byte, c.size)); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCallsThatEndEarly(t *testing.T) {
	a, b := startPair(t)
	events := make(chan string, 8)
	b.HandleCall(1, func(ctx context.Context, _ topology.NodeID, _ []byte) ([]byte, error) {
		events <- "began"
		<-ctx.Done()
		events <- "ended"
		return nil, ctx.Err()
	})
	result := make(chan error, 1)
	call := func(ctx context.Context, size int) {
		_, err := a.Call(ctx, 2, 1, make([]byte, size))
		result <- err
	}

	ctx, cancel := context.WithCancel(t.Context())
	go call(ctx, DefaultLimits().CallBytes)
	receive(t, events)
	if call(ctx, 1); !errors.Is(<-result, fault.ErrOverloaded) {
		t.Error("a call beyond the bound was not refused")
	}
	cancel()
	if err := receive(t, result); !errors.Is(err, context.Canceled) || !errors.Is(err, fault.ErrOutcomeUnknown) {
		t.Errorf("a cancelled call returned %v", err)
	}
	receive(t, events)
	await(t, "the budget to be free", func() bool { return b.serving.acquire(1) })

	go call(t.Context(), 0)
	receive(t, events)
	if err := b.Close(); err != nil {
		t.Fatal(err)
	}
	if err := receive(t, result); !errors.Is(err, fault.ErrOutcomeUnknown) || len(events) != 1 {
		t.Errorf("a broken call returned %v, with %d handlers ended", err, len(events))
	}
}

func TestStrangersAreRefusedOnBothSides(t *testing.T) {
	t.Run("cluster", func(t *testing.T) {
		a, b := startNode(t, 1), startNode(t, 2, func(c *Config) { c.ClusterID = "green" })
		a.SetPeers(peers{2: b.addr})
		for _, n := range []*testNode{a, b} {
			n.awaitLog(t, "different clusters", "blue", "green")
			if lines := strings.Count(n.logged(), "different clusters"); lines != 1 {
				t.Errorf("%d lines for one stranger", lines)
			}
		}
		if a.Send(2, Control, 1) {
			t.Error("Send succeeded")
		}
	})
	t.Run("node", func(t *testing.T) {
		a, b := startNode(t, 1), startNode(t, 3)
		a.SetPeers(peers{2: b.addr})
		a.awaitLog(t, "node 1 wants node 2, but reached node 3")
		b.awaitLog(t, "node 1 wants node 2, but reached node 3")
	})
	t.Run("version", func(t *testing.T) {
		b := startNode(t, 2)
		h := rawHello("folder1")
		h.oldest, h.newest = 14, 15
		if _, answer := dialRaw(t, b, h); !strings.Contains(answer.refusal, "node 1 is at feature level 14") {
			t.Errorf("the answer is %q", answer.refusal)
		}
		b.awaitLog(t, "node 1 is at feature level 14")
	})
}

func rawHello(folder string) hello {
	return hello{oldest: 1, newest: 9, cluster: "blue", from: 1, to: 2, instance: instance{folder: folder}}
}

func connect(t *testing.T, n *testNode, first []byte) net.Conn {
	c, err := net.Dial("tcp", n.addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	if err := c.SetDeadline(time.Now().Add(30 * time.Second)); err != nil {
		t.Fatal(err)
	}
	write(t, c, first)
	return c
}

func write(t *testing.T, c net.Conn, b []byte) {
	if _, err := c.Write(b); err != nil {
		t.Fatal(err)
	}
}

// dialRaw does the handshake of a node that then sends only what the test writes.
func dialRaw(t *testing.T, n *testNode, h hello) (net.Conn, hello) {
	c := connect(t, n, h.encode())
	answer, err := readHello(c)
	if err != nil {
		t.Fatal(err)
	}
	if answer.refusal == "" {
		write(t, c, h.encode())
	}
	return c, answer
}

func encodeFrame(k kind, parts ...[]byte) []byte {
	var b batch
	b.add(header{kind: k, channel: 1}, parts)
	return bytes.Join(b.seal(topology.Level1), nil)
}

func awaitClosed(t *testing.T, c net.Conn) {
	t.Helper()
	var timeout net.Error
	if _, err := io.ReadAll(c); errors.As(err, &timeout) && timeout.Timeout() {
		t.Fatal("the connection stayed open")
	}
}

func TestBadInputClosesOnlyItsConnection(t *testing.T) {
	flip := func(at int) []byte {
		b := encodeFrame(kindMessage, []byte("hello"))
		b[at] ^= 1
		return b
	}
	for cause, input := range map[string][]byte{
		"frame header":     flip(1),
		"frame payload":    flip(headerSize),
		"above the limit":  encodeFrame(kindMessage, make([]byte, 101)),
		"unexpected frame": encodeFrame(kindReply),
	} {
		b := startNode(t, 2, func(c *Config) { c.MaxFrame = 100 })
		c, _ := dialRaw(t, b, rawHello("x"))
		write(t, c, input)
		awaitClosed(t, c)
		b.awaitLog(t, cause)
		awaitClosed(t, connect(t, b, []byte("GET / HTTP/1.1\r\n\r\n")))
		b.awaitLog(t, "not mrpd's peer protocol")

		c, _ = dialRaw(t, b, rawHello("x"))
		write(t, c, encodeFrame(kindMessage, []byte("good")))
		if got := receive(t, b.inbox); string(got) != "good" {
			t.Errorf("%s: delivered %q", cause, got)
		}
	}
}

func TestSupersededOrAbandonedConnectionIsNotDown(t *testing.T) {
	b := startNode(t, 2)
	h := rawHello("x")
	deliver := func(c net.Conn) {
		write(t, c, encodeFrame(kindMessage))
		receive(t, b.inbox)
	}
	first, _ := dialRaw(t, b, h)
	deliver(first)
	second, _ := dialRaw(t, b, h)
	deliver(second)
	awaitClosed(t, first)
	awaitClosed(t, connect(t, b, h.encode())) // never confirms, so it times out
	deliver(second)
	if n := b.downs.Load(); n != 0 {
		t.Fatalf("Down was called %d times", n)
	}
	_ = second.Close()
	await(t, "Down", func() bool { return b.downs.Load() == 1 })
}

func TestTwinIsRefusedWhileTheFirstLives(t *testing.T) {
	for _, folder := range []string{"another", "folder1"} { // the second is a copied folder
		a, b := startPair(t)
		a.Send(2, Control, 1)
		receive(t, b.inbox)
		twin := startNode(t, 1, func(c *Config) { c.Folder = folder })
		twin.SetPeers(peers{2: b.addr})
		b.SetPeers(peers{1: twin.addr})
		twin.awaitLog(t, "two processes claim to be node 1", folder, "folder1")
		b.awaitLog(t, "two processes claim to be node 1")
		awaitLinks(t, b, a)
		if twin.Send(2, Control, 1) {
			t.Error("the twin got in")
		}
		if err := a.Close(); err != nil {
			t.Fatal(err)
		}
		awaitLinks(t, twin, b)
		awaitLinks(t, b, twin)
	}
}

func TestReplacementGetsInOnceTheFirstIsSilent(t *testing.T) {
	t.Parallel()
	b := startNode(t, 2)
	old, _ := dialRaw(t, b, rawHello("old"))
	write(t, old, encodeFrame(kindMessage))
	receive(t, b.inbox)
	a := startNode(t, 1)
	a.SetPeers(peers{2: b.addr})
	awaitLinks(t, a, b)
	awaitClosed(t, old)
}

func TestPeerIsFoundAtANewAddress(t *testing.T) {
	var hung atomic.Int32
	blackHole := func(c *Config) {
		c.Dial = func(ctx context.Context, addr string) (net.Conn, error) {
			if addr != "stale" {
				return new(net.Dialer).DialContext(ctx, "tcp", addr)
			}
			hung.Add(1)
			<-ctx.Done()
			return nil, ctx.Err()
		}
	}
	a, b := startNode(t, 1, blackHole), startNode(t, 2)
	a.SetPeers(peers{2: "stale"})
	await(t, "dials", func() bool { return hung.Load() >= int32(laneCount) })
	b.SetPeers(peers{1: a.addr})
	awaitLinks(t, a, b) // by its own word

	if err := b.Close(); err != nil {
		t.Fatal(err)
	}
	moved := startNode(t, 2, func(c *Config) { c.Advertise = "" })
	a.SetPeers(peers{2: moved.addr})
	awaitLinks(t, a, moved) // by SetPeers

	if err := moved.Close(); err != nil {
		t.Fatal(err)
	}
	a.SetPeers(nil)
	await(t, "the peer to be forgotten", func() bool { return len(*a.peers.Load()) == 0 })
}

type failingListener struct {
	net.Listener
	calls int
}

func (l *failingListener) Accept() (net.Conn, error) {
	if l.calls++; l.calls%2 == 1 {
		return nil, errors.New("too many open files")
	}
	return l.Listener.Accept()
}

func TestAcceptErrorsAreSurvived(t *testing.T) {
	a, _ := startPair(t, func(c *Config) { c.Listener = &failingListener{Listener: c.Listener} })
	a.awaitLog(t, "too many open files")
}

func BenchmarkSend(b *testing.B) {
	for _, size := range []int{64, 32 << 10} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			from, to := startPair(b)
			const window = 128
			acks := make(chan struct{}, 2)
			to.Handle(2, func(_ topology.NodeID, payload []byte) {
				if binary.BigEndian.Uint64(payload)%window == 0 {
					<-acks
				}
			})
			head, body := make([]byte, 8), make([]byte, size-8)
			b.SetBytes(int64(size))
			b.ReportAllocs()
			for i := uint64(0); b.Loop(); i++ {
				if i%window == 0 {
					acks <- struct{}{}
				}
				binary.BigEndian.PutUint64(head, i)
				if !from.Send(2, Bulk, 2, head, body) {
					b.Fatal("dropped")
				}
			}
		})
	}
}

func BenchmarkCall(b *testing.B) {
	from, to := startPair(b)
	to.HandleCall(1, func(_ context.Context, _ topology.NodeID, request []byte) ([]byte, error) { return request, nil })
	request := make([]byte, 64)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := from.Call(b.Context(), 2, 1, request); err != nil {
			b.Fatal(err)
		}
	}
}
