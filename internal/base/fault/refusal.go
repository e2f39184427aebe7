package fault

import "errors"

// A session's request can end in these ways too. Package replica gives their contracts.
var (
	ErrSessionExpired = errors.New("session expired")
	ErrResultGone     = errors.New("result gone")
)

// The kinds of Refusal.
var (
	ErrNotFound  = errors.New("not found")
	ErrExists    = errors.New("already exists")
	ErrConflict  = errors.New("condition not met")
	ErrFull      = errors.New("full")
	ErrTrimmed   = errors.New("trimmed")
	ErrPastEnd   = errors.New("past the end")
	ErrNotNumber = errors.New("not a number")
	ErrOverflow  = errors.New("overflow")
	ErrOmitted   = errors.New("omitted")
)

// A Refusal reports that the state of the store or the log did not allow a valid
// command, which changed nothing. It matches Kind under errors.Is.
type Refusal struct {
	Kind error
	Text string

	Version    uint64 // a command on one key: the key's version, 0 if it is absent
	Condition  int    // a txn: the index of its first false condition
	First, End uint64 // a log holds positions First to End − 1
}

func (r *Refusal) Error() string { return r.Text }
func (r *Refusal) Unwrap() error { return r.Kind }
