package thriftio

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// Every call in mrpd.thrift has the same shape, so one encoder serves them all:
//
//	call:   header | {1: request}
//	reply:  header | {0: response} or {id: exception}

// ErrMalformed marks a reply that could not be decoded, after which its
// connection is of no use.
var ErrMalformed = errors.New("malformed reply")

// write encodes a message whose struct has one field. Writes to memory cannot fail.
func (e *Encoder) write(h Header, id int16, field thrift.TStruct) {
	ctx := context.Background()
	_ = e.WriteMessageBegin(ctx, h.Name, h.Type, h.Seq)
	_ = e.WriteStructBegin(ctx, "")
	_ = e.WriteFieldBegin(ctx, "", thrift.STRUCT, id)
	_ = field.Write(ctx, e)
	_ = e.WriteFieldEnd(ctx)
	_ = e.WriteFieldStop(ctx)
	_ = e.WriteStructEnd(ctx)
}

// Call returns a framed, binary call of method, as in "Admin:ping". size is a
// guess at the bytes in request. Replies come in order, so its sequence id is
// zero, and the frame may be sent again on any connection.
func Call(method string, request thrift.TStruct, size int) []byte {
	return NewEncoder(Binary, size).Call(method, request, size)
}

// Call is the function Call, but overwrites the Encoder's last frame.
func (e *Encoder) Call(method string, request thrift.TStruct, size int) []byte {
	e.out.b = e.out.b[:FrameHeader]
	e.Grow(size)
	e.write(Header{Name: method, Type: thrift.CALL}, 1, request)
	return e.Frame()
}

// Refuse writes the reply to a call that failed outside its handler. A
// multiplexed call gets err's declared exception; any other call, or an err that
// is one already, gets a TApplicationException.
func (e *Encoder) Refuse(call Header, err error) {
	_, method, multiplexed := strings.Cut(call.Name, thrift.MULTIPLEXED_SEPARATOR)
	if !multiplexed {
		method = call.Name
	}
	app, ok := errors.AsType[thrift.TApplicationException](err)
	if !ok && multiplexed {
		id, x := exception(err)
		e.write(Header{method, thrift.REPLY, call.Seq}, id, x)
		return
	}
	if !ok {
		app = thrift.NewTApplicationException(thrift.UNKNOWN_APPLICATION_EXCEPTION, err.Error())
	}
	ctx := context.Background()
	_ = e.WriteMessageBegin(ctx, method, thrift.EXCEPTION, call.Seq)
	_ = app.Write(ctx, e)
}

// Reply decodes the answer to a Call into response, whose binary fields then
// alias msg. It returns the fault that the node answered, or ErrMalformed.
func Reply(msg []byte, response thrift.TStruct) error {
	return NewDecoder(Binary, msg).Reply(response)
}

// Reply is the function Reply, for the Decoder's message.
func (d *Decoder) Reply(response thrift.TStruct) error {
	answer, err := readReply(context.Background(), d, response)
	if err != nil {
		// Not wrapped, so that no caller takes it for an error of the connection.
		return fmt.Errorf("%w: %s", ErrMalformed, err.Error())
	}
	return answer
}

func readReply(ctx context.Context, d *Decoder, response thrift.TStruct) (answer, err error) {
	h, err := ReadHeader(ctx, d)
	if err != nil {
		return nil, err
	}
	switch h.Type {
	case thrift.REPLY:
	case thrift.EXCEPTION:
		x := thrift.NewTApplicationException(0, "")
		if err := x.Read(ctx, d); err != nil {
			return nil, err
		}
		if x.TypeId() == thrift.INTERNAL_ERROR {
			return fault.New(fault.ErrOutcomeUnknown, "%v", x), nil
		}
		return fault.New(fault.ErrInvalid, "%v", x), nil
	default:
		return nil, fmt.Errorf("message of type %d", h.Type)
	}
	if _, err := d.ReadStructBegin(ctx); err != nil {
		return nil, err
	}
	_, typ, id, err := d.ReadFieldBegin(ctx)
	if err != nil {
		return nil, err
	}
	if typ != thrift.STRUCT {
		return nil, errors.New("no result")
	}
	if id == 0 {
		return nil, response.Read(ctx, d)
	}
	x, asFault := exceptionAt(id)
	if x == nil {
		return nil, fmt.Errorf("unknown exception %d; the node may be newer than this client", id)
	}
	if err := x.Read(ctx, d); err != nil {
		return nil, err
	}
	return asFault(), nil
}

// Each returns f of every item of in, for converting to and from generated types.
func Each[A, B any](in []A, f func(A) B) []B {
	out := make([]B, len(in))
	for i, a := range in {
		out[i] = f(a)
	}
	return out
}

// IDs converts between Thrift's signed ids and unsigned ones.
func IDs[B, A ~int32 | ~uint32](in []A) []B {
	return Each(in, func(a A) B { return B(a) })
}
