package executor

import (
	"bytes"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A read of several partitions changes nothing, so a partition that waits for it in vain
// can abandon it. It is not enough for one replica to go on and keep silent. It would
// acknowledge later writes, and a peer that lags could still answer the read without them,
// while the missing partition answers with writes that came after those.
//
// So a replica first has a fence decided in the partition's own ring, and only then goes on.
// Every answer to such a read is provisional. It stands if the own ring, as synced after the
// read had cleared the barrier, has no fence after the read. No replica can then have gone
// on before the read was clear, so all is as if none could.
//
// Older builds know nothing of this, so it holds for batches at feature level 2.

// Fence returns the message that is a fence in a partition's own ring: a read of no commands.
func Fence(partition int) []byte {
	return (&Envelope{Request: Request{Partitions: []int{partition}, ReadOnly: true}}).Encode()
}

func mayAbandon(e *Envelope, b *Batch) bool {
	return e.ReadOnly && len(e.Partitions) > 1 && b.Level >= topology.Level2
}

func (x *Executor) noteFences(b *Batch) {
	for _, message := range b.Messages() {
		if bytes.Equal(message, x.fence) {
			x.lastFence = b.At
		}
	}
}

// CanAbandon reports whether the first request at the barrier is one that a fence would free.
// The place is for Abandon, once a fence that was proposed after this call is decided.
func (x *Executor) CanAbandon() (through Place, ok bool) {
	waiting := x.barrier.waiting
	if len(waiting) == 0 || !waiting[0].mayAbandon {
		return Place{}, false
	}
	return waiting[len(waiting)-1].Place, true
}

// Abandon stops waiting for the reads through a place.
func (x *Executor) Abandon(through Place) { x.barrier.raise(&x.barrier.fenced, through) }

// Stands rules on a provisional answer from the batch at a position. synced is the own ring's
// last batch, as of a sync that began after the answer. There is no ruling until that is added.
func (x *Executor) Stands(at, synced merge.Position) (stands, ruled bool) {
	added := x.at
	if n := len(x.queue); n > 0 {
		added = x.queue[n-1].At
	}
	return x.order.Compare(x.lastFence, at) < 0, x.order.Compare(synced, added) <= 0
}
