package merge

import (
	"cmp"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// gridded returns a service whose rings' ids do not rise with its partitions.
func gridded(m topology.Merge) *topology.Cluster {
	c := &topology.Cluster{Merge: m, Services: []topology.Service{{Name: "s", SharedRing: 2, Partitions: []topology.Partition{{Ring: 3}, {Ring: 1}}}}}
	for id := range topology.RingID(3) {
		c.Rings = append(c.Rings, topology.Ring{ID: id + 1, Service: "s"})
	}
	return c
}

var merges = []topology.Merge{
	{M: 1, Lambda: 1e6}, {M: 3, Lambda: 1e6}, {M: 100, Lambda: 1e6}, {M: 500, Lambda: 1e6}, {M: 1e6, Lambda: 1e6},
	{M: 1, Lambda: 20}, {M: 10, Lambda: 9000}, {M: 7, Lambda: 1e8},
}

func TestRevisionsFollowTheMergedOrder(t *testing.T) {
	type batch struct {
		at    Position
		first uint64
	}
	random := rand.New(rand.NewPCG(1, 1))
	for _, m := range merges {
		c, order := gridded(m), Order{m.M}
		r := RevisionsOf(m, &c.Services[0])
		var all []batch
		for i := range c.Rings {
			l := NewLeveler(m.Lambda, 0, 0, Epoch, 0).On(GridOf(m, &c.Rings[i]))
			for now := time.Duration(0); now < 3*time.Millisecond; now += time.Duration(random.IntN(150_000)) {
				at := Position{l.Next(now), c.Rings[i].ID}
				all = append(all, batch{at, r.First(at)})
			}
		}
		for i, a := range all {
			last := a.first + BatchCommands - 1
			if r.Position(a.first) != a.at || r.Position(last) != a.at {
				t.Fatalf("%+v: the revisions of %+v are at %v and %v", m, a, r.Position(a.first), r.Position(last))
			}
			// The revision before may be in a gap, or in a lane that no ring has.
			gap := r.Position(a.first - 1)
			for j, b := range all {
				if before := order.Compare(a.at, b.at) <= 0; i != j && before != (last < b.first) {
					t.Fatalf("%+v: %+v and %+v are out of order", m, a, b)
				}
				if covered := order.Compare(b.at, gap) <= 0; covered != (b.first < a.first) {
					t.Fatalf("%+v: revision %d is complete at %v, and there is %+v", m, a.first-1, gap, b)
				}
			}
		}
	}
}

func TestABatchOnTheGridDoesNotRunAheadOfTheClock(t *testing.T) {
	for _, m := range merges {
		l := NewLeveler(m.Lambda, 0, 0, Epoch, 0).On(GridOf(m, &gridded(m).Rings[0]))
		gap := max(2*tickTime, Duration(m.Lambda, 2))
		for now := gap; now < 1000*gap; now += gap {
			if slot := l.Next(now); slot > l.Clock(now) || slot < l.Clock(now-gap) {
				t.Fatalf("%+v: slot %d at clock %d", m, slot, l.Clock(now))
			}
		}
	}
}

func TestRevisionsLastForDecades(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for _, m := range append(merges, topology.Merge{M: 1, Lambda: 1}, topology.Merge{M: 1e6, Lambda: 15_625}) {
		r := RevisionsOf(m, &gridded(m).Services[0])
		first := func(d time.Duration) int64 { return int64(r.First(Position{Slots(m.Lambda, d), 3})) }
		if cmp.Less(first(250*year), first(69*year)) || first(69*year) <= first(69*year-time.Minute) {
			t.Errorf("%+v: revisions end before 69 years, or wrap", m)
		}
	}
	if l := NewLeveler(1e6, 0, 0, Epoch.Add(60*year), 500); l.Next(0) != 501 {
		t.Error("a wall clock that is decades ahead was believed")
	}
}

func TestARevisionOfAnUnknownRingFallsBetweenTheKnownOnes(t *testing.T) {
	few := &topology.Service{Partitions: []topology.Partition{{Ring: 10}, {Ring: 20}}}
	many := &topology.Service{SharedRing: 5, Partitions: []topology.Partition{{Ring: 10}, {Ring: 20}, {Ring: 15}, {Ring: 25}}}
	if err := many.KeepLanes(few); err != nil {
		t.Fatal(err)
	}
	for _, m := range merges {
		knowsFew, knowsAll := RevisionsOf(m, few), RevisionsOf(m, many)
		var all []Position
		for _, ring := range many.Rings() {
			for tick := range uint64(20) {
				all = append(all, Position{knowsAll.grid.start(tick + 1), ring})
			}
		}
		for _, a := range all {
			revision := knowsAll.First(a)
			for _, b := range all {
				covered := Order{m.M}.Compare(b, knowsFew.Position(revision)) <= 0
				if known := b.Ring%10 == 0; known && (covered != (knowsAll.First(b) <= revision) || knowsFew.First(b) != knowsAll.First(b)) {
					t.Fatalf("%+v: the revision of %v is complete at %v, and there is %v", m, a, knowsFew.Position(revision), b)
				}
			}
		}
	}
}
