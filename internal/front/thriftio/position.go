package thriftio

import (
	"context"

	"github.com/apache/thrift/lib/go/thrift"
)

// Field 100 of every request, response and exception in mrpd.thrift is a causal position.
// Encoders and Decoders deal with it beneath the generated code, so no call can forget it.
const (
	positionField = 100
	// positionDepth counts the struct of a call's arguments or result, and the one within it.
	positionDepth = 2
)

// A Positioner gives the position that an Encoder adds to a message, or "" for none. It is
// asked once the rest of the message has been written.
type Positioner interface{ Position() string }

// A Follower takes the position that a Decoder finds in a message. Its error ends the decoding.
type Follower interface{ FollowPosition(position []byte) error }

// WriteStructBegin counts the depth.
func (e *Encoder) WriteStructBegin(ctx context.Context, name string) error {
	e.depth++
	return e.TProtocol.WriteStructBegin(ctx, name)
}

// WriteFieldStop ends a struct's fields, after the position if it is to have one.
func (e *Encoder) WriteFieldStop(ctx context.Context) error {
	if e.depth == positionDepth && e.Positioner != nil {
		if position := e.Positioner.Position(); position != "" {
			_ = e.WriteFieldBegin(ctx, "", thrift.STRING, positionField) // writes to memory cannot fail
			_ = e.TProtocol.WriteString(ctx, position)
			_ = e.WriteFieldEnd(ctx)
		}
	}
	e.depth--
	return e.TProtocol.WriteFieldStop(ctx)
}

// ReadStructBegin counts the depth.
func (d *Decoder) ReadStructBegin(ctx context.Context) (string, error) {
	d.depth++
	return d.TProtocol.ReadStructBegin(ctx)
}

// ReadFieldBegin returns the next field that is not a position for the Follower.
func (d *Decoder) ReadFieldBegin(ctx context.Context) (name string, typ thrift.TType, id int16, err error) {
	for {
		name, typ, id, err = d.TProtocol.ReadFieldBegin(ctx)
		if typ == thrift.STOP {
			d.depth--
		}
		isPosition := id == positionField && typ == thrift.STRING && d.depth == positionDepth
		if err != nil || !isPosition || d.Follower == nil {
			return name, typ, id, err
		}
		position, err := d.ReadBinary(ctx)
		if err == nil && len(position) > 0 {
			err = d.Follower.FollowPosition(position)
		}
		if err != nil {
			return name, typ, id, err
		}
	}
}
