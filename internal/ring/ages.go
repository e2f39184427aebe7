package ring

import (
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// ageSteps is how many samples span a ring's retention time.
const ageSteps = 256

// ages tells how old a ring's entries are by when this node saw them, so that no
// wrong clock, here or on a coordinator, deletes a message early. Only entries from
// before the node started go by their time stamps.
type ages struct {
	sampled   bool
	inherited merge.Slot // the ring had got here at the first sample
	through   merge.Slot // entries up to here have expired
	samples   []ageSample
}

type ageSample struct {
	at   time.Duration
	slot merge.Slot
}

// expired notes that the ring has reached a slot, at a time since the node started.
// It returns a function that is true up to some entry, and false from there on.
func (a *ages) expired(limit time.Duration, started time.Time, now time.Duration, reached merge.Slot) func(paxos.Header) bool {
	if !a.sampled {
		a.sampled, a.inherited = true, reached
	}
	if limit == 0 {
		return func(paxos.Header) bool { return false }
	}
	if n := len(a.samples); n == 0 || now-a.samples[n-1].at >= limit/ageSteps {
		a.samples = append(a.samples, ageSample{now, reached})
	}
	for now-a.samples[0].at >= limit {
		a.through, a.samples = a.samples[0].slot, a.samples[1:]
	}
	a.through = min(a.through, reached) // a new history may start lower
	inherited, through, before := a.inherited, a.through, started.Add(now-limit).UnixMilli()
	return func(h paxos.Header) bool {
		return h.Slot <= through || h.Slot <= inherited && int64(h.Time) <= before
	}
}
