package ownership

import (
	"slices"
	"testing"
)

func ranges(spans ...Span) Map { return Map{Spans: spans} }

// then applies steps that are each planned on the Table before, and requires each to have an effect.
func then(t *testing.T, table *Table, steps ...Step) *Table {
	t.Helper()
	for _, s := range steps {
		s.Serial = table.Serial
		next := table.Apply(&s)
		if next == table {
			t.Fatalf("%+v does nothing to %+v", s, table)
		}
		table = next
	}
	return table
}

// splitting returns a service of two partitions on its way to three: aimed, moving, frozen and switched.
func splitting(t *testing.T) (aimed, moving, frozen, switched *Table) {
	first := First(ranges(Span{"", 0}, Span{"m", 1}), []uint32{10, 11})
	aimed = then(t, first, Step{Kind: Aim, Generation: 1, Goal: ranges(Span{"", 0}, Span{"m", 1}, Span{"t", 2}), Rings: []uint32{10, 11, 12}})
	moving = then(t, aimed, Step{Kind: Begin, Transfer: Transfer{Part{From: "t"}, 1, 2}})
	frozen = then(t, moving, Step{Kind: Freeze})
	return aimed, moving, frozen, then(t, frozen, Step{Kind: Switch})
}

func TestAStepOutOfTurnDoesNothing(t *testing.T) {
	aimed, moving, frozen, switched := splitting(t)
	aim := func(generation uint64, goal Map, rings ...uint32) Step {
		return Step{Kind: Aim, Generation: generation, Goal: goal, Rings: rings}
	}
	begin := func(from, to string, source, destination int) Step {
		return Step{Kind: Begin, Transfer: Transfer{Part{from, to}, source, destination}}
	}
	hashed := then(t, First(ByHash(1), []uint32{10}), aim(1, ByHash(1).Balanced([]int{0, 1}), 10, 11))
	for name, c := range map[string]struct {
		table *Table
		step  Step
	}{
		"an old aim":                         {aimed, aim(1, aimed.Map, 10, 11)},
		"an aim that drops an owner":         {aimed, aim(2, ranges(Span{"", 0}), 10)},
		"an aim that replaces an owner":      {aimed, aim(2, aimed.Map, 10, 13)},
		"an aim at a partition with no ring": {aimed, aim(2, aimed.Goal, 10, 11)},
		"an aim that starts hashing":         {aimed, aim(2, ByHash(2), 10, 11)},
		"a second move":                      {moving, begin("t", "", 1, 2)},
		"a move of keys that stay":           {aimed, begin("s", "", 1, 2)},
		"a move from another source":         {aimed, begin("t", "", 0, 2)},
		"a move to another destination":      {aimed, begin("t", "", 1, 0)},
		"a move of nothing":                  {aimed, begin("u", "u", 1, 2)},
		"a move of half a bucket":            {hashed, begin(pointOfBucket(3000)+"x", "", 0, 1)},
		"a move beyond the last bucket":      {hashed, begin(pointOfBucket(3000), pointOfBucket(5000), 0, 1)},
		"a freeze with no move":              {aimed, Step{Kind: Freeze}},
		"a second freeze":                    {frozen, Step{Kind: Freeze}},
		"a thaw with no freeze":              {moving, Step{Kind: Thaw}},
		"a switch with no freeze":            {moving, Step{Kind: Switch}},
		"a switch after a thaw":              {then(t, frozen, Step{Kind: Thaw}), Step{Kind: Switch}},
		"a switch after an abort":            {then(t, frozen, Step{Kind: Abort}), Step{Kind: Switch}},
		"a switch after a change of course":  {then(t, frozen, aim(2, aimed.Map, 10, 11, 12)), Step{Kind: Switch}},
		"an abort after the switch":          {switched, Step{Kind: Abort}},
	} {
		if c.step.Serial = c.table.Serial; c.table.Apply(&c.step) != c.table {
			t.Errorf("%s has an effect", name)
		}
	}
}

func TestASwitchHoldsOnlyForTheFreezeThatItWasPlannedOn(t *testing.T) {
	_, _, frozen, _ := splitting(t)
	again := then(t, frozen, Step{Kind: Thaw}, Step{Kind: Freeze})
	if again.Apply(&Step{Kind: Switch, Serial: frozen.Serial}) != again {
		t.Error("a switch that lacks the writes between two freezes has an effect")
	}
	if again.Move.ID != frozen.Move.ID {
		t.Error("a thaw starts another move, and so loses the copy")
	}
}

func TestOnlyThoseThatAMoveTouchesRefuseRequests(t *testing.T) {
	_, moving, frozen, switched := splitting(t)
	for i, c := range []struct {
		table      *Table
		epoch      uint64
		partitions []int
		want       Verdict
	}{
		{moving, 0, []int{0, 1}, Admitted}, {moving, 1, []int{0}, Early}, {moving, 0, []int{2}, Stale}, {moving, 0, []int{3}, Stale},
		{frozen, 0, []int{0}, Admitted}, {frozen, 0, []int{1}, Frozen}, {frozen, 0, []int{0, 1}, Frozen}, {frozen, 0, []int{1, 2}, Stale},
		{switched, 0, []int{0}, Admitted}, {switched, 0, []int{0, 1}, Stale}, {switched, 1, []int{0, 1, 2}, Admitted},
	} {
		if got := c.table.Admit(c.epoch, c.partitions); got != c.want {
			t.Errorf("case %d: verdict %d, want %d", i, got, c.want)
		}
	}
}

func TestOnlySessionsFromBeforeAMoveCostAQuestion(t *testing.T) {
	_, _, _, switched := splitting(t)
	for _, c := range []struct {
		opened           uint64
		partitions, want []int
	}{{0, []int{0}, nil}, {0, []int{1}, []int{1}}, {0, []int{2}, []int{1, 2}}, {1, []int{0, 1, 2}, nil}} {
		if ask, known := switched.Earlier(c.opened, c.partitions); !known || !slices.Equal(ask, c.want) {
			t.Errorf("%+v: asks %v, known %v", c, ask, known)
		}
	}
}

func TestANewPartitionIsBornOfHomeEvenUnderAnOldID(t *testing.T) {
	aimed, _, _, switched := splitting(t)
	replaced := then(t, aimed, Step{Kind: Aim, Generation: 3, Goal: aimed.Goal, Rings: []uint32{10, 11, 13}})
	if m := replaced.Member(2); m.Ring != 13 || !m.Newborn || m.Parent != aimed.Map.Home() {
		t.Errorf("the new partition is %+v", m)
	}
	if m := switched.Member(2); m.Newborn || !switched.Settled() || aimed.Settled() {
		t.Errorf("after its first keys, it is %+v", m)
	}
}
