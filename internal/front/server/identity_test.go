package server_test

import (
	"errors"
	"testing"

	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func TestAPingHoldsAConnectionToItsCluster(t *testing.T) {
	g, ctx := servertest.NewGroups(), t.Context()
	_, addr := servertest.Start(t, g.Config())
	p := dial(t, addr, usual)
	pong, err := p.admin.Ping(ctx, &mrpd.PingRequest{})
	if err != nil || pong.ClusterID != g.ClusterID {
		t.Fatal(pong, err)
	}
	_, err = p.admin.Ping(ctx, &mrpd.PingRequest{ClusterID: &pong.ClusterID})
	must(t, err)
	_, err = p.Multicast(ctx, &mrpd.MulticastRequest{Group: 1, Messages: [][]byte{[]byte("at home")}})
	must(t, err)

	_, named := p.admin.Ping(ctx, &mrpd.PingRequest{ClusterID: new("another")})
	_, unnamed := p.admin.Ping(ctx, &mrpd.PingRequest{})
	_, write := p.Multicast(ctx, &mrpd.MulticastRequest{Group: 1, Messages: [][]byte{[]byte("astray")}})
	for _, err := range []error{named, unnamed, write} {
		wantError[*mrpd.InvalidRequest](t, err, `belongs to cluster test, but this connection is meant for cluster "another"`)
		if e, _ := errors.AsType[*mrpd.InvalidRequest](err); !e.GetWrongCluster() {
			t.Errorf("%v lacks wrong_cluster", err)
		}
	}
	if log := g.Log(); len(log) != 1 {
		t.Fatalf("the log is %q", log)
	}
}
