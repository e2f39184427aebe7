package sim

import (
	"testing"
	"time"
)

func TestRingsAddUpToTheirBandwidth(t *testing.T) {
	const bandwidth, size = 1e6, 1000
	for name, s := range map[string]Scaling{
		"disks":   {Bandwidth: Bandwidth{Disk: bandwidth}},
		"regions": {Bandwidth: Bandwidth{Link: bandwidth}, Distance: 40 * time.Millisecond, Lead: 50 * time.Millisecond},
	} {
		s.Callers, s.Size, s.Warmup, s.Duration = 32, size, 300*time.Millisecond, time.Second
		for _, s.Rings = range []int{1, 4} {
			rate, err := s.Run()
			if share := rate.Messages * size / bandwidth / float64(s.Rings); err != nil || share < 0.75 || share > 1.03 {
				t.Errorf("%s: %d rings deliver %.2f of their bandwidth, error %v", name, s.Rings, share, err)
			}
		}
	}
}

func TestStrictRingsOnTheirOwnNodesAddUp(t *testing.T) {
	s := Scaling{Strict: true, Distance: 100 * time.Microsecond, Bandwidth: Bandwidth{Disk: 2e6}}
	s.Callers, s.Size, s.Warmup, s.Duration = 128, 1024, 100*time.Millisecond, 300*time.Millisecond
	var one Rates
	for _, s.Rings = range []int{1, 32} {
		rates, err := s.Run()
		if s.Rings == 1 {
			one = rates
		}
		share, notes := rates.Messages/one.Messages/float64(s.Rings), rates.Notes/float64(s.Rings*s.Rings)
		t.Logf("%d rings: %.0f messages a second, %.2f of linear; %.0f notes a second, %.0f for each pair", s.Rings, rates.Messages, share, rates.Notes, notes)
		if err != nil || share < 0.9 || notes > 200 {
			t.Errorf("%d rings deliver %.2f of linear, with %.0f notes a second for each pair; error %v", s.Rings, share, notes, err)
		}
	}
}
