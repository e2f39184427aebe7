package mover

import "github.com/mrpd/mrpd/internal/ownership"

// Status is what a node knows of the moves of one service. It may be a second old.
type Status struct {
	// Generation is that of the list of partitions that the keys are moving to, and Settled says
	// that all are there. It is below the topology's until a mover has taken that up.
	Generation uint64
	Settled    bool
	Epoch      uint64          // counts the switches of owners
	Move       *ownership.Move // nil unless one is under way

	// Moved counts the bytes that have been copied for this Generation. Left is an estimate, and
	// zero until one has been made.
	Moved, Left int64
	// Problem says in plain words why the keys do not move, if they should.
	Problem string
}
