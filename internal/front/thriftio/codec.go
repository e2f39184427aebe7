// Package thriftio is the Thrift plumbing that the server and the Go client
// share: protocols over byte slices, and faults as declared exceptions.
package thriftio

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/apache/thrift/lib/go/thrift"
)

// A Protocol is one of Thrift's encodings.
type Protocol uint8

// The protocols. Binary reads both the strict and the old header.
const (
	Binary Protocol = iota
	Compact
)

// FrameHeader is the size of the length that starts a frame:
//
//	length (4, big-endian) | message
const FrameHeader = 4

// maxItems bounds a list in a request. Generated code allocates a list before
// it reads it, at up to 24 bytes for each byte on the wire.
const maxItems = 1 << 17

// Sizes are checked against the bytes at hand, so the library's caps are off.
var uncapped = &thrift.TConfiguration{MaxMessageSize: math.MaxInt32, MaxContainerSize: math.MaxInt32}

func (p Protocol) over(t thrift.TTransport) thrift.TProtocol {
	if p == Compact {
		return thrift.NewTCompactProtocolConf(t, uncapped)
	}
	return thrift.NewTBinaryProtocolConf(t, uncapped)
}

// readLength reads the length of a string or binary field.
func (p Protocol) readLength(ctx context.Context, in thrift.TProtocol, r io.ByteReader) (uint64, error) {
	if p == Compact {
		return binary.ReadUvarint(r)
	}
	n, err := in.ReadI32(ctx)
	if err == nil && n < 0 {
		err = fmt.Errorf("a string has the negative length %d", n)
	}
	return uint64(n), err
}

// buffer is a transport over a byte slice. It is a thrift.TRichTransport, which
// the protocols use without a wrapper.
type buffer struct{ b []byte }

func (*buffer) Open() error                 { return nil }
func (*buffer) IsOpen() bool                { return true }
func (*buffer) Close() error                { return nil }
func (*buffer) Flush(context.Context) error { return nil }
func (t *buffer) RemainingBytes() uint64    { return uint64(len(t.b)) }

func (t *buffer) Read(p []byte) (int, error) {
	if len(p) > len(t.b) {
		return 0, io.ErrUnexpectedEOF
	}
	t.b = t.b[copy(p, t.b):]
	return len(p), nil
}

func (t *buffer) ReadByte() (byte, error) {
	if len(t.b) == 0 {
		return 0, io.ErrUnexpectedEOF
	}
	c := t.b[0]
	t.b = t.b[1:]
	return c, nil
}

func (t *buffer) Write(p []byte) (int, error) {
	t.b = append(t.b, p...)
	return len(p), nil
}

func (t *buffer) WriteByte(c byte) error {
	t.b = append(t.b, c)
	return nil
}

func (t *buffer) WriteString(s string) (int, error) {
	t.b = append(t.b, s...)
	return len(s), nil
}

// A Decoder reads one message from memory. Binary fields alias the message, and
// no length is believed beyond the bytes that are left.
type Decoder struct {
	thrift.TProtocol
	protocol Protocol
	rest     buffer
	depth    int // of structs

	Follower Follower // nil to leave a position to the generated code
}

// NewDecoder returns a Decoder for msg, which has no frame header.
func NewDecoder(p Protocol, msg []byte) *Decoder {
	d := &Decoder{protocol: p, rest: buffer{msg}}
	d.TProtocol = p.over(&d.rest)
	return d
}

// ReadBinary returns a part of the message.
func (d *Decoder) ReadBinary(ctx context.Context) ([]byte, error) {
	n, err := d.protocol.readLength(ctx, d.TProtocol, &d.rest)
	if err != nil {
		return nil, err
	}
	b := d.rest.b
	if n > uint64(len(b)) {
		return nil, fmt.Errorf("a string claims %d bytes, but only %d are left", n, len(b))
	}
	d.rest.b = b[n:]
	return b[:n:n], nil
}

// ReadString returns a copy of a part of the message.
func (d *Decoder) ReadString(ctx context.Context) (string, error) {
	b, err := d.ReadBinary(ctx)
	return string(b), err
}

// ReadListBegin refuses a list that cannot fit in the message, or is over maxItems.
func (d *Decoder) ReadListBegin(ctx context.Context) (thrift.TType, int, error) {
	elem, n, err := d.TProtocol.ReadListBegin(ctx)
	if err == nil && n > min(maxItems, len(d.rest.b)) {
		return elem, 0, fmt.Errorf("a list claims %d items; the limit is %d, and %d bytes are left", n, maxItems, len(d.rest.b))
	}
	return elem, n, err
}

// Skip passes over a field that this version does not know, to a bounded depth.
func (d *Decoder) Skip(ctx context.Context, t thrift.TType) error {
	return thrift.SkipDefaultDepth(ctx, d, t)
}

// ReadMessageEnd lets go of the message, so that a reply that has to wait does
// not keep its request in memory.
func (d *Decoder) ReadMessageEnd(context.Context) error {
	d.rest.b = nil
	return nil
}

// An Encoder writes one message to memory.
type Encoder struct {
	thrift.TProtocol
	out     buffer
	escapes bool // it writes only UTF-8 in strings
	depth   int  // of structs

	Positioner Positioner // or nil
}

// NewEncoder returns an Encoder with room for a small message and size bytes more.
func NewEncoder(p Protocol, size int) *Encoder {
	e := &Encoder{out: buffer{make([]byte, FrameHeader, 128+size)}}
	e.TProtocol = p.over(&e.out)
	return e
}

// Grow makes room for n more bytes.
func (e *Encoder) Grow(n int) { e.out.b = slices.Grow(e.out.b, n) }

// Frame returns what has been written, after a frame header.
func (e *Encoder) Frame() []byte {
	binary.BigEndian.PutUint32(e.out.b, uint32(len(e.out.b)-FrameHeader))
	return e.out.b
}
