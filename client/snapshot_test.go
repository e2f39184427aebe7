package client_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
)

// Node 1 has a replica of each partition, node 2 of one, and node 3 of none.
const snapshotCluster = `
rings: [{id: 10, acceptors: [3]}, {id: 11, acceptors: [1]}, {id: 12, acceptors: [2]}]
store:
  partitioning: range
  shared_ring: 10
  strict: %t
  partitions: [{ring: 11, replicas: [1]}, {ring: 12, replicas: [1, 2], from: m}]`

func TestScansAreSnapshotsThroughEveryNode(t *testing.T) {
	for _, strict := range []bool{false, true} {
		t.Run(fmt.Sprint("strict ", strict), func(t *testing.T) {
			var clients []*client.Client
			for _, n := range startDev(t, fmt.Sprintf(snapshotCluster, strict)).Nodes() {
				clients = append(clients, open(t, client.Config{Addrs: []string{n.ClientAddr()}}))
			}
			testScansUnderWrites(t, clients)
			logged := func() uint64 {
				status, err := clients[2].Status(t.Context())
				if err != nil {
					t.Fatal(err)
				}
				return status.Rings[0].Seq
			}
			before := logged()
			for _, c := range clients {
				page, err := c.Store().Page(t.Context(), client.Range{})
				if err != nil || len(page.Entries) != 2 {
					t.Fatalf("%+v, %v", page, err)
				}
				future := client.Range{Revision: page.Revision + 1<<50}
				if _, err := c.Store().Page(t.Context(), future); !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), "future") {
					t.Errorf("a scan in the future: %v", err)
				}
				if o, err := c.Store().Do(t.Context(), client.OpPut("a", nil)); err != nil || o.Revision >= future.Revision {
					t.Errorf("the next write has revision %d, after a scan at %d was refused; %v", o.Revision, future.Revision, err)
				}
			}
			if usesLog := logged() > before; usesLog == strict {
				t.Errorf("scans go through the shared ring: %t", usesLog)
			}
		})
	}
}

// testScansUnderWrites writes a = i and then z = i, and scans in pages of one entry. A scan
// must have what was acknowledged before it, and z must not be above a.
func testScansUnderWrites(t *testing.T, clients []*client.Client) {
	const rounds = 30
	var acknowledged atomic.Int64
	all, ctx := errgroup.WithContext(t.Context())
	all.Go(func() error {
		for i := int64(1); i <= rounds; i++ {
			for _, key := range []string{"a", "z"} {
				if _, err := clients[0].Store().Put(ctx, key, fmt.Append(nil, i)); err != nil {
					return err
				}
			}
			acknowledged.Store(i)
		}
		return nil
	})
	for i := range 5 * len(clients) { // so that scans share requests
		all.Go(func() error {
			for least := 0; least < rounds; {
				least = int(acknowledged.Load())
				found := map[string]int{}
				for e, err := range clients[i%len(clients)].Store().Scan(ctx, client.Range{PageBytes: 1}) {
					if err != nil {
						return err
					}
					found[e.Key], _ = strconv.Atoi(string(e.Value))
				}
				if a, z := found["a"], found["z"]; z < least || z > a || a > z+1 {
					return fmt.Errorf("a scan has %v, after %d was acknowledged", found, least)
				}
			}
			return nil
		})
	}
	if err := all.Wait(); err != nil {
		t.Fatal(err)
	}
}

func TestAScanOfOneEntryOverManyPartitionsOfLargeValues(t *testing.T) {
	const n = 17
	rings, partitions := "{id: 100, acceptors: [1], storage: async}", ""
	for i := range n {
		rings += fmt.Sprintf(", {id: %d, acceptors: [1], storage: async}", i+1)
		partitions += fmt.Sprintf("{ring: %d, replicas: [1]},", i+1)
	}
	dev := startDev(t, fmt.Sprintf("rings: [%s]\nstore: {shared_ring: 100, partitions: [%s]}", rings, partitions))
	s := open(t, client.Config{Addrs: []string{dev.Nodes()[0].ClientAddr()}}).Store()
	for i := range 2 * n {
		if _, err := s.Put(t.Context(), fmt.Sprintf("k%02d", i), make([]byte, 100<<10)); err != nil {
			t.Fatal(err)
		}
	}
	if page, next, err := s.ScanPage(t.Context(), client.Range{From: "k07", Limit: 1}); err != nil || len(page) != 1 || page[0].Key != "k07" || next != "k08" {
		t.Errorf("%d entries up to %q, %v", len(page), next, err)
	}
}
