package logcmd

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// Status says how a command ended. With any but OK it changed nothing.
type Status uint8

// The statuses.
const (
	OK      Status = iota
	Invalid        // malformed, sent to the wrong partition, or a write sent as a query
	Trimmed        // the position is below First
	PastEnd        // Read: the position is End or above. Range, Trim: it is above End.
	Full           // the append would pass MaxLogs
)

var statusNames = [...]string{"ok", "invalid", "trimmed", "past the end", "full"}

func (s Status) String() string {
	if int(s) < len(statusNames) {
		return statusNames[s]
	}
	return fmt.Sprintf("status %d", uint8(s))
}

// A Result is one partition's answer, or the combined answer of several.
type Result struct {
	Kind   Kind // the command's; zero if Status is Invalid
	Status Status

	Appended []Appended // Append with OK: once combined, one for each log, in order

	// Read, Range, Trim and Info: the log holds positions First to End − 1.
	First, End uint64

	Position uint64   // Read, Range: the position asked for, which is that of Values[0]
	Values   [][]byte // Read: one. Range: none only at the end of the log.

	// Trim: the work of freeing the disk passed its bound for one command.
	// Repeating the trim goes on with it, and so do later appends.
	More bool

	Logs uint64 // Usage: the logs in the fullest partition asked

	Listed []Listed // List: up to ListedLogs, in the order of their first appends
}

// Appended says where an append landed in one log.
type Appended struct {
	Index    int // in Command.Logs
	Position uint64
}

// Next returns the position at which the next Range goes on.
func (r *Result) Next() uint64 { return r.Position + uint64(len(r.Values)) }

// Encode returns the result's bytes, in the notation of Command.Encode.
// Sessions keep results in checkpoints, so they hold no prose.
//
//	format (one byte, 1) | kind | status | body
//
//	0 (invalid)  (nothing)
//	Append       n | n × (index | position)
//	Read, Range  first | end | position | n | n × value
//	Trim         first | end | more (0 or 1)
//	Info         first | end
//	Usage        logs
//	List         n | n × (name | first | end)
func (r *Result) Encode() []byte {
	size := 16
	for _, v := range r.Values {
		size += EntryOverhead + len(v)
	}
	b := append(make([]byte, 0, size), formatVersion, byte(r.Kind), byte(r.Status))
	switch r.Kind {
	case Append:
		b = wire.AppendUint(b, len(r.Appended))
		for _, a := range r.Appended {
			b = wire.AppendUint(wire.AppendUint(b, a.Index), a.Position)
		}
	case Read, Range:
		b = wire.AppendUint(wire.AppendUint(b, r.First), r.End)
		b = wire.AppendUint(wire.AppendUint(b, r.Position), len(r.Values))
		for _, v := range r.Values {
			b = wire.AppendBytes(b, v)
		}
	case Trim:
		b = wire.AppendBool(wire.AppendUint(wire.AppendUint(b, r.First), r.End), r.More)
	case Info:
		b = wire.AppendUint(wire.AppendUint(b, r.First), r.End)
	case Usage:
		b = wire.AppendUint(b, r.Logs)
	case List:
		b = wire.AppendUint(b, len(r.Listed))
		for _, l := range r.Listed {
			b = wire.AppendUint(wire.AppendUint(wire.AppendBytes(b, l.Name), l.First), l.End)
		}
	}
	return b
}

// DecodeResult parses a result. Its values alias b.
func DecodeResult(b []byte) (Result, error) {
	if err := wire.CheckFormat(b, "log", formatVersion); err != nil {
		return Result{}, err
	}
	r := wire.NewReader(b[1:])
	res := Result{Kind: Kind(r.Uint8()), Status: Status(r.Uint8())}
	if res.Kind > List || res.Status > Full {
		r.Fail("kind %d with status %d is unknown", res.Kind, res.Status)
	}
	switch res.Kind {
	case Append:
		res.Appended = wire.List(r, func(r *wire.Reader) Appended { return Appended{int(r.Uint32()), r.Uint()} })
	case Read, Range:
		res.First, res.End, res.Position = r.Uint(), r.Uint(), r.Uint()
		res.Values = wire.List(r, (*wire.Reader).Bytes)
	case Trim:
		res.First, res.End, res.More = r.Uint(), r.Uint(), r.Bool()
	case Info:
		res.First, res.End = r.Uint(), r.Uint()
	case Usage:
		res.Logs = r.Uint()
	case List:
		res.Listed = wire.List(r, func(r *wire.Reader) Listed { return Listed{string(r.Bytes()), r.Uint(), r.Uint()} })
	}
	if err := r.Close(); err != nil {
		return Result{}, fmt.Errorf("log result: %w", err)
	}
	return res, nil
}
