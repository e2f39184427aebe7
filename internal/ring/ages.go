package ring

import (
	"time"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

const (
	ageSteps = 256 // samples that span a ring's retention time
	// minCountEvery bounds how often an idle ring writes an entry to keep its count of time.
	minCountEvery = time.Minute
)

// ages tells which of a ring's entries have expired. It has two measures, neither of which
// can overstate an age: how long this node has known of an entry, by its monotonic clock, and
// the ring's own count of elapsed time, which outlasts a restart. Wall clocks may be wrong and
// slots jump, so time stamps are not used, and slots only for their order.
type ages struct {
	last    paxos.Header  // the last entry decided
	lastAt  time.Duration // when this node first saw that
	askedAt time.Duration // when it last wanted an entry for the count's sake

	// counted is the oldest known entry whose Elapsed can be compared with last's: it is of the
	// same history, and has a count at all. It is zero until it has been looked for.
	counted paxos.Header

	through merge.Slot // entries up to here have been known for the whole retention time
	samples []ageSample
}

type ageSample struct {
	at   time.Duration
	slot merge.Slot
}

// note records the last entry decided, at a reading of the monotonic clock.
func (a *ages) note(limit, now time.Duration, last paxos.Header) {
	// A new history may use lower slots than the old one had reached.
	if last.History != a.last.History || last.Instance < a.last.Instance {
		*a = ages{}
	}
	if last != a.last {
		a.last, a.lastAt = last, now
	}
	if limit == 0 {
		return
	}
	if n := len(a.samples); n == 0 || now-a.samples[n-1].at >= limit/ageSteps {
		a.samples = append(a.samples, ageSample{now, last.Slot})
	}
	for now-a.samples[0].at >= limit {
		a.through, a.samples = a.samples[0].slot, a.samples[1:]
	}
}

// sharesCount reports whether h has the same count of elapsed time as the last entry. Along
// the log it is false and then true.
func (a *ages) sharesCount(h paxos.Header) bool { return h.Level != 0 && h.History == a.last.History }

// expired returns a function that is true up to some entry, and false from there on.
func (a *ages) expired(limit, now time.Duration, lambda uint64) func(paxos.Header) bool {
	if limit == 0 {
		return func(paxos.Header) bool { return false }
	}
	reached := a.last.Elapsed() + merge.Slots(lambda, now-a.lastAt)
	return func(h paxos.Header) bool {
		known := h.Slot <= a.through
		if !a.sharesCount(h) {
			h = a.counted // an earlier entry is at least as old
		}
		decided := h.Instance <= a.last.Instance
		return known || a.sharesCount(h) && decided && h.Elapsed()+merge.Slots(lambda, limit) <= reached
	}
}

// wantsEntry reports whether the ring has been idle for so long that it should write an
// entry. The count is kept only in entries, so a restart loses the time since the last.
func (a *ages) wantsEntry(limit, now time.Duration) bool {
	if limit == 0 || a.last.Level == 0 || now-max(a.lastAt, a.askedAt) < max(limit/ageSteps, minCountEvery) {
		return false
	}
	a.askedAt = now
	return true
}
