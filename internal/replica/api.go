// Package replica is the host of a node's replicas. It treats every service alike, and
// never looks inside a command or a result. docs/recovery.md gives the protocols.
//
// A replica has three parts. Package executor applies the ordered requests, and is all
// that replicas must agree on. recovery.Core finds a state to apply them to, and keeps
// checkpoints. This package has what differs from node to node: a Core joins those two
// to the rings and to those who wait, with no I/O, goroutine or clock, so that the
// simulator runs it too. A Host gives each Core a goroutine and a folder, and takes
// requests for any partition, forwarding those of which it has no replica.
package replica

import (
	"context"
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// Errors are these or those of package fault, and keep their kind when a request
// is forwarded. If a context ends, the error matches its Err too.
var (
	// ErrSessionExpired: this attempt did not run, and no later one will. An earlier
	// attempt under the same number may have. Open another session.
	ErrSessionExpired = fault.ErrSessionExpired
	// ErrResultGone: the request has run, once, but its results were acknowledged or
	// dropped for room. A read-only request can be issued again under a new number.
	ErrResultGone = fault.ErrResultGone
	// ErrRerouted is the fault.ErrOutcomeUnknown of a Fetch whose request has run as Rerouted.
	ErrRerouted = executor.ErrRerouted
)

// The executor defines requests, because their format and their rules are replicated.
type (
	Session  = executor.Session
	Request  = executor.Request
	Results  = executor.Results
	Envelope = executor.Envelope
	Ticket   = executor.Ticket
	Key      = executor.Key
)

// See package executor.
const (
	MaxReplyTo  = executor.MaxReplyTo
	SessionLife = executor.SessionLife
)

// AnyEpoch, as the epoch of a read, has it run whatever keys the partition owns by then.
const AnyEpoch = math.MaxUint64

// ParseSession decodes what Session.Append wrote. Its error is fault.ErrInvalid.
func ParseSession(b []byte) (Session, error) { return executor.ParseSession(b) }

func invalid(format string, args ...any) error { return fault.New(fault.ErrInvalid, format, args...) }

// A Reply is one replica's answer to a request that has a ReplyTo. A repeated
// request is answered again.
type Reply struct {
	To        []byte // the request's ReplyTo
	Partition int
	Results   Results
	// Err is nil, ErrSessionExpired, ErrResultGone, or fault.ErrOverloaded if the
	// table of sessions was full and the request did not run. A read of several
	// partitions may also be fault.ErrUnavailable or fault.ErrOverloaded. While keys
	// move, any request may be fault.ErrMoved or fault.ErrSwitching.
	Err error
}

// A Stage is how far Pending.Wait follows a request.
type Stage uint8

// The stages.
const (
	// Decided: the request has its place in the order, and its results come as a
	// Reply or from Fetch.
	Decided Stage = iota
	// Executed: every partition that it names has run it.
	Executed
)

// API is what a node's Thrift front needs. *Host implements it, on every node of
// the cluster, and is safe for concurrent use.
//
// A request or a read gives the epoch of the table by which its partitions were chosen. If keys
// have moved to or from them since, it gets fault.ErrMoved. While they are switching it is held,
// and gets fault.ErrSwitching only if that takes too long.
type API interface {
	// Owners returns the newest table that this node knows, or nil if there is no such service.
	// It may be behind, by any amount on a node with no replica: after fault.ErrMoved, await a later one.
	Owners(service string) *ownership.Table

	// AwaitOwners returns a table with a higher serial, once this node knows one.
	AwaitOwners(ctx context.Context, service string, afterSerial uint64) (*ownership.Table, error)

	// OpenSession returns a new session of a service. No replica hears of it before
	// its first request.
	OpenSession(ctx context.Context, service string) (Session, error)

	// Submit queues a request and never blocks. It keeps none of the request's bytes.
	// Requests that name the same single partition are ordered in the order of the
	// calls, and so are those that name several; one that fails leaves a gap, and one
	// that meets a switch of keys may be overtaken. After
	// an error the request has had no effect. A caller that needs only to have
	// queued it passes Decided and drops the Pending; with Executed it must call Wait.
	// While the disks are full, only commands that add nothing are accepted; see Effect.
	Submit(r Request, until Stage) (Pending, error)

	// Start hands many requests to their rings in one pass, and never blocks. Each names one
	// partition, and runs as by Read if it is ReadOnly, or else as by Submit. Unless this node's
	// replica of that partition serves, it fails with no effect.
	//
	// done is called at most once for each request, on any goroutine, and must not block. The
	// caller must call release when it waits no longer.
	Start(requests []Request, done func(request int, results Results, err error)) (release func())

	// Fetch returns one partition's results for a request of a session, and waits as
	// long as ctx allows if the replica that it asks has yet to run it. It cannot tell
	// a request that was lost from one that is slow: when ctx ends the error is
	// fault.ErrOutcomeUnknown, and the client should submit the request again.
	Fetch(ctx context.Context, service string, partition int, s Session, number uint64) (Results, error)

	// Read runs read-only commands on one partition, at one point, linearizably and
	// without the log. Concurrent calls share one round of the ring. It is not
	// ordered after requests whose results are still to come. Its errors are never
	// fault.ErrOutcomeUnknown. The commands' bytes must not change afterwards.
	Read(ctx context.Context, service string, epoch uint64, partition int, commands [][]byte) (Results, error)

	// Follow is a long poll: a Read of one command that holds its answer back while
	// the result equals stale, for at most wait. It then returns stale, and no error.
	Follow(ctx context.Context, service string, epoch uint64, partition int, command, stale []byte, wait time.Duration) ([]byte, error)

	// Head returns the last revision that any of some partitions has applied, after a sync of
	// each that concurrent calls share. It covers every command that they had answered before
	// the call. Only if it reports them strict is a read of several at it linearizable.
	// Head and ReadAt need feature level 2.
	Head(ctx context.Context, service string, epoch uint64, partitions []int) (revision uint64, strict bool, err error)

	// ReadAt runs each part once its partition is complete through a revision, with no log,
	// barrier or sync. The machine may be further on by then, so it is up to the commands to name
	// the revision. One that is above every partition's head is fault.ErrInvalid.
	ReadAt(ctx context.Context, service string, epoch, revision uint64, parts []Part) ([]Results, error)
}

// A Pending is a request that has been queued.
type Pending interface {
	// Wait waits for the Stage given to Submit, and is called at most once. For
	// Executed it returns the results of each of Request.Partitions, in that order.
	// The node never submits a write again that may have run: after fault.ErrOutcomeUnknown
	// that is up to the client, and safe only with a session. At either Stage the error
	// may be a *RanBefore.
	Wait(ctx context.Context) ([]Results, error)
}

// A State is what a replica is doing.
type State string

// The states.
const (
	Recovering State = "recovering" // choosing, fetching or loading a checkpoint
	Replaying  State = "replaying"  // applying what was decided before it started
	Serving    State = "serving"
	Stopped    State = "stopped" // it needs an operator; Status.Problem says why
)

// A RingSlot is one entry of the paper's tuple: the last slot covered in a ring.
type RingSlot struct {
	Ring topology.RingID
	Slot merge.Slot
}

// Status is one replica's view of its partition.
type Status struct {
	Service   string
	Partition int
	State     State
	// Problem says in plain words what it waits for, such as "store partition 2 is
	// waiting for ring 10, which has no majority". It is empty if nothing is wrong.
	Problem string
	// Alarms outlast their cause: state hashes that differed, or a possible loss.
	Alarms []string

	Applied      merge.Position
	AppliedTuple []RingSlot // by ring
	Sessions     int        // one that has used both rings counts twice
	Load         Load       // its Reads leave out those that follow the partition, for watches and keepers

	Checkpoint      CheckpointStatus // the last durable one, unless it may be damaged
	CheckpointTuple []RingSlot
	CheckpointBytes int64
	CheckpointAge   time.Duration // since this replica wrote or loaded it
	TrimPoints      []RingSlot    // through which this node knows the acceptors to have trimmed

	Owners  *ownership.Table // in its image, or the first one while it has none
	Movable bool             // it has an image, whose machine is a services.Mover
	// SavedSinceSwitch says that it would not replay the last Switch, or anything before that.
	SavedSinceSwitch bool

	Peers []PeerStatus // the partition's other replicas
}

// A Load counts the commands that a replica has run since it started.
type Load = executor.Load

// CheckpointStatus names a checkpoint. Replicas take theirs at the same positions,
// and must then have the same hash. It is zero if there is none.
type CheckpointStatus struct {
	Position merge.Position
	Hash     string // of the state, in hex
}

// PeerStatus is what a replica last heard from another.
type PeerStatus struct {
	ID         topology.NodeID
	Up         bool
	State      State
	Applied    merge.Position
	Checkpoint CheckpointStatus
}
