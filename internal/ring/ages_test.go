package ring

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// F11: entries are kept for their retention time, whatever their stamps say.
func TestAWrongClockTrimsNothingEarly(t *testing.T) {
	const limit = 10 * time.Minute
	started := merge.Epoch.Add(1000 * time.Hour)
	stamped := func(slot merge.Slot, offset time.Duration) paxos.Header {
		return paxos.Header{Slot: slot, Time: uint64(started.Add(offset).UnixMilli())}
	}
	// One slot a second, from 100 at the start.
	goesAt := map[paxos.Header]time.Duration{
		stamped(50, -time.Hour):     0,
		stamped(90, -4*time.Minute): 6 * time.Minute,
		stamped(160, -time.Hour):    11 * time.Minute,
		stamped(220, time.Hour):     12 * time.Minute,
	}
	var a ages
	for now := time.Duration(0); now < 30*time.Minute; now += time.Second {
		expired := a.expired(limit, started, now, 100+merge.Slot(now/time.Second))
		for h, due := range goesAt {
			if got := expired(h); got && now < due || !got && now > due+5*time.Second {
				t.Fatalf("at %v, slot %d has expired: %v; it is due at %v", now, h.Slot, got, due)
			}
		}
	}
	if len(a.samples) > ageSteps+1 {
		t.Errorf("%d samples are kept", len(a.samples))
	}
}
