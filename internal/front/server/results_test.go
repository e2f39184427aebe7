package server_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// startServices runs one node with a store and a log, and returns its address.
func startServices(t *testing.T) string {
	file := filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(file, []byte(`
rings: [{id: 1, acceptors: [1], storage: memory}, {id: 2, acceptors: [1], storage: memory}]
store: {partitions: [{ring: 1, replicas: [1]}]}
log: {partitions: [{ring: 2, replicas: [1]}]}`), 0o600))
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: file})
	must(t, err)
	t.Cleanup(func() { dev.Close() })
	return dev.ClientAddrs()[0]
}

func TestLimitsHoldForAWholeRequest(t *testing.T) {
	ctx, p := t.Context(), dial(t, startServices(t), usual)
	replicas, store := mrpd.NewReplicasClient(p.service("Replicas")), mrpd.NewStoreClient(p.service("Store"))
	submit := func(service string, copies int, command []byte) error {
		return errorOf(replicas.Submit(ctx, &mrpd.SubmitRequest{
			ServiceName: service, Partitions: []int32{0}, Commands: slices.Repeat([][]byte{command}, copies),
		}))
	}

	wide := logcmd.Command{Kind: logcmd.Append, Value: make([]byte, 250_000)}
	for i := range logcmd.MaxFanout {
		wide.Logs = append(wide.Logs, strconv.Itoa(i))
	}
	wantError[*mrpd.InvalidRequest](t, submit("log", 3, wide.Encode()), "268435456 bytes in all")
	_ = refusedFor(t, mrpd.Reason_PAST_END)(mrpd.NewLogClient(p.service("Log")).Read(ctx, &mrpd.LogReadRequest{Log: "0"}))

	// The same batch passes while the value is small, and does not run once it is large.
	txn := (&storecmd.Command{Kind: storecmd.Txn, Ops: []storecmd.Op{{Kind: storecmd.Read, Key: "v"}, {Kind: storecmd.Add, Key: "n", Delta: 1}}}).Encode()
	must(t, errorOf(store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte("v"), Value: make([]byte, 1<<10)})))
	must(t, submit("store", 100, txn))
	must(t, errorOf(store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte("v"), Value: make([]byte, 1<<20)})))
	wantError[*mrpd.InvalidRequest](t, submit("store", 100, txn), "send fewer commands")
	if n, err := store.Read(ctx, &mrpd.StoreReadRequest{Key: []byte("n")}); err != nil || string(n.Value) != "100" {
		t.Fatal(n, err)
	}
}

// A bareStore is one partition of the store with no ring before it.
type bareStore struct {
	replica.API
	mu      sync.Mutex
	machine services.StateMachine
	writes  int
}

type finished replica.Results

func (f finished) Wait(context.Context) ([]replica.Results, error) {
	return []replica.Results{replica.Results(f)}, nil
}

func (s *bareStore) Submit(r replica.Request, _ replica.Stage) (replica.Pending, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writes++
	result, err := s.machine.Apply(r.Commands[0])
	return finished{result}, err
}

func (s *bareStore) Read(_ context.Context, _ string, _ uint64, _ int, queries [][]byte) (replica.Results, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	result, err := s.machine.Query(queries[0])
	return replica.Results{result}, err
}

func TestWritesTakeRoomForTheirResultsBeforeTheyRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		machine, err := mrpstore.New(mrpstore.Options{})(services.Partition{Count: 1, Of: func(string) int { return 0 }})
		must(t, err)
		must(t, errorOf(machine.Apply((&storecmd.Command{Kind: storecmd.Put, Key: "large", Value: make([]byte, 400<<10)}).Encode())))
		g, l, store := servertest.NewGroups(), servertest.NewPipes(), &bareStore{machine: machine}
		g.Cluster.Services = []topology.Service{{Name: topology.StoreService, Partitions: make([]topology.Partition, 1)}}
		cfg := g.Config()
		cfg.Roles = func() (server.Roles, error) { return server.Roles{Replicas: store}, nil }
		cfg.Limits = server.Limits{ReplyBytes: 512 << 10, ResultBytes: 3<<20 + 1<<10}
		servertest.Serve(t, cfg, l)

		// post sends a txn that may return 1 MiB. Its reply stays in the node until it is asked for.
		post := func(key string) (reply func() *mrpd.StoreTxnResult) {
			protocol := thrift.NewTBinaryProtocolConf(thrift.NewTFramedTransportConf(thrift.NewStreamTransportRW(l.Dial(t)), nil), nil)
			c := thrift.NewTStandardClient(protocol, protocol)
			must(t, c.Send(t.Context(), protocol, 1, "Store:txn", &mrpd.StoreTxnArgs{Request: &mrpd.TxnRequest{MaxBytes: 1 << 20, Ops: []*mrpd.TxnOp{
				{Kind: mrpd.TxnKind_READ, Key: []byte(key)}, {Kind: mrpd.TxnKind_ADD, Key: []byte("n"), Delta: 1},
			}}}))
			synctest.Wait()
			return func() *mrpd.StoreTxnResult {
				result := new(mrpd.StoreTxnResult)
				must(t, c.Recv(t.Context(), protocol, 1, "txn", result))
				return result
			}
		}
		running := []func() *mrpd.StoreTxnResult{post("large"), post("large"), post("large"), post("absent")}
		if result := post("large")(); result.Overloaded == nil || store.writes != len(running) {
			t.Fatalf("%d txns have run, and the one with no room got %.200v", store.writes, result)
		}
		for _, reply := range append(running, post("large")) {
			if result := reply(); result.Success == nil {
				t.Error(result)
			}
		}
	})
}
