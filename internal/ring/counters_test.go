package ring

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/paxos"
)

func TestCountersNeverFall(t *testing.T) {
	var c Counters
	steps := []paxos.Header{
		{Instance: 10, Seq: 100, Bytes: 1000}, // from storage: not counted
		{Instance: 12, Seq: 105, Bytes: 1400},
		{Instance: 4, Seq: 50, Bytes: 500}, // a second history
		{Instance: 5, Seq: 40, Bytes: 400}, // and a third
		{Instance: 6, Seq: 41, Bytes: 600},
	}
	for i := range steps[1:] {
		c.learn(&steps[i], &steps[i+1])
	}
	if want := (Counters{Instances: 4, Messages: 6, Bytes: 600}); c != want {
		t.Errorf("got %+v, want %+v", c, want)
	}
}

func TestABucketIncludesItsBound(t *testing.T) {
	var got, want Histogram
	for _, d := range []time.Duration{1, LatencyBounds[0], LatencyBounds[0] + 1, time.Hour} {
		got.observe(d)
	}
	want.Counts[0], want.Counts[1], want.Counts[len(LatencyBounds)] = 2, 1, 1
	if got.Counts != want.Counts || int(got.Seconds) != 3600 {
		t.Errorf("got %+v, want the counts %v", got, want.Counts)
	}
}
