package merge

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// roundRobin is the paper's merge, word for word: M instances from each ring in
// turn, by ring id, where every skip is an instance of its own.
func roundRobin(m int, rings []topology.RingID, isBatch map[topology.RingID][]bool) (order []Position) {
	for first := 0; first < len(isBatch[rings[0]]); first += m {
		for _, ring := range rings {
			for instance := first; instance < first+m; instance++ {
				if isBatch[ring][instance] {
					order = append(order, Position{Slot(instance), ring})
				}
			}
		}
	}
	return order
}

func TestMergeEqualsThePapersRoundRobin(t *testing.T) {
	for seed := range uint64(2000) {
		r := rand.New(rand.NewPCG(seed, 0))
		m := 1 + r.IntN(9)
		length := m * (1 + r.IntN(30))
		var rings []topology.RingID
		isBatch := map[topology.RingID][]bool{}
		for id := topology.RingID(0); len(rings) == 0 || r.IntN(4) > 0; {
			id += topology.RingID(1 + r.IntN(3))
			load := []float64{0, 0.03, 0.5, 1}[r.IntN(4)]
			rings, isBatch[id] = append(rings, id), make([]bool, length)
			for slot := 1; slot < length; slot++ {
				isBatch[id][slot] = r.Float64() < load
			}
		}

		// The rings advance in any interleaving, by skips of any length.
		merger := NewMerger[Position](Order{uint64(m)}, rings)
		var got []Position
		for open := slices.Clone(rings); len(open) > 0; {
			i := r.IntN(len(open))
			ring := open[i]
			slot := merger.Frontier(ring) + 1
			for int(slot) < length-1 && !isBatch[ring][slot] && r.IntN(10) > 0 {
				slot++
			}
			switch {
			case int(slot) >= length:
				open = slices.Delete(open, i, i+1)
			case isBatch[ring][slot]:
				merger.Add(ring, slot, Position{slot, ring})
			default:
				merger.Skip(ring, slot)
			}
			for at, batch, ok := merger.Next(); ok; at, batch, ok = merger.Next() {
				if got = append(got, batch); at != batch || !merger.Passed(at) {
					t.Fatalf("seed %d: batch %v came out at %v, passed: %v", seed, batch, at, merger.Passed(at))
				}
			}
		}
		if want := roundRobin(m, rings, isBatch); !slices.Equal(got, want) {
			t.Fatalf("seed %d, M = %d:\n got %v\nwant %v", seed, m, got, want)
		}
	}
}

func TestThroughIsTheLastSlotAtOrBeforeAPosition(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 10000 {
		o := Order{uint64(1 + r.IntN(5))}
		p, ring := Position{Slot(1 + r.IntN(30)), topology.RingID(1 + r.IntN(3))}, topology.RingID(1+r.IntN(3))
		s := o.Through(p, ring)
		if s > 0 && o.Compare(Position{s, ring}, p) > 0 || o.Compare(Position{s + 1, ring}, p) <= 0 {
			t.Fatalf("M = %d: Through(%v, %d) = %d", o.M, p, ring, s)
		}
	}
}

func TestOneSkipPerRingReleasesEveryQueuedBatch(t *testing.T) {
	m := NewMerger[string](Order{1}, []topology.RingID{1, 2, 3})
	m.Add(2, 5, "a")
	m.Add(2, 1<<50, "b")
	waits := m.Waits()
	if want := []Wait{{1, 1 << 50, 2}, {3, 1<<50 - 1, 2}}; !slices.Equal(waits, want) {
		t.Fatalf("waits for %v, want %v", waits, want)
	}
	for _, w := range waits {
		if _, batch, ok := m.Next(); ok {
			t.Fatalf("%q came out before ring %d had skipped", batch, w.Ring)
		}
		m.Skip(w.Ring, w.Slot)
	}
	for _, want := range []string{"a", "b"} {
		if _, got, _ := m.Next(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestLeveler(t *testing.T) {
	expect := func(what string, got, want Slot) {
		t.Helper()
		if got != want {
			t.Errorf("%s: slot %d, want %d", what, got, want)
		}
	}
	l := NewLeveler(1000, 0, 0, Epoch.Add(10*time.Second), 0)
	expect("λ × time since the epoch", l.Next(0), 10_000)
	expect("a rate above λ", l.Next(0), 10_001)
	expect("a second later", l.Next(time.Second), 11_000)
	expect("a skip stops at the horizon", l.Skip(2*time.Second, 11_500), 11_500)
	l.Jump(2*time.Second, 50_000)
	expect("the clock runs on from a jump", l.Skip(3*time.Second, 99_000), 51_000)
	l.Jump(3*time.Second, 7)
	expect("a skipped slot is not used, and a jump never goes back", l.Next(3*time.Second), 51_001)

	l = NewLeveler(1000, 40*time.Millisecond, 0, Epoch.Add(-time.Hour), 500)
	expect("a successor starts above the horizon, plus its lead", l.Next(0), 540)
}

func TestASkipWaitsForItsInstance(t *testing.T) {
	var f Frontier
	for i := range uint64(100) {
		f.Announce(Announcement{After: i + 2, Slot: Slot(10*i + 25)})
	}
	if f.Learn(1, 10); f.Slot() != 10 || f.Promised() != 1015 || len(f.early) > maxAnnouncements {
		t.Fatalf("at instance 1: %+v", f)
	}
	if f.Learn(2, 20); f.Slot() != 25 {
		t.Errorf("at instance 2 the frontier is %d, want 25", f.Slot())
	}
	if f.Learn(101, 1010); f.Slot() != 1015 {
		t.Errorf("at instance 101 the frontier is %d, want 1015", f.Slot())
	}
}
