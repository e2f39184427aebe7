package thriftio

import (
	"errors"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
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
	idRefused
	idSessionExpired
	idResultGone
)

// Exception returns the declared exception for err, which a handler must return
// unwrapped, or nil for nil. An error of no known kind makes no promise about its effect.
// Generated code ignores a response that comes with an exception.
func Exception(err error) error {
	if err == nil {
		return nil
	}
	_, x := exception(err)
	return x
}

// MayTakeEffect reports whether a write that failed with err has taken effect, or may yet.
func MayTakeEffect(err error) bool {
	id, x := exception(err)
	unavailable, ok := x.(*mrpd.Unavailable)
	return id == idResultGone || ok && unavailable.OutcomeUnknown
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
	if r, ok := errors.AsType[*fault.Refusal](err); ok {
		return idRefused, &mrpd.Refused{
			Message: text, Reason: Reason(r), Version: int64(r.Version), Condition: int32(r.Condition),
			FirstPosition: int64(r.First), EndPosition: int64(r.End), OldestRevision: int64(r.Oldest), Operation: int32(r.Operation),
		}
	}
	switch {
	case errors.Is(err, fault.ErrOutcomeUnknown): // outranks any other kind that it wraps
	case Reason(err) != 0:
		return idRefused, &mrpd.Refused{Message: text, Reason: Reason(err)}
	case errors.Is(err, fault.ErrSessionExpired):
		return idSessionExpired, &mrpd.SessionExpired{Message: text}
	case errors.Is(err, fault.ErrResultGone):
		return idResultGone, &mrpd.ResultGone{Message: text}
	case errors.Is(err, fault.ErrDenied):
		return idInvalid, &mrpd.InvalidRequest{Message: text, Denied: new(true)}
	case errors.Is(err, fault.ErrWrongCluster):
		return idInvalid, &mrpd.InvalidRequest{Message: text, WrongCluster: new(true)}
	case errors.Is(err, fault.ErrBadPosition):
		return idInvalid, &mrpd.InvalidRequest{Message: text, BadPosition: new(true)}
	case errors.Is(err, fault.ErrInvalid):
		return idInvalid, &mrpd.InvalidRequest{Message: text}
	case errors.Is(err, fault.ErrWrongNode):
		return idWrongNode, &mrpd.WrongNode{Message: text}
	case errors.Is(err, fault.ErrMoved):
		return idOverloaded, &mrpd.Overloaded{Message: text, Moved: new(true)}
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
		return x, func() error {
			if x.GetDenied() {
				return fault.New(fault.ErrDenied, "%s", x.Message)
			}
			if x.GetWrongCluster() {
				return fault.New(fault.ErrWrongCluster, "%s", x.Message)
			}
			if x.GetBadPosition() {
				return fault.New(fault.ErrBadPosition, "%s", x.Message)
			}
			return fault.New(fault.ErrInvalid, "%s", x.Message)
		}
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
		return x, func() error {
			if x.GetMoved() {
				return fault.New(fault.ErrMoved, "%s", x.Message)
			}
			return fault.New(fault.ErrOverloaded, "%s", x.Message)
		}
	case idTrimmed:
		x := new(mrpd.Trimmed)
		return x, func() error { return &fault.Trimmed{Group: uint32(x.Group), Oldest: x.OldestCursor, Lost: x.Lost} }
	case idOutOfOrder:
		x := new(mrpd.OutOfOrder)
		return x, func() error { return &fault.OutOfOrder{Group: uint32(x.Group), Expected: uint64(x.Expected)} }
	case idRefused:
		x := new(mrpd.Refused)
		return x, func() error {
			return &fault.Refusal{
				Kind: fault.Reason(x.Reason), Text: x.Message, Version: uint64(x.Version), Condition: int(x.Condition),
				First: uint64(x.FirstPosition), End: uint64(x.EndPosition), Oldest: uint64(x.OldestRevision), Operation: int(x.Operation),
			}
		}
	case idSessionExpired:
		x := new(mrpd.SessionExpired)
		return x, func() error { return fault.New(fault.ErrSessionExpired, "%s", x.Message) }
	case idResultGone:
		x := new(mrpd.ResultGone)
		return x, func() error { return fault.New(fault.ErrResultGone, "%s", x.Message) }
	}
	return nil, nil
}

// Reason returns the IDL's name for the kind of a refusal, or 0 for any other error.
func Reason(refusal error) mrpd.Reason {
	reason, _ := errors.AsType[fault.Reason](refusal)
	return mrpd.Reason(reason)
}
