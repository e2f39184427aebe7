package paxos

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// An Instance numbers a ring's consensus instances, from 1.
type Instance uint64

// A Ballot is a round number in its high half and the coordinator's id in its
// low half. One that every acceptor must promise has no id: see nextBallot.
type Ballot uint64

// Bits of a ballot's low half.
const (
	noNode = 1 << 31 // no node's id has it
	forks  = 1 << 30 // with noNode: the ballot starts a history
)

func newBallot(round uint64, owner topology.NodeID) Ballot {
	return Ballot(round<<32 | uint64(owner))
}

func (b Ballot) round() uint64          { return uint64(b >> 32) }
func (b Ballot) owner() topology.NodeID { return topology.NodeID(b & (1<<32 - 1)) }

func (b Ballot) String() string { return fmt.Sprintf("%d.%d", b.round(), b.owner()) }

// A BatchID names a proposer's batch. It is zero in an entry that has none.
type BatchID struct {
	Proposer topology.NodeID
	Stream   uint64 // changes when the proposer restarts or gives up on its batches
	Number   uint64 // from 1 within a stream
}

// A Header is what the coordinator adds to a batch. Its running totals let a
// reader start at any entry. In a decided log no field but Batch and Drift ever
// falls, so a log can be searched by any of the others.
type Header struct {
	Instance Instance
	Ballot   Ballot     // the ballot that proposed this entry
	Prev     Ballot     // the Ballot of the entry before
	History  Ballot     // the last ballot that went on after a possible loss; zero if none did
	Slot     merge.Slot // this entry's place in the merge
	DataSlot merge.Slot // the Slot of the last entry up to here that delivers messages
	Horizon  merge.Slot // later coordinators use only slots above it
	Seq      uint64     // messages delivered up to and including this entry
	Bytes    uint64     // total Size of the entries up to and including this one
	Time     uint64     // the coordinator's clock in Unix milliseconds, for retention
	Batch    BatchID

	// Level is the feature level in force from this entry on, or zero for the first.
	Level topology.Level
	// Drift is how far Slot is ahead of Elapsed. It is zero at the first level.
	Drift merge.Slot
	// StrictSince is the highest topology.Ring.StrictSince that any coordinator up to here has
	// known of. A node that lacks that revision must not serve the entry.
	StrictSince uint64
}

// Elapsed is the ring's count of the time that has passed, at λ a second. Age things by
// it and not by Slot, which jumps at a failover and to keep up with other rings.
//
// Between two entries of one history it rises by no more than the time that really
// passed, whatever the wall clocks do. It means nothing in another ring or history.
// At the first feature level there is no such count, and it is Slot.
func (h *Header) Elapsed() merge.Slot { return h.Slot - h.Drift }

// An Entry is the value of one instance. Entries and their bytes are shared
// between goroutines and never changed.
type Entry struct {
	Header
	Verdicts []Verdict // one for each run in Body
	Body     []byte    // the proposer's batch
}

// entryOverhead approximates what an entry costs beyond its body.
const entryOverhead = 160

// Size is what the entry counts for against every bound in bytes.
func (e *Entry) Size() int { return entryOverhead + 16*len(e.Verdicts) + len(e.Body) }

// An Outcome is what the duplicate filter made of a run.
type Outcome uint8

// The outcomes. Only Ordered runs are delivered.
const (
	Ordered    Outcome = iota // Seq is that of the first message
	Duplicate                 // Seq is what the first message got before, or 0 if that is no longer known
	OutOfOrder                // Seq is the number that the sender must use next
	TableFull                 // there is no room for another sender or subscriber
)

// A Verdict is the coordinator's ruling on one run. Consensus covers it along
// with the batch, so every learner filters alike wherever it starts.
type Verdict struct {
	Outcome Outcome
	Seq     uint64
}

// hasLevel is set in an encoded header's proposer if Level, Drift and StrictSince follow. It is
// beyond any node's id, so a build that knows only the first level refuses the header.
const hasLevel = 1 << 32

// Append encodes h as varints, in the order of its fields.
func (h *Header) Append(b []byte) []byte {
	for _, v := range [...]uint64{
		uint64(h.Instance), uint64(h.Ballot), uint64(h.Prev), uint64(h.History),
		uint64(h.Slot), uint64(h.DataSlot), uint64(h.Horizon), h.Seq, h.Bytes, h.Time,
	} {
		b = wire.AppendUint(b, v)
	}
	if h.Level == 0 {
		return appendUints(b, uint64(h.Batch.Proposer), h.Batch.Stream, h.Batch.Number)
	}
	return appendUints(b, uint64(h.Batch.Proposer)|hasLevel, h.Batch.Stream, h.Batch.Number, uint64(h.Level), uint64(h.Drift), h.StrictSince)
}

// ReadHeader decodes what Header.Append wrote.
func ReadHeader(r *wire.Reader) Header {
	h := Header{
		Instance: Instance(r.Uint()), Ballot: Ballot(r.Uint()), Prev: Ballot(r.Uint()), History: Ballot(r.Uint()),
		Slot: merge.Slot(r.Uint()), DataSlot: merge.Slot(r.Uint()), Horizon: merge.Slot(r.Uint()),
		Seq: r.Uint(), Bytes: r.Uint(), Time: r.Uint(),
	}
	proposer := r.Uint()
	h.Batch = BatchID{topology.NodeID(proposer), r.Uint(), r.Uint()}
	if proposer >= 2*hasLevel {
		r.Fail("proposer %d is out of range", proposer)
	} else if proposer >= hasLevel {
		h.Level, h.Drift, h.StrictSince = topology.Level(r.Uint8()), merge.Slot(r.Uint()), r.Uint()
		if h.Level != topology.Level2 {
			r.Fail("an entry has feature level %d, and this build serves up to %d", h.Level, topology.Level2)
		}
	}
	return h
}

// AppendHead encodes all of e but its Body, which callers store or send without
// copying:
//
//	header | count | count × (outcome | seq)
func (e *Entry) AppendHead(b []byte) []byte { return e.AppendVerdicts(e.Append(b)) }

// AppendVerdicts encodes the part of the head that follows the header.
func (e *Entry) AppendVerdicts(b []byte) []byte {
	b = wire.AppendUint(b, len(e.Verdicts))
	for _, v := range e.Verdicts {
		b = wire.AppendUint(wire.AppendUint(b, v.Outcome), v.Seq)
	}
	return b
}

// ReadHead decodes what AppendHead wrote.
func ReadHead(r *wire.Reader) Entry { return Entry{Header: ReadHeader(r), Verdicts: ReadVerdicts(r)} }

// ReadVerdicts decodes what AppendVerdicts wrote.
func ReadVerdicts(r *wire.Reader) []Verdict {
	return wire.List(r, func(r *wire.Reader) Verdict { return Verdict{Outcome(r.Uint8()), r.Uint()} })
}
