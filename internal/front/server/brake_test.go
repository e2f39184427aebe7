package server

import (
	"testing"
	"time"
)

func TestBrakeSlowsOnlyAStormOfRefusals(t *testing.T) {
	for size, gap := range map[int]time.Duration{0: refusalGap, 16 * refusalBytes: 16 * refusalGap} {
		var b brake
		now := time.Now()
		for i := range 1000 {
			if got, want := b.delay(now, size), min(time.Duration(min(i, maxGaps))*gap, maxBrake); got != want {
				t.Fatalf("refusal %d of %d bytes waits %v, want %v", i, size, got, want)
			}
		}
		if got := b.delay(now.Add(maxBrake+gap), size); got != 0 {
			t.Errorf("a refusal after the storm waits %v", got)
		}
	}
}
