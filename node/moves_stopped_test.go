package node

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// rangesOf is a ranged store on node 1 with shared ring 10. Each partition is its ring, and then its other settings.
func rangesOf(quota string, partitions ...string) string {
	file := strings.ReplaceAll(storeOf("range\n  quota: "+quota, partitions...), "[1, 2, 3]", "[1]")
	return strings.ReplaceAll(file, "{ring: ", "{replicas: [1], ring: ")
}

const paddedKeys, padding = "abcdefghnopqrstu", 1000

func (r *rig) putPadded(s *client.Store) {
	r.Helper()
	for _, key := range paddedKeys {
		_, err := s.Put(r.ctx, string(key), []byte(strings.Repeat(string(key), padding)))
		r.must(err)
	}
}

func (r *rig) expectPadded(s *client.Store) {
	r.Helper()
	keys := ""
	for e, err := range s.Scan(r.ctx, client.Range{}) {
		r.must(err)
		if keys += e.Key; string(e.Value) != strings.Repeat(e.Key, padding) {
			r.Fatalf("key %s has %.20q", e.Key, e.Value)
		}
	}
	if keys != paddedKeys {
		r.Fatalf("the keys are %q, not %q", keys, paddedKeys)
	}
}

// applyUntilRefused applies a file until a destination is over its quota, and interrupts it there.
func (r *rig) applyUntilRefused(retire []topology.RingID, file string) {
	r.Helper()
	applying := *r
	ctx, interrupt := context.WithCancel(r.ctx)
	applying.ctx = ctx
	ended := make(chan error, 1)
	go func() { ended <- applying.apply(retire, file) }()
	r.await("the move is refused", func() bool {
		status, _ := r.nodes[1].member.Load().movers.Status(topology.StoreService)
		return strings.Contains(status.Problem, "raise the quota") || len(ended) > 0
	})
	interrupt()
	if err := <-ended; !errors.Is(err, context.Canceled) {
		r.Fatalf("the change ended with %v", err)
	}
}

func TestAMoveThatAQuotaHasStoppedLosesNothing(t *testing.T) {
	t.Parallel()
	// Ring 13 replaces ring 11, and is to have most of ring 12's keys too, which do not fit.
	before := func(quota string) string { return rangesOf(quota, "11", "12, from: m") }
	after := func(quota string) string { return rangesOf(quota, "13", "12, from: t") }
	for name, goOn := range map[string]func(*rig) *client.Client{
		"the quota is raised": func(r *rig) *client.Client {
			r.must(r.apply([]topology.RingID{11}, after("20KB")))
			return r.via(1)
		},
		"it is turned back": func(r *rig) *client.Client {
			r.must(r.apply([]topology.RingID{13}, before("12KB")))
			return r.via(1)
		},
		"it is restored, and finished there": func(r *rig) *client.Client {
			return r.restored(r.backUp(), DevConfig{File: r.file(after("20KB"))})
		},
		"it is restored from a file, and turned back": func(r *rig) *client.Client {
			archive := r.backUp()
			archive.File = r.file(rangesOf("12KB", "13", "11, from: c", "12, from: t"))
			return r.restored(archive, DevConfig{File: r.file(before("12KB"))})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := startRig(t, before("12KB"))
			s := r.via(1).Store()
			r.putPadded(s)
			r.applyUntilRefused([]topology.RingID{11}, after("12KB"))
			r.expectPadded(s)
			r.putPadded(s)

			s = goOn(r).Store()
			r.expectPadded(s)
			r.putPadded(s)
		})
	}
}

// The replicas on node 3 must replay txns whose other partition is gone, and whose id is another's.
func TestReplicasThatSleptThroughTwoChangesCatchUp(t *testing.T) {
	t.Parallel()
	const a, b, c = "11, replicas: [1, 2, 3]", "12, replicas: [1, 2, 3]", "13, replicas: [1, 2]"
	withoutNode3 := func(file string) string {
		return strings.Replace(file, "13, acceptors: [1, 2, 3]", "13, acceptors: [1, 2]", 1)
	}
	r := startRig(t, storeOf("hash\n  quota: 1MB", a, b)) // with a quota they are voted on
	r.stop(3)
	s := r.via(1).Store()
	load := r.startCounters(s)
	r.must(r.apply([]topology.RingID{11}, storeOf("hash\n  quota: 1MB", b)))
	r.must(r.apply(nil, withoutNode3(storeOf("hash\n  quota: 1MB", b, c))))
	r.start(3)
	load.expectShares(12, 13)
	load.check(r.via(3).Store())
}
