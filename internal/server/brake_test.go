package server

import (
	"testing"
	"time"
)

func TestBrakeSlowsOnlyAStormOfRefusals(t *testing.T) {
	var b brake
	now := time.Now()
	for i := range 1000 {
		if got, want := b.delay(now), min(time.Duration(i)*refusalGap, maxBrake); got != want {
			t.Fatalf("refusal %d waits %v, want %v", i, got, want)
		}
	}
	if got := b.delay(now.Add(maxBrake + refusalGap)); got != 0 {
		t.Errorf("a refusal after the storm waits %v", got)
	}
}
