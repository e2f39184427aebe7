package server_test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) count(s string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), s)
}

func startLimited(t *testing.T, g *servertest.Groups, limits server.Limits) (string, *logBuffer) {
	cfg, log := g.Config(), new(logBuffer)
	cfg.Limits, cfg.Logger = limits, slog.New(slog.NewTextHandler(log, nil))
	_, addr := servertest.Start(t, cfg)
	return addr, log
}

func wantClosed(t *testing.T, nc net.Conn) {
	t.Helper()
	if _, err := io.Copy(io.Discard, nc); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection stayed open")
	}
}

func TestIdleAndStalledConnectionsEnd(t *testing.T) {
	t.Parallel()
	g := servertest.NewGroups()
	addr, _ := startLimited(t, g, server.Limits{Idle: 500 * time.Millisecond, Stall: 500 * time.Millisecond})
	polling := dial(t, addr, usual)
	polling.post(t, 1, "deliver", poll())
	var conns []net.Conn
	for _, input := range []string{"", "\x00\x00", "\x00\x00\x01\x00\x80\x01", multicastHeader} {
		nc := dial(t, addr, usual).nc
		_, err := io.WriteString(nc, input)
		must(t, err)
		conns = append(conns, nc)
	}
	for _, nc := range conns {
		wantClosed(t, nc)
	}
	if g.Polling() != 1 {
		t.Fatal("a long poll was taken for idle")
	}
}

func TestConnectionLimit(t *testing.T) {
	addr, _ := startLimited(t, servertest.NewGroups(), server.Limits{Conns: 1})
	first, second := dial(t, addr, usual), dial(t, addr, usual)
	first.ping(t)
	_, err := second.admin.Ping(t.Context(), nil)
	wantError[*mrpd.Overloaded](t, err, "limit of 1 client connections")
	wantClosed(t, second.nc)
	first.nc.Close()
	second.nc.Close()
	servertest.Eventually(t, "there is room again", func() bool {
		p := dial(t, addr, usual)
		defer p.nc.Close()
		_, err := p.admin.Ping(t.Context(), nil)
		return err == nil
	})
}

func TestRequestBytesAreBounded(t *testing.T) {
	t.Parallel()
	g := servertest.NewGroups()
	answers := withhold(g)
	addr, _ := startLimited(t, g, server.Limits{RequestBytes: 1})
	big := one(make([]byte, 10<<20))
	dial(t, addr, usual).post(t, 1, "multicast", &mrpd.MulticastMulticastArgs{Request: big})
	answer := <-answers
	g.Intercept(nil)

	p := dial(t, addr, usual)
	_, err := p.Multicast(t.Context(), big)
	wantError[*mrpd.Overloaded](t, err, "bytes of requests")
	_, err = p.Multicast(t.Context(), one([]byte("small")))
	must(t, err)
	answer()
	_, err = p.Multicast(t.Context(), big)
	must(t, err)
}

func TestCallsThatWaitForARingAreBounded(t *testing.T) {
	t.Parallel()
	const limit, depth = 1024, 64
	g := servertest.NewGroups()
	answers := withhold(g)
	addr, _ := startLimited(t, g, server.Limits{})
	for range limit / depth {
		p := dial(t, addr, usual)
		for seq := range depth {
			p.post(t, seq, "multicast", &mrpd.MulticastMulticastArgs{Request: one(nil)})
		}
	}
	servertest.Eventually(t, "every call waits", func() bool { return len(answers) == limit })
	g.Intercept(nil)

	p := dial(t, addr, usual)
	_, err := p.Multicast(t.Context(), one(nil))
	wantError[*mrpd.Overloaded](t, err, "1024 calls waiting for ring 1")
	_, err = p.Multicast(t.Context(), &mrpd.MulticastRequest{Group: 2, Messages: [][]byte{nil}})
	must(t, err)

	// Their clients read no replies, and the places are free all the same.
	for range limit {
		(<-answers)()
	}
	_, err = p.Multicast(t.Context(), one(nil))
	must(t, err)
}

func TestStalledSenderGivesWay(t *testing.T) {
	t.Parallel()
	addr, log := startLimited(t, servertest.NewGroups(), server.Limits{RequestBytes: 1, Stall: time.Hour})
	_, err := dial(t, addr, usual).nc.Write(append([]byte("\x01\x00\x00\x00"+multicastHeader), make([]byte, 64<<10)...))
	must(t, err)
	p := dial(t, addr, usual)
	servertest.Eventually(t, "the stalled sender is dropped", func() bool {
		_, _ = p.Multicast(t.Context(), one(make([]byte, 1<<20)))
		return log.count("request has stalled") > 0
	})
	_, err = dial(t, addr, usual).Multicast(t.Context(), one(make([]byte, 1<<20)))
	must(t, err)
}

func TestStalledReaderHoldsUpNobody(t *testing.T) {
	t.Parallel()
	g := servertest.NewGroups()
	addr, log := startLimited(t, g, server.Limits{ReplyBytes: 1 << 20, Stall: time.Hour})
	p := dial(t, addr, usual)
	const total = 1000
	batch := &mrpd.MulticastRequest{Group: 2}
	for range total {
		batch.Messages = append(batch.Messages, make([]byte, 4000))
	}
	_, err := p.Multicast(t.Context(), batch)
	must(t, err)
	stalled := dial(t, addr, usual)

	cut := false
	servertest.Eventually(t, "the stalled reader is dropped", func() bool {
		// It asks on, since pages that were shortened for p's sake may all fit in its socket.
		_ = stalled.service("").Send(t.Context(), stalled.proto, 1, "Multicast:deliver", poll())
		page, err := p.Deliver(t.Context(), poll().Request)
		must(t, err)
		if n := len(page.Messages); n < total {
			cut = true
			if page.Cursor != page.Messages[n-1].Cursor {
				t.Fatal("a shortened page skips messages")
			}
		}
		return log.count("does not read its replies") > 0
	})
	if !cut {
		t.Error("no page was shortened while memory was short")
	}
}

func TestLogIsThrottled(t *testing.T) {
	addr, log := startLimited(t, servertest.NewGroups(), server.Limits{})
	p := dial(t, addr, usual)
	const calls = 200
	for range calls {
		_, err := mrpd.NewAdminClient(p.service("Nope")).Ping(t.Context(), nil)
		wantError[appError](t, err, "Nope")
	}
	if n := log.count("\n"); n == 0 || n > calls/2 {
		t.Fatalf("%d lines for %d bad calls", n, calls)
	}
}

func TestPipelinedRequestsAreBoundedOverAllConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, l := servertest.NewGroups(), servertest.NewPipes()
		answers, cfg := withhold(g), g.Config()
		cfg.Limits.Pipelined = 3
		servertest.Serve(t, cfg, l)
		for i := range 2 {
			c := l.Dial(t)
			go func() { _, _ = io.Copy(io.Discard, c) }()
			_, err := c.Write(bytes.Repeat(thriftio.Call("Multicast:multicast", one(nil), 0), 10))
			must(t, err)
			synctest.Wait()
			if len(answers) != 3+i { // the second connection still has one
				t.Fatalf("%d requests have started on %d connections", len(answers), i+1)
			}
		}
		for range 20 {
			(<-answers)()
		}
	})
}

func TestClientsStayOutOfTheReserveOfDescriptors(t *testing.T) {
	cfg := servertest.NewGroups().Config()
	cfg.InReserve = func(net.Conn) bool { return true }
	_, addr := servertest.Start(t, cfg)
	for range 8 {
		dial(t, addr, usual).ping(t)
	}
	wantClosed(t, dial(t, addr, usual).nc)
}
