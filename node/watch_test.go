package node

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// watchedStore has keys below "m" in partition 0, and the rest in partition 1. Node 1 has
// no replica.
const watchedStore = `id: 1, acceptors: [1, 2, 3]}, {id: 2, acceptors: [1, 2, 3]}, {id: 3, acceptors: [1, 2, 3]}]
store:
  partitioning: range
  shared_ring: 3
  partitions: [{ring: 1, replicas: [2, 3]}, {ring: 2, replicas: [2, 3], from: m`

// A watching is a watch that a test takes one event at a time.
type watching struct {
	*rig
	pull func() (client.Event, error, bool)
}

func (r *rig) watch(s *client.Store, w client.Watch) watching {
	pull, stop := iter.Pull2(s.Watch(r.ctx, w))
	r.Cleanup(stop)
	return watching{r, pull}
}

func (w watching) next() client.Event {
	w.Helper()
	e, err, _ := w.pull()
	w.must(err)
	return e
}

// expect requires the next event to be of a revision, with changes written as "key=value" or "-key".
func (w watching) expect(revision uint64, want ...string) client.Event {
	w.Helper()
	e, got := w.next(), []string(nil)
	for _, c := range e.Changes {
		if c.Deleted {
			got = append(got, "-"+c.Key)
		} else {
			got = append(got, fmt.Sprintf("%s=%.5s", c.Key, c.Value))
		}
	}
	if e.Revision != revision || !slices.Equal(got, want) {
		w.Fatalf("got %q at %d, want %q at %d", got, e.Revision, want, revision)
	}
	return e
}

func (r *rig) commit(s *client.Store, ops ...client.Op) (revision uint64) {
	r.Helper()
	result, err := s.Commit(r.ctx, client.Txn{Ops: ops})
	r.must(err)
	return result.Revision
}

func (r *rig) awaitWatchers(id topology.NodeID, want int) {
	r.Helper()
	servertest.Eventually(r.T, fmt.Sprint("the node has ", want, " watchers"), func() bool { return r.nodes[id].state().Watches == want })
}

func TestWatches(t *testing.T) {
	r := startRig(t, watchedStore)
	c, err := client.New(client.Config{
		Addrs: []string{r.nodes[1].ClientAddr(), r.nodes[2].ClientAddr(), r.nodes[3].ClientAddr()}, GiveUpAfter: time.Minute,
	})
	r.must(err)
	defer c.Close()
	s, put := c.Store(), func(key, value string) client.Op { return client.OpPut(key, []byte(value)) }
	run := func(name string, test func(r *rig)) {
		t.Run(name, func(t *testing.T) {
			sub := *r
			sub.T = t
			test(&sub)
		})
	}

	run("from now and from a revision", func(r *rig) {
		before := r.commit(s, put("a", "0"))
		all, key := r.watch(s, client.Watch{}), r.watch(s, client.Watch{Key: "z", Previous: true, Progress: time.Millisecond})
		all.expect(max(before, key.next().Revision))
		both := r.commit(s, put("z", "1"), put("a", "2"))
		gone := r.commit(s, client.OpDelete("z"))
		all.expect(both, "z=1", "a=2")
		all.expect(gone, "-z")
		e := key.next()
		for e.Revision < gone {
			e = key.next()
		}
		if len(e.Changes) != 1 || e.Changes[0].Previous == nil || string(e.Changes[0].Previous.Value) != "1" {
			r.Fatalf("the delete is %+v", e)
		}
		key.expect(gone) // progress
		past := r.watch(s, client.Watch{To: "b", Revision: 1})
		past.expect(before, "a=0")
		past.expect(both, "a=2")
	})
	r.awaitWatchers(1, 0)

	run("a revision larger than a frame, and a stalled caller", func(r *rig) {
		stalled := r.watch(s, client.Watch{Prefix: "big", Previous: true})
		stalled.next()
		var revisions []uint64
		var deletes []string
		for i := range 6 {
			key := fmt.Sprint("big", i)
			revisions, deletes = append(revisions, r.commit(s, client.OpPut(key, bytes.Repeat([]byte("v"), 3<<20)))), append(deletes, "-"+key)
		}
		r.awaitWatchers(1, 0)
		cleared := r.commit(s, client.OpDeleteRange(client.Range{Prefix: "big"}))
		for i, revision := range revisions {
			stalled.expect(revision, fmt.Sprintf("big%d=vvvvv", i))
		}
		stalled.expect(cleared, deletes...)

		// A stock client, with Thrift's default limits, gets it in parts.
		conn, err := net.Dial("tcp", r.nodes[1].ClientAddr())
		r.must(err)
		defer conn.Close()
		framed := thrift.NewTFramedTransportConf(thrift.NewTSocketFromConnConf(conn, nil), nil)
		protocol := thrift.NewTMultiplexedProtocol(thrift.NewTBinaryProtocolConf(framed, nil), "Store")
		stock := mrpd.NewStoreClient(thrift.NewTStandardClient(protocol, protocol))
		req := &mrpd.WatchRequest{Keys: &mrpd.KeyRange{Prefix: []byte("big")}, FromRevision: int64(cleared), Previous: true}
		for i, key := range deletes {
			page, err := stock.Watch(r.ctx, req)
			r.must(err)
			last := i == len(deletes)-1
			if len(page.Changes) != 1 || string(page.Changes[0].Entry.Key) != key[1:] || page.Partial == last || (page.Revision >= int64(cleared)) != last {
				r.Fatalf("part %d has %d changes through %d, partial %v", i, len(page.Changes), page.Revision, page.Partial)
			}
			req.Cursor = page.Cursor
		}
		req.Cursor = req.Cursor[1:]
		if _, err := stock.Watch(r.ctx, req); !errors.As(err, new(*mrpd.InvalidRequest)) {
			r.Fatalf("a damaged cursor gave %v", err)
		}
	})

	run("history that has gone", func(r *rig) {
		kept := r.commit(s, put("a", "3"))
		r.must(s.Compact(r.ctx, kept))
		_, err, _ := r.watch(s, client.Watch{Key: "a", Revision: 1}).pull()
		refusal, ok := errors.AsType[*client.Refusal](err)
		if !ok || !errors.Is(err, client.ErrCompacted) || refusal.Oldest < kept {
			r.Fatalf("got %#v", err)
		}
		next := r.commit(s, put("a", "4"))
		w := r.watch(s, client.Watch{Key: "a", Revision: refusal.Oldest})
		if refusal.Oldest == kept {
			w.expect(kept, "a=3")
		}
		w.expect(next, "a=4")
	})

	run("a node that stops", func(r *rig) {
		w := r.watch(s, client.Watch{})
		w.next()
		first := r.commit(s, put("a", "5"))
		r.stop(1)
		second := r.commit(s, put("z", "6"))
		w.expect(first, "a=5")
		w.expect(second, "z=6")
	})
}
