package fault

import (
	"cmp"
	"errors"
)

// A session's request can end in these ways too. Package replica gives their contracts.
var (
	ErrSessionExpired = errors.New("session expired")
	ErrResultGone     = errors.New("result gone")
)

// A Reason is a kind of Refusal. Its number is that of the Reason in mrpd.thrift.
type Reason uint8

// The kinds of Refusal.
var (
	ErrNotFound  = newReason(1, "not found")
	ErrExists    = newReason(2, "already exists")
	ErrConflict  = newReason(3, "condition not met")
	ErrFull      = newReason(4, "full")
	ErrTrimmed   = newReason(5, "trimmed")
	ErrPastEnd   = newReason(6, "past the end")
	ErrNotNumber = newReason(7, "not a number")
	ErrOverflow  = newReason(8, "overflow")
	ErrOmitted   = newReason(9, "omitted")
	ErrCompacted = newReason(10, "compacted")
	ErrNoLease   = newReason(11, "no such lease")
)

var reasonNames = map[Reason]string{}

func newReason(r Reason, name string) error {
	reasonNames[r] = name
	return r
}

func (r Reason) Error() string { return cmp.Or(reasonNames[r], "refused") }

// A Refusal reports that the state of the store or the log did not allow a valid
// command, which changed nothing. It matches Kind under errors.Is.
type Refusal struct {
	Kind error
	Text string

	Version    uint64 // a command on one key: the key's version, 0 if it is absent
	Condition  int    // a txn: the index of its first false condition
	First, End uint64 // a log holds positions First to End − 1
	Oldest     uint64 // ErrCompacted: the oldest revision that can be read
	Operation  int    // an all-or-nothing txn: the index of the operation that was refused
}

func (r *Refusal) Error() string { return r.Text }
func (r *Refusal) Unwrap() error { return r.Kind }
