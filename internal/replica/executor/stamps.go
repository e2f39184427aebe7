package executor

import (
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/services"
)

// stamps is the part of an image that gives each command its services.Stamp. It is zero
// until the first batch at feature level 2, on either ring, and stamps every batch from there.
//
// A request uses up a revision for each of its commands, whether or not it runs here, so
// that all partitions number a batch of the shared ring alike.
type stamps struct {
	last    uint64     // every command through this revision is applied, and no other
	time    uint64     // of the last batch, in Unix milliseconds
	slot    merge.Slot // of the last batch
	elapsed merge.Slot // the partition's count, at λ a second

	own, shared ringCount
}

// A ringCount ties a ring's count of elapsed time to the partition's, as of the ring's last
// batch at level 2. It is zero if there was none.
type ringCount struct {
	history         paxos.Ballot
	ring, partition merge.Slot
}

func (s *stamps) started() bool { return s.last != 0 }

// begin moves on to a batch, whose first command is due the revision first.
func (s *stamps) begin(b *Batch, first uint64, shared bool) {
	if !s.started() && b.Level < topology.Level2 {
		return
	}
	if count := &s.own; b.Level >= topology.Level2 {
		if shared {
			count = &s.shared
		}
		s.elapsed += s.passed(b, *count)
		*count = ringCount{b.History, b.Elapsed(), s.elapsed}
	}
	// Only a batch that an older build has ordered can be off the grid, and so be due less.
	s.last = max(s.last, first-1)
	s.time, s.slot = b.Time, max(s.slot, b.Slot)
}

// passed returns how much time b shows to have passed since the partition's last batch.
func (s *stamps) passed(b *Batch, was ringCount) merge.Slot {
	comparable := was.ring != 0 && was.history == b.History
	// The other ring's batches may have counted some of it already.
	counted := was.ring + s.elapsed - was.partition
	if !comparable || b.Elapsed() <= counted || b.Slot <= s.slot {
		return 0
	}
	// What the other ring has left out may not be made up for at once.
	return min(b.Elapsed()-counted, b.Slot-s.slot)
}

// pass uses up a request's revisions, once it has run or been passed over.
func (s *stamps) pass(e *Envelope) {
	if s.started() {
		s.last += uint64(len(e.Commands))
	}
}

// detached returns s for another cluster, whose rings count time afresh.
func (s stamps) detached() stamps {
	s.own, s.shared = ringCount{}, ringCount{}
	return s
}

func (s *stamps) append(b []byte) []byte {
	b = wire.AppendUints(wire.AppendUints(b, s.last, s.time), s.slot, s.elapsed)
	for _, count := range []ringCount{s.own, s.shared} {
		b = wire.AppendUints(wire.AppendUint(b, count.history), count.ring, count.partition)
	}
	return b
}

func readStamps(r *wire.Reader) stamps {
	slot := func() merge.Slot { return merge.Slot(r.Uint()) }
	count := func() ringCount { return ringCount{paxos.Ballot(r.Uint()), slot(), slot()} }
	s := stamps{r.Uint(), r.Uint(), slot(), slot(), count(), count()}
	if !s.started() {
		r.Fail("stamps that have no revision")
	}
	return s
}

// Revision returns the revision through which the image has been given commands, or zero
// if it has had no batch at feature level 2.
func (x *Executor) Revision() uint64 {
	if !x.image.stamps.started() {
		return 0
	}
	return x.image.stamps.last + uint64(len(x.cursor.request.results))
}

// upcoming returns the revision of command i of the request at the cursor, or zero.
func (x *Executor) upcoming(i int) uint64 {
	if !x.image.stamps.started() {
		return 0
	}
	return x.image.stamps.last + 1 + uint64(i)
}

// stamp tells the machine where its next call stands.
func (x *Executor) stamp(revision uint64) {
	stamper, ok := x.image.machine.(services.Stamper)
	if !ok {
		return
	}
	stamp := services.Stamp{Revision: revision}
	if s := &x.image.stamps; s.started() {
		stamp.Time, stamp.Elapsed = time.UnixMilli(int64(s.time)).UTC(), merge.Duration(x.lambda, s.elapsed)
	}
	stamper.Stamp(stamp)
}
