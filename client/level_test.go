package client_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/replica"
)

// oneEntry is replicas that answer every read with an entry of revision 7, in the format asked for.
type oneEntry struct{ replica.API }

func (oneEntry) Read(_ context.Context, _ string, _ uint64, _ int, commands [][]byte) (replica.Results, error) {
	c, err := storecmd.Decode(commands[0])
	r := storecmd.Result{Kind: c.Kind, Format2: c.Format2, Revision: 7, Version: 1, Meta: storecmd.Meta{Revision: 7}}
	return replica.Results{r.Encode()}, err
}

func (e oneEntry) ReadAt(ctx context.Context, service string, _, _ uint64, parts []replica.Part) ([]replica.Results, error) {
	results, err := e.Read(ctx, service, 0, 0, parts[0].Commands)
	return []replica.Results{results}, err
}

func TestAClientNoticesARaisedLevel(t *testing.T) {
	first, err := topology.Parse("test", []byte("rings: [{id: 1, acceptors: [1]}]\nstore: {partitions: [{ring: 1, replicas: [1]}]}"))
	if err != nil {
		t.Fatal(err)
	}
	var cluster atomic.Pointer[topology.Cluster]
	cluster.Store(first)
	cfg := (&servertest.Groups{ClusterID: "test"}).Config()
	cfg.Cluster, cfg.Roles = cluster.Load, func() (server.Roles, error) { return server.Roles{Replicas: oneEntry{}}, nil }
	_, addr := servertest.Start(t, cfg)
	eager, plain := open(t, client.Config{Addrs: []string{addr}}).Store(), open(t, client.Config{Addrs: []string{addr}}).Store()

	if _, err := eager.ReadAt(t.Context(), "k", 7); !errors.Is(err, client.ErrInvalid) {
		t.Fatalf("a read at a revision, at the first level: %v", err)
	}
	if e, err := plain.Read(t.Context(), "k"); err != nil || e.Revision != 0 {
		t.Fatalf("a read at the first level: %+v, %v", e, err)
	}
	cluster.Store(first.Raised(topology.Level2))
	if e, err := eager.ReadAt(t.Context(), "k", 7); err != nil || e.Revision != 7 {
		t.Errorf("the first use of a new feature: %+v, %v", e, err)
	}
	servertest.Eventually(t, "plain reads have revisions", func() bool {
		e, err := plain.Read(t.Context(), "k")
		return err == nil && e.Revision == 7
	})
}
