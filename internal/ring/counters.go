package ring

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/paxos"
)

// Counters count what a ring has done on this node since it was opened, and never
// fall. They are plain integers under the ring's lock, which is held anyway, and
// nothing is counted message by message.
type Counters struct {
	Instances    uint64    // learned to be decided, catching up included
	Messages     uint64    // in those
	Bytes        uint64    // of those, as they count towards the log's size
	Coordinators uint64    // times that this node has found a coordinator, after another or none
	Latency      Histogram // from proposal to decision, of the batches that this node proposed
}

func (c *Counters) learn(was, now *paxos.Header) {
	if now.Instance > was.Instance {
		c.Instances += uint64(now.Instance - was.Instance)
		// After a possible loss, the totals may be those of a shorter history.
		c.Messages += now.Seq - min(was.Seq, now.Seq)
		c.Bytes += now.Bytes - min(was.Bytes, now.Bytes)
	}
}

// LatencyBounds are the upper bounds of a Histogram's buckets.
var LatencyBounds = [...]time.Duration{
	50 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 1500 * time.Microsecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 15 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 150 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 10 * time.Second,
}

// A Histogram counts durations.
type Histogram struct {
	Counts  [len(LatencyBounds) + 1]uint64 // by bucket; the last has no bound
	Seconds float64                        // their sum
}

func (h *Histogram) observe(d time.Duration) {
	i, _ := slices.BinarySearch(LatencyBounds[:], d)
	h.Counts[i]++
	h.Seconds += d.Seconds()
}
