package executor

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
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
//
// The flags are, from the lowest bit: has a session, has a ticket, ReadOnly, Keep.
type Envelope struct {
	Request
	Ticket Ticket
	Keep   bool // the ticket's node will fetch results from other nodes
	// Release, if set, makes it no request but the message that Release returns. It counts as ReadOnly.
	Release merge.Slot
}

const (
	envelopeFormat = 1
	releaseFormat  = 2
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
	if e.Release != 0 {
		return wire.AppendUint([]byte{releaseFormat}, e.Release)
	}
	size := 80 + 2*len(e.Partitions) + len(e.ReplyTo)
	for _, command := range e.Commands {
		size += 4 + len(command)
	}
	b := append(make([]byte, 0, size), envelopeFormat, 0)
	if e.Session != (Session{}) {
		b[1] |= flagSession
		b = wire.AppendUint(wire.AppendUint(e.Session.Append(b), e.Number), e.Acked)
	}
	if e.Ticket != (Ticket{}) {
		b[1] |= flagTicket
		b = wire.AppendUint(wire.AppendUint(b, e.Ticket.Origin), e.Ticket.Serial)
	}
	if e.ReadOnly {
		b[1] |= flagReadOnly
	}
	if e.Keep {
		b[1] |= flagKeep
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
	if err := ReadFormat(r, "a request", releaseFormat); err != nil {
		return err
	}
	if message[0] == releaseFormat {
		e.ReadOnly, e.Release = true, merge.Slot(r.Uint())
		if e.Release == 0 {
			r.Fail("a release of no votes")
		}
		return r.Close()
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

// clone returns an Envelope that outlasts the next Decode.
func (e *Envelope) clone() *Envelope {
	c := *e
	c.Partitions, c.Commands = slices.Clone(e.Partitions), slices.Clone(e.Commands)
	return &c
}

// Ring returns the ring that orders the request, or zero if none could.
func (r *Request) Ring(s *topology.Service) topology.RingID {
	switch {
	case len(r.Partitions) > 1:
		return s.SharedRing
	case len(r.Partitions) == 0 || r.Partitions[0] < 0 || r.Partitions[0] >= len(s.Partitions):
		return 0
	}
	return s.Partitions[r.Partitions[0]].Ring
}

// CheckRouting holds the rules that replicas apply too, so they are part of the format.
func (r *Request) CheckRouting(s *topology.Service) error {
	for i, p := range r.Partitions {
		if p < 0 || p >= len(s.Partitions) {
			return invalid("%s has no partition %d; it has %d, from 0", s.Name, p, len(s.Partitions))
		}
		if i > 0 && p <= r.Partitions[i-1] {
			return invalid("a request's partitions must rise")
		}
	}
	switch none := r.Session == (Session{}); {
	case len(r.Partitions) == 0:
		return invalid("the request names no partition")
	case len(r.Partitions) > 1 && s.SharedRing == 0:
		return invalid("the request spans %d partitions, and %s has no shared ring", len(r.Partitions), s.Name)
	case none && (r.Number != 0 || r.Acked != 0 || len(r.ReplyTo) > 0):
		return invalid("a request with a number or a reply address needs a session")
	case !none && r.Session.Expires == 0:
		return errForeignSession
	case !none && r.Number <= r.Acked:
		return invalid("request %d is not above the acknowledged mark, %d", r.Number, r.Acked)
	}
	return nil
}

// Check holds the rules by which a node refuses a request before it is ordered.
func (r *Request) Check(s *topology.Service, limits topology.Limits) error {
	if err := r.CheckRouting(s); err != nil {
		return err
	}
	size := CommandBytes(r.Commands)
	switch {
	case len(r.Commands) == 0 || len(r.Commands) > MaxCommands:
		return invalid("a request has 1 to %d commands, not %d", MaxCommands, len(r.Commands))
	case size > limits.Message+Headroom:
		return invalid("the request's commands have %d bytes; the limit is %d", size, limits.Message+Headroom)
	case len(r.ReplyTo) > MaxReplyTo:
		return invalid("the reply address has %d bytes; the limit is %d", len(r.ReplyTo), MaxReplyTo)
	case r.Number-r.Acked > Window:
		return invalid("request %d is more than %d above the acknowledged mark, %d", r.Number, Window, r.Acked)
	}
	return nil
}

// CommandBytes returns the bytes in a list of commands or results.
func CommandBytes(list [][]byte) (n int) {
	for _, b := range list {
		n += len(b)
	}
	return n
}

func invalid(format string, args ...any) error { return fault.New(fault.ErrInvalid, format, args...) }

var errForeignSession = invalid("the session is not one that a node has opened")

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
