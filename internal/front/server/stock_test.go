package server_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// stock connects to a service with Thrift's library as it comes.
func stock(t *testing.T, addr, service string) *thrift.TStandardClient {
	transport := thrift.NewTFramedTransportConf(thrift.NewTSocketConf(addr, nil), nil)
	must(t, transport.Open())
	t.Cleanup(func() { transport.Close() })
	protocol := thrift.NewTMultiplexedProtocol(thrift.NewTBinaryProtocolConf(transport, nil), service)
	return thrift.NewTStandardClient(protocol, protocol)
}

func TestDefaultRepliesFitStockClients(t *testing.T) {
	file := filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(file, []byte(`
rings: [{id: 1, acceptors: [1], storage: memory}, {id: 2, acceptors: [1], storage: memory}, {id: 3, acceptors: [1], storage: memory}]
store: {partitions: [{ring: 2, replicas: [1]}]}
log: {partitions: [{ring: 3, replicas: [1]}]}`), 0o600))
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: file})
	must(t, err)
	t.Cleanup(func() { dev.Close() })
	ctx, addr := t.Context(), dev.ClientAddrs()[0]
	groups, store, log := mrpd.NewMulticastClient(stock(t, addr, "Multicast")), mrpd.NewStoreClient(stock(t, addr, "Store")), mrpd.NewLogClient(stock(t, addr, "Log"))

	// Each fits a stock frame, and the two together do not.
	for key, size := range []int{900_000, 15_500_000} {
		value := make([]byte, size)
		must(t, errorOf(groups.Multicast(ctx, one(value))))
		must(t, errorOf(store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte{'a' + byte(key)}, Value: value})))
		must(t, errorOf(log.Append(ctx, &mrpd.AppendRequest{Logs: []string{"l"}, Value: value})))
	}
	must(t, errorOf(groups.Deliver(ctx, &mrpd.DeliverRequest{Groups: []int32{1}, WaitMs: 60_000})))
	must(t, errorOf(store.Scan(ctx, &mrpd.ScanRequest{})))
	must(t, errorOf(log.ReadRange(ctx, &mrpd.LogRangeRequest{Log: "l"})))

	// The largest reply of a txn: all its values, and a sum of the greatest length from every other operation.
	const fits = 15_570_000 - 15_500_000
	must(t, errorOf(store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte("c"), Value: make([]byte, fits)})))
	must(t, errorOf(store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte("n"), Value: []byte("-9223372036854775808")})))
	txn := new(mrpd.TxnRequest)
	for _, key := range []string{"b", "a", "c"} {
		txn.Ops = append(txn.Ops, &mrpd.TxnOp{Kind: mrpd.TxnKind_READ, Key: []byte(key)})
	}
	for len(txn.Ops) < storecmd.MaxOps {
		txn.Ops = append(txn.Ops, &mrpd.TxnOp{Kind: mrpd.TxnKind_ADD, Key: []byte("n")})
	}
	resp, err := store.Txn(ctx, txn)
	must(t, err)
	if o := resp.Outcomes; o[0].IsSetRefused() || o[1].GetRefused() != mrpd.Reason_OMITTED || len(o[2].Value) != fits {
		t.Fatalf("the reads were refused as %v, %v and %v; want only the second to be omitted", o[0].Refused, o[1].Refused, o[2].Refused)
	}
}

func TestAStatusOfManySubscribersFitsStockClients(t *testing.T) {
	const subscribers = 1024
	cfg := servertest.NewGroups().Config()
	crowded := ring.Status{ID: 1}
	for i := range subscribers {
		crowded.Subscribers = append(crowded.Subscribers, ring.SubscriberStatus{Name: fmt.Sprint(i), Cursor: strings.Repeat("c", 16<<10)})
	}
	cfg.Status = func() server.Status { return server.Status{Rings: []ring.Status{crowded}} }
	_, addr := servertest.Start(t, cfg)

	status, err := mrpd.NewAdminClient(stock(t, addr, "Admin")).Status(t.Context(), &mrpd.StatusRequest{})
	must(t, err)
	listed := status.Rings[0].Subscribers
	if want := fmt.Sprintf("leaves out %d subscribers", subscribers-len(listed)); !strings.Contains(fmt.Sprint(status.Problems), want) {
		t.Errorf("the problems are %q, want one with %q", status.Problems, want)
	}

	c, err := client.New(client.Config{Addrs: []string{addr}})
	must(t, err)
	defer c.Close()
	whole, err := c.Status(t.Context())
	must(t, err)
	if all := whole.Rings[0].Subscribers; len(all) != subscribers {
		t.Errorf("the Go client got %d subscribers", len(all))
	}
}

func TestStringsInRepliesAreUTF8(t *testing.T) {
	const bytes, text = "/data/caf\xe9/é", `/data/caf\xe9/é`
	cfg := servertest.NewGroups().Config()
	cfg.Status = func() server.Status { return server.Status{Problems: []string{bytes}} }
	cfg.Roles = func() (server.Roles, error) { return server.Roles{}, fault.New(fault.ErrUnavailable, bytes) }
	_, addr := servertest.Start(t, cfg)
	for _, d := range dialects {
		p := dial(t, addr, d)
		if status, err := p.admin.Status(t.Context(), nil); err != nil || status.Problems[0] != text {
			t.Errorf("%v: got %q, %v", d, status, err)
		}
		_, err := p.Multicast(t.Context(), one(nil))
		if e, ok := errors.AsType[*mrpd.Unavailable](err); !ok || e.Message != text {
			t.Errorf("%v: got %q", d, err)
		}
		wantError[appError](t, errorOf(p.uring.NbDeliver(t.Context())), text)
	}
}
