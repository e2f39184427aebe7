package ring

import (
	"math"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// firstKept returns the slot of the first entry of tensLog that is kept, or zero.
func firstKept(keep func(paxos.Header) bool) merge.Slot {
	l := tensLog()
	return l[max(0, slices.IndexFunc(l, func(e paxos.Entry) bool { return keep(e.Header) }))].Slot
}

func TestRetentionKeepsWhatAnySubscriberHasYetToAcknowledge(t *testing.T) {
	two := map[string]paxos.Subscriber{"slow": {Through: 20}, "fast": {Through: 50}}
	for name, c := range map[string]struct {
		acked       bool
		subscribers map[string]paxos.Subscriber
		want        merge.Slot
	}{
		"two subscribers":        {true, two, 30},
		"no subscriber":          {true, nil, 10},
		"acknowledgements aside": {false, two, 10},
	} {
		keep := retains(topology.Retention{Acked: c.acked}, paxos.Header{}, c.subscribers, func(paxos.Header) bool { return false })
		if got := firstKept(keep); got != c.want {
			t.Errorf("%s: it keeps from slot %d, not %d", name, got, c.want)
		}
	}
}

func TestAHoldKeepsWhatItHasYetToRead(t *testing.T) {
	r := new(Ring)
	for _, slot := range []merge.Slot{10, 20, 50} {
		h := &Hold{ring: r, until: math.MaxUint64}
		h.Advance(slot)
		r.holds.all = append(r.holds.all, h)
	}
	retention := func(h paxos.Header) bool { return h.Slot >= 50 }
	for _, want := range []merge.Slot{20, 30, 50} {
		if got := firstKept(r.orHeld(retention, paxos.Header{})); got != want {
			t.Fatalf("with %d holds it keeps from slot %d, not %d", len(r.holds.all), got, want)
		}
		r.holds.all[0].Release()
	}
}
