package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ring"
)

// A rig is a cluster in the test's process whose nodes stop and start one by one.
type rig struct {
	*testing.T
	ctx   context.Context
	cfg   DevConfig
	local *registry.Local
	nodes map[topology.NodeID]*Node
	ids   []topology.NodeID
	set   *uint32 // every node's URingPaxosGroup
}

// newRig returns a rig with no node running. Its rings are given as in a cluster file.
func newRig(t *testing.T, rings ...string) *rig {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	r := &rig{T: t, ctx: ctx, cfg: DevConfig{Dir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)}, nodes: map[topology.NodeID]*Node{}}
	cluster := r.parse(rings)
	var err error
	r.local, err = registry.NewLocal(filepath.Join(r.cfg.Dir, "registry"))
	r.must(err)
	_, err = planDev(ctx, r.local, cluster)
	r.must(err)
	r.ids = cluster.Nodes()
	t.Cleanup(func() { r.stop(r.ids...) })
	return r
}

func (r *rig) parse(rings []string) *topology.Cluster {
	r.Helper()
	cluster, err := topology.Parse("rig", []byte("rings: [{"+strings.Join(rings, "}, {")+"}]"))
	r.must(err)
	return cluster
}

func startRig(t *testing.T, rings ...string) *rig {
	t.Helper()
	r := newRig(t, rings...)
	r.start(r.ids...)
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) start(ids ...topology.NodeID) {
	r.Helper()
	for _, id := range ids {
		cfg, err := r.cfg.node(id)
		r.must(err)
		cfg.URingPaxosGroup = r.set
		n, err := start(cfg, func(registry.Options) (registry.Registry, error) { return r.local.Open(), nil })
		r.must(err)
		r.nodes[id] = n
	}
	for _, n := range r.nodes {
		r.must(n.WaitReady(r.ctx))
	}
}

func (r *rig) stop(ids ...topology.NodeID) {
	r.Helper()
	for _, id := range ids {
		if n := r.nodes[id]; n != nil {
			n.stop(errClosed)
		}
	}
	for _, id := range ids {
		if n := r.nodes[id]; n != nil {
			delete(r.nodes, id)
			r.must(n.Close())
		}
	}
}

func (r *rig) restart(ids ...topology.NodeID) {
	r.Helper()
	r.stop(ids...)
	r.start(ids...)
}

// via returns a client of one node, until that node stops.
func (r *rig) via(id topology.NodeID) *client.Client {
	r.Helper()
	c, err := client.New(client.Config{Addrs: []string{r.nodes[id].ClientAddr()}})
	r.must(err)
	r.Cleanup(func() { c.Close() })
	return c
}

// send multicasts through node 1, each message in a batch of its own.
func (r *rig) send(g uint32, messages ...string) {
	r.Helper()
	for _, m := range messages {
		_, err := r.nodes[1].Multicast(r.ctx, g, []byte(m))
		r.must(err)
	}
}

// tryRead returns what a reader on a node delivers up to its end or an error.
func (r *rig) tryRead(id topology.NodeID, sub client.Subscription) (all []client.Message, err error) {
	for reader := r.via(id).Deliver(sub); ; {
		page, err := reader.Read(r.ctx)
		if errors.Is(err, io.EOF) {
			return all, nil
		}
		if all = append(all, page...); err != nil {
			return all, err
		}
	}
}

func (r *rig) read(id topology.NodeID, sub client.Subscription) []client.Message {
	r.Helper()
	all, err := r.tryRead(id, sub)
	r.must(err)
	return all
}

// expect checks that a reader delivers the words of want, and returns its last cursor.
func (r *rig) expect(id topology.NodeID, sub client.Subscription, want string) (cursor string) {
	r.Helper()
	var got []string
	for _, m := range r.read(id, sub) {
		got, cursor = append(got, string(m.Data)), m.Cursor
	}
	if !slices.Equal(got, strings.Fields(want)) {
		r.Fatalf("node %d delivered %.200q, want %q", id, got, want)
	}
	return cursor
}

// expectGap checks that a reader is told of a gap before it delivers anything.
func (r *rig) expectGap(id topology.NodeID, sub client.Subscription, g uint32, lost bool) (oldest string) {
	r.Helper()
	got, err := r.tryRead(id, sub)
	gap, ok := errors.AsType[*client.Trimmed](err)
	if !ok || len(got) > 0 || gap.Group != g || gap.Lost != lost {
		r.Fatalf("node %d gave %d messages and %#v, want a gap in group %d with Lost %v", id, len(got), err, g, lost)
	}
	return gap.Oldest
}

func (r *rig) ack(id topology.NodeID, sub client.Subscription, cursor string) {
	r.Helper()
	r.must(r.via(id).Deliver(sub).Ack(r.ctx, cursor))
}

func (r *rig) ringStatus(id topology.NodeID, g uint32) ring.Status {
	all := r.nodes[id].member.Load().host.Status()
	return all[slices.IndexFunc(all, func(s ring.Status) bool { return s.ID == topology.RingID(g) })]
}

func (r *rig) await(what string, holds func() bool) {
	r.Helper()
	for !holds() {
		select {
		case <-r.ctx.Done():
			r.Fatal("gave up waiting until", what)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// awaitTrim waits until no running node has a group's messages before seq.
func (r *rig) awaitTrim(g uint32, seq uint64) {
	r.Helper()
	for id := range r.nodes {
		r.await(fmt.Sprintf("node %d has trimmed group %d up to message %d", id, g, seq), func() bool { return r.ringStatus(id, g).OldestSeq >= seq })
	}
}

func inGroups(cursor string, groups ...uint32) client.Subscription {
	return client.Subscription{Groups: groups, Cursor: cursor}
}

func asSubscriber(name string, groups ...uint32) client.Subscription {
	return client.Subscription{Groups: groups, Subscriber: name}
}
