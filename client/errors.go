package client

import (
	"errors"
	"syscall"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// The kinds of failure, for errors.Is. A call that fails had no effect unless
// its error matches ErrOutcomeUnknown. If a context ended the call, the error
// matches the context's error too.
var (
	// ErrInvalid means that the request is wrong, and will be on every node.
	ErrInvalid = fault.ErrInvalid
	// ErrDenied is the kind of ErrInvalid for a certificate whose role does not allow
	// the request, or for a Client with none at a node that uses TLS.
	ErrDenied = fault.ErrDenied
	// ErrWrongNode means that no node in Config.Addrs has the role that is needed.
	ErrWrongNode = fault.ErrWrongNode
	// ErrWrongCluster means that no node of the Client's cluster could serve, and that
	// an address led to another cluster. Nothing ran there. The error names both.
	ErrWrongCluster = fault.ErrWrongCluster
	// ErrUnavailable means that no node could be reached, or a ring has no majority.
	ErrUnavailable = fault.ErrUnavailable
	// ErrOverloaded means that a node's queue or table stayed full.
	ErrOverloaded = fault.ErrOverloaded
	// ErrOutcomeUnknown means that the request may have taken effect, or may yet.
	// Sending a message again could deliver it twice.
	ErrOutcomeUnknown = fault.ErrOutcomeUnknown
	// ErrClosed means that the Client was closed.
	ErrClosed = errors.New("the client is closed")
)

// The kinds of Refusal, for errors.Is.
var (
	// ErrNotFound means that the key is absent.
	ErrNotFound = fault.ErrNotFound
	// ErrExists means that an insert found its key.
	ErrExists = fault.ErrExists
	// ErrConflict means that IfVersion, or a condition of a txn, did not hold.
	ErrConflict = fault.ErrConflict
	// ErrFull means that a write would pass the store's quota, or the bound on logs.
	ErrFull = fault.ErrFull
	// ErrTrimmed means that a position is below the oldest that its log keeps. The
	// *Trimmed of a group's cursor matches it too.
	ErrTrimmed = fault.ErrTrimmed
	// ErrPastEnd means that a log has not reached a position.
	ErrPastEnd = fault.ErrPastEnd
	// ErrNotNumber means that OpAdd found a value that is not a decimal 64-bit integer.
	ErrNotNumber = fault.ErrNotNumber
	// ErrOverflow means that OpAdd's sum does not fit 64 bits.
	ErrOverflow = fault.ErrOverflow
	// ErrOmitted means that OpRead's value did not fit the 16 MiB that a txn returns.
	ErrOmitted = fault.ErrOmitted
	// ErrCompacted means that the store's history starts after a revision.
	ErrCompacted = fault.ErrCompacted
	// ErrNoLease means that a lease has ended, or was never granted.
	ErrNoLease = fault.ErrNoLease
)

// Refusal is the error, for errors.As with a *Refusal, when the state of the store or
// the log did not allow a command. Its fields are:
//
//	Kind       error  // one of the kinds of Refusal, which it matches under errors.Is
//	Text       string // what Error returns
//	Version    uint64 // a command on one key: the key's version, 0 if it is absent
//	Condition  int    // a txn: the index of its first false condition
//	First, End uint64 // a log holds positions First to End − 1
//	Oldest     uint64 // ErrCompacted: the oldest revision that can be read
//	Operation  int    // a txn with AllOrNothing: the index of the operation that was refused
type Refusal = fault.Refusal

// Trimmed is the error, for errors.As with a *Trimmed, when messages after a
// cursor are gone. Its fields are:
//
//	Group  uint32 // the group that lacks them
//	Oldest string // a cursor to go on from
//	Lost   bool   // the ring lost its majority; otherwise retention removed them
type Trimmed = fault.Trimmed

// failure is an error of several kinds.
type failure struct {
	text  string
	kinds []error
}

func (f *failure) Error() string   { return f.text }
func (f *failure) Unwrap() []error { return f.kinds }

// ended returns the error of a call that stopped retrying. why is a context's
// error or ErrClosed, and cause is the last real failure; one may be nil. unknown
// says whether any attempt may have taken effect, which overrules cause's kind.
func ended(why, cause error, unknown bool) error {
	f := new(failure)
	if why != nil {
		f.text, f.kinds = why.Error(), []error{why}
	}
	if why != nil && cause != nil {
		f.text += ": "
	}
	if cause != nil {
		f.text += cause.Error()
	}
	switch {
	case unknown:
		f.text += " (the request may still take effect)"
		f.kinds = append(f.kinds, ErrOutcomeUnknown)
		if errors.Is(cause, ErrWrongCluster) {
			f.kinds = append(f.kinds, ErrWrongCluster) // it promises nothing about the earlier attempt
		}
	case errors.Is(cause, ErrOutcomeUnknown):
		f.kinds = append(f.kinds, ErrUnavailable)
	case cause != nil:
		f.kinds = append(f.kinds, cause)
	}
	return f
}

// A linkError is a failure of a connection rather than an answer from a node.
type linkError struct {
	addr    string
	err     error
	refused bool // no connection could be made, and not for lack of time
}

func (e *linkError) Error() string { return e.addr + ": " + e.err.Error() }

// Unwrap keeps a system error, but not a context's or io.EOF, which mean
// something else to a caller.
func (e *linkError) Unwrap() []error {
	if errno, ok := errors.AsType[syscall.Errno](e.err); ok {
		return []error{ErrUnavailable, errno}
	}
	return []error{ErrUnavailable}
}

// ambiguous reports whether a request that was sent and failed with err may have
// taken effect.
func ambiguous(err error) bool {
	_, link := errors.AsType[*linkError](err)
	return link || errors.Is(err, ErrOutcomeUnknown)
}
