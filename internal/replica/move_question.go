package replica

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/services"
)

// The executor defines a move's copy, because its rules are replicated.
type (
	Piece = executor.Import
	Copy  = executor.Copy
)

// NoLimit is a MoveQuestion's Limit that measures all of a transfer.
const NoLimit = 1 << 62

// A QuestionKind says what a mover wants to know. Its numbers are part of the format.
type QuestionKind uint8

// The kinds of MoveQuestion.
const (
	// Inspect asks a destination what it has been sent.
	Inspect QuestionKind = iota
	// Export asks the source of the move in force for the part that follows Cursor.
	Export
	// Measure asks the source of Transfer for its size.
	Measure
	questionKinds
)

// A MoveQuestion is a mover's read of a partition. The table of owners does not fence it.
//
//	kind | ring | serial | limit | cursor | from | to | source | destination
type MoveQuestion struct {
	Kind QuestionKind
	// Ring is the partition's. A replica of another that has had its id refuses the question.
	Ring topology.RingID
	// Serial is that of the table that the question is about. A replica that is behind waits
	// for it. One that is ahead exports and measures nothing.
	Serial   uint64
	Limit    int64 // as for services.Mover
	Cursor   []byte
	Transfer ownership.Transfer
}

// A MoveAnswer has the fields for its question's kind.
//
//	serial | saved | imported | copy | data | next | caught up | restart | bytes | split
//
//	copy  parts | bytes | cursor | caught up | final | refusal
type MoveAnswer struct {
	Serial uint64 // of the replica's table

	// For Inspect:
	Saved    bool   // a majority of the partition's replicas have a checkpoint
	Imported uint64 // bytes, since the last Aim
	Copy     Copy

	Part services.Part // for Export

	// For Measure:
	Bytes int64
	Split string
}

func (q *MoveQuestion) append(b []byte) []byte {
	b = wire.AppendUint(wire.AppendUint(b, q.Kind), q.Ring)
	b = wire.AppendBytes(wire.AppendUints(b, q.Serial, uint64(q.Limit)), q.Cursor)
	b = wire.AppendBytes(wire.AppendBytes(b, q.Transfer.From), q.Transfer.To)
	return wire.AppendUint(wire.AppendUint(b, q.Transfer.Source), q.Transfer.Destination)
}

func readMoveQuestion(r *wire.Reader) MoveQuestion {
	q := MoveQuestion{Kind: QuestionKind(r.Uint8()), Ring: topology.RingID(r.Uint32()), Serial: r.Uint(), Limit: int64(r.Uint()), Cursor: r.Bytes()}
	q.Transfer.From, q.Transfer.To = string(r.Bytes()), string(r.Bytes())
	q.Transfer.Source, q.Transfer.Destination = executor.ReadPartition(r), executor.ReadPartition(r)
	if q.Kind >= questionKinds || q.Limit < 0 {
		r.Fail("a mover's question of kind %d for %d bytes", q.Kind, q.Limit)
	}
	return q
}

func (a *MoveAnswer) encode() []byte {
	b := wire.AppendBool(wire.AppendUint(make([]byte, 0, 64+len(a.Part.Data)), a.Serial), a.Saved)
	b = wire.AppendBytes(wire.AppendUints(b, a.Imported, a.Copy.Parts, a.Copy.Bytes), a.Copy.Cursor)
	b = wire.AppendBytes(wire.AppendUint(wire.AppendBool(b, a.Copy.CaughtUp), a.Copy.Final), a.Copy.Refusal)
	b = wire.AppendBytes(wire.AppendBytes(b, a.Part.Data), a.Part.Next)
	b = wire.AppendBool(wire.AppendBool(b, a.Part.CaughtUp), a.Part.Restart)
	return wire.AppendBytes(wire.AppendUint(b, uint64(a.Bytes)), a.Split)
}

// DecodeMoveAnswer decodes the results of MoveQuestion.Read.
func DecodeMoveAnswer(results Results) (MoveAnswer, error) {
	if len(results) != 1 {
		return MoveAnswer{}, unavailable("a replica did not give one answer to one question")
	}
	r := wire.NewReader(results[0])
	a := MoveAnswer{
		Serial: r.Uint(), Saved: r.Bool(), Imported: r.Uint(),
		Copy:  Copy{Parts: r.Uint(), Bytes: r.Uint(), Cursor: r.Bytes(), CaughtUp: r.Bool(), Final: r.Uint(), Refusal: string(r.Bytes())},
		Part:  services.Part{Data: r.Bytes(), Next: r.Bytes(), CaughtUp: r.Bool(), Restart: r.Bool()},
		Bytes: int64(r.Uint()), Split: string(r.Bytes()),
	}
	return a, r.Close()
}
