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
			if share := rate * size / bandwidth / float64(s.Rings); err != nil || share < 0.75 || share > 1.03 {
				t.Errorf("%s: %d rings deliver %.2f of their bandwidth, error %v", name, s.Rings, share, err)
			}
		}
	}
}
