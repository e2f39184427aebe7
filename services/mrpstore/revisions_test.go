package mrpstore

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// An ordered is a cluster at feature level 2: it stamps commands, and exchanges their votes.
type ordered struct {
	*cluster
	stamp services.Stamp
	ahead [][][]byte    // each partition's votes on the commands to come
	skew  time.Duration // by which each partition's count of elapsed time leads that of the one before
}

func newOrdered(t testing.TB, layout *topology.Service, quota int64) *ordered {
	return &ordered{cluster: newCluster(t, layout, quota), stamp: services.Stamp{Revision: 1}, ahead: make([][][]byte, len(layout.Partitions))}
}

func (o *ordered) machine(partition int) *machine {
	m := o.machines[partition].(*machine)
	stamp := o.stamp
	stamp.Elapsed += time.Duration(partition) * o.skew
	m.Stamp(stamp)
	return m
}

// route fits a command to the cluster, and says whether its partitions vote on it.
func (o *ordered) route(c *storecmd.Command) (parts []int, voted bool) {
	c.Format2, c.CheckQuota = true, c.Kind == storecmd.Txn && o.quota > 0
	parts = must(c.Partitions(o.layout))
	return parts, len(parts) > 1 && o.machine(0).VoteSize(c.Encode()) > 0
}

// do runs a command at the next revision, which is 3 above the last, and 1 s later.
func (o *ordered) do(c storecmd.Command) storecmd.Result {
	parts, voted := o.route(&c)
	query := c.ReadOnly() && !voted
	if !query {
		o.stamp.Revision, o.stamp.Elapsed = o.stamp.Revision+3, o.stamp.Elapsed+time.Second
	}
	var votes, results [][]byte
	for i := 0; voted && i < len(parts); i++ {
		p := parts[i]
		votes = append(votes, must(o.machine(p).Vote([][]byte{c.Encode()}))[0])
		if len(o.ahead[p]) == 0 {
			continue
		}
		if !bytes.Equal(o.ahead[p][0], votes[i]) {
			o.t.Fatalf("partition %d voted %v ahead, and %v in turn, on %+v", p, o.ahead[p][0], votes[i], c)
		}
		o.ahead[p] = o.ahead[p][1:]
	}
	for _, p := range parts {
		b := c.Encode()
		if query {
			results = append(results, must(o.machine(p).Query(b)))
			continue
		}
		if o.twin != nil {
			twin := o.twin.machines[p].(*machine)
			twin.Stamp(o.stamp)
			must(twin.ApplyVotes(b, votes))
		}
		results = append(results, must(o.machine(p).ApplyVotes(b, votes)))
		clear(b) // the machine must have copied what it keeps
	}
	return must(c.Combine(results))
}

// voteAhead has each partition vote on as many of the commands as it will, and returns how
// many of the votes are not for the next in turn.
func (o *ordered) voteAhead(run []storecmd.Command) (early int) {
	for p := range o.machines {
		var commands [][]byte
		for i := range run {
			if parts, voted := o.route(&run[i]); slices.Contains(parts, p) && !voted {
				break
			} else if slices.Contains(parts, p) {
				commands = append(commands, run[i].Encode())
			}
		}
		o.ahead[p] = must(o.machine(p).Vote(commands))
		early += max(len(o.ahead[p])-1, 0)
	}
	return early
}

// changes pages through one partition's changes.
func (o *ordered) changes(partition int, c storecmd.Command) (all []storecmd.Change, last storecmd.Result) {
	for c.Kind = storecmd.Changes; ; c.After = last.Revision {
		last = must(c.Combine([][]byte{must(o.machine(partition).Query(c.Encode()))}))
		for _, change := range last.Changes {
			if last.Partial != (change.Revision > last.Revision) {
				o.t.Fatalf("a page through %d, partial %v, has a change at %d", last.Revision, last.Partial, change.Revision)
			}
		}
		all = append(all, last.Changes...)
		if c.Skip += uint32(len(last.Changes)); !last.Partial {
			c.Skip = 0
		}
		if !last.More {
			return all, last
		}
	}
}

// A comparison sends random commands to a store and to its world.
type comparison struct {
	*testing.T
	*rand.Rand
	store *ordered
	world world
	seen  map[string]int
}

func TestAgainstEveryRevision(t *testing.T) {
	thirds := &topology.Service{Range: true, Partitions: []topology.Partition{{}, {From: "b"}, {From: "cb"}}}
	seen := map[string]int{}
	for seed, tc := range []struct {
		layout *topology.Service
		quota  int
	}{{hashed(1), 0}, {hashed(3), 0}, {thirds, 0}, {hashed(1), 700}, {hashed(2), 400}, {thirds, 300}} {
		c := comparison{t, rand.New(rand.NewPCG(2, uint64(seed))), newOrdered(t, tc.layout, int64(tc.quota)), world{layout: tc.layout, quota: tc.quota}, seen}
		c.world.state = state{revision: 1, entries: map[string]storecmd.Entry{}, floors: map[[2]int]uint64{}}
		c.world.past = []state{c.world.state}
		c.store.twin = newCluster(t, tc.layout, int64(tc.quota)) // never saved or restored on the way
		for round := range 8 {
			config := storecmd.Config{HistoryTime: time.Duration(c.IntN(3)) * 40 * time.Second, HistoryBytes: c.Uint64N(3) * 3000}
			c.store.do(storecmd.Command{Kind: storecmd.Configure, Config: config})
			finish, want := c.store.saveInBackground(), c.store.save()
			for range 40 {
				c.writes()
				c.reads()
			}
			if !slices.EqualFunc(finish(), want, bytes.Equal) {
				t.Fatal("later writes changed a snapshot")
			}
			if round%3 == 2 {
				c.store.do(storecmd.Command{Kind: storecmd.Compact, Revision: c.revision()})
			}
			c.store.restore(c.store.save())
		}
		if !slices.EqualFunc(c.store.save(), c.store.twin.save(), bytes.Equal) {
			t.Fatal("equal states gave different snapshots")
		}
		for p := range tc.layout.Partitions {
			restored, twin := c.store.machine(p).table, c.store.twin.machines[p].(*machine).table
			c.expect("sizes", []any{restored.bytes, restored.history.bytes, restored.graves.Len()}, []any{twin.bytes, twin.history.bytes, twin.graves.Len()})
		}
	}
	for _, what := range []string{"ok", "conflict", "full", "not found", "not a number", "overflow", "no lease", "compacted", "ahead", "past", "changes"} {
		if seen[what] < 3 {
			t.Errorf("%q came up only %d times: %v", what, seen[what], seen)
		}
	}
}

func (c *comparison) expect(what, got, want any) {
	c.Helper()
	if g, w := fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want); g != w {
		c.Fatalf("%+v:\n got %s\nwant %s", what, g, w)
	}
}

func oneOf[T any](c *comparison, choices ...T) T { return choices[c.IntN(len(choices))] }

func (c *comparison) oneIn(n int) bool { return c.IntN(n) == 0 }
func (c *comparison) key() string {
	return oneOf(c, "a", "b", "c", "d") + oneOf(c, "", "\x00", "a", "b", "\xff")
}

func (c *comparison) value() []byte {
	return []byte(oneOf(c, "0", "1", "2", "-1", "3", "9223372036854775807", "1\n", "", "a value that is not a number"))
}

func (c *comparison) keyRange() *storecmd.Range {
	return &storecmd.Range{From: oneOf(c, "", c.key()), To: oneOf(c, "", c.key()), Prefix: oneOf(c, "", c.key()[:1], c.key()), ToExcluded: c.oneIn(2)}
}

// revision returns a recent one, which may be in a gap.
func (c *comparison) revision() uint64 {
	return c.store.stamp.Revision - c.Uint64N(min(c.store.stamp.Revision, oneOf[uint64](c, 30, 300, 900)))
}

func (c *comparison) condition() storecmd.Condition {
	e := c.world.entries[c.key()]
	cond := storecmd.Condition{Test: storecmd.Test(1 + c.IntN(int(storecmd.NumberIs))), Key: cmp.Or(e.Key, c.key()), Version: e.Version, Value: c.value()}
	cond.Number = oneOf(c, 0, 1, int64(e.Revision), int64(e.CreateRevision))
	if cond.Test != storecmd.Exists && cond.Test != storecmd.Absent {
		cond.Relation = storecmd.Relation(c.IntN(6))
	}
	if c.oneIn(6) {
		cond.Key, cond.Range = "", c.keyRange()
	}
	return cond
}

// ops returns operations that may nest so deep, or else may add.
func (c *comparison) ops(n, depth int) (ops []storecmd.Op) {
	for range n {
		op := storecmd.Op{Kind: storecmd.Put, Key: c.key(), Value: c.value(), Previous: c.oneIn(3)}
		switch n := c.IntN(40); {
		case n < 4:
			op.Kind = storecmd.Read
		case n < 8:
			op.Kind = storecmd.Delete
		case n < 10:
			op = c.scanOp()
		case n < 11:
			op.Kind, op.Key, op.Range = storecmd.DeleteRange, "", c.keyRange()
		case n < 13:
			op.KeepValue, op.KeepLease = c.oneIn(2), c.oneIn(2)
		case n < 14:
			op.Lease = 7
		case n < 24 && depth < 0:
			op.Kind, op.Delta = storecmd.Add, oneOf[int64](c, 1, -1, math.MaxInt64)
		case n < 24 && depth > 0:
			op = storecmd.Op{Kind: storecmd.Txn, Txn: new(c.txn(c.IntN(3), depth-1))}
		}
		ops = append(ops, op)
	}
	return ops
}

func (c *comparison) scanOp() storecmd.Op {
	return storecmd.Op{Kind: storecmd.Scan, Range: c.keyRange(), Limit: c.Uint32N(4), KeysOnly: c.oneIn(3), Count: c.oneIn(3), CountOnly: c.oneIn(6)}
}

func (c *comparison) txn(ops, depth int) storecmd.Command {
	txn := storecmd.Command{Kind: storecmd.Txn, Ops: c.ops(ops, depth), Else: c.ops(c.IntN(3), depth), AllOrNothing: depth < 0 && c.oneIn(2)}
	for range c.IntN(3) {
		txn.Conditions = append(txn.Conditions, c.condition())
	}
	return txn
}

// writes runs a few commands, on which the partitions first vote ahead.
func (c *comparison) writes() {
	var run []storecmd.Command
	for range 3 {
		switch n := c.IntN(30); {
		case n == 0:
			run = append(run, storecmd.Command{Kind: storecmd.DeleteRange, Previous: c.oneIn(2)})
			run[len(run)-1].SetRange(*c.keyRange())
		case n < 4:
			run = append(run, storecmd.Command{Kind: oneOf(c, storecmd.Put, storecmd.Put, storecmd.Delete), Key: c.key(), Value: c.value(), Previous: c.oneIn(2)})
		case n < 12 && c.world.quota == 0: // the quota is not exact for these
			run = append(run, c.txn(1+c.IntN(3), 2))
		default:
			run = append(run, c.txn(1+c.IntN(4), -1))
		}
	}
	c.seen["ahead"] += c.store.voteAhead(run)
	for _, cmd := range run {
		c.check(cmd)
	}
}

// check runs a command, which the world takes as a txn.
func (c *comparison) check(cmd storecmd.Command) {
	got := c.store.do(cmd)
	c.seen[got.Status.String()]++
	want := storecmd.Result{Status: storecmd.Compacted, Revision: c.store.stamp.Revision}
	parts, _ := c.store.route(&cmd)
	for _, p := range parts {
		want.Oldest = max(want.Oldest, c.store.machine(p).table.oldest())
	}
	if cmd.Revision != 0 && cmd.Revision < want.Oldest {
		c.expect(cmd, []any{got.Status, got.Oldest}, []any{want.Status, want.Oldest})
		return
	}
	if cmd.Kind == storecmd.Txn {
		want = c.world.txn(&cmd, want.Revision)
	} else {
		want = c.single(cmd)
	}
	want.Kind, want.Format2, want.Revision, want.Changed = cmd.Kind, true, cmp.Or(cmd.Revision, c.store.stamp.Revision), 1
	for _, s := range c.world.past {
		if s.revision <= want.Revision && slices.ContainsFunc(s.changes, func(change storecmd.Change) bool {
			return slices.Contains(parts, c.world.layout.PartitionOf(change.Key))
		}) {
			want.Changed = s.revision
		}
	}
	if want.Changed < c.world.revision && cmd.Revision != 0 {
		c.seen["past"]++
	}
	c.expect(cmd, got, want)
}

func (c *comparison) single(cmd storecmd.Command) storecmd.Result {
	op := storecmd.Op{
		Kind: cmd.Kind, Key: cmd.Key, Value: cmd.Value, Range: new(cmd.Range()),
		Limit: cmd.Limit, Previous: cmd.Previous, KeysOnly: cmd.KeysOnly, Count: cmd.Count, CountOnly: cmd.CountOnly,
	}
	r := c.world.txn(&storecmd.Command{Ops: []storecmd.Op{op}, Revision: cmd.Revision}, c.store.stamp.Revision)
	if r.Status != storecmd.OK {
		return storecmd.Result{Status: r.Status, Version: c.world.entries[cmd.Key].Version, Meta: c.world.entries[cmd.Key].Meta}
	}
	o := r.Outcomes[0]
	return storecmd.Result{Status: o.Status, Version: o.Version, Meta: o.Meta, Value: o.Value, Entries: o.Entries, Next: o.Next, Count: o.Count}
}

func (c *comparison) reads() {
	revision, op := oneOf(c, 0, c.revision(), c.revision()), c.scanOp()
	scan := storecmd.Command{Kind: storecmd.Scan, Revision: revision, Limit: op.Limit, KeysOnly: op.KeysOnly, Count: op.Count, CountOnly: op.CountOnly}
	scan.SetRange(*op.Range)
	c.check(scan)
	c.check(storecmd.Command{Kind: storecmd.Read, Key: c.key(), Revision: revision})
	c.check(storecmd.Command{Kind: storecmd.Txn, Revision: revision, Ops: []storecmd.Op{{Kind: storecmd.Read, Key: c.key()}, c.scanOp()}})

	watch := storecmd.Command{
		Kind: storecmd.Changes, After: c.revision() - 1, Revision: oneOf(c, 0, c.revision()),
		Previous: c.oneIn(2), Limit: c.Uint32N(4), MaxBytes: c.Uint32N(3) * 40,
	}
	if watch.Key = c.key(); c.oneIn(2) {
		watch.Key = ""
		watch.SetRange(*c.keyRange())
	}
	var got, want []storecmd.Change
	through := cmp.Or(watch.Revision, c.store.stamp.Revision)
	for _, p := range must(watch.Partitions(c.world.layout)) {
		changes, last := c.store.changes(p, watch)
		if last.Status == storecmd.Compacted && watch.After+1 < last.Oldest {
			return
		}
		c.expect(watch, []any{last.Status, last.Revision}, []any{storecmd.OK, through})
		got = append(got, changes...)
	}
	for _, s := range c.world.past {
		for _, change := range s.changes {
			if !watch.Previous {
				change.Previous = nil
			}
			if s.revision > watch.After && s.revision <= through && inRange(watch.Range(), change.Key) {
				want = append(want, change)
			}
		}
	}
	slices.SortFunc(got, storecmd.CompareChanges)
	c.seen["changes"] += len(got)
	c.expect(watch, describeChanges(got), describeChanges(want))
}

func describeChanges(changes []storecmd.Change) (lines []string) {
	for _, c := range changes {
		lines = append(lines, fmt.Sprint(c.Op, c.Entry, c.Previous))
	}
	return lines
}
