package executor

import (
	"bufio"
	"bytes"
	"cmp"
	"io"
	"iter"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A vote is what one partition says of one command of a batch of the shared ring.
//
//	command | partition | history | absent | bytes
type vote struct {
	command   int // see commandNumber
	partition int
	history   paxos.Ballot // of the partition's own ring, when it voted
	absent    bool         // the partition went past the command without it, in a new history
	bytes     []byte       // the machine's
}

// commandNumber names a command within its batch.
func commandNumber(message, index int) int { return message*MaxCommands + index }

func (v *vote) append(b []byte) []byte {
	b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, v.command), v.partition), v.history)
	return wire.AppendBytes(wire.AppendBool(b, v.absent), v.bytes)
}

// A Sheet holds some of the votes on one batch. Those of one partition are in the order of
// their commands. Its bytes may be shared, and must not be changed.
//
//	slot | length | vote …
type Sheet struct {
	Slot  merge.Slot
	votes []byte
}

// all yields the votes, as far as they can be read.
func (s Sheet) all() iter.Seq[vote] {
	return func(yield func(vote) bool) {
		for r := wire.NewReader(s.votes); r.Len() > 0; {
			v := vote{int(r.Uint()), ReadPartition(r), paxos.Ballot(r.Uint()), r.Bool(), r.Bytes()}
			if r.Err() != nil || !yield(v) {
				return
			}
		}
	}
}

// Append encodes s for ReadSheet.
func (s Sheet) Append(b []byte) []byte { return wire.AppendBytes(wire.AppendUint(b, s.Slot), s.votes) }

// ReadSheet decodes a Sheet, and copies its bytes.
func ReadSheet(r *wire.Reader) Sheet { return Sheet{merge.Slot(r.Uint()), bytes.Clone(r.Bytes())} }

// withVote adds a vote to a list of sheets, which has none of a later batch.
func withVote(sheets []Sheet, slot merge.Slot, v *vote) []Sheet {
	if len(sheets) == 0 || sheets[len(sheets)-1].Slot != slot {
		sheets = append(sheets, Sheet{Slot: slot})
	}
	last := &sheets[len(sheets)-1]
	last.votes = v.append(last.votes)
	return sheets
}

// keptVotes is the part of an image that has the votes which its partition has cast or used.
// A vote cannot be worked out again once the state has moved on, and any replica that replays
// the command needs it. So it stays until a Release says that the command has left the log.
//
//	chunk of (released | n | n × history) | list of (sheet | weight)
type keptVotes struct {
	// batches are oldest first, and are never changed in place, since snapshots share them.
	batches []keptBatch
	// weight is the sum of theirs, which is about the most bytes that any partition keeps. It
	// follows from the shared ring alone, so all partitions agree on when that is too much.
	weight   int
	released merge.Slot // it has dropped the votes on the batches through here
	// histories has, for each other partition, the latest history of the votes that were used.
	histories [topology.MaxPartitions]paxos.Ballot
}

// A keptBatch has no votes if its commands that were voted on named only other partitions.
type keptBatch struct {
	Sheet
	weight int // of all the votes on those commands, and batchWeight
}

// These are about the bytes that a keptBatch takes beyond its votes, and a vote beyond the
// machine's bytes. They are part of the format.
const (
	batchWeight = 64
	voteWeight  = 8
)

func (k *keptVotes) add(b keptBatch) { k.batches, k.weight = append(k.batches, b), k.weight+b.weight }

// from returns the batches at or after a slot.
func (k *keptVotes) from(slot merge.Slot) []keptBatch {
	i, _ := slices.BinarySearchFunc(k.batches, slot, func(b keptBatch, slot merge.Slot) int { return cmp.Compare(b.Slot, slot) })
	return k.batches[i:]
}

func (k *keptVotes) release(through merge.Slot) {
	if through <= k.released {
		return
	}
	rest := k.from(through + 1)
	k.batches, k.weight, k.released = nil, 0, through
	for _, b := range rest {
		k.add(b)
	}
}

// Release returns the message for the shared ring that has all partitions drop their votes on
// the batches through a slot. The ring must have been trimmed that far.
func Release(through merge.Slot) []byte { return (&Envelope{Release: through}).Encode() }

// OldestVotes returns the slot of the first batch whose votes are kept, or zero.
func (x *Executor) OldestVotes() merge.Slot {
	if kept := x.image.votes.batches; len(kept) > 0 {
		return kept[0].Slot
	}
	return 0
}

func (k *keptVotes) write(w io.Writer) error {
	known := len(k.histories)
	for known > 0 && k.histories[known-1] == 0 {
		known--
	}
	out := chunkWriter{w: w, chunk: wire.AppendUint(wire.AppendUint(nil, k.released), known)}
	out.chunk = wire.AppendUints(out.chunk, k.histories[:known]...)
	out.emit()
	for _, b := range k.batches {
		out.chunk = wire.AppendUint(b.Append(out.chunk), b.weight)
		if !out.endItem() {
			break
		}
	}
	out.endList()
	return out.err
}

func (k *keptVotes) read(from *bufio.Reader, buffer *bytes.Buffer) error {
	r := readChunk(from, buffer)
	k.released = merge.Slot(r.Uint())
	copy(k.histories[:], wire.List(r, func(r *wire.Reader) paxos.Ballot { return paxos.Ballot(r.Uint()) }))
	if err := r.Close(); err != nil {
		return err
	}
	return readChunked(from, buffer, func(r *wire.Reader) keptBatch { return keptBatch{ReadSheet(r), int(r.Uint())} }, k.add)
}
