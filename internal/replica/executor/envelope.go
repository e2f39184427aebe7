package executor

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
)

// A Ticket names one submission whose results a node waits for. The zero Ticket is none.
type Ticket struct {
	Origin uint64 // random for each run of a node
	Serial uint64
}

// A Key names a request's results: by session and number, or by ticket.
type Key struct {
	Session Session
	Number  uint64
}

// Key returns the ticket's Key. Its session never lives, so no client has it.
func (t Ticket) Key() (k Key) {
	binary.BigEndian.PutUint64(k.Session.ID[:], t.Origin)
	k.Number = t.Serial
	return k
}

// An Envelope is a request as one message of a ring, which says what its Service is.
//
//	format (1) | flags (1) | [session | number | acked] | [origin | serial] |
//	n | n × partition | reply to | m | m × command
//	format (2) | release
//	format (2) | 0 | kind | epoch, rerouted and a request of format 1 from its flags on, or step, or import
//
// The flags are, from the lowest bit: has a session, has a ticket, ReadOnly, Keep.
type Envelope struct {
	Request
	Ticket Ticket
	Keep   bool // the ticket's node will fetch results from other nodes

	// Any of these makes it no request, but the message that Release, StepMessage or ImportMessage
	// returns. It then names no partition, and counts as ReadOnly.
	Release merge.Slot
	Step    *ownership.Step
	Import  *Import
}

const (
	envelopeFormat = 1
	laterFormat    = 2 // only at feature level 2
)

// The kinds of message in the laterFormat, but for a release.
const (
	kindRouted = iota
	kindStep
	kindImport
)

const (
	flagSession = 1 << iota
	flagTicket
	flagReadOnly
	flagKeep
	flagsEnd
)

// Encode returns the message.
func (e *Envelope) Encode() []byte {
	switch {
	case e.Release != 0:
		return wire.AppendUint([]byte{laterFormat}, e.Release)
	case e.Step != nil:
		return e.Step.Append([]byte{laterFormat, 0, kindStep})
	case e.Import != nil:
		return e.Import.append([]byte{laterFormat, 0, kindImport})
	}
	size := 96 + 2*len(e.Partitions) + len(e.ReplyTo)
	for _, command := range e.Commands {
		size += 4 + len(command)
	}
	b := append(make([]byte, 0, size), envelopeFormat)
	if e.Epoch != 0 || e.Rerouted {
		b = wire.AppendBool(wire.AppendUint(append(b[:0], laterFormat, 0, kindRouted), e.Epoch), e.Rerouted)
	}
	flags := len(b)
	b = append(b, 0)
	if e.Session != (Session{}) {
		b[flags] |= flagSession
		b = wire.AppendUint(wire.AppendUint(e.Session.Append(b), e.Number), e.Acked)
	}
	if e.Ticket != (Ticket{}) {
		b[flags] |= flagTicket
		b = wire.AppendUint(wire.AppendUint(b, e.Ticket.Origin), e.Ticket.Serial)
	}
	if e.ReadOnly {
		b[flags] |= flagReadOnly
	}
	if e.Keep {
		b[flags] |= flagKeep
	}
	b = wire.AppendUint(b, len(e.Partitions))
	for _, p := range e.Partitions {
		b = wire.AppendUint(b, p)
	}
	return AppendList(wire.AppendBytes(b, e.ReplyTo), e.Commands)
}

// Decode fills e from a message, whose bytes it aliases. It reuses e's lists.
func (e *Envelope) Decode(message []byte) error {
	*e = Envelope{Request: Request{Partitions: e.Partitions[:0], Commands: e.Commands[:0]}}
	r := wire.NewReader(message)
	if err := ReadFormat(r, "a request", laterFormat); err != nil {
		return err
	}
	if message[0] == laterFormat {
		if e.readKind(r); !e.isRequest() {
			e.ReadOnly = true
			return r.Close()
		}
	}
	flags := r.Uint8()
	if flags >= flagsEnd {
		r.Fail("flags %#x", flags)
	}
	if flags&flagSession != 0 {
		e.Session, e.Number, e.Acked = readSession(r), r.Uint(), r.Uint()
	}
	if flags&flagTicket != 0 {
		e.Ticket = Ticket{r.Uint(), r.Uint()}
	}
	e.ReadOnly, e.Keep = flags&flagReadOnly != 0, flags&flagKeep != 0
	for n := min(r.Count(), topology.MaxPartitions); n > 0; n-- {
		e.Partitions = append(e.Partitions, ReadPartition(r))
	}
	e.ReplyTo = r.Bytes()
	e.Commands = ReadList(r, e.Commands)
	return r.Close()
}

// readKind reads a message in the laterFormat, or the start of one that is a request.
func (e *Envelope) readKind(r *wire.Reader) {
	if e.Release = merge.Slot(r.Uint()); e.Release != 0 {
		return
	}
	switch kind := r.Uint8(); kind {
	case kindRouted:
		e.Epoch, e.Rerouted = r.Uint(), r.Bool()
	case kindStep:
		e.Step = ownership.ReadStep(r)
	case kindImport:
		e.Import = readImport(r)
	default:
		r.Fail("a message of kind %d", kind)
	}
}

func (e *Envelope) isRequest() bool { return e.Release == 0 && e.Step == nil && e.Import == nil }

// clone returns an Envelope that outlasts the next Decode.
func (e *Envelope) clone() *Envelope {
	c := *e
	c.Partitions, c.Commands = slices.Clone(e.Partitions), slices.Clone(e.Commands)
	return &c
}

func readSession(r *wire.Reader) (s Session) {
	rest := r.Rest()
	if len(rest) < len(s.ID) {
		r.Fail("a session is cut short")
		return s
	}
	*r = *wire.NewReader(rest[copy(s.ID[:], rest):])
	s.Expires = merge.Slot(r.Uint())
	return s
}

// Append encodes k for ReadKey.
func (k Key) Append(b []byte) []byte { return wire.AppendUint(k.Session.Append(b), k.Number) }

// ReadKey decodes what Key.Append wrote.
func ReadKey(r *wire.Reader) Key { return Key{readSession(r), r.Uint()} }

// ReadPartition reads a partition's index, which may yet be beyond its service's.
func ReadPartition(r *wire.Reader) int { return int(min(r.Uint(), topology.MaxPartitions)) }

// ReadFormat reads a format version, and refuses one above known.
func ReadFormat(r *wire.Reader, what string, known uint8) error {
	switch format := r.Uint8(); {
	case format > known:
		return fmt.Errorf("%s in format %d, not %d: %w", what, format, known, wire.ErrNewerFormat)
	case format == 0:
		r.Fail("%s in format 0", what)
	}
	return r.Err()
}

// AppendList encodes a list of commands or results.
func AppendList(b []byte, list [][]byte) []byte {
	b = wire.AppendUint(b, len(list))
	for _, item := range list {
		b = wire.AppendBytes(b, item)
	}
	return b
}

// ReadList appends the items of a list of commands or results to list.
func ReadList(r *wire.Reader, list [][]byte) [][]byte {
	n := r.Count()
	if n > MaxCommands {
		r.Fail("a list of %d", n)
	}
	for ; n > 0 && r.Err() == nil; n-- {
		list = append(list, r.Bytes())
	}
	return list
}
