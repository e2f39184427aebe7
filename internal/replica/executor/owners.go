package executor

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
)

// Three passes go over a batch of the shared ring: Add, for the barrier; openPolls; and Run. Each
// folds the batch's Steps into a table of its own, with tableAfter, and rules on each request by
// that, with refusalBy. So they agree with each other, and with every other partition.

// errImmovable stops a replica as a newer format does: another build may be able to go on.
var errImmovable = fault.New(wire.ErrNewerFormat, "keys are moving to or from it, and its state machine is no services.Mover")

// StepMessage returns the message for the shared ring that has all partitions take a Step.
func StepMessage(s *ownership.Step) []byte { return (&Envelope{Step: s}).Encode() }

// Table returns the table in force in the image, or the first one if there is no image.
func (x *Executor) Table() *ownership.Table {
	if x.image == nil || x.image.moves.table == nil {
		return x.first
	}
	return x.image.moves.table
}

// Switched returns the position of the last Switch in the image, or zero.
func (x *Executor) Switched() merge.Position {
	if x.image.moves.switched == 0 {
		return merge.Position{}
	}
	return merge.Position{Slot: x.image.moves.switched, Ring: x.service.SharedRing}
}

// Dropped reports whether the next batch removes this partition from the service. It is never
// begun, since the partition's id may be another's from there on.
func (x *Executor) Dropped() bool { return len(x.queue) > 0 && x.queue[0].At == x.droppedAt }

// tableAfter returns the table that follows a message of the shared ring. A batch from below
// feature level 2 has no stamps to go with a table, so a Step in one does nothing.
func tableAfter(t *ownership.Table, e *Envelope, b *Batch) *ownership.Table {
	if e.Step == nil || b.Level < topology.Level2 {
		return t
	}
	return t.Apply(e.Step)
}

// Refusal returns the error for a verdict, or nil if that admits.
func Refusal(v ownership.Verdict) error {
	switch v {
	case ownership.Admitted:
		return nil
	case ownership.Stale:
		return fault.ErrMoved
	default:
		return fault.ErrSwitching
	}
}

// refusalBy rules on a request by the table at its place in the order.
func refusalBy(t *ownership.Table, e *Envelope, b *Batch) error {
	if e.Rerouted && b.Level < topology.Level2 {
		return fault.ErrSwitching // its record could not keep the mark
	}
	return Refusal(t.Admit(e.Epoch, e.Partitions))
}

// ringOf returns the ring of a member, which tells it from others that have had its id, or zero.
func ringOf(t *ownership.Table, id int) uint32 {
	if m := t.Member(id); m != nil {
		return m.Ring
	}
	return 0
}

// takeStep applies a Step to the image, and has the machine do its share.
func (x *Executor) takeStep(e *Envelope, b *Batch) error {
	before, m := x.Table(), &x.image.moves
	after := tableAfter(before, e, b)
	if after == before {
		return nil
	}
	m.table, x.lastWrite, x.changed = after, b.At, true
	for id := range x.image.votes.histories {
		if ringOf(before, id) != ringOf(after, id) {
			x.image.votes.histories[id] = 0 // they were those of another ring
		}
	}
	switched := after.Epoch > before.Epoch
	if switched {
		m.switched = b.At.Slot
	}
	if after.Generation > before.Generation {
		m.imported = 0
	}
	if ended := before.Move != nil && after.Move == nil; !ended {
		return nil
	}
	m.copy = Copy{}
	x.stamp(x.Revision())
	if err := x.endMove(before, switched); err != nil {
		return fmt.Errorf("ending a move of keys: %w", err)
	}
	return nil
}

// endMove tells the machine how the move of a table has ended.
func (x *Executor) endMove(t *ownership.Table, switched bool) error {
	takes, gives := t.Move.Destination == x.partition, t.Move.Source == x.partition
	mover, ok := x.image.machine.(services.Mover)
	switch {
	case !switched && takes && ok:
		return mover.Discard()
	case !switched || !takes && !gives:
		return nil
	case !ok:
		return errImmovable
	case takes:
		return mover.Adopt(keysOf(t, t.Move.Transfer))
	default:
		return mover.Forget(keysOf(t, t.Move.Transfer))
	}
}

// keysOf describes a transfer that has yet to switch.
func keysOf(t *ownership.Table, tr ownership.Transfer) services.Keys {
	keys := services.Keys{Has: t.Map.Filter(tr.Part), MayHave: t.Map.TagFilter(tr.Part), First: !t.Map.Owns(tr.Destination), Home: tr.From == ""}
	if !t.Map.Hashed() {
		keys.From, keys.To = tr.From, tr.To
	}
	return keys
}
