package group

import (
	"context"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

const maxHeads = 1 << 14

// backlog measures what a reader at c has ahead of it in one ring, up to the given progress.
func (s *Service) backlog(ctx context.Context, sc *scope, c cursor, r *ring.Ring, progress paxos.Progress) (b ring.Backlog, _ error) {
	for _, span := range sc.spans(c, r.ID()) {
		b.Lost = b.Lost || span.after < progress.Base.DataSlot
		first, err := s.heads.above(ctx, r, progress, span.after)
		if err != nil {
			return b, err
		}
		end, err := s.heads.above(ctx, r, progress, span.through)
		if err != nil {
			return b, err
		}
		from := max(first.seq, c.within(r.ID(), first.slot)+1)
		if from >= end.seq {
			continue
		}
		if b.Messages == 0 {
			b.Age = max(time.Since(first.time), 0)
			b.RetentionUsed = retentionUsed(r.Spec().Retention, b.Age, progress.Decided.Bytes-first.bytes)
		}
		b.Messages += end.seq - from
	}
	return b, nil
}

// retentionUsed returns how near a batch is to the first limit that will drop it, from 0 to 1,
// given its age and the bytes that follow it.
func retentionUsed(limits topology.Retention, age time.Duration, bytes uint64) (used float64) {
	if limits.Time != 0 {
		used = float64(age) / float64(limits.Time)
	}
	if limits.Size != 0 {
		used = max(used, float64(bytes)/float64(limits.Size))
	}
	return min(used, 1)
}

// A head is what a backlog needs of the batch that it starts with.
type head struct {
	slot  merge.Slot
	seq   uint64 // of its first message
	time  time.Time
	bytes uint64 // of the log, through it
}

// heads remembers up to maxHeads, so that a subscriber that stands still costs one read of the
// log, and not one for each status. It is safe for concurrent use.
type heads struct {
	mu    sync.Mutex
	known map[headKey]head
}

type headKey struct {
	ring    topology.RingID
	history paxos.Ballot
	after   merge.Slot
}

// above returns the first batch kept above a slot. If there is none up to the given progress,
// it has only the seq of the next message.
func (h *heads) above(ctx context.Context, r *ring.Ring, progress paxos.Progress, after merge.Slot) (head, error) {
	for after = max(after, progress.Base.DataSlot); after < progress.Decided.DataSlot; {
		key := headKey{r.ID(), progress.Fork.History, after}
		if found, ok := h.get(key); ok {
			return found, nil
		}
		page, err := r.Read(ctx, after, 1)
		switch {
		case err != nil:
			return head{}, err
		case page.Fork == progress.Fork && page.Trimmed > after:
			after = page.Trimmed
			continue
		case page.Fork != progress.Fork || len(page.Entries) == 0:
			return head{}, fault.New(fault.ErrUnavailable, "ring %d: this node is catching up", r.ID())
		}
		e := &page.Entries[0]
		found := head{e.Slot, firstSeq(e), time.UnixMilli(int64(e.Time)), e.Bytes}
		h.put(key, found)
		return found, nil
	}
	return head{seq: progress.Decided.Seq + 1}, nil
}

func (h *heads) get(key headKey) (head, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	found, ok := h.known[key]
	return found, ok
}

func (h *heads) put(key headKey, found head) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.known == nil || len(h.known) == maxHeads {
		h.known = map[headKey]head{}
	}
	h.known[key] = found
}
