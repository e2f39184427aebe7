package registry

import (
	"context"
	"errors"
	"time"
)

// A session is one unbroken connection to a tree of znodes. Once it fails with
// errLost it is useless, and the ephemeral znodes that it made will expire. Only
// one goroutine uses it.
type session interface {
	// get reads a znode, which may be absent, and watches it.
	get(path string) (znode, error)
	// children lists a znode's children and watches them. It fails if the znode
	// is absent.
	children(path string) ([]string, error)
	// commit does all of ops, or none and fails with errConflict. After errLost
	// it may have done either.
	commit(ops ...op) error
	// lasts returns how long its ephemeral znodes would outlive a crash of this process.
	lasts() time.Duration
	// close ends the session and removes its ephemeral znodes.
	close()
}

// A connector opens a session, which lasts until ctx ends at the longest. The
// session calls wake, which must not block, when something that it watches may
// have changed and when it is lost.
type connector func(ctx context.Context, wake func()) (session, error)

var (
	errLost     = errors.New("the connection was lost")
	errConflict = errors.New("another writer came first")
	errMissing  = errors.New("it has been deleted")
)

type znode struct {
	exists  bool
	data    []byte
	version int32
	ours    bool // ephemeral, and made by this session
}

type op struct {
	kind    opKind
	path    string
	data    []byte
	version int32 // what opCheck, opSet and opDelete expect
}

type opKind int

const (
	opCheck opKind = iota
	opCreate
	opCreateEphemeral
	opSet
	opDelete
)
