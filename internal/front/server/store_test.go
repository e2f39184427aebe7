package server_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Keys "a" and "z" are in two partitions, and the node that is called has a replica of neither.
func TestRevisionsAndTxnsFromAGeneratedClient(t *testing.T) {
	file := filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(file, []byte(servicesFile), 0o600))
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: file})
	must(t, err)
	t.Cleanup(func() { dev.Close() })
	ctx, s := t.Context(), mrpd.NewStoreClient(dial(t, dev.ClientAddrs()[1], usual).service("Store"))
	a, z, all := []byte("a"), []byte("z"), &mrpd.KeyRange{}
	opened, err := s.Put(ctx, &mrpd.StoreWriteRequest{Key: a, Value: []byte("50")})
	must(t, err)

	held, err := s.Partitions(ctx, &mrpd.PartitionsRequest{Key: a})
	if err != nil || len(held.Partitions) != 1 || held.Partitions[0].Keys != 1 || held.Partitions[0].Quota != 1<<20 {
		t.Fatal(held, err)
	}
	if held, err = s.Partitions(ctx, &mrpd.PartitionsRequest{}); err != nil || len(held.Partitions) != 2 || held.Partitions[1].Partition != 1 {
		t.Fatal(held, err)
	}

	transfer := &mrpd.TxnRequest{
		Conditions: []*mrpd.TxnCondition{
			{Test: mrpd.TxnTest_CREATE_REVISION_IS, Key: a, Revision: opened.Revision}, {Test: mrpd.TxnTest_AT_MOST, Key: z, Number: 30},
			{Test: mrpd.TxnTest_AT_LEAST, Key: a, Number: 30}, {Test: mrpd.TxnTest_REVISION_IS, Key: z},
		},
		Ops:     []*mrpd.TxnOp{{Kind: mrpd.TxnKind_ADD, Key: a, Delta: -30}, {Kind: mrpd.TxnKind_ADD, Key: z, Delta: 30}},
		ElseOps: []*mrpd.TxnOp{{Kind: mrpd.TxnKind_SCAN, Keys: all, MaxEntries: 1}},
	}
	moved, err := s.Txn(ctx, transfer)
	if err != nil || moved.IsSetFalseCondition() || moved.Revision <= opened.Revision || moved.Outcomes[1].GetCreateRevision() != moved.Revision {
		t.Fatal(moved, err)
	}
	declined, err := s.Txn(ctx, transfer)
	if err != nil || declined.GetFalseCondition() != 2 || string(declined.Outcomes[0].NextKey) != "z" {
		t.Fatal(declined, err)
	}
	left := &mrpd.StoreEntry{Key: a, Value: []byte("20"), Version: opened.Version + 1, Revision: moved.Revision, CreateRevision: opened.Revision}
	answers(t, left)(declined.Outcomes[0].Entries[0], nil)

	whole := &mrpd.TxnRequest{AllOrNothing: true, Ops: []*mrpd.TxnOp{{Kind: mrpd.TxnKind_REMOVE, Key: a}, {Kind: mrpd.TxnKind_ADD, Key: z, Delta: 1<<63 - 1}}}
	if r := refusedFor(t, mrpd.Reason_SUM_OVERFLOW)(s.Txn(ctx, whole)); r.Operation != 1 {
		t.Fatal(r)
	}
	_ = refusedFor(t, mrpd.Reason_NO_LEASE)(s.Put(ctx, &mrpd.StoreWriteRequest{Key: a, Lease: 7}))

	first, err := s.Scan(ctx, &mrpd.ScanRequest{MaxEntries: 1})
	must(t, err)
	answers(t, left)(first.Entries[0], nil)
	removed, err := s.RemoveRange(ctx, &mrpd.RemoveRangeRequest{Keys: all})
	if err != nil || removed.Removed != 2 {
		t.Fatal(removed, err)
	}
	rest := &mrpd.ScanRequest{FromKey: first.NextKey, Revision: first.Revision, KeysOnly: true}
	if page, err := s.Scan(ctx, rest); err != nil || len(page.Entries) != 1 || len(page.Entries[0].Value) != 0 {
		t.Fatal(page, err)
	}
	for revision, want := range map[int64]int64{opened.Revision: 1, moved.Revision: 2, removed.Revision: 0} {
		if got, err := s.Count(ctx, &mrpd.CountRequest{Revision: revision}); err != nil || got.Count != want {
			t.Fatal(revision, got, err)
		}
	}
	if e, err := s.Read(ctx, &mrpd.StoreReadRequest{Key: a, Revision: opened.Revision}); err != nil || string(e.Value) != "50" {
		t.Fatal(e, err)
	}

	must(t, errorOf(s.Compact(ctx, &mrpd.CompactRequest{Revision: removed.Revision})))
	if r := refusedFor(t, mrpd.Reason_COMPACTED)(s.Scan(ctx, rest)); r.OldestRevision != removed.Revision {
		t.Fatal(r)
	}

	txnOf := func(op *mrpd.TxnOp) error { return errorOf(s.Txn(ctx, &mrpd.TxnRequest{Ops: []*mrpd.TxnOp{op}})) }
	for text, errs := range map[string][]error{
		"negative": {
			errorOf(s.Read(ctx, &mrpd.StoreReadRequest{Key: a, Revision: -1})), errorOf(s.Scan(ctx, &mrpd.ScanRequest{Revision: -1})),
			errorOf(s.Count(ctx, &mrpd.CountRequest{Revision: -1})), errorOf(s.Compact(ctx, &mrpd.CompactRequest{Revision: -1})),
			errorOf(s.Put(ctx, &mrpd.StoreWriteRequest{Key: a, Lease: -1})), txnOf(&mrpd.TxnOp{Kind: mrpd.TxnKind_SCAN, Keys: all, MaxEntries: -1}),
			errorOf(s.Txn(ctx, &mrpd.TxnRequest{Conditions: []*mrpd.TxnCondition{{Test: mrpd.TxnTest_REVISION_IS, Key: a, Revision: -1}}})),
		},
		"future":       {errorOf(s.Read(ctx, &mrpd.StoreReadRequest{Key: a, Revision: 1<<63 - 1})), errorOf(s.Compact(ctx, &mrpd.CompactRequest{Revision: 1<<63 - 1}))},
		"keys must be": {errorOf(s.RemoveRange(ctx, &mrpd.RemoveRangeRequest{})), txnOf(&mrpd.TxnOp{Kind: mrpd.TxnKind_REMOVE_RANGE, Key: a})},
	} {
		for i, err := range errs {
			t.Run(fmt.Sprint(text, i), func(t *testing.T) { wantError[*mrpd.InvalidRequest](t, err, text) })
		}
	}
}
