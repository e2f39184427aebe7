package services

import "github.com/mrpd/mrpd/internal/ownership"

// Tag returns a number below 16,384 that depends only on a key. See Keys.MayHave.
func Tag(key string) uint16 { return ownership.Tag(key) }

// Keys are those that move from one partition to another, in one step of a change.
type Keys struct {
	// Has reports whether a key is one of them.
	Has func(key string) bool
	// MayHave, unless it is nil, is true of the Tag of each of them, and of few other keys'. It is
	// far cheaper than Has, for a machine that keeps the tags of its keys.
	MayHave func(tag uint16) bool
	// From and To spare an ordered machine the test of every key: none is below From, or at or
	// above To. An empty To leaves that end open.
	From, To string
	// First says that the destination owns no keys yet. It has not been sent the commands for all
	// partitions, so it needs whatever they have built up.
	First bool
	// Home says that what belongs to no key moves too. One partition keeps that, at first partition 0.
	Home bool
}

// A Mover is a StateMachine that can hand keys over, so that its service's partitions can change
// while it runs. Without it such a change is refused.
//
// Keys are copied while their source serves. The source is then stopped for a moment, the rest is
// copied, and the keys switch owners. From there Partition.Of names the destination. The machine is
// never given a command that was routed by other owners than those in force. It must keep all its
// state in its snapshot's bytes, and none in files.
type Mover interface {
	// Measure returns about how many bytes Export would give for the keys. If that is above limit,
	// it also returns a key that about so many bytes of them are below, if there is one. It must
	// not change the state.
	Measure(keys Keys, limit int64) (bytes int64, split string, err error)

	// Export returns the next part of the copy, of about limit bytes at most. It must not change
	// the state. cursor is empty at first, and then the Next of the part before, which another
	// replica may have exported from an earlier state.
	//
	// With final, the state has stopped changing, and the parts up to one that is CaughtUp must
	// complete the copy. A small machine may export nothing until then. The source may yet go on
	// after a final part, and the copy then goes on from its Next.
	Export(keys Keys, cursor []byte, limit int, final bool) (Part, error)

	// Import stages a part at the destination. The parts come in order, each once. What is staged
	// belongs in the snapshot, but no command may see it. A refusal says in plain words why the keys
	// cannot come, as when they do not fit. It must depend on nothing but the state and the part.
	Import(keys Keys, part []byte) (refusal string, err error)

	// Adopt makes what is staged part of the destination's state. Discard drops it.
	Adopt(keys Keys) error
	Discard() error

	// Forget drops the keys from the source, at the same point of the order as Adopt.
	Forget(keys Keys) error
}

// A Part is a piece of a copy of Keys.
type Part struct {
	Data []byte
	// Next is the cursor for the part that follows. It should be short.
	Next []byte
	// CaughtUp says that little is left to copy or, of a final part, that nothing is.
	CaughtUp bool
	// Restart says that the copy cannot go on from the cursor. It is discarded, and begun again.
	Restart bool
}
