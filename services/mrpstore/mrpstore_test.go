package mrpstore

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// A cluster is one replica of each partition.
type cluster struct {
	t        testing.TB
	layout   *topology.Service
	quota    int64
	machines []services.StateMachine
	twin     *cluster // if set, gets every command too
}

func hashed(n int) *topology.Service {
	return &topology.Service{Partitions: make([]topology.Partition, n)}
}

var halves = &topology.Service{Range: true, Partitions: []topology.Partition{{}, {From: "n"}}}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newCluster(t testing.TB, layout *topology.Service, quota int64) *cluster {
	c := &cluster{t: t, layout: layout, quota: quota}
	c.restore(make([][]byte, len(layout.Partitions)))
	return c
}

func (c *cluster) blank(i int) services.StateMachine {
	return must(New(Options{Quota: c.quota})(services.Partition{Index: i, Count: len(c.layout.Partitions), Of: c.layout.PartitionOf}))
}

func (c *cluster) restore(saved [][]byte) {
	c.machines = nil
	for i, b := range saved {
		var r io.Reader
		if b != nil {
			r = bytes.NewReader(b)
		}
		c.machines = append(c.machines, c.blank(i))
		if err := c.machines[i].Restore(r); err != nil {
			c.t.Fatal(err)
		}
	}
}

func (c *cluster) saveInBackground() (finish func() [][]byte) {
	saved := make([][]byte, len(c.machines))
	var wg sync.WaitGroup
	for i, m := range c.machines {
		s := must(m.Snapshot())
		wg.Go(func() {
			defer s.Release()
			var buf bytes.Buffer
			must(s.Save(&buf))
			saved[i] = buf.Bytes()
		})
	}
	return func() [][]byte { wg.Wait(); return saved }
}

func (c *cluster) save() [][]byte { return c.saveInBackground()() }

func (c *cluster) do(cmd storecmd.Command) storecmd.Result {
	var results [][]byte
	for _, p := range must(cmd.Partitions(c.layout)) {
		run, b := c.machines[p].Apply, cmd.Encode()
		if c.twin != nil {
			must(c.twin.machines[p].Apply(b))
		}
		if cmd.ReadOnly() {
			run = c.machines[p].Query
		}
		results = append(results, must(run(b)))
		clear(b) // the machine must have copied what it keeps
	}
	return must(cmd.Combine(results))
}

func (c *cluster) expect(want storecmd.Status, cmd storecmd.Command) storecmd.Result {
	c.t.Helper()
	r := c.do(cmd)
	if r.Status != want {
		c.t.Fatalf("%+v: %v, want %v", cmd, r.Status, want)
	}
	return r
}

func put(key string, size int) storecmd.Command {
	return storecmd.Command{Kind: storecmd.Put, Key: key, Value: make([]byte, size)}
}

func putOp(key string, size int) storecmd.Op {
	return storecmd.Op{Kind: storecmd.Put, Key: key, Value: make([]byte, size)}
}

func txn(ops ...storecmd.Op) storecmd.Command { return storecmd.Command{Kind: storecmd.Txn, Ops: ops} }

func TestRecreatedKeyFailsAStaleCompareAndSet(t *testing.T) {
	c := newCluster(t, hashed(1), 0)
	stale := c.do(put("k", 1)).Version
	c.expect(storecmd.OK, storecmd.Command{Kind: storecmd.Delete, Key: "k"})
	c.restore(c.save())
	if again, other := c.do(put("k", 1)).Version, c.do(put("other", 1)).Version; stale != 1 || again != 2 || other != 1 {
		t.Errorf("versions are %d, %d and %d", stale, again, other)
	}
	c.expect(storecmd.Conflict, storecmd.Command{Kind: storecmd.Put, Key: "k", IfVersion: &stale})
}

func TestQuota(t *testing.T) {
	c := newCluster(t, halves, 2*(100+storecmd.KeyOverhead))
	c.expect(storecmd.OK, put("a", 99))
	c.expect(storecmd.OK, put("b", 99))
	c.restore(c.save())
	before := c.save()
	c.expect(storecmd.Full, put("b", 100))
	c.expect(storecmd.Full, put("c", 0))
	deleteA := storecmd.Op{Kind: storecmd.Delete, Key: "a"}
	c.expect(storecmd.Full, txn(putOp("b", 1), deleteA, putOp("a", 1), putOp("c", 500), deleteA))
	if !slices.EqualFunc(c.save(), before, bytes.Equal) {
		t.Fatal("a refused write left a trace")
	}
	c.expect(storecmd.OK, txn(putOp("c", 99), deleteA)) // only the net growth counts

	across := txn(putOp("d", 500), putOp("z", 1))
	usage := c.do(storecmd.Command{Kind: storecmd.Usage}).Usage
	if across.Fits(halves, usage[0]) || !across.Fits(halves, usage[1]) {
		t.Errorf("usage %+v misleads the front", usage)
	}
	c.expect(storecmd.OK, across)
	c.expect(storecmd.OK, put("d", 500))
	c.expect(storecmd.OK, put("d", 499))
	c.expect(storecmd.Full, put("d", 500))
}

func TestTxnMarksReadsThatDoNotFit(t *testing.T) {
	c := newCluster(t, halves, 0)
	reads := storecmd.Command{Kind: storecmd.Txn, MaxBytes: 100}
	for i, key := range []string{"a", "b", "y", "z"} {
		c.do(put(key, []int{60, 60, 60, 40}[i]))
		reads.Ops = append(reads.Ops, storecmd.Op{Kind: storecmd.Read, Key: key})
	}
	var got []string
	for _, o := range c.do(reads).Outcomes {
		got = append(got, fmt.Sprint(o.Status, o.Version, len(o.Value)))
	}
	if want := []string{"ok 1 60", "omitted 1 0", "omitted 1 0", "ok 1 40"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if n := len(must(c.machines[0].Query(reads.Encode()))); n > 100 {
		t.Errorf("one partition sent %d bytes", n)
	}
}

func TestPrefixReachesTheLongestKey(t *testing.T) {
	c := newCluster(t, halves, 0)
	c.do(put("m"+strings.Repeat("\xff", storecmd.MaxKey-1), 0))
	c.do(put("n", 0))
	if r := c.do(storecmd.Command{Kind: storecmd.Scan, Prefix: "m"}); len(r.Entries) != 1 {
		t.Errorf("found %d keys", len(r.Entries))
	}
}

func TestRefusals(t *testing.T) {
	c := newCluster(t, halves, 0)
	m, before := c.machines[0], c.save()
	foreign, write, writes := put("z", 1), put("a", 1), txn(putOp("a", 1))
	guarded := txn(putOp("a", 1), putOp("z", 1))
	guarded.Conditions = []storecmd.Condition{{Test: storecmd.Absent, Key: "a"}}
	for name, got := range map[string][]byte{
		"no bytes":                     must(m.Apply(nil)),
		"another partition's key":      must(m.Apply(foreign.Encode())),
		"conditions across partitions": must(m.Apply(guarded.Encode())),
		"put as a query":               must(m.Query(write.Encode())),
		"txn as a query":               must(m.Query(writes.Encode())),
		"newer query":                  must(m.Query([]byte{3, 8})),
	} {
		if r := must(storecmd.DecodeResult(got)); r.Status != storecmd.Invalid {
			t.Errorf("%s: %v", name, r.Status)
		}
	}
	if _, err := m.Apply([]byte{3, 8}); !errors.Is(err, wire.ErrNewerFormat) {
		t.Errorf("a newer command: %v", err)
	}
	if !slices.EqualFunc(c.save(), before, bytes.Equal) {
		t.Error("a refused command changed the state")
	}
}

// sample returns a snapshot of several blocks.
func sample(t testing.TB) (*cluster, []byte) {
	c := newCluster(t, hashed(1), 0)
	for i := range 20 {
		c.do(put(fmt.Sprint("key", i), i*3000))
	}
	c.do(storecmd.Command{Kind: storecmd.Delete, Key: "key3"})
	return c, c.save()[0]
}

func TestSnapshotFormatIsFrozen(t *testing.T) {
	c, saved := sample(t)
	c.restore([][]byte{saved})
	if got := fmt.Sprintf("%.8x", sha256.Sum256(c.save()[0])); got != "085794dbfbec51cf" {
		t.Errorf("the snapshot's hash is %s", got)
	}
}

func TestDamagedSnapshotIsRefused(t *testing.T) {
	c, saved := sample(t)
	for at := 0; at < len(saved); at += 1 + at/8 {
		flipped := slices.Clone(saved)
		flipped[at] ^= 2
		if c.blank(0).Restore(bytes.NewReader(flipped)) == nil || c.blank(0).Restore(bytes.NewReader(saved[:at])) == nil {
			t.Fatalf("damage at byte %d went unnoticed", at)
		}
	}
}

func TestANewerSnapshotStopsTheReplica(t *testing.T) {
	c, _ := sample(t)
	if err := c.blank(0).Restore(bytes.NewReader([]byte{snapshotFormat2 + 1})); !errors.Is(err, wire.ErrNewerFormat) {
		t.Errorf("got %v", err)
	}
}

func heap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestMemoryPerKey(t *testing.T) {
	const keys, size = 10_000, 1000
	base := heap()
	c := newCluster(t, hashed(1), 0)
	for round := range 3 {
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(keys) {
			c.do(put(fmt.Sprintf("user%012d", i), size))
		}
		perKey := (heap() - base) / keys
		if t.Logf("round %d: %d bytes a key", round, perKey); perKey > 1200 {
			t.Error("that is too many")
		}
	}
	runtime.KeepAlive(c)
}

func FuzzApply(f *testing.F) {
	for _, c := range []storecmd.Command{
		put("a", 3), {Kind: storecmd.Scan, Prefix: "a"}, {Kind: storecmd.Usage},
		txn(putOp("z", 1), storecmd.Op{Kind: storecmd.Add, Key: "a", Delta: 1}),
	} {
		f.Add(c.Encode())
	}
	f.Fuzz(func(t *testing.T, command []byte) {
		c := newCluster(t, halves, 200)
		c.do(put("a", 1))
		before := c.save()[0]
		must(storecmd.DecodeResult(must(c.machines[0].Query(command))))
		if !bytes.Equal(c.save()[0], before) {
			t.Fatal("a query changed the state")
		}
		if result, err := c.machines[0].Apply(command); err == nil {
			must(storecmd.DecodeResult(result))
		} else if command[0] <= 2 {
			t.Fatal(err)
		}
		c.restore(c.save())
	})
}

func sealed(format byte, bodies ...[]byte) *bytes.Buffer {
	buf := bytes.NewBuffer([]byte{format})
	for _, body := range bodies {
		(&blockWriter{to: buf, body: slices.Clone(body)}).flush()
	}
	return buf
}

// FuzzRestore seals its input as blocks, to get past the checksums.
func FuzzRestore(f *testing.F) {
	f.Add(byte(2), []byte("\x01a\x01\x01v\x01b\x07\x00"))
	f.Add(byte(2), []byte("\x01b\x01\x01v\x01a\x07\x00"))
	f.Fuzz(func(t *testing.T, keys byte, body []byte) {
		buf := sealed(snapshotFormat1, append([]byte{keys}, make([]byte, floorCount)...), body)
		c := newCluster(t, hashed(1), 0)
		if c.machines[0] = c.blank(0); c.machines[0].Restore(buf) != nil {
			return
		}
		if got := c.do(storecmd.Command{Kind: storecmd.Usage}).Usage[0].Keys; got != uint64(keys) {
			t.Errorf("restored %d keys of %d", got, keys)
		}
	})
}

func BenchmarkStore(b *testing.B) {
	const keys = 100_000
	m := newCluster(b, hashed(1), 0).machines[0]
	write := put("user00000000", 1024)
	read := storecmd.Command{Kind: storecmd.Read, Key: write.Key}
	apply := func(command []byte, key int) {
		binary.BigEndian.PutUint64(command[bytes.Index(command, []byte("user"))+4:], uint64(key))
		must(m.Apply(command))
	}
	for _, key := range rand.Perm(keys) {
		apply(write.Encode(), key)
	}
	for name, command := range map[string][]byte{"put": write.Encode(), "read": read.Encode()} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				apply(command, rand.IntN(keys))
			}
		})
	}
	b.Run("save", func(b *testing.B) {
		b.SetBytes(keys * 1024)
		for b.Loop() {
			must(must(m.Snapshot()).Save(io.Discard))
		}
	})
}
