package watch

import (
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
)

// move gives the keys from one up to another a new owner, at a revision. The Core hears of it only
// once a Read is refused. The two partitions are built again from the writes to the keys that they then own.
func (r *rig) move(revision uint64, from, to string, destination int) {
	r.Helper()
	before := r.inForce
	source := before.Map.Of(from)
	var goal ownership.Map
	for _, point := range []string{"", "a2", "a3", "b"} {
		owner := before.Map.Of(point)
		if point >= from && point < to {
			owner = destination
		}
		if n := len(goal.Spans); n == 0 || goal.Spans[n-1].Owner != owner {
			goal.Spans = append(goal.Spans, ownership.Span{From: point, Owner: owner})
		}
	}
	for _, step := range []ownership.Step{
		{Kind: ownership.Aim, Generation: before.Generation + 1, Goal: goal, Rings: []uint32{1, 2, 3}},
		{Kind: ownership.Begin, Transfer: before.Map.Transfers(goal)[0]},
		{Kind: ownership.Freeze},
		{Kind: ownership.Switch},
	} {
		step.Serial = r.inForce.Serial
		r.inForce = r.inForce.Apply(&step)
	}
	if !r.inForce.Map.Equal(goal) {
		r.Fatalf("the owners are %v, not %v", r.inForce.Map, goal)
	}
	for _, p := range []int{source, destination} {
		r.empty(p)
		for _, w := range r.written {
			r.applyIfOwned(p, w)
		}
		r.replicas[p].applied, r.replicas[p].complete = revision, revision
	}
}

func TestAWatchFollowsItsKeysFromOwnerToOwner(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "a2", Cursor{})
	r.add(2, "", Cursor{})
	r.add(3, "b", Cursor{})
	r.expect("[1] next 2", "[2] next 2", "[3] next 2")
	r.put(10, "a2")
	r.expect("[1] a2@10 next 11", "[2] a2@10 next 11")
	early := r.cursors[1]

	r.put(20, "a2", "a1") // the node does not hear of this from the source
	r.move(30, "a2", "a3", 2)
	r.put(40, "a2")
	r.expect("[1] a2@20 a2@40 next 41", "[2] a2@20 a1@20 a2@40 next 41")

	r.move(50, "a2", "a3", 0)
	r.put(60, "a2")
	r.expect("[1] a2@60 next 61", "[2] a2@60 next 61")
	if r.Watchers() != 3 || len(r.waiting) > 0 {
		t.Errorf("there are %d watchers, and %d wait", r.Watchers(), len(r.waiting))
	}

	r.add(4, "a2", early)
	r.expect("[4] a2@20 a2@40 a2@60 next 61")
}

func TestACursorHoldsWhenAWatchComesToSpanMorePartitions(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.put(10, "a1", "a2")
	r.add(1, "a", from(1))
	r.expect("[1] a1@10 a2@10 next 11")
	r.Remove(&r.set, 1)
	r.move(20, "a2", "a3", 2)
	r.put(30, "a2")
	r.add(1, "a", r.cursors[1])
	r.expect("[1] next 21", "[1] a2@30 next 31")
}

func TestWhatARoundHasReadBeforeAMoveIsGivenOnce(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.put(10, "a2")
	r.add(1, "a", from(1))
	r.settle()
	round := r.Poll(&r.set, r.limit)
	r.run(round.Reads[0])
	r.move(20, "a2", "a3", 2)
	r.settle()
	if updates := r.Finish(round); len(updates) > 0 {
		t.Errorf("the round gave %s", describe(updates[0]))
	}
	r.expect("[1] a2@10 next 21")
}

func TestAQuietWatcherNeedsNoOldHistoryAtItsNewOwner(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "a2", from(1))
	r.expect("[1] next 2")
	r.put(5, "b")
	r.put(6, "b")
	r.put(10, "a1")
	r.expect()
	r.move(20, "a2", "b", 1)
	r.apply(1, 21, storecmd.Command{Kind: storecmd.Compact, Revision: 7})
	r.put(30, "a2")
	r.expect("[1] a2@30 next 31")
}

func TestProgressThatIsOwedOutlastsAMove(t *testing.T) {
	r := newRig(t, DefaultLimits())
	r.add(1, "a2", from(1))
	r.expect("[1] next 2")
	r.move(20, "a2", "a3", 2)
	r.Progress(&r.set, 50)
	r.expect("[1] next 51")

	r.move(60, "a2", "a3", 0)
	r.Route(r.inForce)
	r.Progress(&r.set, 70)
	r.expect("[1] next 71")
}

func TestAWatchNamesOnlyThePartitionsThatMayHoldItsKeys(t *testing.T) {
	m := ownership.Map{Spans: []ownership.Span{{Owner: 2}, {From: "b", Owner: 0}, {From: "c", Owner: 2}, {From: "d", Owner: 1}}}
	for keys, want := range map[storecmd.Span][]int{
		{}: {0, 1, 2}, {From: "a", End: "b"}: {2}, {From: "b", End: "d"}: {0, 2}, {From: "c1", End: "d1"}: {1, 2}, {From: "d", End: "a"}: {1},
	} {
		if got := (Spec{Keys: keys}).Partitions(m); !slices.Equal(got, want) {
			t.Errorf("%q: got %v, want %v", keys, got, want)
		}
	}
}
