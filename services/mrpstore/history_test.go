package mrpstore

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

func (o *ordered) expect(want storecmd.Status, c storecmd.Command) storecmd.Result {
	o.t.Helper()
	r := o.do(c)
	if r.Status != want {
		o.t.Fatalf("%.300v: %v, want %v", fmt.Sprintf("%+v", c), r.Status, want)
	}
	return r
}

func readAt(key string, revision uint64) storecmd.Command {
	return storecmd.Command{Kind: storecmd.Read, Key: key, Revision: revision}
}

func configure(config storecmd.Config) storecmd.Command {
	return storecmd.Command{Kind: storecmd.Configure, Config: config}
}

func TestKeysFromBeforeTheUpgradeHaveTheFirstRevision(t *testing.T) {
	for _, restart := range []bool{false, true} {
		o := newOrdered(t, halves, 0)
		o.cluster.do(put("a", 1))
		o.cluster.do(put("a", 2))
		o.cluster.do(put("z", 1))
		o.cluster.do(storecmd.Command{Kind: storecmd.Delete, Key: "z"})
		if restart {
			o.restore(o.save())
		}
		o.stamp.Revision = 100
		if r := o.do(readAt("a", 1)); r.Version != 2 || r.Meta != (storecmd.Meta{Revision: 1, CreateRevision: 1, Writes: 1}) {
			t.Errorf("got %+v", r)
		}
		if o.save()[0][0] != snapshotFormat1 {
			t.Error("a query's stamp changed the snapshot")
		}
		// A released client's write gets a released result, and a revision all the same.
		old := put("a", 3)
		if result := must(o.machine(0).Apply(old.Encode())); string(result) != "\x01\x04\x00\x03\x00" {
			t.Errorf("got %q", result)
		}
		o.restore(o.save())
		if now, then := o.do(readAt("a", 0)), o.do(readAt("a", 99)); now.Meta != (storecmd.Meta{Revision: 100, CreateRevision: 1, Writes: 2}) || then.Version != 2 {
			t.Errorf("got %+v and %+v", now, then)
		}
		_, hadKeys := o.changes(0, storecmd.Command{})
		if _, empty := o.changes(1, storecmd.Command{}); hadKeys.Status != storecmd.Compacted || hadKeys.Oldest != 2 || empty.Status != storecmd.OK {
			t.Errorf("watches from revision 1 got %+v and %+v", hadKeys, empty)
		}
	}
}

func TestHistoryIsCutByTime(t *testing.T) {
	o := newOrdered(t, hashed(1), 0)
	o.do(configure(storecmd.Config{Topology: 5, HistoryTime: time.Minute}))
	o.do(configure(storecmd.Config{Topology: 4, HistoryTime: time.Hour})) // from a node that is behind
	first, second := o.do(put("k", 1)).Revision, o.do(put("k", 2)).Revision
	o.stamp.Elapsed += 59 * time.Second
	o.do(put("other", 0))
	o.expect(storecmd.OK, readAt("k", first))
	o.stamp.Elapsed += time.Hour
	o.expect(storecmd.OK, readAt("k", first)) // only an ordered command may cut
	o.do(configure(storecmd.Config{}))
	o.expect(storecmd.Compacted, readAt("k", second))
	r := o.expect(storecmd.OK, storecmd.Command{Kind: storecmd.Usage})
	if r.Usage[0].HistoryBytes != 0 || r.Oldest != r.Changed {
		t.Errorf("got %+v", r)
	}
	o.expect(storecmd.OK, readAt("k", r.Changed))
	o.expect(storecmd.Future, readAt("k", r.Revision+1))
}

func TestHistoryIsCutByBytesAtWholeRevisions(t *testing.T) {
	o := newOrdered(t, hashed(1), 0)
	o.do(configure(storecmd.Config{HistoryBytes: 3000}))
	three := txn(putOp("a", 1000), putOp("b", 1000), putOp("c", 1000))
	created, replaced := o.do(three).Revision, o.do(three).Revision
	if changes, _ := o.changes(0, storecmd.Command{After: created}); len(changes) != 3 {
		t.Errorf("the newest revision has %d changes", len(changes))
	}
	o.do(put("d", 0))
	o.expect(storecmd.Compacted, readAt("a", replaced-1))
	if got := o.machine(0).table.history.len; got != 1 {
		t.Errorf("history has %d changes", got)
	}
}

func TestCompactKeepsItsOwnRevision(t *testing.T) {
	o := newOrdered(t, hashed(1), 0)
	o.do(put("k", 1))
	remove := storecmd.Command{Kind: storecmd.Delete, Key: "k"}
	o.do(remove)
	again := o.do(put("k", 1)).Revision
	compact := storecmd.Command{Kind: storecmd.Compact, Revision: again}
	o.do(remove)
	o.expect(storecmd.OK, compact)
	o.expect(storecmd.OK, readAt("k", again)) // dropping the first delete left the second's tombstone
	o.restore(o.save())
	o.expect(storecmd.Compacted, readAt("k", again-1))
	if changes, _ := o.changes(0, storecmd.Command{Key: "k", After: again - 1}); len(changes) != 2 {
		t.Errorf("got %+v", changes)
	}
	o.expect(storecmd.Compacted, compact)
	compact.Revision = o.stamp.Revision + 100
	o.expect(storecmd.Future, compact)
	compact.Revision = o.stamp.Revision
	if o.expect(storecmd.OK, compact); o.machine(0).table.graves.Len() != 0 {
		t.Error("a tombstone outlived its change")
	}
}

// A long history has many chunks, chains too long to follow, and more than a page examines.
func TestALongHistory(t *testing.T) {
	o := newOrdered(t, hashed(1), 0)
	first := o.do(txn(putOp("cold", 1), putOp("hot", 1))).Revision
	hot := txn(slices.Repeat([]storecmd.Op{putOp("hot", 2)}, 9000)...)
	for range 8 {
		o.do(hot)
	}
	o.do(put("cold", 2))
	if changes, r := o.changes(0, storecmd.Command{Key: "cold", Limit: 2}); len(changes) != 2 || r.Revision != o.stamp.Revision {
		t.Errorf("got %+v", r)
	}
	if r := o.do(storecmd.Command{Kind: storecmd.Changes, Key: "cold"}); r.More {
		t.Error("one key's changes took a walk through all the others")
	}
	if r := o.do(storecmd.Command{Kind: storecmd.Changes, Prefix: "c"}); !r.More || len(r.Changes) != 1 {
		t.Errorf("a page examined all of history: %+v", r)
	}
	if changes, _ := o.changes(0, storecmd.Command{Key: "hot", After: o.stamp.Revision - 4}); len(changes) != 9000 {
		t.Errorf("got %d changes", len(changes))
	}
	if r := o.do(readAt("hot", first+3)); r.Meta.Writes != 9001 {
		t.Errorf("got %+v", r)
	}
	view := must(o.machine(0).Snapshot())
	want := o.save()[0]
	o.do(storecmd.Command{Kind: storecmd.Compact, Revision: o.stamp.Revision})
	var got bytes.Buffer
	if must(view.Save(&got)); !bytes.Equal(got.Bytes(), want) {
		t.Error("dropping history changed a snapshot")
	}
}

func TestSteadyWritesLevelOffWithinTheBound(t *testing.T) {
	const keys, bound = 200, 1 << 20
	for name, write := range map[string]func(i int) storecmd.Command{
		"small":   func(i int) storecmd.Command { return put(fmt.Sprint(i%keys), 1) },
		"rounded": func(i int) storecmd.Command { return put(fmt.Sprint(i%keys), 1025) },
		"queue": func(i int) storecmd.Command {
			return txn(putOp(fmt.Sprint(1e6+i), 20), storecmd.Op{Kind: storecmd.Delete, Key: fmt.Sprint(1e6 + i - keys)})
		},
	} {
		o := newOrdered(t, hashed(1), 0)
		o.do(configure(storecmd.Config{HistoryTime: 1000 * time.Hour, HistoryBytes: bound}))
		for i := range keys {
			o.do(write(i))
		}
		data := heap()
		for i := keys; o.machine(0).table.history.dropped < o.stamp.Revision/2; i++ {
			o.do(write(i))
		}
		if grown := heap() - data; grown > bound || grown < bound/2 {
			t.Errorf("%s: history takes %d bytes", name, grown)
		}
		runtime.KeepAlive(o)
	}
}

func TestAPutAllocatesOnlyItsKeyRecordAndResult(t *testing.T) {
	o, c := newOrdered(t, hashed(1), 0), put("some key", 100)
	c.Format2 = true
	command := c.Encode()
	if n := testing.AllocsPerRun(1000, func() {
		o.stamp.Revision++
		must(o.machine(0).Apply(command))
	}); n > 3 {
		t.Errorf("it makes %v allocations", n)
	}
}

func TestARangeDeleteIsRefusedWholeBeyondItsBound(t *testing.T) {
	o := newOrdered(t, halves, 0)
	o.do(put("z", 1))
	table := o.machine(0).table
	for i := range storecmd.MaxDeleted + 1 {
		table.items.Load(newItem(newRecord(&storecmd.Entry{Key: fmt.Sprint(1e6 + i), Version: 1}, 0), firstRevision))
	}
	o.expect(storecmd.TooLarge, storecmd.Command{Kind: storecmd.DeleteRange})
	o.expect(storecmd.OK, readAt("z", 0))
}

func TestAnErrorPointsAtANewline(t *testing.T) {
	o := newOrdered(t, halves, 0)
	o.do(storecmd.Command{Kind: storecmd.Put, Key: "z", Value: []byte("100\n")})
	transfer := txn(storecmd.Op{Kind: storecmd.Add, Key: "a", Delta: 30}, storecmd.Op{Kind: storecmd.Add, Key: "z", Delta: -30})
	guarded, whole := transfer, transfer
	guarded.Conditions = []storecmd.Condition{{Test: storecmd.NumberIs, Key: "z", Relation: storecmd.AtMost, Number: 500}}
	whole.AllOrNothing = true
	for _, c := range []storecmd.Command{guarded, whole} {
		r := o.do(c)
		if _, err := c.Answer([][]byte{r.Encode()}); !errors.Is(err, fault.ErrNotNumber) || !strings.Contains(err.Error(), `"z" is not a decimal 64-bit integer, because it ends in a newline`) {
			t.Errorf("got %v", err)
		}
		o.expect(storecmd.NotFound, readAt("a", 0))
	}
	if got := o.cluster.do(transfer).Outcomes[1].Status; got != storecmd.NotNumber {
		t.Errorf("format 1 got status %d", got)
	}
}

func TestANestedTxnCountsEveryPutTowardsTheQuota(t *testing.T) {
	o := newOrdered(t, halves, 2*(100+storecmd.KeyOverhead))
	o.do(put("a", 99))
	mayDelete := storecmd.Op{Kind: storecmd.Txn, Txn: &storecmd.Command{
		Conditions: []storecmd.Condition{{Test: storecmd.Exists, Key: "z"}}, Ops: []storecmd.Op{{Kind: storecmd.Delete, Key: "a"}},
	}}
	o.expect(storecmd.Full, txn(mayDelete, putOp("b", 100)))
	o.expect(storecmd.OK, txn(mayDelete, putOp("b", 99)))
}

func TestVotesGoAheadOnlyWhileTheyAreSure(t *testing.T) {
	guarded := func(ops ...storecmd.Op) storecmd.Command {
		c := txn(append(ops, storecmd.Op{Kind: storecmd.Read, Key: "z"})...)
		c.AllOrNothing = true
		return c
	}
	wipe := storecmd.Op{Kind: storecmd.DeleteRange, Range: &storecmd.Range{Prefix: "a"}}
	for name, tc := range map[string]struct {
		second, third storecmd.Op
		want          int
	}{
		"other keys":           {putOp("b", 1), putOp("c", 1), 3},
		"a key again":          {putOp("b", 1), putOp("a", 1), 2},
		"near the quota":       {putOp("b", 500), putOp("c", 500), 2},
		"a range after writes": {wipe, putOp("c", 1), 1},
	} {
		o := newOrdered(t, halves, 1000)
		if o.voteAhead([]storecmd.Command{guarded(putOp("a", 1)), guarded(tc.second), guarded(tc.third)}); len(o.ahead[0]) != tc.want {
			t.Errorf("%s: %d votes", name, len(o.ahead[0]))
		}
	}
	o := newOrdered(t, halves, 0)
	if o.voteAhead([]storecmd.Command{guarded(wipe), guarded(putOp("a", 1))}); len(o.ahead[0]) != 1 {
		t.Error("a vote followed a range delete")
	}
}

func TestTheLargestVoteFits(t *testing.T) {
	c := storecmd.Command{Kind: storecmd.Txn, Conditions: slices.Repeat([]storecmd.Condition{{Test: storecmd.Absent, Key: "a"}}, storecmd.MaxOps)}
	for range storecmd.MaxNested {
		c.Ops = append(c.Ops, storecmd.Op{Kind: storecmd.Txn, Txn: &storecmd.Command{}})
	}
	v := newVote(&c)
	for i := range v {
		v[i].objections = [...]objection{{storecmd.Full, storecmd.MaxOps}, {storecmd.Full, storecmd.MaxOps}}
	}
	if size := len(v.encode()); size > services.MaxVote {
		t.Errorf("it has %d bytes", size)
	}
}

// sampleWithHistory returns a snapshot of format 2 that has every kind of part.
func sampleWithHistory(t testing.TB) (*ordered, []byte) {
	o := newOrdered(t, hashed(1), 0)
	o.cluster.do(txn(putOp("old", 1), putOp("gone", 2), putOp("kept", 3)))
	o.do(txn(putOp("old", 2), storecmd.Op{Kind: storecmd.Delete, Key: "gone"}, putOp("new", 1)))
	o.do(put("gone", 3))
	return o, o.save()[0]
}

func TestSnapshotFormat2IsFrozen(t *testing.T) {
	o, saved := sampleWithHistory(t)
	o.restore([][]byte{saved})
	if got := fmt.Sprintf("%.8x", sha256.Sum256(o.save()[0])); got != "1eac1f4280aea49f" {
		t.Errorf("the snapshot's hash is %s", got)
	}
	for at := 1; at < len(saved); at += 1 + (len(saved)-at)/8 {
		if o.blank(0).Restore(bytes.NewReader(saved[:at])) == nil {
			t.Fatalf("a cut at byte %d went unnoticed", at)
		}
	}
}

// FuzzRestoreHistory changes a snapshot's blocks from within their checksums. Whatever loads
// must be sound enough to read, to drop and to save.
func FuzzRestoreHistory(f *testing.F) {
	_, saved := sampleWithHistory(f)
	r := blockReader{from: bytes.NewReader(saved[1:])}
	header := slices.Clone(r.next().Rest())
	f.Add(header[0], header[1+floorCount:], r.next().Rest())
	f.Fuzz(func(t *testing.T, keys byte, afterFloors, body []byte) {
		o := newOrdered(t, hashed(1), 0)
		o.machines[0], o.stamp.Revision = o.blank(0), 1<<63
		if o.machines[0].Restore(sealed(snapshotFormat2, slices.Concat([]byte{keys}, make([]byte, floorCount), afterFloors), body)) != nil {
			return
		}
		oldest := o.do(storecmd.Command{Kind: storecmd.Usage}).Oldest
		o.do(storecmd.Command{Kind: storecmd.Scan, Revision: oldest})
		o.changes(0, storecmd.Command{Key: "gone", After: oldest, Previous: true})
		o.restore(o.save())
		o.do(storecmd.Command{Kind: storecmd.Compact, Revision: o.stamp.Revision})
	})
}

func FuzzVotes(f *testing.F) {
	c := txn(putOp("a", 1), storecmd.Op{Kind: storecmd.Txn, Txn: new(txn(putOp("z", 1)))})
	c.Conditions = []storecmd.Condition{{Test: storecmd.Absent, Range: &storecmd.Range{}}}
	f.Add(c.Encode(), newVote(&c).encode())
	f.Fuzz(func(t *testing.T, command, vote []byte) {
		o := newOrdered(t, halves, 200)
		o.do(put("a", 1))
		before, m := o.save()[0], o.machine(0)
		if m.VoteSize(command) == 0 {
			return
		}
		own := must(m.Vote([][]byte{command}))[0]
		if len(own) > m.VoteSize(command) {
			t.Fatalf("a vote has %d bytes, above its size of %d", len(own), m.VoteSize(command))
		}
		if !bytes.Equal(o.save()[0], before) {
			t.Fatal("a vote changed the state")
		}
		if result, err := m.ApplyVotes(command, [][]byte{own, vote}); err == nil {
			must(storecmd.DecodeResult(result))
		}
		o.restore(o.save())
	})
}
