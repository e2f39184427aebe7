package executor

import (
	"bytes"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
)

// An Import is a part of a move's copy, as a message of the destination's own ring. It does
// nothing unless it is the next part of the move in force, so anyone may order one, and repeat it.
//
//	move | index | final | caught up | restart | next | data
type Import struct {
	Move  uint64 // its ID
	Index uint64 // the Copy.Parts whose Cursor it was exported from
	// Final is the Serial of the source's table if that was frozen at the export, or else zero.
	Final uint64
	services.Part
}

// ImportMessage returns the message for an Import.
func ImportMessage(i *Import) []byte { return (&Envelope{Import: i}).Encode() }

func (i *Import) append(b []byte) []byte {
	b = wire.AppendBool(wire.AppendBool(wire.AppendUints(b, i.Move, i.Index, i.Final), i.CaughtUp), i.Restart)
	return wire.AppendBytes(wire.AppendBytes(b, i.Next), i.Data)
}

func readImport(r *wire.Reader) *Import {
	return &Import{r.Uint(), r.Uint(), r.Uint(), services.Part{CaughtUp: r.Bool(), Restart: r.Bool(), Next: r.Bytes(), Data: r.Bytes()}}
}

// A Copy is how far the destination has got with the move in force. It is zero elsewhere.
//
//	parts | bytes | final | caught up | cursor | refusal
type Copy struct {
	Parts uint64 // that it has taken; a restart counts as one, so no Index comes twice
	Bytes uint64 // that are staged
	// These three are from the last part.
	Final    uint64
	CaughtUp bool
	Cursor   []byte
	// Refusal is the machine's. It takes no further part of this move.
	Refusal string
}

func (c *Copy) append(b []byte) []byte {
	b = wire.AppendBool(wire.AppendUints(b, c.Parts, c.Bytes, c.Final), c.CaughtUp)
	return wire.AppendBytes(wire.AppendBytes(b, c.Cursor), c.Refusal)
}

func readCopy(r *wire.Reader) Copy {
	return Copy{r.Uint(), r.Uint(), r.Uint(), r.Bool(), bytes.Clone(r.Bytes()), string(r.Bytes())}
}

// Copy returns the image's. Its bytes must not be changed.
func (x *Executor) Copy() Copy { return x.image.moves.copy }

// Imported returns the bytes of the parts that the image has taken since the last Aim.
func (x *Executor) Imported() uint64 { return x.image.moves.imported }

// Movable reports whether the machine is a services.Mover.
func (x *Executor) Movable() bool {
	_, ok := x.image.machine.(services.Mover)
	return ok
}

// takeImport applies an Import to the image.
func (x *Executor) takeImport(i *Import, b *Batch) error {
	t, c := x.Table(), &x.image.moves.copy
	inForce := t.Move != nil && t.Move.ID == i.Move && t.Move.Destination == x.partition
	// A Switch may be on its way, so nothing may undo a copy that is complete. The own ring
	// may get here before the Freeze.
	complete := c.CaughtUp && c.Final >= t.Serial
	if !inForce || i.Index != c.Parts || complete || c.Refusal != "" {
		return nil
	}
	mover, ok := x.image.machine.(services.Mover)
	if !ok {
		return errImmovable
	}
	x.lastWrite, x.changed = b.At, true
	x.stamp(x.Revision())
	if i.Restart {
		*c = Copy{Parts: c.Parts + 1}
		return mover.Discard()
	}
	refusal, err := mover.Import(keysOf(t, t.Move.Transfer), i.Data)
	if err != nil || refusal != "" {
		c.CaughtUp, c.Refusal = false, refusal
		return err
	}
	size := uint64(len(i.Data))
	*c = Copy{Parts: c.Parts + 1, Bytes: c.Bytes + size, Final: i.Final, CaughtUp: i.CaughtUp, Cursor: bytes.Clone(i.Next)}
	x.image.moves.imported += size
	return nil
}

// Export is services.Mover's, for the move in force, of which this partition must be the source.
// The part is final if the table is frozen. An error spoils the image.
func (x *Executor) Export(cursor []byte, limit int) (services.Part, error) {
	mover, ok := x.image.machine.(services.Mover)
	if !ok {
		return services.Part{}, errImmovable
	}
	t := x.Table()
	x.stamp(x.Revision())
	return mover.Export(keysOf(t, t.Move.Transfer), cursor, limit, t.Move.Frozen)
}

// Measure is services.Mover's, for keys of this partition. An error spoils the image.
func (x *Executor) Measure(tr ownership.Transfer, limit int64) (size int64, split string, _ error) {
	mover, ok := x.image.machine.(services.Mover)
	if !ok {
		return 0, "", errImmovable
	}
	x.stamp(x.Revision())
	return mover.Measure(keysOf(x.Table(), tr), limit)
}
