package executor

import (
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
)

// Limits on a Request. Beyond them it gets fault.ErrInvalid.
const (
	// MaxCommands bounds the commands in a request or a read.
	MaxCommands = 4096
	// Headroom is how far their bytes together may exceed the cluster's message limit.
	Headroom = 64 << 10
	// MaxReplyTo bounds Request.ReplyTo.
	MaxReplyTo = 128
	// Window bounds how far Request.Number may be above Request.Acked.
	Window = 1 << 14
)

// MaxResultBytes bounds one partition's results for one request or read. Beyond it
// they are dropped, and the caller gets fault.ErrResultGone: send fewer commands at once.
const MaxResultBytes = 65 << 20

// SessionLife is how long a session lasts from when it is opened; use does not
// extend it. Clients should move to a new one after half of that. Below feature
// level 2 it ends early if a ring's slots jump.
const SessionLife = 10 * time.Minute

// A Session names a client's requests to one service, so that each runs once
// however often it is submitted. The zero Session is none. Whoever holds it can
// fetch its results, so keep it out of logs.
type Session struct {
	ID      [16]byte
	Expires merge.Slot // a life beyond the slot at which it was opened
}

// Append encodes s as
//
//	id (16 bytes) | expires
func (s Session) Append(b []byte) []byte { return wire.AppendUint(append(b, s.ID[:]...), s.Expires) }

// ParseSession decodes what Append wrote. Its error is fault.ErrInvalid.
func ParseSession(b []byte) (Session, error) {
	r := wire.NewReader(b)
	if s := readSession(r); r.Close() == nil && s.Expires != 0 {
		return s, nil
	}
	return Session{}, errForeignSession
}

// A Request is some commands that are ordered as one, and run one after another
// in each partition that it names.
type Request struct {
	Service string

	// Without a Session, a request runs once for each submission, and Number and
	// Acked must be zero. With one, Number names it, from 1, and a retry must repeat
	// its Partitions, ReadOnly and Commands. Numbers may be used in any order and
	// with gaps. Acked, which is below Number, says that the client has no more use
	// for any number up to it: their results are dropped, and one that has not run
	// yet may never.
	Session Session
	Number  uint64
	Acked   uint64

	// Partitions are ids, rising. Several need the service's shared ring; each
	// then runs all the Commands, at the same point of the order.
	Partitions []int
	// Epoch is that of the table of owners by which the Partitions were chosen. If keys have
	// moved to or from one of them since, the request gets fault.ErrMoved. It may then be
	// repeated with other Partitions and a later Epoch, and still runs once.
	Epoch uint64
	// Rerouted says that the client named other Partitions, and a node chose these. Its results
	// then go to no Reply and no Fetch.
	Rerouted bool
	// ReadOnly runs the commands with Query. A retry then runs them again, at a later
	// point. So that all parts of an answer come from one point, a client that takes
	// them from a Reply or from Fetch must retry under a new number.
	ReadOnly bool
	Commands [][]byte

	// ReplyTo, if not empty, has every replica of those partitions hand a Reply to
	// its own node's OnReply. It is opaque here, and needs a Session.
	ReplyTo []byte
}

// Results are one partition's results, one for each command. They may be shared,
// and must not be changed.
type Results [][]byte

// Size is what results count for against every bound in bytes.
func (r Results) Size() int { return 64 + 32*len(r) + CommandBytes(r) }
