package server_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/node"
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

// Together the results are more than the node has for replies, and than a replica keeps.
func TestWritesWithLargeResultsAreAnsweredOrDoNotRun(t *testing.T) {
	const callers = 48
	ctx, addr := t.Context(), startServices(t)
	store := mrpd.NewStoreClient(dial(t, addr, usual).service("Store"))
	must(t, errorOf(store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte("v"), Value: make([]byte, 4<<20)})))
	txn := &mrpd.StoreTxnArgs{Request: &mrpd.TxnRequest{MaxBytes: 16 << 20, Ops: []*mrpd.TxnOp{
		{Kind: mrpd.TxnKind_READ, Key: []byte("v")}, {Kind: mrpd.TxnKind_READ, Key: []byte("v")},
		{Kind: mrpd.TxnKind_ADD, Key: []byte("n"), Delta: 1},
	}}}
	var peers []*peer
	for range callers {
		p := dial(t, addr, usual)
		must(t, p.service("").Send(ctx, p.proto, 1, "Store:txn", txn))
		peers = append(peers, p)
	}
	var answered atomic.Int32
	var reading sync.WaitGroup
	for _, p := range peers {
		reading.Go(func() {
			var result mrpd.StoreTxnResult
			switch err := p.collect(1, "txn", &result); {
			case result.Success != nil:
				answered.Add(1)
			case result.Overloaded == nil:
				t.Error(err, result.String())
			}
		})
	}
	reading.Wait()
	if n, err := store.Read(ctx, &mrpd.StoreReadRequest{Key: []byte("n")}); err != nil || string(n.Value) != fmt.Sprint(answered.Load()) {
		t.Fatalf("%d were answered, and the sum is %v, %v", answered.Load(), n, err)
	}
}
