package fault

// ErrBadPosition is the kind of ErrInvalid for a causal position that is damaged, belongs
// to another cluster, or has never been reached.
var ErrBadPosition = New(ErrInvalid, "bad causal position")
