package server_test

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func TestEachPartOfABundleEndsByItself(t *testing.T) {
	ctx, r := t.Context(), mrpd.NewReplicasClient(dial(t, startServices(t), usual).service("Replicas"))
	session, err := r.OpenSession(ctx, &mrpd.OpenSessionRequest{ServiceName: "store"})
	must(t, err)
	put, scan := (&storecmd.Command{Kind: storecmd.Put, Key: "k"}).Encode(), (&storecmd.Command{Kind: storecmd.Scan}).Encode()
	req := &mrpd.BundleRequest{ServiceName: "store", Parts: []*mrpd.BundlePart{
		{Commands: [][]byte{{3}}}, {Commands: [][]byte{put}}, {Partition: 1, Commands: [][]byte{put}}, {Commands: [][]byte{scan}}, {Partition: -1},
	}}
	wantError[*mrpd.InvalidRequest](t, errorOf(r.Collect(ctx, nil)), "no bundle")
	wantError[*mrpd.InvalidRequest](t, errorOf(r.SubmitBundle(ctx, req)), "needs an id")
	wantError[*mrpd.InvalidRequest](t, errorOf(r.SubmitBundle(ctx, &mrpd.BundleRequest{ServiceName: "store"})), "1 to 256 parts")

	req.ID = &mrpd.RequestId{Session: session.Session, Number: 1}
	outcomes := map[int32]*mrpd.PartOutcome{}
	resp, err := r.SubmitBundle(ctx, req)
	for ; err == nil; resp, err = r.Collect(ctx, nil) {
		for _, o := range resp.Outcomes {
			outcomes[o.Part] = o
		}
	}
	wantError[*mrpd.InvalidRequest](t, err, "no bundle")
	for part, text := range map[int32]string{0: "format 3", 2: "belongs to partitions [0]", 3: "cannot be part of a bundle", 4: "no partition -1"} {
		if o := outcomes[part]; !strings.Contains(o.GetFailure(), text) || o.OutcomeUnknown {
			t.Errorf("part %d: %q, %v", part, o.GetFailure(), o)
		}
	}
	// The put was number 2, so this is a retry.
	again, err := r.Submit(ctx, &mrpd.SubmitRequest{
		ServiceName: "store", Partitions: []int32{0}, Commands: [][]byte{put}, ID: &mrpd.RequestId{Session: session.Session, Number: 2},
	})
	if err != nil || !slices.EqualFunc(again.Partitions[0].Results, outcomes[1].Results, bytes.Equal) {
		t.Fatal(again, err, outcomes[1])
	}
}

// A bulky service answers every read with a MiB. The parts of a bundle after the first wait for late.
type bulky struct {
	replica.API
	late chan struct{}
}

func (bulky) Read(context.Context, string, uint64, int, [][]byte) (replica.Results, error) {
	return replica.Results{make([]byte, 1<<20)}, nil
}

func (b bulky) Start(requests []replica.Request, done func(int, replica.Results, error)) func() {
	done(0, replica.Results{nil}, nil)
	go func() {
		<-b.late
		for i := range requests[1:] {
			done(1+i, replica.Results{make([]byte, 1<<20)}, nil)
		}
	}()
	return func() {}
}

func dialPipe(t *testing.T, l *servertest.Pipes, service string) thrift.TClient {
	transport := thrift.NewTFramedTransportConf(thrift.NewStreamTransportRW(l.Dial(t)), nil)
	protocol := thrift.NewTMultiplexedProtocol(thrift.NewTBinaryProtocolConf(transport, nil), service)
	return thrift.NewTStandardClient(protocol, protocol)
}

func TestResultsThatNobodyCollectsGiveUpTheirRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, l, service := servertest.NewGroups(), servertest.NewPipes(), bulky{late: make(chan struct{})}
		g.Cluster.Services = []topology.Service{{Name: "bulky", Partitions: make([]topology.Partition, 2)}}
		cfg := g.Config()
		cfg.Limits.ReplyBytes = 3 << 19
		cfg.Roles = func() (server.Roles, error) { return server.Roles{Replicas: service}, nil }
		servertest.Serve(t, cfg, l)
		ctx, query := t.Context(), [][]byte{{1}}
		idler, other := mrpd.NewReplicasClient(dialPipe(t, l, "Replicas")), mrpd.NewReplicasClient(dialPipe(t, l, "Replicas"))
		_, err := idler.SubmitBundle(ctx, &mrpd.BundleRequest{
			ServiceName: "bulky", ReadOnly: true, Parts: []*mrpd.BundlePart{{Commands: query}, {Partition: 1, Commands: query}},
		})
		must(t, err)
		close(service.late)
		synctest.Wait()
		read := &mrpd.QueryRequest{ServiceName: "bulky", Commands: query}
		wantError[*mrpd.Overloaded](t, errorOf(other.Read(ctx, read)), "bytes of replies")

		time.Sleep(time.Minute)
		must(t, errorOf(other.Read(ctx, read)))
		resp, err := idler.Collect(ctx, nil)
		must(t, err)
		if len(resp.Outcomes) != 1 || resp.Outcomes[0].Part != 1 || !strings.Contains(resp.Outcomes[0].GetFailure(), "not collected") {
			t.Fatalf("the late collect got %.200v", resp.Outcomes)
		}
	})
}
