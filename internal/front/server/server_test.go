package server_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

type appError = thrift.TApplicationException

func TestEveryDialect(t *testing.T) {
	for _, d := range dialects {
		t.Run(fmt.Sprint(d), func(t *testing.T) {
			g, ctx := servertest.NewGroups(), t.Context()
			_, addr := servertest.Start(t, g.Config())
			p := dial(t, addr, d)
			big := bytes.Repeat([]byte("0123456789"), 10_000)
			req := &mrpd.MulticastRequest{Group: 1, Messages: [][]byte{{}, big}, Sender: "s", Number: 1}
			for _, duplicate := range []bool{false, true} {
				resp, err := p.Multicast(ctx, req)
				if err != nil || resp.Seq != 1 || resp.Duplicate != duplicate {
					t.Fatal(resp, err)
				}
			}
			req.Number = 9
			_, err := p.Multicast(ctx, req)
			if e, ok := errors.AsType[*mrpd.OutOfOrder](err); !ok || e.Expected != 3 {
				t.Fatal(err)
			}

			groups := []int32{1, 2}
			end, err := p.EndCursor(ctx, &mrpd.EndCursorRequest{Groups: groups})
			must(t, err)
			_, err = p.Acknowledge(ctx, &mrpd.AcknowledgeRequest{Subscriber: "a", Groups: groups, Cursor: "c1"})
			must(t, err)
			page, err := p.Deliver(ctx, &mrpd.DeliverRequest{Groups: groups, Subscriber: "a", UntilCursor: end.Cursor})
			must(t, err)
			if len(page.Messages) != 1 || !bytes.Equal(page.Messages[0].Data, big) || !page.Done {
				t.Fatalf("%d messages, done %v", len(page.Messages), page.Done)
			}
			g.Trim(1)
			_, err = p.Deliver(ctx, &mrpd.DeliverRequest{Groups: groups, Cursor: "c0"})
			if e, ok := errors.AsType[*mrpd.Trimmed](err); !ok || e.OldestCursor != "c1" {
				t.Fatal(err)
			}
			st, err := p.admin.Status(ctx, &mrpd.StatusRequest{})
			must(t, err)
			if r := st.Rings[0]; r.Seq != 7 || r.Config.Kind != "plain" || st.Rings[1].Observed || st.MessageLimit != 16<<20 {
				t.Fatal(st)
			}
			if decision, err := p.uring.NbDeliver(ctx); err != nil || decision.Instance != 2 {
				t.Fatal(decision, err)
			}

			// None of these costs the connection.
			_, err = p.Multicast(ctx, nil)
			wantError[*mrpd.InvalidRequest](t, err, "unknown group 0")
			_, err = p.Deliver(ctx, &mrpd.DeliverRequest{Groups: []int32{-4}})
			wantError[*mrpd.InvalidRequest](t, err, "unknown group -4")
			_, err = p.service("Multicast").Call(ctx, "multicast", &mrpd.PingRequest{}, &mrpd.MulticastMulticastResult{})
			must(t, err)
			_, err = mrpd.NewAdminClient(p.service("Nope")).Ping(ctx, nil)
			wantError[appError](t, err, `unknown service "Nope"`)
			_, err = mrpd.NewAdminClient(p.service("Multicast")).Ping(ctx, nil)
			wantError[appError](t, err, `unknown method "Multicast:ping"`)
			_, err = mrpd.NewAdminClient(thrift.NewTStandardClient(p.proto, p.proto)).Ping(ctx, nil)
			wantError[appError](t, err, `service name "Admin"`)
			p.ping(t)
		})
	}
}

func TestMessageLimit(t *testing.T) {
	data := make([]byte, 32<<20)
	for _, d := range []dialect{usual, {"compact", false}} {
		_, addr := servertest.Start(t, servertest.NewGroups().Config())
		p := dial(t, addr, d)
		for _, size := range []int{16<<20 + 1, 17 << 20, 32 << 20} {
			_, err := p.Multicast(t.Context(), one(data[:size]))
			wantError[*mrpd.InvalidRequest](t, err, "16777216 bytes")
		}
		_, err := p.Multicast(t.Context(), one(data[:16<<20]))
		must(t, err)
		page, err := p.Deliver(t.Context(), &mrpd.DeliverRequest{Groups: []int32{1}})
		if err != nil || len(page.Messages[0].Data) != 16<<20 {
			t.Fatal(err)
		}
	}
}

const multicastHeader = "\x80\x01\x00\x01\x00\x00\x00\x13Multicast:multicast\x00\x00\x00\x00"

func framed(msg string) string {
	return string([]byte{0, 0, byte(len(msg) >> 8), byte(len(msg))}) + msg
}

var badInput = map[string]struct{ send, want string }{
	"huge list":     {framed(multicastHeader + "\x0c\x00\x01\x0f\x00\x02\x0b\x07\xff\xff\xff"), "134217727 elements"},
	"huge string":   {framed(multicastHeader + "\x0c\x00\x01\x0b\x00\x03\x7f\xff\xff\xff"), "claims 2147483647 bytes"},
	"deep":          {framed(multicastHeader + strings.Repeat("\x0c\x00\x09", 500)), "Depth limit"},
	"deep unframed": {multicastHeader + strings.Repeat("\x0c\x00\x09", 500), "Depth limit"},
	"cut short":     {framed(multicastHeader + "\x0c\x00"), "malformed request"},
	"no request":    {framed(multicastHeader + "\x00"), "has no request"},
	"bad version":   {framed("\x80\x07\x00\x01abcdefgh"), "Bad version"},
	"oneway":        {framed("\x80\x01\x00\x04" + multicastHeader[4:] + "\x00"), "none is oneway"},
	"huge frame":    {"\x7f\xff\xff\xff" + multicastHeader, "too large"},
	"long name":     {"\x80\x01\x00\x01\x7f\xff\xff\xffname", "name of the method"},
	"not Thrift":    {"hello there\n", "speaks Thrift"},
}

// converse sends input, ends it, and returns all that comes back.
func converse(t *testing.T, addr string, input []byte) (string, error) {
	nc := dial(t, addr, usual).nc.(*net.TCPConn)
	defer nc.Close()
	_, _ = nc.Write(input) // the server may have heard enough
	_ = nc.CloseWrite()
	reply, err := io.ReadAll(nc)
	return string(reply), err
}

func TestBadInputIsNamed(t *testing.T) {
	_, addr := servertest.Start(t, servertest.NewGroups().Config())
	for name, c := range badInput {
		if reply, err := converse(t, addr, []byte(c.send)); err != nil || !strings.Contains(reply, c.want) {
			t.Errorf("%s: got %q, %v; want %q", name, reply, err, c.want)
		}
	}
	resp, err := http.Get("http://" + addr)
	must(t, err)
	defer resp.Body.Close()
	if body, _ := io.ReadAll(resp.Body); !strings.Contains(string(body), "Thrift port") {
		t.Errorf("HTTP got %q", body)
	}
	dial(t, addr, usual).ping(t)
}

func FuzzConnection(f *testing.F) {
	for _, c := range badInput {
		f.Add([]byte(c.send))
	}
	f.Add([]byte("\x82\x21\x00\x0aAdmin:ping\x00"))
	_, addr := servertest.Start(f, servertest.NewGroups().Config())
	f.Fuzz(func(t *testing.T, input []byte) {
		reply, err := converse(t, addr, input)
		if err != nil && !errors.Is(err, syscall.ECONNRESET) || strings.Contains(reply, "internal error in") {
			t.Fatalf("got %q, %v", reply, err)
		}
	})
}

func TestPanicIsContained(t *testing.T) {
	g := servertest.NewGroups()
	g.Intercept(func(group.Multicast, func() group.Result) (group.Pending, error) { panic("boom") })
	_, addr := servertest.Start(t, g.Config())
	p := dial(t, addr, usual)
	_, err := p.Multicast(t.Context(), one(nil))
	wantError[appError](t, err, "internal error")
	p.ping(t)
}

// withhold orders each multicast at once, and sends a function that answers it.
func withhold(g *servertest.Groups) chan func() {
	answers := make(chan func(), 2000)
	g.Intercept(func(_ group.Multicast, order func() group.Result) (group.Pending, error) {
		r, done := order(), make(chan group.Result, 1)
		answers <- func() { done <- r }
		return done, nil
	})
	return answers
}

func TestPipelining(t *testing.T) {
	const depth, total = 64, 128
	g := servertest.NewGroups()
	answers := withhold(g)
	_, addr := servertest.Start(t, g.Config())
	p := dial(t, addr, usual)
	var want []string
	for i := range total {
		want = append(want, strconv.Itoa(i))
		p.post(t, i, "multicast", &mrpd.MulticastMulticastArgs{Request: one([]byte(want[i]))})
	}
	for from := 0; from < total; from += depth {
		var held []func()
		for range depth {
			held = append(held, <-answers)
		}
		dial(t, addr, usual).ping(t)
		if len(answers) > 0 {
			t.Fatalf("more than %d requests were started", depth)
		}
		for _, answer := range slices.Backward(held) {
			answer()
		}
		for i := from; i < from+depth; i++ {
			var result mrpd.MulticastMulticastResult
			must(t, p.collect(i, "multicast", &result))
			if result.Success.Seq != int64(i+1) {
				t.Fatalf("request %d got seq %d", i, result.Success.Seq)
			}
		}
	}
	if got := g.Log(); !slices.Equal(got, want) {
		t.Fatal(got)
	}
}

func poll() *mrpd.MulticastDeliverArgs {
	return &mrpd.MulticastDeliverArgs{Request: &mrpd.DeliverRequest{Groups: []int32{2}, WaitMs: 60_000}}
}

func TestLongPoll(t *testing.T) {
	g := servertest.NewGroups()
	_, addr := servertest.Start(t, g.Config())
	p := dial(t, addr, usual)
	p.post(t, 1, "deliver", poll())
	servertest.Eventually(t, "it waits", func() bool { return g.Polling() == 1 })
	p.nc.Close()
	servertest.Eventually(t, "it ends with its connection", func() bool { return g.Polling() == 0 })

	p = dial(t, addr, usual)
	p.post(t, 1, "deliver", poll())
	p.post(t, 2, "multicast", &mrpd.MulticastMulticastArgs{Request: &mrpd.MulticastRequest{Group: 2, Messages: [][]byte{nil}}})
	var result mrpd.MulticastDeliverResult
	must(t, p.collect(1, "deliver", &result))
	if len(result.Success.Messages) != 1 {
		t.Fatal("the poll held up the multicast behind it")
	}
}

func TestShutdown(t *testing.T) {
	g := servertest.NewGroups()
	answers := withhold(g)
	s, addr := servertest.Start(t, g.Config())
	idle, reader, writer := dial(t, addr, usual), dial(t, addr, usual), dial(t, addr, usual)
	idle.ping(t)
	reader.post(t, 1, "deliver", poll())
	writer.post(t, 1, "multicast", &mrpd.MulticastMulticastArgs{Request: one(nil)})
	answer := <-answers
	servertest.Eventually(t, "the poll waits", func() bool { return g.Polling() == 1 })

	stopped := make(chan error, 1)
	go func() { stopped <- s.Shutdown(context.Background()) }()
	var page mrpd.MulticastDeliverResult
	must(t, reader.collect(1, "deliver", &page))
	if page.Unavailable == nil || page.Unavailable.OutcomeUnknown {
		t.Fatal(page)
	}
	if _, err := idle.nc.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || len(stopped) > 0 {
		t.Fatal("idle connection:", err, "stopped early:", len(stopped))
	}
	answer()
	var receipt mrpd.MulticastMulticastResult
	must(t, writer.collect(1, "multicast", &receipt))
	if receipt.Success == nil {
		t.Fatal(receipt)
	}
	must(t, <-stopped)
}

func TestShutdownGivesUp(t *testing.T) {
	g := servertest.NewGroups()
	answers := withhold(g)
	s, addr := servertest.Start(t, g.Config())
	dial(t, addr, usual).post(t, 1, "multicast", &mrpd.MulticastMulticastArgs{Request: one(nil)})
	<-answers
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := s.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
}

type flakyListener struct {
	net.Listener
	calls atomic.Int32
}

func (l *flakyListener) Accept() (net.Conn, error) {
	if l.calls.Add(1) < 3 {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestAcceptErrorsPass(t *testing.T) {
	l := &flakyListener{Listener: servertest.Listen(t)}
	servertest.Serve(t, servertest.NewGroups().Config(), l)
	dial(t, l.Addr().String(), usual).ping(t)
}
