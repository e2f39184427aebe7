package executor

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/services"
)

// A services.Voter's partitions decide together on a command. When the cursor comes to one, the
// partition casts its vote, and the cursor stays there until it has the votes of the others.
//
// Invariants:
//   - A partition's vote follows from its state before the command, so any of its replicas can
//     give it. It is cast before the partition waits for anything later, so waits form no cycle.
//   - It votes on a retry too, though it does not run that. After a new history, partitions can
//     differ on what is a retry, and one that runs the command must not wait in vain.
//   - No wait ends but with the votes.

// maxRun bounds the commands that are voted on at once, and so the size of a message.
const maxRun = 512

// ErrTooManyVotes refuses a request that needs votes, before it runs.
var ErrTooManyVotes = fault.New(fault.ErrOverloaded, "too many votes are kept, because the shared ring cannot be trimmed; a majority of each partition's replicas must be able to write checkpoints")

var (
	errVoteAbsent = fault.New(fault.ErrResultGone, "a ring has lost its majority, and the command has not run in all its partitions")

	errAwaitsVotes = errors.New("the command lacks votes") // it never leaves Run
)

// A poll gathers the votes on one command that names this partition.
type poll struct {
	command    int    // see commandNumber
	partitions uint64 // a bit for each
	votes      []held // by rising partition
	voteSize   int    // the most bytes that each may have
	follows    bool   // no other write comes between the poll before and this
}

// of returns the place for a partition's vote, or nil if the command does not name it.
func (p *poll) of(partition int) *held {
	bit := uint64(1) << partition
	if p.partitions&bit == 0 {
		return nil
	}
	return &p.votes[bits.OnesCount64(p.partitions&(bit-1))]
}

// polls are those of the batch at the cursor.
type polls struct {
	list     []poll
	commands [][]byte // theirs
	next     int      // how many are behind the cursor
	cast     int      // how many have this partition's vote

	kept    keptBatch // what the image is to keep of the batch, so far
	refuses bool      // the image keeps too many votes, so this batch has no polls
}

// openPolls finds the polls of a batch of the shared ring that is about to begin.
func (x *Executor) openPolls(b *Batch) error {
	voter, ok := x.image.machine.(services.Voter)
	if !ok || b.Level < topology.Level2 {
		return nil
	}
	all := &x.cursor.polls
	all.kept.Slot, all.refuses = b.At.Slot, x.image.votes.weight >= x.rules.voteBytes
	if all.refuses {
		return nil
	}
	follows, table := false, x.Table()
	for message, bytes := range x.cursor.messages {
		e, err := x.open(bytes)
		if err != nil {
			return err
		}
		if e != nil && e.Step != nil {
			follows, table = false, tableAfter(table, e, b) // a Switch changes the state, as a write does
		}
		if e == nil || !spansAndWrites(e) || refusalBy(table, e, b) != nil {
			continue
		}
		named := x.named(e)
		for i, command := range e.Commands {
			size := min(voter.VoteSize(command), services.MaxVote)
			voted := size > 0
			if voted {
				all.kept.weight += len(e.Partitions) * (size + voteWeight)
			}
			if voted && named {
				all.list = append(all.list, newPoll(commandNumber(message, i), e.Partitions, size, follows))
				all.commands = append(all.commands, command)
			}
			if named {
				follows = voted
			}
		}
	}
	for _, h := range x.heard.sheets[b.At.Slot] {
		x.enter(h)
	}
	return nil
}

func spansAndWrites(e *Envelope) bool { return len(e.Partitions) > 1 && !e.ReadOnly }

func newPoll(command int, partitions []int, voteSize int, follows bool) poll {
	p := poll{command: command, votes: make([]held, len(partitions)), voteSize: voteSize, follows: follows}
	for i, q := range partitions {
		p.partitions |= 1 << q
		p.votes[i].partition = q
	}
	return p
}

// closePolls is called at the end of a batch of the shared ring.
func (x *Executor) closePolls(b *Batch) {
	if kept := x.cursor.polls.kept; kept.weight > 0 {
		x.image.votes.add(keptBatch{Sheet{kept.Slot, slices.Clone(kept.votes)}, kept.weight + batchWeight})
	}
	x.heard.drop(b.At.Slot)
}

// refusesVotes reports whether a request needs votes, and the image has no room for them.
func (x *Executor) refusesVotes(e *Envelope) bool {
	voted := func(command []byte) bool { return x.image.machine.(services.Voter).VoteSize(command) > 0 }
	return x.cursor.polls.refuses && spansAndWrites(e) && slices.ContainsFunc(e.Commands, voted)
}

// find returns the poll on a command, unless there is none or the cursor has passed it.
func (all *polls) find(command int) *poll {
	open := all.list[all.next:]
	if i, ok := slices.BinarySearchFunc(open, command, func(p poll, command int) int { return cmp.Compare(p.command, command) }); ok {
		return &open[i]
	}
	return nil
}

// pollAt returns the poll on command i of the request at the cursor, with this partition's vote
// cast, or nil if that command is not voted on.
func (x *Executor) pollAt(i int) (*poll, error) {
	all := &x.cursor.polls
	if all.next == len(all.list) || all.list[all.next].command != commandNumber(x.cursor.next, i) {
		return nil, nil
	}
	if all.cast > all.next {
		return &all.list[all.next], nil
	}
	x.stamp(x.upcoming(i))
	return &all.list[all.next], x.castRun()
}

// castRun votes on the next command, and on as many of those that follow as the machine will.
func (x *Executor) castRun() error {
	all, n := &x.cursor.polls, 1
	for rest := all.list[all.next:]; n < min(len(rest), maxRun) && rest[n].follows; {
		n++
	}
	votes, err := x.image.machine.(services.Voter).Vote(all.commands[all.next:][:n:n])
	if err != nil {
		return err
	}
	if len(votes) == 0 || len(votes) > n {
		return fmt.Errorf("the state machine gave %d votes on %d commands", len(votes), n)
	}
	for _, bytes := range votes {
		p := &all.list[all.cast]
		if len(bytes) > p.voteSize {
			return fmt.Errorf("the state machine gave a vote of %d bytes; the limit is %d, by its VoteSize", len(bytes), p.voteSize)
		}
		v := vote{command: p.command, partition: x.partition, history: x.history, bytes: slices.Clone(bytes)}
		*p.of(x.partition) = held{v, FromFolder}
		all.kept.votes = v.append(all.kept.votes)
		for i := range p.votes {
			if q := p.votes[i].partition; q != x.partition {
				x.unsent[q] = withVote(x.unsent[q], all.kept.Slot, &v)
			}
		}
		all.cast++
	}
	return nil
}

// passOverPolls votes on the commands of a request that does not run here.
func (x *Executor) passOverPolls(e *Envelope) error {
	for i := range e.Commands {
		p, err := x.pollAt(i)
		if err != nil {
			return err
		}
		if p != nil {
			x.cursor.polls.next++
		}
	}
	return nil
}

// useVotes takes the cursor past a poll, and returns its votes for the machine. It returns
// errAwaitsVotes, and does nothing, until they can all be used.
func (x *Executor) useVotes(p *poll) (votes [][]byte, absent bool, _ error) {
	if slices.ContainsFunc(p.votes, x.missing) || slices.ContainsFunc(p.votes, x.inDoubt) {
		return nil, false, errAwaitsVotes
	}
	all, histories := &x.cursor.polls, &x.image.votes.histories
	votes = make([][]byte, len(p.votes))
	for i := range p.votes {
		v := &p.votes[i]
		votes[i], absent = v.bytes, absent || v.absent
		if v.partition == x.partition {
			continue
		}
		all.kept.votes = v.append(all.kept.votes)
		histories[v.partition] = max(histories[v.partition], v.history)
		if v.source != FromFolder {
			x.unnoted = withVote(x.unnoted, all.kept.Slot, &v.vote)
		}
	}
	all.next++
	return votes, absent, nil
}
