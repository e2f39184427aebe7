package server_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Node 2 has no replica of the store, and node 1 none of the log.
const servicesFile = `
rings:
  - {id: 10, acceptors: [1], storage: memory}
  - {id: 11, acceptors: [1], storage: memory}
  - {id: 12, acceptors: [1], storage: memory}
  - {id: 21, acceptors: [2], storage: memory}
store:
  partitioning: range
  shared_ring: 10
  quota: 1MiB
  partitions: [{ring: 11, replicas: [1]}, {ring: 12, replicas: [1], from: m}]
log: {partitions: [{ring: 21, replicas: [2]}]}
`

var position = regexp.MustCompile(`CausalPosition:[^ }]*`)

// answers checks that a call returned want, as generated code prints it, with any causal position.
func answers[T fmt.Stringer](t *testing.T, want T) func(T, error) {
	return func(got T, err error) {
		t.Helper()
		if err != nil || position.ReplaceAllString(got.String(), "") != position.ReplaceAllString(want.String(), "") {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
	}
}

func refusedFor(t *testing.T, reason mrpd.Reason) func(any, error) *mrpd.Refused {
	return func(_ any, err error) *mrpd.Refused {
		t.Helper()
		r, ok := errors.AsType[*mrpd.Refused](err)
		if !ok || r.Reason != reason {
			t.Fatalf("got %v, want %v", err, reason)
		}
		return r
	}
}

func errorOf(_ any, err error) error { return err }

func TestServicesFromGeneratedClients(t *testing.T) {
	file := filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(file, []byte(servicesFile), 0o600))
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: file})
	must(t, err)
	t.Cleanup(func() { dev.Close() })
	peers := func(t *testing.T) (a, b *peer) {
		return dial(t, dev.ClientAddrs()[0], usual), dial(t, dev.ClientAddrs()[1], dialect{"compact", false})
	}
	for name, test := range map[string]func(t *testing.T, a, b *peer){"Store": testStore, "Leases": testLeases, "Log": testLog, "Replicas": testReplicas} {
		t.Run(name, func(t *testing.T) {
			a, b := peers(t)
			test(t, a, b)
		})
	}
}

func testStore(t *testing.T, a, b *peer) {
	ctx, s, other := t.Context(), mrpd.NewStoreClient(b.service("Store")), mrpd.NewStoreClient(a.service("Store"))
	k, v := []byte("k"), []byte("v")
	_ = refusedFor(t, mrpd.Reason_NOT_FOUND)(s.Read(ctx, &mrpd.StoreReadRequest{Key: k}))
	_ = refusedFor(t, mrpd.Reason_NOT_FOUND)(s.Update(ctx, &mrpd.StoreWriteRequest{Key: k}))
	session, err := s.OpenSession(ctx, &mrpd.OpenSessionRequest{})
	must(t, err)
	insert := &mrpd.StoreWriteRequest{Key: k, Value: v, ID: &mrpd.RequestId{Session: session.Session, Number: 1}}
	first, err := s.Insert(ctx, insert)
	must(t, err)
	answers(t, &mrpd.StoreWriteResponse{Version: 1, Revision: first.Revision})(other.Insert(ctx, insert))
	_ = refusedFor(t, mrpd.Reason_ALREADY_EXISTS)(s.Insert(ctx, &mrpd.StoreWriteRequest{Key: k}))
	if r := refusedFor(t, mrpd.Reason_CONFLICT)(s.Put(ctx, &mrpd.StoreWriteRequest{Key: k, IfVersion: new(int64(0))})); r.Version != 1 {
		t.Fatal(r)
	}
	answers(t, &mrpd.StoreEntry{Key: k, Value: v, Version: 1, Revision: first.Revision, CreateRevision: first.Revision})(s.Read(ctx, &mrpd.StoreReadRequest{Key: k}))

	// A retry gets its answer, although the first attempt has taken the room.
	txn := &mrpd.TxnRequest{ID: &mrpd.RequestId{Session: session.Session, Number: 2, Acked: 1}, Ops: []*mrpd.TxnOp{
		{Kind: mrpd.TxnKind_ADD, Key: k, Delta: 1}, {Kind: mrpd.TxnKind_PUT, Key: []byte("z"), Value: make([]byte, 600<<10)},
	}}
	for range 2 {
		resp, err := s.Txn(ctx, txn)
		if err != nil || resp.Outcomes[0].GetRefused() != mrpd.Reason_NOT_A_NUMBER || resp.Outcomes[1].IsSetRefused() || resp.Outcomes[1].Version != 1 {
			t.Fatal(resp, err)
		}
	}
	txn.ID, txn.Ops[1].Key = nil, []byte("y") // an overwrite would need no room
	_ = refusedFor(t, mrpd.Reason_FULL)(s.Txn(ctx, txn))
	_ = refusedFor(t, mrpd.Reason_CONFLICT)(s.Txn(ctx, &mrpd.TxnRequest{Conditions: []*mrpd.TxnCondition{{Test: mrpd.TxnTest_ABSENT, Key: k}}}))
	page, err := s.Scan(ctx, &mrpd.ScanRequest{MaxBytes: 100})
	if err != nil || len(page.Entries) != 1 || string(page.NextKey) != "z" {
		t.Fatal(page, err)
	}
	if removed, err := s.Remove(ctx, &mrpd.StoreWriteRequest{Key: k}); err != nil || removed.Version != 0 {
		t.Fatal(removed, err)
	}

	for text, err := range map[string]error{
		"key is empty":  errorOf(s.Put(ctx, &mrpd.StoreWriteRequest{})),
		"negative":      errorOf(s.Scan(ctx, &mrpd.ScanRequest{MaxEntries: -1})),
		"is not a read": errorOf(s.Txn(ctx, &mrpd.TxnRequest{Ops: []*mrpd.TxnOp{{Key: k}}})),
		"is not a test": errorOf(s.Txn(ctx, &mrpd.TxnRequest{Conditions: []*mrpd.TxnCondition{{Test: 257, Key: k}}})),
		"session":       errorOf(s.Put(ctx, &mrpd.StoreWriteRequest{Key: k, ID: &mrpd.RequestId{Number: 1}})),
	} {
		wantError[*mrpd.InvalidRequest](t, err, text)
	}
	insert.ID.Session = append(session.Session[:16], 1)
	wantError[*mrpd.SessionExpired](t, errorOf(s.Insert(ctx, insert)), "expired")
}

func testLog(t *testing.T, a, b *peer) {
	ctx, l := t.Context(), mrpd.NewLogClient(a.service("Log"))
	v := []byte("v")
	answers(t, &mrpd.AppendResponse{Positions: []int64{0}})(l.Append(ctx, &mrpd.AppendRequest{Logs: []string{"a"}}))
	answers(t, &mrpd.AppendResponse{Positions: []int64{0, 1}})(l.Append(ctx, &mrpd.AppendRequest{Logs: []string{"b", "a"}, Value: v}))
	answers(t, &mrpd.LogReadResponse{Value: v})(l.Read(ctx, &mrpd.LogReadRequest{Log: "a", Position: 1}))
	answers(t, &mrpd.TrimResponse{FirstPosition: 1, EndPosition: 2})(l.Trim(ctx, &mrpd.TrimRequest{Log: "a", Position: 1}))
	_ = refusedFor(t, mrpd.Reason_TRIMMED)(l.Read(ctx, &mrpd.LogReadRequest{Log: "a"}))
	_ = refusedFor(t, mrpd.Reason_PAST_END)(l.Read(ctx, &mrpd.LogReadRequest{Log: "a", Position: 2}))
	answers(t, &mrpd.LogRangeResponse{Position: 1, Values: [][]byte{v}, FirstPosition: 1, EndPosition: 2})(l.ReadRange(ctx, &mrpd.LogRangeRequest{Log: "a"}))
	answers(t, &mrpd.LogRangeResponse{})(l.ReadRange(ctx, &mrpd.LogRangeRequest{Log: "c", WaitMs: 1}))

	appended := make(chan error)
	go func() {
		appended <- errorOf(mrpd.NewLogClient(b.service("Log")).Append(ctx, &mrpd.AppendRequest{Logs: []string{"c"}, Value: v}))
	}()
	answers(t, &mrpd.LogRangeResponse{Values: [][]byte{v}, EndPosition: 1})(l.ReadRange(ctx, &mrpd.LogRangeRequest{Log: "c", WaitMs: 50_000}))
	must(t, <-appended)
}

func testReplicas(t *testing.T, a, _ *peer) {
	ctx, r := t.Context(), mrpd.NewReplicasClient(a.service("Replicas"))
	put := (&storecmd.Command{Kind: storecmd.Put, Key: "y"}).Encode()
	submit := func(service string, partition int32, command []byte) error {
		return errorOf(r.Submit(ctx, &mrpd.SubmitRequest{ServiceName: service, Partitions: []int32{partition}, Commands: [][]byte{command}}))
	}
	for text, err := range map[string]error{
		"store format 3":            submit("store", 0, []byte{3}),
		"log format 2":              submit("log", 0, []byte{2}),
		"belongs to partitions [1]": submit("store", 0, put),
		"not [-1]":                  submit("store", -1, put),
		"no service":                submit("other", 0, put),
		"sent as a query":           errorOf(r.Read(ctx, &mrpd.QueryRequest{ServiceName: "store", Partition: 1, Commands: [][]byte{put}})),
		"format 3":                  errorOf(r.Follow(ctx, &mrpd.FollowRequest{ServiceName: "log", Command: []byte{3}})),
		"session is not":            errorOf(r.Fetch(ctx, &mrpd.FetchRequest{ServiceName: "store"})),
		"UDP port 0":                errorOf(r.OpenReplies(ctx, &mrpd.OpenRepliesRequest{})),
		"partition":                 errorOf(r.Submit(ctx, &mrpd.SubmitRequest{ServiceName: "store", ReadOnly: true})),
	} {
		wantError[*mrpd.InvalidRequest](t, err, text)
	}
	read := (&storecmd.Command{Kind: storecmd.Read, Key: "a"}).Encode()
	must(t, errorOf(r.Follow(ctx, &mrpd.FollowRequest{ServiceName: "store", Command: read, WaitMs: 90_000}))) // cut to the limit, as in deliver
}
