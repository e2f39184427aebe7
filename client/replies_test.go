package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
)

// A network loses a share of a client's datagrams.
type network struct{ percent, lost, passed atomic.Int64 }

type lossyConn struct {
	net.PacketConn
	*network
}

func (c lossyConn) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		n, from, err := c.PacketConn.ReadFrom(b)
		if err != nil || rand.Int64N(100) >= c.percent.Load() {
			c.passed.Add(1)
			return n, from, err
		}
		c.lost.Add(1)
	}
}

func lossy(t *testing.T, cfg client.Config, percent int64) (*client.Client, *network) {
	n := new(network)
	n.percent.Store(percent)
	return open(t, client.WithUDP(cfg, false, func(c net.PacketConn) net.PacketConn { return lossyConn{c, n} })), n
}

// count has callers add 1 to a key in each partition until done says so. Every sum must
// be returned exactly once, and none may be missing.
func count(t *testing.T, c *client.Client, name string, done func(adds int) bool) {
	t.Helper()
	keys := spread(t, c.Service("store"), name)
	var (
		mu      sync.Mutex
		sums    [2][]int
		callers sync.WaitGroup
	)
	for caller := range 24 {
		mine := [][]int{{0}, {1}, {0, 1}}[caller%3]
		var txn client.Txn
		for _, p := range mine {
			txn.Ops = append(txn.Ops, client.OpAdd(keys[p], 1))
		}
		callers.Go(func() {
			for stop := false; !stop; {
				out, err := c.Store().Txn(t.Context(), txn)
				if err != nil {
					t.Error(err)
					return
				}
				mu.Lock()
				for i, p := range mine {
					sum, _ := strconv.Atoi(string(out[i].Value))
					sums[p] = append(sums[p], sum)
				}
				stop = done(len(sums[0]) + len(sums[1]))
				mu.Unlock()
			}
		})
	}
	callers.Wait()
	for p, seen := range sums {
		slices.Sort(seen)
		for i, sum := range seen {
			if sum != i+1 {
				t.Fatalf("add %d of partition %d gave %d", i+1, p, sum)
			}
		}
		e, err := c.Store().Read(t.Context(), keys[p])
		is(t, fmt.Sprint(len(seen)))(string(e.Value), err)
	}
}

func TestRepliesAndFailover(t *testing.T) {
	dev := startDev(t, "")
	auto, udp := client.Config{Addrs: dev.ClientAddrs()}, client.Config{Addrs: dev.ClientAddrs(), Reply: client.ReplyUDP}
	t.Run("loss", func(t *testing.T) {
		for _, percent := range []int64{20, 60} {
			c, n := lossy(t, udp, percent)
			count(t, c, fmt.Sprint("loss", percent), func(int) bool { return n.lost.Load() > 200 })
		}
	})
	t.Run("blocked from the start", func(t *testing.T) {
		c, n := lossy(t, auto, 100)
		count(t, c, "blocked", func(adds int) bool { return adds > 200 && n.lost.Load() > 0 })
		is(t, false)(c.UsesUDP(), nil)

		c, _ = lossy(t, client.Config{Addrs: udp.Addrs[:1], Reply: client.ReplyUDP, GiveUpAfter: time.Nanosecond}, 100)
		_, err := c.Store().Put(t.Context(), "never", nil)
		wantError(t, err, "no UDP reply gets through", client.ErrUnavailable)
		_ = refused(t, client.ErrNotFound)(c.Store().Read(t.Context(), "never"))
	})
	t.Run("blocked later", func(t *testing.T) {
		c, n := lossy(t, auto, 0)
		count(t, c, "before", func(int) bool { return n.passed.Load() > 20 })
		n.percent.Store(100)
		count(t, c, "after", func(int) bool { return !c.UsesUDP() })
	})
	t.Run("a client that needs sealed replies takes no others", func(t *testing.T) {
		c := open(t, client.WithUDP(client.Config{Addrs: udp.Addrs[:1], Reply: client.ReplyUDP, GiveUpAfter: time.Nanosecond}, true, nil))
		_, err := c.Store().Put(t.Context(), "never", nil)
		wantError(t, err, "does not encrypt", client.ErrUnavailable)
	})
	t.Run("cut connections", func(t *testing.T) {
		for _, mode := range []client.ReplyMode{client.ReplyThrift, client.ReplyAuto} {
			p, cuts := servertest.NewProxy(t, auto.Addrs[0]), 0
			count(t, open(t, client.Config{Addrs: []string{p.Addr}, Reply: mode}), "cut"+string(mode), func(adds int) bool {
				if adds > 50*cuts {
					p.Cut()
					cuts++
				}
				return cuts > 10
			})
		}
	})
	t.Run("a caller that leaves is told what may have happened", func(t *testing.T) {
		p := servertest.NewProxy(t, auto.Addrs[0])
		s := open(t, client.Config{Addrs: []string{p.Addr}, Reply: client.ReplyThrift}).Store()
		is(t, uint64(1))(s.Put(t.Context(), "left", nil))
		_ = refused(t, context.Canceled)(s.Put(cancelled(), "left", nil))
		p.Frozen.Store(true)
		servertest.Eventually(t, "a put is in doubt", func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			defer cancel()
			_, err := s.Put(ctx, "left", nil)
			return errors.Is(err, client.ErrOutcomeUnknown) && errors.Is(err, context.DeadlineExceeded)
		})
	})
	t.Run("the node stops", func(t *testing.T) {
		first, stoppedAt := dev.Nodes()[0], 0
		stop := sync.OnceFunc(func() { go first.Close() })
		count(t, open(t, auto), "stop", func(adds int) bool {
			select {
			case <-first.Done():
				return adds > stoppedAt+300
			default:
				if stoppedAt = adds; adds > 300 {
					stop()
				}
				return false
			}
		})
	})
}
