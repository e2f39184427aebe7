package server_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

func TestEachPartOfABundleEndsByItself(t *testing.T) {
	ctx, r := t.Context(), mrpd.NewReplicasClient(dial(t, startServices(t), usual).service("Replicas"))
	session, err := r.OpenSession(ctx, &mrpd.OpenSessionRequest{ServiceName: "store"})
	must(t, err)
	put, scan := (&storecmd.Command{Kind: storecmd.Put, Key: "k"}).Encode(), (&storecmd.Command{Kind: storecmd.Scan}).Encode()
	req := &mrpd.BundleRequest{ServiceName: "store", Parts: []*mrpd.BundlePart{
		{Commands: [][]byte{{2}}}, {Commands: [][]byte{put}}, {Partition: 1, Commands: [][]byte{put}}, {Commands: [][]byte{scan}}, {Partition: -1},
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
	for part, text := range map[int32]string{0: "format 2", 2: "belongs to partitions [0]", 3: "cannot be part of a bundle", 4: "no partition -1"} {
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
