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

func TestRevisionsFollowTheMergedOrder(t *testing.T) {
	type batch struct {
		at    Position
		first uint64
	}
	random := rand.New(rand.NewPCG(1, 1))
	for _, m := range []topology.Merge{{M: 1, Lambda: 1e6}, {M: 3, Lambda: 1e6}, {M: 1, Lambda: 20}, {M: 50, Lambda: 9000}, {M: 7, Lambda: 1e8}} {
		c, order := gridded(m), Order{m.M}
		revisions := []Revisions{RevisionsOf(m, &c.Services[0], 0), RevisionsOf(m, &c.Services[0], 1)}
		var all []batch
		for i, r := range []Revisions{revisions[1], revisions[0], revisions[0]} {
			l := NewLeveler(m.Lambda, 0, 0, Epoch, 0).On(GridOf(c, &c.Rings[i]))
			for now := time.Duration(0); now < 3*time.Millisecond; now += time.Duration(random.IntN(150_000)) {
				at := Position{l.Next(now), c.Rings[i].ID}
				all = append(all, batch{at, r.First(at)})
			}
		}
		for i, a := range all {
			last := a.first + BatchCommands - 1
			for j, b := range all {
				if before := order.Compare(a.at, b.at) <= 0; i != j && before != (last < b.first) {
					t.Fatalf("%+v: %+v and %+v are out of order", m, a, b)
				}
				for _, r := range revisions {
					delivered := b.at.Ring == r.own || b.at.Ring == r.shared
					if p := r.Position(a.first); delivered && b.first <= last && order.Compare(b.at, p) > 0 || p.Slot > a.at.Slot {
						t.Fatalf("%+v: revision %d of %v is complete at %v, and there is %+v", m, a.first, a.at, p, b)
					}
				}
			}
		}
	}
}

func TestABatchOnTheGridDoesNotRunAheadOfTheClock(t *testing.T) {
	c := gridded(topology.Merge{M: 1, Lambda: 1e6})
	l := NewLeveler(1e6, 0, 0, Epoch, 0).On(GridOf(c, &c.Rings[0]))
	for now := time.Millisecond; now < time.Second; now += 77 * time.Microsecond {
		if slot := l.Next(now); slot > l.Clock(now) || slot+64 <= l.Clock(now) {
			t.Fatalf("slot %d at clock %d", slot, l.Clock(now))
		}
	}
}

func TestRevisionsLastForDecades(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for _, lambda := range []uint64{1, 31_249, 1e6, 1e8} {
		m := topology.Merge{M: 1, Lambda: lambda}
		r := RevisionsOf(m, &gridded(m).Services[0], 0)
		first := func(d time.Duration) int64 { return int64(r.First(Position{Slots(lambda, d), r.own})) }
		if cmp.Less(first(250*year), first(69*year)) || first(69*year) <= first(69*year-time.Minute) {
			t.Errorf("at λ = %d, revisions end before 69 years, or wrap", lambda)
		}
	}
	if l := NewLeveler(1e6, 0, 0, Epoch.Add(60*year), 500); l.Next(0) != 501 {
		t.Error("a wall clock that is decades ahead was believed")
	}
}
