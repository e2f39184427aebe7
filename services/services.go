// Package services defines the state machine that mrpd replicates. MRP-Store
// and dLog implement it, and so does a service of your own.
//
// A service is split into partitions. Every replica of a partition applies the
// same commands in the same order. A command may name several partitions: each
// then applies the same bytes, at the same point of the order, and acts on the
// keys that it owns.
package services

import "io"

// A StateMachine is one replica of one partition. Its methods are called one at
// a time. An error from any of them means that this replica is broken, by a disk
// fault for example: it is closed and recovered. A bad command is not an error;
// report it in the result.
type StateMachine interface {
	// Apply runs a command. Its effect and result must depend on nothing but
	// the state and the command. It must copy the bytes of command that it keeps,
	// and must change neither command nor, once it has returned, result.
	Apply(command []byte) (result []byte, err error)

	// Query runs a command that the client marked as read-only. It must not
	// change the state, and may run on one replica only, or more than once. Its
	// bytes follow Apply's rules.
	Query(command []byte) (result []byte, err error)

	// Snapshot returns a view of the state that later commands do not change.
	// Commands wait while it runs, so it should copy on write.
	Snapshot() (Snapshot, error)

	// Restore is called once, before any other method. It loads the state that
	// Snapshot.Save wrote, or starts empty if r is nil. The files that Save
	// named are in Partition.Dir with at least their recorded bytes. Anything
	// else there is left from a later state and must be discarded.
	Restore(r io.Reader) error

	// Close releases the machine's resources.
	Close() error
}

// A Flusher is a StateMachine with buffered output. Flush is called after a
// series of commands, before their results are sent.
type Flusher interface {
	Flush() error
}

// A Snapshot is a state machine's state at one point. Its methods run
// concurrently with the machine's.
type Snapshot interface {
	// Save writes the state to w, and returns the files that complete it, which
	// it has synced. Equal states must give equal bytes and equal files: their
	// hash is compared between replicas.
	Save(w io.Writer) ([]File, error)

	// Release ends the view. Until then the files that Save named must stay. If
	// it named none, Release follows at once, since a view may pin memory.
	Release()
}

// A File is an append-only file in Partition.Dir that is part of a snapshot. A
// recovering replica fetches only the files that it lacks.
type File struct {
	Name     string // with no directory part
	Size     int64  // the length that belongs to the snapshot
	Checksum uint32 // CRC-32C of those bytes
}

// Partition tells a new state machine where it stands.
type Partition struct {
	Index int                  // from 0, in the order of the first cluster file; one added later takes a free number
	Count int                  // partitions that the service began with
	Of    func(key string) int // the index of the partition that owns key now; call it only within the machine's methods
	Dir   string               // a folder for this machine alone
}

// A Factory makes a state machine for a partition. A node calls it for each of its
// replicas, and again whenever one is recovered, so machines must share no state.
type Factory func(Partition) (StateMachine, error)
