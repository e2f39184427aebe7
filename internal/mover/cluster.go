// Package mover moves keys between a service's partitions until they are where the topology
// wants them. docs/moving.md has the protocol.
//
// Every node with a replica of the service has a Mover, and none is elected. All that a move has
// achieved is replicated, and each order names the state that it was planned on. So an order that
// is late or repeated does nothing, and any Mover can go on where another has stopped.
//
// Mover and Gauge are the cores. They have no I/O, goroutine or clock but what a Cluster gives
// them, so the simulator runs them too. A Host runs them on a node.
package mover

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// A Cluster is a mover's way to one service. No call waits for longer than within. After an
// error an order may still take effect, at any later time.
type Cluster interface {
	// Now reads a monotonic clock.
	Now() time.Duration
	// Service describes the service by this node's topology.
	Service() *topology.Service
	// Table returns the newest that this node knows.
	Table() *ownership.Table
	// Await returns once Table has a Serial above serial, or the time is up.
	Await(serial uint64, within time.Duration)

	// Ask has any replica of a partition answer, as a linearizable read.
	Ask(partition int, q replica.MoveQuestion, within time.Duration) (replica.MoveAnswer, error)
	// Import orders a piece on a partition's own ring, and waits for the decision.
	Import(partition int, piece *replica.Piece, within time.Duration) error
	// Order orders a step on the shared ring, and waits for the decision.
	Order(step *ownership.Step, within time.Duration) error
}

// Tuning holds a mover's sizes and times. None affects safety.
type Tuning struct {
	// A move takes at most MoveBytes, and of a hashed service at most MoveShare of the keys. That
	// bounds the memory of the second copy, and the pause in which the keys change hands.
	MoveBytes int64
	MoveShare float64
	// PieceBytes is the size of one message of a copy.
	PieceBytes int
	// Rest is how many times as long as it has worked a mover then leaves the partitions alone.
	Rest float64

	// Freeze is how long a move's first freeze may last. It doubles with each that is thawed, so
	// that a slow cluster gets there too.
	Freeze time.Duration
	// Turn is how much longer each mover waits for progress than the one before it.
	Turn time.Duration
	// Call bounds a call to the Cluster, and Retry is the pause after one has failed.
	Call, Retry time.Duration
	// Patience is how long nothing may happen before that is a problem, and how long a refusal
	// stands before the move is tried again.
	Patience time.Duration
}

// DefaultTuning returns the values that nodes use.
func DefaultTuning() Tuning {
	return Tuning{
		MoveBytes: 8 << 20, MoveShare: 1.0 / 8, PieceBytes: 512 << 10, Rest: 3,
		Freeze: 200 * time.Millisecond, Turn: time.Second, Call: 2 * time.Second, Retry: 50 * time.Millisecond, Patience: 5 * time.Second,
	}
}

// settled reports whether a table has arrived at a service's list of partitions, or at a later one.
func settled(s *topology.Service, t *ownership.Table) bool {
	return t.Generation >= s.Generation && t.Settled()
}
