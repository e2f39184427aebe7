package services

import "time"

// A Stamp says where a command stands in its service's order. For Apply it is the same on
// every replica of a partition, so a machine may keep it in its state.
type Stamp struct {
	// Revision, for Apply, is a number below 2⁶³ that no other command of the service has,
	// and that all the partitions which the command names share. Revisions follow the order
	// of commands, with gaps. For Query, every command through Revision has been applied, and
	// none after it. It is zero below feature level 2, and so are the other fields.
	Revision uint64
	// Time is what the wall clock read on the node that ordered the command. It is only as
	// right as that clock, and may go back.
	Time time.Time
	// Elapsed is the partition's count of the time that has passed, which no wall clock
	// affects. It never falls, and leaves out time for which the cluster was down. Age things by it.
	Elapsed time.Duration
}

// A Stamper is a StateMachine that is told where each command stands. Stamp is called before
// each call that runs a command, and holds for that call.
type Stamper interface {
	Stamp(Stamp)
}

// A Voter is a StateMachine whose partitions decide together on a command that names several,
// such as a transfer that must not overdraw. Each partition votes by its own state, and then
// each runs the command with all the votes. Nothing is locked, and no vote times out.
//
// Voting needs feature level 2. A command for one partition goes to Apply.
type Voter interface {
	// VoteSize returns the most bytes that a vote on a command can have, up to MaxVote. It is
	// asked of each command that names several partitions, and zero sends that to Apply with no
	// vote. The answer must depend on nothing but the command. Votes are kept for a while, and
	// count at this size against a bound.
	VoteSize(command []byte) int

	// Vote returns this partition's vote on commands[0], which is the next to run. It must
	// not change the state. A vote must depend on nothing but the state and the command, and
	// one above its VoteSize is a fault of the machine.
	//
	// The other commands are those that follow directly. To save exchanges it may go on to vote on
	// them, in order, as long as each vote is sure to be the one that it would give once
	// the commands before had run, whatever their outcome, or had been passed over.
	Vote(commands [][]byte) (votes [][]byte, err error)

	// ApplyVotes is Apply with the votes of the partitions that the command names, by rising
	// partition, its own among them.
	ApplyVotes(command []byte, votes [][]byte) (result []byte, err error)
}

// MaxVote bounds the bytes of a vote.
const MaxVote = 16 << 10
