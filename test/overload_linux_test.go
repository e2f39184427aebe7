package test

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	idl "github.com/mrpd/mrpd/thrift/mrpd"
)

var (
	overloadFor  = flag.Duration("overload", 30*time.Second, "how long BenchmarkOverload overloads the node with each kind of request")
	overloadSize = flag.Int("overload-size", 8<<10, "the bytes in each of its messages and values")
)

// A flow counts what became of requests.
type flow struct{ sent, served, refused, failed atomic.Int64 }

// closedLoop keeps depth requests unanswered on c, until c fails.
func (f *flow) closedLoop(c rawConn, frame []byte, depth int) {
	for i := 1; ; i++ {
		if _, err := c.Write(frame); err != nil || i >= depth && !f.count(c) {
			return
		}
	}
}

// openLoop sends rate requests a second on c whatever the replies, as far as TCP lets it.
func (f *flow) openLoop(ctx context.Context, c rawConn, frame []byte, rate float64) {
	began := time.Now()
	for i := 0.0; pause(ctx, time.Until(began.Add(time.Duration(i/rate*float64(time.Second))))) == nil; i++ {
		if _, err := c.Write(frame); err != nil {
			return
		}
		f.sent.Add(1)
	}
}

func (f *flow) count(c rawConn) bool {
	field, _, err := c.reply()
	switch {
	case err != nil:
		return false
	case field == replySuccess:
		f.served.Add(1)
	case field == replyOverloaded:
		f.refused.Add(1)
	default:
		f.failed.Add(1)
	}
	return true
}

// BenchmarkOverload overloads a new node with each kind of write. Run it with -benchtime 1x.
func BenchmarkOverload(b *testing.B) {
	zk, value := zktest.Start(b), make([]byte, *overloadSize)
	start := func(b *testing.B) *scenario {
		s := newScenario(b, zk, alone)
		s.must(s.Up(s.ctx))
		return s
	}
	b.Run("multicast", func(b *testing.B) {
		overload(b, start(b), func(int) []byte { return multicastFrame(1, len(value)) })
	})
	b.Run("put", func(b *testing.B) {
		overload(b, start(b), func(connection int) []byte {
			return thriftio.Call("Store:put", &idl.StoreWriteRequest{Key: fmt.Append(nil, connection), Value: value}, len(value))
		})
	})
	b.Run("append", func(b *testing.B) {
		const name = "overload"
		s := start(b)
		log := s.connect(s.Node(1).Endpoint, patience).Log()
		ctx, stop := context.WithCancel(b.Context())
		var trimming errgroup.Group
		trimming.Go(func() error { return keepTrimmed(ctx, log, name) })
		defer func() { stop(); s.must(trimming.Wait()) }()
		overload(b, s, func(int) []byte {
			return thriftio.Call("Log:append", &idl.AppendRequest{Logs: []string{name}, Value: value}, len(value))
		})
	})
}

// keepTrimmed does for a log what retention does for a group, until ctx ends.
func keepTrimmed(ctx context.Context, log *client.Log, name string) error {
	for pause(ctx, time.Second) == nil {
		_, end, err := log.Bounds(ctx, name)
		if err == nil {
			err = log.Trim(ctx, name, end)
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// overload finds a node's peak, and then offers it ten times as much. It fails if the
// node serves under 80% of its peak, or if its memory keeps growing. Each connection
// repeats one request.
func overload(b *testing.B, s *scenario, request func(connection int) []byte) {
	const connections, samples = 512, 10
	n, interval := s.Node(1), *overloadFor/samples
	fmt.Println(b.Name())

	// run has each of some connections do something, while watch runs.
	run := func(count int, each func(ctx context.Context, c rawConn, frame []byte), watch func()) {
		ctx, cancel := context.WithCancel(b.Context())
		var wg sync.WaitGroup
		for i := range count {
			c, frame := dialRaw(b, n.ClientAddr), request(i)
			s.must(c.SetDeadline(time.Time{}))
			context.AfterFunc(ctx, func() { _ = c.Close() })
			wg.Go(func() { each(ctx, c, frame) })
		}
		watch()
		cancel()
		wg.Wait()
	}
	rate := func(counter *atomic.Int64) func() float64 {
		before, began := counter.Load(), time.Now()
		return func() float64 { return float64(counter.Load()-before) / time.Since(began).Seconds() }
	}

	var peak float64
	for _, count := range []int{2, 8, 32} {
		var f flow
		run(count, func(_ context.Context, c rawConn, frame []byte) { f.closedLoop(c, frame, 32) }, func() {
			time.Sleep(interval)
			served := rate(&f.served)
			time.Sleep(2 * interval)
			peak = max(peak, served())
			fmt.Printf("%2d connections: %7.0f served/s\n", count, served())
		})
	}
	if peak == 0 {
		b.Fatal("the node served nothing")
	}

	var f flow
	var goodput float64
	var memory []int
	run(connections, func(ctx context.Context, c rawConn, frame []byte) {
		var sending sync.WaitGroup
		sending.Go(func() { f.openLoop(ctx, c, frame, 10*peak/connections) })
		for open := true; open; {
			open = f.count(c)
		}
		sending.Wait()
	}, func() {
		overall := rate(&f.served)
		for range samples {
			sent, served, refused := rate(&f.sent), rate(&f.served), rate(&f.refused)
			time.Sleep(interval)
			memory = append(memory, memoryMiB(b, n.PID(), "VmRSS"))
			fmt.Printf("%7.0f due/s %7.0f sent/s %7.0f served/s %7.0f refused/s %5d MiB\n", 10*peak, sent(), served(), refused(), memory[len(memory)-1])
		}
		goodput = overall()
	})

	early, late := slices.Max(memory[:samples/2]), slices.Max(memory[samples/2:])
	b.ReportMetric(100*goodput/peak, "%-of-peak")
	b.ReportMetric(float64(late), "MiB")
	if goodput < 0.8*peak || late > early*5/4 || f.failed.Load() > 0 {
		b.Errorf("it served %.0f%% of its peak; memory went from %d to %d MiB; %d requests failed otherwise than as Overloaded",
			100*goodput/peak, early, late, f.failed.Load())
	}
}
