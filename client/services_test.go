package client_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/node"
)

// startDev runs a cluster file, or the default one, until the test ends.
func startDev(t *testing.T, file string) *node.Dev {
	t.Helper()
	cfg := node.DevConfig{Dir: t.TempDir()}
	if file != "" {
		cfg.File = filepath.Join(t.TempDir(), "cluster.yaml")
		must(t, os.WriteFile(cfg.File, []byte(file), 0o600))
	}
	dev, err := node.StartDev(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { must(t, dev.Close()) })
	return dev
}

func open(t *testing.T, cfg client.Config) *client.Client {
	t.Helper()
	cfg.GiveUpAfter = cmp.Or(cfg.GiveUpAfter, time.Minute)
	c, err := client.New(cfg)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// is checks a call's results: is(t, want)(call()).
func is[T any](t *testing.T, want T) func(T, error) {
	return func(got T, err error) {
		t.Helper()
		if err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("got %.300v, %v; want %.300v", fmt.Sprint(got), err, fmt.Sprint(want))
		}
	}
}

// refused checks a call's error: refused(t, kind)(call()).
func refused(t *testing.T, kind error) func(any, error) *client.Refusal {
	return func(_ any, err error) *client.Refusal {
		t.Helper()
		if !errors.Is(err, kind) || errors.Is(err, client.ErrOutcomeUnknown) {
			t.Fatalf("got %v, want %v", err, kind)
		}
		r, _ := errors.AsType[*client.Refusal](err)
		return r
	}
}

func withoutRevisions(e client.Entry, err error) (client.Entry, error) {
	e.Revision, e.CreateRevision = 0, 0
	return e, err
}

func scanKeys(ctx context.Context, s *client.Store, r client.Range) (keys []string, _ error) {
	for e, err := range s.Scan(ctx, r) {
		if err != nil {
			return keys, err
		}
		keys = append(keys, e.Key)
	}
	return keys, nil
}

// spread returns a key in each of a service's first two partitions.
func spread(t *testing.T, s *client.Service, prefix string) []string {
	keys := make([]string, 2)
	for i := 0; slices.Contains(keys, ""); i++ {
		p, err := s.PartitionOf(t.Context(), fmt.Sprint(prefix, i))
		must(t, err)
		keys[p] = fmt.Sprint(prefix, i)
	}
	return keys
}

func TestStoreAndLog(t *testing.T) {
	addrs := startDev(t, "").ClientAddrs()
	for _, mode := range []client.ReplyMode{client.ReplyThrift, client.ReplyUDP} {
		c := open(t, client.Config{Addrs: addrs, Reply: mode})
		t.Run("store/"+string(mode), func(t *testing.T) { testStore(t, c, string(mode)) })
		t.Run("log/"+string(mode), func(t *testing.T) { testLog(t, c, string(mode)) })
		if c.UsesUDP() != (mode == client.ReplyUDP) {
			t.Errorf("mode %s: UDP in use: %v", mode, c.UsesUDP())
		}
	}
	c, ctx := open(t, client.Config{Addrs: addrs, Reply: client.ReplyUDP}), t.Context()

	t.Run("16 MiB", func(t *testing.T) {
		big := make([]byte, 16<<20+1)
		_, _ = rand.NewChaCha8([32]byte{}).Read(big)
		_ = refused(t, client.ErrInvalid)(c.Store().Put(ctx, "big", big))
		big = big[1:]
		is(t, uint64(1))(c.Store().Put(ctx, "big", big))
		is(t, uint64(0))(c.Log().Append(ctx, "big", big))
		out, err := c.Store().Txn(ctx, client.Txn{Ops: []client.Op{client.OpRead("big"), client.OpAdd("n", 1)}})
		must(t, err)
		value, err := c.Log().Read(ctx, "big", 0)
		if err != nil || !bytes.Equal(value, big) || !bytes.Equal(out[0].Value, big) {
			t.Fatal("the value came back changed", err)
		}
		// Together these are too much for one batch, and for the node's replies.
		var readers sync.WaitGroup
		for range 10 {
			readers.Go(func() {
				if e, err := c.Store().Read(ctx, "big"); err != nil || !bytes.Equal(e.Value, big) {
					t.Error("the value came back changed", err)
				}
			})
		}
		readers.Wait()
	})
	t.Run("expired session", func(t *testing.T) {
		for _, c := range []*client.Client{c, open(t, client.Config{Addrs: addrs, Reply: client.ReplyThrift})} {
			at, err := c.Log().Append(ctx, "renewed", nil)
			must(t, err)
			servertest.Eventually(t, "a session is unused", func() bool { return c.Service("log").ExpireSessions() > 0 })
			is(t, at+1)(c.Log().Append(ctx, "renewed", nil))
		}
	})
	t.Run("bad bytes spoil no batch and stop no replica", func(t *testing.T) {
		var callers sync.WaitGroup
		for i := range 200 {
			callers.Go(func() {
				if i%10 == 0 {
					if _, err := c.Service("store").Apply(ctx, []byte{9, 9}, "good"); !errors.Is(err, client.ErrInvalid) {
						t.Error(err)
					}
				} else if _, err := c.Store().Put(ctx, "good", nil); err != nil {
					t.Error(err)
				}
			})
		}
		callers.Wait()
		is(t, client.Entry{Key: "good", Version: 180})(withoutRevisions(c.Store().Read(ctx, "good")))
		_ = refused(t, client.ErrInvalid)(c.Service("nothing").Query(ctx, nil))
	})
	t.Run("status", func(t *testing.T) {
		st, err := c.Status(ctx)
		must(t, err)
		if len(st.Replicas) != 4 || st.Replicas[0].State != "serving" || st.Replicas[3].Applied.Slot == 0 || len(st.Rings[0].Voters) != 3 {
			t.Fatalf("%+v", st)
		}
	})
	t.Run("closed", func(t *testing.T) {
		must(t, c.Close())
		_ = refused(t, client.ErrClosed)(c.Store().Put(ctx, "k", nil))
	})
}

func testStore(t *testing.T, c *client.Client, k string) {
	s, ctx := c.Store(), t.Context()
	_ = refused(t, client.ErrNotFound)(s.Read(ctx, k))
	_ = refused(t, client.ErrNotFound)(s.Update(ctx, k, nil))
	_ = refused(t, client.ErrInvalid)(s.Put(ctx, "", nil))
	is(t, uint64(1))(s.Insert(ctx, k, []byte("a")))
	_ = refused(t, client.ErrExists)(s.Insert(ctx, k, nil))
	is(t, uint64(2))(s.Update(ctx, k, []byte("b"), client.IfVersion(1)))
	is(t, uint64(2))(refused(t, client.ErrConflict)(s.Put(ctx, k, nil, client.IfVersion(1))).Version, nil)
	is(t, client.Entry{Key: k, Value: []byte("b"), Version: 2})(withoutRevisions(s.Read(ctx, k)))
	guarded := client.Txn{If: []client.Condition{client.Exists(k), client.ValueIs(k, []byte("a"))}, Ops: []client.Op{client.OpDelete(k)}}
	is(t, 1)(refused(t, client.ErrConflict)(s.Txn(ctx, guarded)).Condition, nil)

	two := spread(t, c.Service("store"), k+"-account")
	out, err := s.Txn(ctx, client.Txn{Ops: []client.Op{client.OpAdd(two[0], -5), client.OpAdd(two[1], 5), client.OpAdd(k, 1)}})
	must(t, err)
	is(t, "-5 5")(fmt.Sprintf("%s %s", out[0].Value, out[1].Value), nil)
	_ = refused(t, client.ErrNotNumber)(nil, out[2].Err)
	_ = refused(t, client.ErrConflict)(s.Txn(ctx, client.Txn{If: []client.Condition{client.Absent(two[0])}, Ops: []client.Op{client.OpRead(two[1])}}))
	must(t, s.Delete(ctx, k))
	_ = refused(t, client.ErrNotFound)(nil, s.Delete(ctx, k))

	var keys []string
	var fill client.Txn
	for i := range 40 {
		keys = append(keys, fmt.Sprintf("%s/%02d", k, i))
		fill.Ops = append(fill.Ops, client.OpPut(keys[i], make([]byte, 100)))
	}
	_, err = s.Txn(ctx, fill)
	must(t, err)
	is(t, keys)(scanKeys(ctx, s, client.Range{Prefix: k + "/", PageBytes: 500}))
	is(t, keys[3:20])(scanKeys(ctx, s, client.Range{From: keys[3], Limit: 17, PageBytes: 500}))
	is(t, keys[3:6])(scanKeys(ctx, s, client.Range{From: keys[3], To: keys[5]}))
}

func testLog(t *testing.T, c *client.Client, name string) {
	l, ctx := c.Log(), t.Context()
	two := spread(t, c.Service("log"), name)
	is(t, uint64(0))(l.Append(ctx, two[0], []byte("a")))
	is(t, [][]uint64{{1, 0}, {2, 1}})(l.MultiAppend(ctx, two, []byte("b"), []byte("c")))
	is(t, []byte("b"))(l.Read(ctx, two[1], 0))
	_ = refused(t, client.ErrPastEnd)(l.Read(ctx, two[0], 3))
	_ = refused(t, client.ErrPastEnd)(nil, l.Trim(ctx, two[0], 4))
	must(t, l.Trim(ctx, two[0], 1))
	is(t, uint64(1))(refused(t, client.ErrTrimmed)(l.Read(ctx, two[0], 0)).First, nil)

	var seen string
	for e, err := range l.Range(ctx, two[0], client.Oldest) {
		must(t, err)
		seen += fmt.Sprintf("%d%s", e.Position, e.Value)
	}
	is(t, client.LogPage{Next: 3, First: 1, End: 3})(l.ReadPage(ctx, two[0], 3, time.Millisecond))
	var appending sync.WaitGroup
	defer appending.Wait()
	for e, err := range l.Follow(ctx, two[0], 2) {
		must(t, err)
		if seen += fmt.Sprintf("%d%s", e.Position, e.Value); e.Position == 4 {
			break
		}
		appending.Go(func() { _, _ = l.Append(ctx, two[0], []byte("x")) })
	}
	is(t, "1b2c2c3x4x")(seen, nil)
}

// Node 4 has no replica of partition 0, and node 1 none of partition 1.
const apart = `
rings:
  - {id: 10, acceptors: [1, 2, 3], storage: memory}
  - {id: 11, acceptors: [1, 2, 3], storage: memory}
  - {id: 12, acceptors: [2, 3, 4], storage: memory}
store:
  partitioning: range
  quota: 1MiB
  %s
  partitions:
    - {ring: 11, replicas: [1, 2, 3]}
    - {ring: 12, replicas: [2, 3, 4], from: m}
`

func TestIndependentRings(t *testing.T) {
	c, ctx := open(t, client.Config{Addrs: startDev(t, fmt.Sprintf(apart, "")).ClientAddrs()[:1]}), t.Context()
	s := c.Store()
	is(t, uint64(1))(s.Put(ctx, "a", nil))
	is(t, uint64(1))(s.Put(ctx, "z", nil))
	_ = refused(t, client.ErrInvalid)(scanKeys(ctx, s, client.Range{}))
	_ = refused(t, client.ErrInvalid)(s.Txn(ctx, client.Txn{Ops: []client.Op{client.OpRead("a"), client.OpRead("z")}}))
	is(t, []string{"z"})(scanKeys(ctx, s, client.Range{From: "n"}))
	is(t, []string{"a", "z"})(scanKeys(ctx, s, client.Range{PerPartition: true, PageBytes: 1}))
	both := client.Range{PerPartition: true, Revision: put(t, s, "a", "")}
	must(t, s.Compact(ctx, put(t, s, "z", "")))
	_ = refused(t, client.ErrCompacted)(scanKeys(ctx, s, both))
	_ = refused(t, client.ErrInvalid)(c.Log().Append(ctx, "no log service", nil))
}

func TestQuotaHoldsAcrossPartitions(t *testing.T) {
	addrs := startDev(t, fmt.Sprintf(apart, "shared_ring: 10")).ClientAddrs()
	s, ctx := open(t, client.Config{Addrs: addrs[3:], Reply: client.ReplyUDP}).Store(), t.Context()
	half := make([]byte, 600<<10)
	_, err := s.Txn(ctx, client.Txn{Ops: []client.Op{client.OpPut("a", half), client.OpPut("z", nil)}})
	must(t, err)
	_ = refused(t, client.ErrFull)(s.Put(ctx, "b", half))
	_ = refused(t, client.ErrFull)(s.Txn(ctx, client.Txn{Ops: []client.Op{client.OpPut("b", half), client.OpPut("y", nil)}}))
	is(t, []string{"a", "z"})(scanKeys(ctx, s, client.Range{}))
}
