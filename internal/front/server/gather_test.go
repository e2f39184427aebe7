package server_test

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// pickyAbout gives the keys for which a picky store refuses a whole batch.
var pickyAbout = map[string]error{"bad": fault.ErrInvalid, "too much": fault.ErrOverloaded}

// A picky store answers a read with its key, once it is let go.
type picky struct {
	replica.API
	batches chan int // the size of each
	letGo   chan struct{}
}

func (p *picky) Read(_ context.Context, _ string, _ uint64, _ int, commands [][]byte) (results replica.Results, _ error) {
	p.batches <- len(commands)
	<-p.letGo
	for _, encoded := range commands {
		cmd, err := storecmd.Decode(encoded)
		if err = cmp.Or(err, pickyAbout[cmd.Key]); err != nil {
			return nil, err
		}
		results = append(results, (&storecmd.Result{Kind: cmd.Kind, Value: []byte(cmd.Key)}).Encode())
	}
	return results, nil
}

func TestConnectionsShareRequestsAndFailAlone(t *testing.T) {
	for last, want := range map[string][]int{"e": {1, 1, 3}, "bad": {1, 1, 3, 1, 1, 1}, "too much": {1, 1, 3, 1, 1, 1}} {
		synctest.Test(t, func(t *testing.T) {
			g, l, store := servertest.NewGroups(), servertest.NewPipes(), &picky{batches: make(chan int, 10), letGo: make(chan struct{})}
			g.Cluster.Services = []topology.Service{{Name: topology.StoreService, Partitions: make([]topology.Partition, 1)}}
			cfg := g.Config()
			cfg.Roles = func() (server.Roles, error) { return server.Roles{Replicas: store}, nil }
			servertest.Serve(t, cfg, l)
			var callers sync.WaitGroup
			for _, key := range []string{"a", "b", "c", "d", last} {
				client := mrpd.NewStoreClient(dialPipe(t, l, "Store"))
				callers.Go(func() {
					e, err := client.Read(t.Context(), &mrpd.StoreReadRequest{Key: []byte(key)})
					if (err != nil) != (pickyAbout[key] != nil) || err == nil && string(e.Value) != key {
						t.Errorf("%s was answered with %v, %v", key, e, err)
					}
				})
				synctest.Wait()
			}
			close(store.letGo)
			callers.Wait()
			var got []int
			for len(store.batches) > 0 {
				got = append(got, <-store.batches)
			}
			if !slices.Equal(got, want) {
				t.Errorf("with %q last, the batches had %v commands, not %v", last, got, want)
			}
		})
	}
}
