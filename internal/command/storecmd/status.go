package storecmd

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// Status says how a command, or an operation of a txn, ended. With any but OK
// it changed nothing, except that a txn with Conflict has run its Else. Its number is
// part of the format.
type Status uint8

// The statuses. Those from Newline on are only in format 2.
const (
	OK            Status = iota
	Invalid              // malformed, sent to the wrong partition, or a write sent as a query
	NotFound             // the key is absent
	AlreadyExists        // an insert found the key
	Conflict             // IfVersion or a condition did not hold
	Full                 // the write would pass the quota
	NotNumber            // Add found a value that is not a decimal 64-bit integer
	Overflow             // Add's sum does not fit 64 bits
	Omitted              // a read's value did not fit MaxBytes; its version is given
	Newline              // NotNumber, for a number that is followed by a line ending
	Compacted            // the revision is before the start of history
	Future               // the revision is after the latest
	TooLarge             // the command would pass MaxDeleted
	NoLease              // a put's lease has ended, or never was
	LeaseFull            // the lease has as many keys as it may
)

// statuses gives each Status its name, and the kind and text of the error that a caller gets.
var statuses = [...]struct {
	name string
	kind error
	text string
}{
	OK:            {name: "ok"},
	Invalid:       {"invalid", fault.ErrInvalid, "the store refused the operation on key KEY"},
	NotFound:      {"not found", fault.ErrNotFound, "key KEY is not found"},
	AlreadyExists: {"already exists", fault.ErrExists, "key KEY already exists, at version VERSION"},
	Conflict:      {"conflict", fault.ErrConflict, "key KEY is at version VERSION, not the one asked for"},
	Full:          {"full", fault.ErrFull, "the write would pass the store's quota; delete keys, or raise the quota in the cluster file"},
	NotNumber:     {"not a number", fault.ErrNotNumber, "the value of key KEY is not a decimal 64-bit integer"},
	Overflow:      {"overflow", fault.ErrOverflow, "the sum for key KEY does not fit 64 bits"},
	Omitted:       {"omitted", fault.ErrOmitted, "the value of key KEY does not fit the txn's result"},
	Newline: {"not a number", fault.ErrNotNumber,
		"the value of key KEY is not a decimal 64-bit integer, because it ends in a newline; write it without one, as printf does and echo does not"},
	Compacted: {"compacted", fault.ErrCompacted, "the revision is before the start of the store's history"},
	Future:    {"future", fault.ErrInvalid, "the revision is in the future"},
	TooLarge:  {"too large", fault.ErrFull, "the command would delete over 100,000 keys of a partition at once; delete narrower ranges"},
	NoLease:   {"no lease", fault.ErrNoLease, "the lease for key KEY has ended, or was never granted"},
	LeaseFull: {"lease full", fault.ErrFull, "the lease for key KEY has as many keys as it may"},
}

func (s Status) String() string {
	if int(s) < len(statuses) {
		return statuses[s].name
	}
	return fmt.Sprintf("status %d", uint8(s))
}

// Err returns nil for OK, and otherwise the *fault.Refusal of an operation on a key
// that has the given version.
func (s Status) Err(key string, version uint64) error {
	if s == OK {
		return nil
	}
	return s.refusal(key, version)
}

func (s Status) refusal(key string, version uint64) *fault.Refusal {
	text := strings.Replace(statuses[s].text, "VERSION", strconv.FormatUint(version, 10), 1)
	text = strings.Replace(text, "KEY", fmt.Sprintf("%.200q", key), 1)
	return &fault.Refusal{Kind: statuses[s].kind, Text: text, Version: version}
}
