package thriftio

import (
	"bufio"
	"context"
	"errors"
	"io"

	"github.com/apache/thrift/lib/go/thrift"
)

// maxHeader bounds a message's header, and so the name of its method.
const maxHeader = 300

// A Header starts every message.
type Header struct {
	Name string // "Service:method", or "method" where there is no multiplexing
	Type thrift.TMessageType
	Seq  int32
}

// A Scanner finds the end of one message in a stream, which is the only way to
// delimit an unframed one. It keeps nothing, and reads nothing past the end.
type Scanner struct {
	thrift.TProtocol
	protocol Protocol
	tap      tap
}

// NewScanner returns a Scanner that copies each byte it passes over to w.
func NewScanner(p Protocol, r *bufio.Reader, w io.Writer) *Scanner {
	s := &Scanner{protocol: p, tap: tap{r: r, w: w}}
	s.TProtocol = p.over(&s.tap)
	return s
}

// Header passes over the message's header.
func (s *Scanner) Header(ctx context.Context) (Header, error) {
	s.tap.inHeader = true
	defer func() { s.tap.inHeader = false }()
	return ReadHeader(ctx, s)
}

// Body passes over the rest of the message.
func (s *Scanner) Body(ctx context.Context) error {
	return thrift.SkipDefaultDepth(ctx, s, thrift.STRUCT)
}

// Offset returns how many bytes have been passed over.
func (s *Scanner) Offset() int { return s.tap.n }

// ReadString passes over a string or binary field, and returns none of it.
func (s *Scanner) ReadString(ctx context.Context) (string, error) {
	n, err := s.protocol.readLength(ctx, s.TProtocol, &s.tap)
	for n > 0 && err == nil {
		var b []byte
		b, err = s.tap.next(int(min(n, uint64(s.tap.r.Size()))))
		n -= uint64(len(b))
	}
	return "", err
}

var errLongName = errors.New("the name of the method is too long")

// ReadHeader reads a message's header.
func ReadHeader(ctx context.Context, in thrift.TProtocol) (Header, error) {
	name, typ, seq, err := in.ReadMessageBegin(ctx)
	if err != nil {
		return Header{}, err
	}
	if len(name) > maxHeader {
		return Header{}, errLongName
	}
	return Header{name, typ, seq}, nil
}

// tap is a transport that copies what it reads.
type tap struct {
	buffer   // for the methods that a scan does not use
	r        *bufio.Reader
	w        io.Writer
	n        int
	inHeader bool
}

// next consumes between 1 and limit bytes. They are valid until the next call.
func (t *tap) next(limit int) ([]byte, error) {
	if t.inHeader && t.n+limit > maxHeader {
		return nil, errLongName
	}
	if _, err := t.r.Peek(1); err != nil {
		return nil, err
	}
	b, _ := t.r.Peek(min(limit, t.r.Buffered())) // buffered, so neither can fail
	_, _ = t.r.Discard(len(b))
	t.n += len(b)
	_, err := t.w.Write(b)
	return b, err
}

func (t *tap) Read(p []byte) (int, error) {
	b, err := t.next(len(p))
	return copy(p, b), err
}

func (t *tap) ReadByte() (byte, error) {
	b, err := t.next(1)
	if err != nil {
		return 0, err
	}
	return b[0], nil
}

func (*tap) RemainingBytes() uint64 { return thrift.UnknownRemainingBytes }
