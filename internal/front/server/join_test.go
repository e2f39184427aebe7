package server_test

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/thrift/mrpd"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

func TestBeforeAndAfterJoining(t *testing.T) {
	g, ctx := servertest.NewGroups(), t.Context()
	var cluster atomic.Pointer[topology.Cluster]
	cfg := g.Config()
	cfg.Cluster = cluster.Load
	cfg.Roles = func() (server.Roles, error) {
		if cluster.Load() == nil {
			return server.Roles{}, fault.New(fault.ErrUnavailable, "no topology yet")
		}
		return server.Roles{Groups: g}, nil
	}
	_, addr := servertest.Start(t, cfg)
	p := dial(t, addr, usual)
	wantRings := func(want int) {
		t.Helper()
		if st, err := p.admin.Status(ctx, &mrpd.StatusRequest{}); err != nil || len(st.Rings) != want {
			t.Fatal(st, err)
		}
	}

	large := &mrpd.MulticastRequest{Group: 1, Messages: [][]byte{make([]byte, 8<<20)}}
	_, tooEarly := p.Multicast(ctx, large)
	_, noLimit := p.admin.Ping(ctx, &mrpd.PingRequest{})
	for _, err := range []error{tooEarly, noLimit} {
		if e, ok := errors.AsType[*mrpd.Unavailable](err); !ok || e.OutcomeUnknown || e.Message != "no topology yet" {
			t.Fatal(err)
		}
	}
	if _, err := p.uring.Propose(ctx, &uringpaxos.Value{}); err == nil || !strings.Contains(err.Error(), "no topology yet") {
		t.Fatal(err)
	}
	wantRings(0)

	cluster.Store(g.Cluster)
	_, err := p.Multicast(ctx, large)
	must(t, err)
	wantRings(len(g.Cluster.Rings))

	changed := *g.Cluster
	changed.Rings = changed.Rings[1:]
	cluster.Store(&changed)
	wantRings(len(changed.Rings))
	_, err = p.uring.Propose(ctx, &uringpaxos.Value{Cmd: []byte("x")})
	must(t, err)
	if page, err := p.Deliver(ctx, &mrpd.DeliverRequest{Groups: []int32{2}}); err != nil || len(page.Messages) != 1 {
		t.Fatal("propose did not move to the lowest ring left:", page, err)
	}
}
