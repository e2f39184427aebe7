package fault

// These refuse a request while keys move between partitions. They are kinds of ErrOverloaded, so
// a client that knows nothing of moves tries again.
var (
	// ErrMoved: keys have moved since the request was routed. No attempt at it that named the same
	// partitions has run, or will. Route it again.
	ErrMoved = New(ErrOverloaded, "keys have moved to another partition since the request was routed")
	// ErrSwitching: this attempt had no effect, and one a moment later may.
	ErrSwitching = New(ErrOverloaded, "keys are switching from one partition to another; try again")
)
