package watch

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// A rig is a Core over real partitions, whose revisions a test chooses. At first, keys that start
// with "a" are in partition 0, and the others in partition 1.
type rig struct {
	*testing.T
	*Core
	set      Set
	replicas [3]fakeReplica
	inForce  *ownership.Table
	written  []write
	reads    []*Read // started, and not answered
	now      time.Duration
	limit    int
	cursors  map[uint64]Cursor
}

type fakeReplica struct {
	services.StateMachine
	applied, complete uint64
	held              bool // its rings do not skip
	epoch             replica.Epoch
	err               error
}

// A write is some keys that were put at one revision.
type write struct {
	revision uint64
	keys     []string
}

func newRig(t *testing.T, limits Limits) *rig {
	r := &rig{T: t, limit: 1 << 20, cursors: map[uint64]Cursor{}, set: Set{Wake: func() {}}}
	r.Core = NewCore("cluster", limits, func(read *Read) { r.reads = append(r.reads, read) })
	r.inForce = ownership.First(ownership.Map{Spans: []ownership.Span{{Owner: 0}, {From: "b", Owner: 1}}}, []uint32{1, 2, 3})
	r.Route(r.inForce)
	for i := range r.replicas {
		r.empty(i)
	}
	return r
}

func (r *rig) empty(partition int) {
	m, err := mrpstore.New(mrpstore.Options{})(services.Partition{Index: partition, Count: len(r.replicas), Of: r.inForce.Map.Of})
	r.must(err)
	r.replicas[partition] = fakeReplica{StateMachine: m, applied: 1, complete: 1}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) apply(partition int, revision uint64, c storecmd.Command) {
	r.Helper()
	p := &r.replicas[partition]
	if revision <= p.complete {
		r.Fatalf("partition %d is complete through %d", partition, p.complete)
	}
	p.applied, p.complete, c.Format2 = revision, revision, true
	p.StateMachine.(services.Stamper).Stamp(services.Stamp{Revision: revision})
	_, err := p.Apply(c.Encode())
	r.must(err)
}

// put writes keys at one revision.
func (r *rig) put(revision uint64, keys ...string) {
	r.Helper()
	w := write{revision, keys}
	r.written = append(r.written, w)
	for p := range r.replicas {
		r.applyIfOwned(p, w)
	}
}

func (r *rig) applyIfOwned(partition int, w write) {
	r.Helper()
	txn, owned := storecmd.Command{Kind: storecmd.Txn}, false
	for _, key := range w.keys {
		txn.Ops, owned = append(txn.Ops, storecmd.Op{Kind: storecmd.Put, Key: key}), owned || r.inForce.Map.Of(key) == partition
	}
	if owned {
		r.apply(partition, w.revision, txn)
	}
}

// run carries out a Read, and reports whether it is over.
func (r *rig) run(read *Read) bool {
	if r.inForce.Admit(read.RoutedBy, []int{read.Partition}) != ownership.Admitted {
		r.Route(r.inForce)
		return read.Take(nil, replica.Epoch{}, fault.ErrMoved)
	}
	p := &r.replicas[read.Partition]
	for {
		command, when := read.Query()
		if p.err == nil && (when.Wait > 0 && p.applied <= when.After || p.held && when.Through > p.complete) {
			return false
		}
		p.complete = max(p.complete, when.Through)
		p.StateMachine.(services.Stamper).Stamp(services.Stamp{Revision: max(p.applied, when.Through)})
		result, err := p.Query(command)
		if r.must(err); read.Take(result, p.epoch, p.err) {
			return true
		}
	}
}

// settle answers reads until none is due.
func (r *rig) settle() {
	for range 1000 {
		i := slices.IndexFunc(r.reads, r.run)
		if i < 0 {
			return
		}
		read := r.reads[i]
		r.reads = slices.Delete(r.reads, i, i+1)
		r.Answer(read, r.now)
	}
	r.Fatal("the reads do not come to rest")
}

func (r *rig) add(id uint64, prefix string, from Cursor) {
	r.Helper()
	r.must(r.Add(&r.set, id, Spec{Keys: storecmd.Range{Prefix: prefix}.Span(), From: from}))
}

// expect polls until there is no more, and requires the updates to read as want.
func (r *rig) expect(want ...string) {
	r.Helper()
	var got []string
	for r.settle(); len(r.set.ready) > 0 && len(got) < 100; r.settle() {
		round := r.Poll(&r.set, r.limit)
		for _, read := range round.Reads {
			r.run(read)
		}
		for _, u := range r.Finish(round) {
			got, r.cursors[u.IDs[0]] = append(got, describe(u)), u.Next
		}
	}
	if !slices.Equal(got, want) {
		r.Fatalf("got %q, want %q", got, want)
	}
}

func describe(u Update) string {
	text := fmt.Sprint(u.IDs)
	if refusal, ok := errors.AsType[*fault.Refusal](u.Err); ok {
		return fmt.Sprint(text, " history starts at ", refusal.Oldest)
	}
	if u.Err != nil {
		return text + " try again"
	}
	for _, c := range u.Changes {
		text += fmt.Sprintf(" %s@%d", c.Key, c.Revision)
	}
	return fmt.Sprintf("%s next %d%s", text, u.Next.Revision, strings.Repeat("+", u.Next.Skip))
}

func from(revision uint64) Cursor { return Cursor{Revision: revision} }

func TestAChangeWaitsForThePartitionThatIsBehind(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "", from(1))
	r.expect("[1] next 2")
	r.replicas[1].held = true
	r.put(20, "a")
	r.expect()
	r.put(10, "b")
	r.expect("[1] b@10 next 11")
	r.replicas[1].held = false
	r.expect("[1] a@20 next 21")
	r.put(30, "b", "a")
	r.expect("[1] b@30 a@30 next 31")
	r.replicas[0].held = true
	r.put(40, "b")
	r.expect()
}

func TestNowIsAfterEveryPartitionsLastWriteAndBeforeItsNext(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "", Cursor{})
	r.expect("[1] next 2")
	r.Remove(&r.set, 1)
	// The head is answered before the node has heard of this write.
	r.put(1000, "a")
	r.replicas[1].held = true
	awaits := r.reads
	r.reads = nil
	r.add(2, "", Cursor{})
	r.expect()
	r.reads, r.replicas[1].held = append(r.reads, awaits...), false
	r.expect("[2] next 1001")
}

func TestAWatchFromNowSharesNoHeadThatWasAskedForBeforeIt(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "a", Cursor{})
	head := r.reads[0]
	r.run(head)
	r.put(5, "a")
	r.add(2, "a", Cursor{})
	r.reads = r.reads[1:]
	r.Answer(head, 0)
	r.expect("[1] a@5 next 6", "[2] next 6")
}

func TestAStalledWatcherReadsHistoryAndAQuietOneNeedsNone(t *testing.T) {
	limits := DefaultLimits()
	limits.WindowBytes = 0
	r := newRig(t, limits)
	r.add(1, "a1", from(1))
	r.add(2, "a2", from(1))
	r.add(3, "a3", from(1))
	r.expect("[1] next 2", "[2] next 2", "[3] next 2")
	for i, key := range []string{"a1", "a", "a2", "a", "a"} {
		r.put(uint64(10+i), key)
		r.settle()
	}
	r.apply(0, 20, storecmd.Command{Kind: storecmd.Compact, Revision: 11})
	r.put(21, "a3")
	r.expect("[3] a3@21 next 22", "[1] history starts at 11", "[2] a2@12 next 22")
	if n := len(r.partitions[0].window); n != 1 {
		t.Errorf("the window has %d changes", n)
	}
}

func TestHistoryIsMergedOnlyAsFarAsEveryPageGoes(t *testing.T) {
	limits := DefaultLimits()
	limits.PageBytes = 1
	r := newRig(t, limits)
	r.put(2, "a")
	r.put(3, "a")
	r.put(4, "b")
	r.add(1, "", from(1))
	r.expect("[1] a@2 next 3", "[1] a@3 next 4", "[1] b@4 next 5")
}

func TestOnlyARevisionLargerThanAPageIsSplit(t *testing.T) {
	limits := DefaultLimits()
	limits.PageBytes = 1
	r := newRig(t, limits)
	r.limit = 2 * Size(&storecmd.Change{Entry: storecmd.Entry{Key: "a1"}}, false)
	r.add(1, "", from(1))
	r.expect("[1] next 2")
	r.put(2, "a1")
	r.put(3, "a1", "b1")
	r.put(4, "b2", "a2", "a1", "b1", "a3")
	r.expect("[1] a1@2 next 3", "[1] a1@3 b1@3 next 4", "[1] b2@4 a2@4 next 4++", "[1] a1@4 b1@4 next 4++++", "[1] a3@4 next 5")

	elsewhere := newRig(t, limits)
	elsewhere.replicas = r.replicas
	elsewhere.add(1, "", Cursor{4, 3, r.cursors[1].Lineage})
	elsewhere.expect("[1] b1@4 a3@4 next 5")
}

func TestOverlappingReadsGiveAChangeOnce(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "", from(1))
	r.expect("[1] next 2")
	r.replicas[1].held = true
	r.put(20, "a")
	r.settle()
	r.put(10, "b") // the Await finds it, and then the Reach, which was asked for before
	r.settle()
	r.replicas[1].held = false
	r.expect("[1] b@10 a@20 next 21")
}

func TestProgressCarriesAQuietWatcherPastOtherKeysWrites(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.must(r.Add(&r.set, 1, Spec{Keys: storecmd.Span{From: "ax", End: "bx"}}))
	r.expect("[1] next 2")
	r.put(50, "a")
	r.expect()
	r.Progress(&r.set, 0)
	r.expect("[1] next 51")
	r.Progress(&r.set, 0)
	r.expect()
	r.Progress(&r.set, 60)
	r.expect("[1] next 61")
}

func TestAWatcherNeverCrossesIntoAnotherHistory(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "a", from(1))
	r.add(2, "b", from(1))
	r.expect("[1] next 2", "[2] next 2")
	old := r.cursors[1]
	r.replicas[0].epoch.Histories.Own, r.replicas[0].epoch.Since = 7, 100
	r.put(100, "a", "b")
	r.expect("[1] try again", "[2] b@100 next 101")
	r.add(1, "a", Cursor{Revision: 200, Lineage: old.Lineage})
	r.add(3, "a", from(99))
	r.add(4, "a", from(100))
	r.expect("[1] history starts at 100", "[3] history starts at 100", "[4] a@100 next 101")

	restored := newRig(t, DefaultLimits())
	restored.clusterID = "another"
	restored.add(2, "b", r.cursors[2])
	restored.expect("[2] history starts at 2")
}

func TestWatchersAreBoundedAndCostNothingOnceGone(t *testing.T) {
	limits := DefaultLimits()
	limits.Watchers = 2
	r := newRig(t, limits)
	r.add(1, "a", from(1))
	r.add(2, "a", from(1))
	if err := r.Add(&r.set, 3, Spec{}); !errors.Is(err, fault.ErrOverloaded) {
		t.Errorf("a third watcher got %v", err)
	}
	r.put(2, "a")
	r.expect("[1 2] a@2 next 3")
	r.RemoveAll(&r.set)
	for revision := uint64(3); revision < 5; revision++ {
		r.now += limits.Linger
		r.put(revision, "a")
		r.expect()
	}
	if len(r.reads)+len(r.partitions)+len(r.index.byStem)+len(r.index.lengths)+r.keyBytes > 0 {
		t.Errorf("%d reads are left, and %+v", len(r.reads), r.Core)
	}
}

func TestTheIndexFindsExactlyAKeysWatchers(t *testing.T) {
	random, x := rand.New(rand.NewPCG(1, 2)), newIndex()
	key := func() (s string) {
		for range random.IntN(4) {
			s += []string{"\x00", "a", "b", "\xff"}[random.IntN(4)]
		}
		return s
	}
	var all []*watcher
	for range 1000 {
		k := key()
		w := &watcher{keys: []storecmd.Range{{Prefix: k}, {From: k, To: k}, {From: k, To: key(), ToExcluded: true}}[random.IntN(3)].Span()}
		x.add(w)
		if all = append(all, w); random.IntN(3) == 0 {
			i := random.IntN(len(all))
			x.remove(all[i])
			all = slices.Delete(all, i, i+1)
		}
		k, found := key(), map[*watcher]int{}
		x.each(k, func(w *watcher) { found[w]++ })
		for _, w := range all {
			if w.keys.Has(k) {
				found[w]--
			}
		}
		for w, n := range found {
			if n != 0 {
				t.Fatalf("the watcher of %q was found %d times too often for %q", w.keys, n, k)
			}
		}
	}
	if stem := stemOf(storecmd.Range{Prefix: "user/7"}.Span()); stem != "user/7" {
		t.Errorf("a prefix shares the stem %q with others", stem)
	}
}

func TestHistoryStartsWhereEveryPartitionHasIt(t *testing.T) {
	r := newRig(t, DefaultLimits())
	for revision := uint64(10); revision <= 30; revision += 10 {
		r.put(revision, "a", "b")
	}
	r.apply(0, 40, storecmd.Command{Kind: storecmd.Compact, Revision: 20})
	r.apply(1, 41, storecmd.Command{Kind: storecmd.Compact, Revision: 30})
	r.add(1, "", from(1))
	r.expect("[1] history starts at 30")
	r.add(1, "", from(30))
	r.expect("[1] a@30 b@30 next 41")
}

// round returns the Updates of one Poll, and how many changes its Reads brought to the node.
func (r *rig) round() (updates []Update, read int) {
	r.settle()
	round := r.Poll(&r.set, r.limit)
	for _, each := range round.Reads {
		r.run(each)
		read += len(each.page.changes)
	}
	return r.Finish(round), read
}

func TestARoundReadsOnlyOneThingThatIsLargerThanItsShare(t *testing.T) {
	const watchers = 8
	for name, keys := range map[string][]string{"a revision": {"a1", "a2", "a3"}, "a change": {strings.Repeat("a", 1000)}} {
		r := newRig(t, DefaultLimits())
		r.limit = 100
		r.put(100, keys...)
		r.put(101, keys...)
		for id := range uint64(watchers) {
			r.add(id, "a", from(2+id))
		}
		given := map[uint64]int{}
		for rounds := 0; rounds == 0 || len(r.set.ready) > 0; rounds++ {
			updates, read := r.round()
			if read > 2*len(keys) || rounds > 2*len(keys)*watchers {
				t.Fatalf("%s: round %d has read %d changes", name, rounds, read)
			}
			for _, u := range updates {
				for _, id := range u.IDs {
					given[id] += len(u.Changes)
				}
			}
		}
		for id := range uint64(watchers) {
			if given[id] != 2*len(keys) {
				t.Errorf("%s: watcher %d was given %d changes", name, id, given[id])
			}
		}
	}
}

func TestWatchersThatAreBehindAndOnesThatFillEveryRoundTakeTurns(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.limit = 1
	r.put(2, "a1")
	r.put(3, "a1")
	r.put(4, "a2")
	r.put(5, "a2")
	r.add(1, "a1", from(1))
	r.add(2, "a2", from(1))
	r.add(3, "a3", from(6))
	given := map[uint64]int{}
	for revision := uint64(10); revision < 18; revision++ {
		r.settle()
		r.put(revision, "a3")
		updates, _ := r.round()
		for _, u := range updates {
			given[u.IDs[0]] += len(u.Changes)
		}
	}
	if given[1] != 2 || given[2] != 2 || given[3] < 2 {
		t.Errorf("the watchers were given %v changes", given)
	}
}

func TestAPartitionThatFailsLeavesNoWatcherWaiting(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "", from(1))
	r.expect("[1] next 2")
	r.replicas[1].held = true
	r.put(20, "a")
	r.expect()
	r.replicas[1].err = fault.ErrUnavailable
	if r.expect("[1] try again"); len(r.waiting) > 0 {
		t.Error("the Core still holds the watcher")
	}
}
