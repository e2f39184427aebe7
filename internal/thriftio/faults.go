package thriftio

import (
	"errors"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/fault"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// The field id of each declared exception, which is the same in every call.
// Every call declares the first four.
const (
	idInvalid = iota + 1
	idWrongNode
	idUnavailable
	idOverloaded
	idTrimmed
	idOutOfOrder
)

// Exception returns the declared exception for err, which a handler must return
// unwrapped. An error of no known kind makes no promise about its effect.
func Exception(err error) error {
	_, x := exception(err)
	return x
}

type declared interface {
	thrift.TStruct
	error
}

func exception(err error) (id int16, x declared) {
	text := err.Error()
	if t, ok := errors.AsType[*fault.Trimmed](err); ok {
		return idTrimmed, &mrpd.Trimmed{Message: text, Group: int32(t.Group), OldestCursor: t.Oldest, Lost: t.Lost}
	}
	if o, ok := errors.AsType[*fault.OutOfOrder](err); ok {
		return idOutOfOrder, &mrpd.OutOfOrder{Message: text, Group: int32(o.Group), Expected: int64(o.Expected)}
	}
	switch {
	case errors.Is(err, fault.ErrOutcomeUnknown): // outranks any other kind that it wraps
	case errors.Is(err, fault.ErrInvalid):
		return idInvalid, &mrpd.InvalidRequest{Message: text}
	case errors.Is(err, fault.ErrWrongNode):
		return idWrongNode, &mrpd.WrongNode{Message: text}
	case errors.Is(err, fault.ErrOverloaded):
		return idOverloaded, &mrpd.Overloaded{Message: text}
	case errors.Is(err, fault.ErrUnavailable):
		return idUnavailable, &mrpd.Unavailable{Message: text}
	}
	return idUnavailable, &mrpd.Unavailable{Message: text, OutcomeUnknown: true}
}

// exceptionAt returns an empty exception to decode field id into, and a function
// that then gives its fault. Both are nil if this version does not know the id.
func exceptionAt(id int16) (thrift.TStruct, func() error) {
	switch id {
	case idInvalid:
		x := new(mrpd.InvalidRequest)
		return x, func() error { return fault.New(fault.ErrInvalid, "%s", x.Message) }
	case idWrongNode:
		x := new(mrpd.WrongNode)
		return x, func() error { return fault.New(fault.ErrWrongNode, "%s", x.Message) }
	case idUnavailable:
		x := new(mrpd.Unavailable)
		return x, func() error {
			if x.OutcomeUnknown {
				return fault.New(fault.ErrOutcomeUnknown, "%s", x.Message)
			}
			return fault.New(fault.ErrUnavailable, "%s", x.Message)
		}
	case idOverloaded:
		x := new(mrpd.Overloaded)
		return x, func() error { return fault.New(fault.ErrOverloaded, "%s", x.Message) }
	case idTrimmed:
		x := new(mrpd.Trimmed)
		return x, func() error { return &fault.Trimmed{Group: uint32(x.Group), Oldest: x.OldestCursor, Lost: x.Lost} }
	case idOutOfOrder:
		x := new(mrpd.OutOfOrder)
		return x, func() error { return &fault.OutOfOrder{Group: uint32(x.Group), Expected: uint64(x.Expected)} }
	}
	return nil, nil
}
