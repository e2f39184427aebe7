package server_test

import (
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

func value(cmd string) *uringpaxos.Value { return &uringpaxos.Value{Cmd: []byte(cmd)} }

func TestURingPaxos(t *testing.T) {
	g, ctx := servertest.NewGroups(), t.Context()
	_, addr := servertest.Start(t, g.Config())
	u := dial(t, addr, usual).uring
	next := func(want string) {
		t.Helper()
		d, err := u.Deliver(ctx, 10)
		must(t, err)
		if d.IsSetValue() != (want != "") || want != "" && string(d.Value.Cmd) != want {
			t.Fatalf("got %v, want %q", d, want)
		}
	}
	next("")
	if n, err := u.Propose(ctx, value("a")); n != 1 || err != nil {
		t.Fatal(n, err)
	}
	must(t, u.NbPropose(ctx, &uringpaxos.Value{Cmd: []byte("skipped"), Skip: new(true)}))
	must(t, u.NbPropose(ctx, value("b")))
	_, err := u.Propose(ctx, &uringpaxos.Value{Control: &uringpaxos.Control{}})
	wantError[appError](t, err, "ring 0, which is not a plain ring")
	_, err = u.Propose(ctx, &uringpaxos.Value{Cmd: make([]byte, 17<<20)})
	wantError[appError](t, err, "too large")
	next("a")
	next("b")
	next("")
	wantError[appError](t, u.Safe(ctx, 99, 1), "ring 99")
	must(t, u.Safe(ctx, 1, 1))

	_, addr = servertest.Start(t, g.Config()) // a restart
	u = dial(t, addr, usual).uring
	next("b")

	must(t, u.NbPropose(ctx, value("c")))
	must(t, u.NbPropose(ctx, value("d")))
	g.Trim(3)
	_, err = u.NbDeliver(ctx)
	wantError[appError](t, err, "trimmed")
	next("d")

	var refusals atomic.Int32
	g.Intercept(func(_ group.Multicast, order func() group.Result) (group.Pending, error) {
		if refusals.Add(1) < 3 {
			return nil, fault.ErrOverloaded
		}
		return servertest.Resolved(order()), nil
	})
	must(t, u.NbPropose(ctx, value("e")))
	next("e")
}

func TestProposeTimesOut(t *testing.T) {
	t.Parallel()
	g := servertest.NewGroups()
	withhold(g)
	_, addr := servertest.Start(t, g.Config())
	if n, err := dial(t, addr, usual).uring.Propose(t.Context(), value("a")); n != -1 || err != nil {
		t.Fatal(n, err)
	}
}

func TestCallersShareOneQueue(t *testing.T) {
	const total = 3000
	g := servertest.NewGroups()
	_, addr := servertest.Start(t, g.Config())
	var (
		mu      sync.Mutex
		got     []int
		callers sync.WaitGroup
	)
	for range 4 {
		u := dial(t, addr, usual).uring
		callers.Go(func() {
			for done := false; !done; {
				d, err := u.Deliver(t.Context(), 5)
				if err != nil {
					t.Error(err)
					return
				}
				mu.Lock()
				if d.IsSetValue() {
					got = append(got, int(d.Instance))
				}
				done = len(got) >= total
				mu.Unlock()
			}
		})
	}
	u := dial(t, addr, usual).uring
	for i := range total {
		must(t, u.NbPropose(t.Context(), value(strconv.Itoa(i))))
	}
	callers.Wait()
	slices.Sort(got)
	if n := len(got); n != total || len(slices.Compact(got)) != total {
		t.Fatalf("%d decisions, not each of %d once", n, total)
	}
}

func TestURingPaxosPorts(t *testing.T) {
	if ports, err := server.URingPaxosPorts(2); err != nil || !slices.Equal(ports, []int{9082, 9092}) {
		t.Error(ports, err)
	}
	if ports, err := server.URingPaxosPorts(60_000); err == nil {
		t.Error(ports)
	}
}
