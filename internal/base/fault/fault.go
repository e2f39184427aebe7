// Package fault names the ways a request can fail. Every layer wraps one of
// these errors, and the Thrift front maps each to a declared exception.
package fault

import (
	"errors"
	"fmt"
)

// Except for ErrOutcomeUnknown, each of these means that this attempt had no
// effect.
var (
	// ErrInvalid: the request is wrong, and will be on every node.
	ErrInvalid = errors.New("invalid request")
	// ErrDenied is the kind of ErrInvalid for a client that lacks the role.
	ErrDenied = New(ErrInvalid, "access denied")
	// ErrWrongNode: this node lacks the role that the request needs.
	ErrWrongNode = errors.New("wrong node")
	// ErrWrongCluster: this node belongs to another cluster than the caller's.
	ErrWrongCluster = errors.New("wrong cluster")
	// ErrUnavailable: a ring has no majority, or the node is starting or stopping.
	ErrUnavailable = errors.New("unavailable")
	// ErrOutcomeUnknown: the request may yet take effect. A retry is safe only
	// under the same id.
	ErrOutcomeUnknown = errors.New("outcome unknown")
	// ErrOverloaded: a queue or a table is at its bound.
	ErrOverloaded = errors.New("overloaded")
)

// New returns an error that reads as the formatted text alone and matches kind
// under errors.Is.
func New(kind error, format string, args ...any) error {
	return &described{kind, fmt.Sprintf(format, args...)}
}

type described struct {
	kind error
	text string
}

func (e *described) Error() string { return e.text }
func (e *described) Unwrap() error { return e.kind }

// Trimmed reports that messages after a cursor are gone.
type Trimmed struct {
	Group  uint32
	Oldest string // the cursor before the oldest messages kept
	Lost   bool   // a memory or async ring lost its majority; otherwise retention
}

func (e *Trimmed) Error() string {
	if e.Lost {
		return fmt.Sprintf("group %d may have lost messages since this cursor was issued; the oldest cursor left is %s", e.Group, e.Oldest)
	}
	return fmt.Sprintf("group %d has trimmed messages after this cursor; the oldest cursor left is %s", e.Group, e.Oldest)
}

// Is makes it match ErrTrimmed.
func (e *Trimmed) Is(target error) bool { return target == ErrTrimmed }

// OutOfOrder reports that a sender's messages do not follow its last ones. They
// were not ordered. Expected is 1 if the ring does not know the sender.
type OutOfOrder struct {
	Group    uint32
	Expected uint64
}

func (e *OutOfOrder) Error() string {
	return fmt.Sprintf("group %d expects message number %d next from this sender", e.Group, e.Expected)
}
