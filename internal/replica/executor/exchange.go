package executor

import (
	"iter"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

const (
	pageBytes  = 64 << 10 // of the votes that answer one Want
	aheadBytes = 8 << 20  // of votes heard before their batch begins; the rest are asked for again
)

// A Source is where a vote was heard from. Each is believed over those before it.
type Source uint8

// The sources.
const (
	FromVoter  Source = iota + 1 // a replica of the partition that cast it
	FromPeer                     // a replica of this partition, which has used it
	FromFolder                   // this replica, which had used it before it restarted
)

// held is a vote that a poll has, or, without a source, the place for one.
type held struct {
	vote
	source Source
}

// heard has the sheets of the batches that have yet to end.
type heard struct {
	sheets map[merge.Slot][]heardSheet
	bytes  int
}

type heardSheet struct {
	Sheet
	source Source
}

// size is what it counts for against aheadBytes. The folder's votes may be all there is of a
// partition that is down, and they were bounded when they were kept.
func (h heardSheet) size() int {
	if h.source == FromFolder {
		return 0
	}
	return 64 + len(h.votes)
}

func (h *heard) drop(slot merge.Slot) {
	for _, s := range h.sheets[slot] {
		h.bytes -= s.size()
	}
	delete(h.sheets, slot)
}

// HearVotes takes other partitions' votes, in any order and as often as they come.
func (x *Executor) HearVotes(s Sheet, source Source) {
	h := heardSheet{s, source}
	switch {
	case x.passed(s.Slot):
	case x.cursor.polls.kept.Slot == s.Slot:
		x.enter(h)
	case x.heard.bytes < aheadBytes || source == FromFolder:
		x.heard.sheets[s.Slot] = append(x.heard.sheets[s.Slot], h)
		x.heard.bytes += h.size()
	}
}

// passed reports whether the image holds the shared ring's batch at a slot.
func (x *Executor) passed(slot merge.Slot) bool {
	return slot <= x.order.Through(x.at, x.service.SharedRing)
}

// enter gives a sheet's votes to the polls of the batch at the cursor.
func (x *Executor) enter(h heardSheet) {
	for v := range h.all() {
		p := x.cursor.polls.find(v.command)
		if p == nil || v.partition == x.partition {
			continue
		}
		if had := p.of(v.partition); had != nil && had.yieldsTo(held{v, h.source}) {
			*had = held{v, h.source}
		}
	}
}

func (h *held) yieldsTo(o held) bool {
	castAgain := h.source == FromVoter && o.history > h.history
	return o.source > h.source || castAgain
}

// A partition whose own ring starts a new history may go back, come to a command a second time
// in another state, and vote otherwise. One replica here may have used the first vote, so
// another must not just use the second. The first vote of a new history is therefore in doubt
// until a peer says which it has used, or all the peers wait with the same doubt. From then on
// no vote of an earlier history counts.

func (x *Executor) missing(h held) bool {
	outdated := h.source == FromVoter && h.history < x.image.votes.histories[h.partition]
	return h.source == 0 || outdated
}

func (x *Executor) inDoubt(h held) bool {
	return h.source == FromVoter && h.history > x.image.votes.histories[h.partition]
}

// A Want names the command at which a replica waits for votes. The zero Want is none.
type Want struct {
	Slot    merge.Slot
	Command int
	// Doubt is zero unless the replica has all the votes, and some are in doubt. It is then
	// the sum of those ones' histories, which only rise.
	Doubt paxos.Ballot
}

// Wanted returns where the cursor waits, and the partitions whose votes it lacks.
func (x *Executor) Wanted() (w Want, missing []int) {
	all := &x.cursor.polls
	if !x.AwaitsVotes() {
		return w, nil
	}
	p := &all.list[all.next]
	w = Want{Slot: all.kept.Slot, Command: p.command}
	for _, h := range p.votes {
		if x.missing(h) {
			missing = append(missing, h.partition)
		} else if x.inDoubt(h) {
			w.Doubt += h.history
		}
	}
	if len(missing) > 0 {
		w.Doubt = 0
	}
	return w, missing
}

// EndDoubt is called once every peer has the Want that this replica has, with a Doubt.
func (x *Executor) EndDoubt() {
	all := &x.cursor.polls
	for i := range all.list[all.next].votes {
		h := &all.list[all.next].votes[i]
		h.source = max(h.source, FromPeer)
	}
}

// keptFrom yields the sheets of the image from a slot on, and then that of the batch at the cursor.
func (x *Executor) keptFrom(slot merge.Slot) iter.Seq[Sheet] {
	return func(yield func(Sheet) bool) {
		for _, b := range x.image.votes.from(slot) {
			if len(b.votes) > 0 && !yield(b.Sheet) {
				return
			}
		}
		if s := x.cursor.polls.kept.Sheet; len(s.votes) > 0 && s.Slot >= slot {
			yield(s)
		}
	}
}

// VotesFor answers a Want with a page of the votes from there on, and reports whether there are
// more. A peer gets those that this replica has used, and another partition those that it has cast.
func (x *Executor) VotesFor(w Want, peer bool) (page []Sheet, more bool) {
	size, last := 0, w
	for s := range x.keptFrom(w.Slot) {
		for v := range s.all() {
			own, early := v.partition == x.partition, s.Slot == w.Slot && v.command < w.Command
			if own == peer || early {
				continue
			}
			sameCommand := s.Slot == last.Slot && v.command == last.Command
			if size >= pageBytes && !sameCommand {
				return page, true
			}
			page = withVote(page, s.Slot, &v)
			size, last = size+8+len(v.bytes), Want{Slot: s.Slot, Command: v.command}
		}
	}
	return page, false
}

// Absence returns a vote that has the command passed over, if this partition has gone beyond
// it without one. That can be only where the shared ring has begun a new history.
func (x *Executor) Absence(w Want) (_ Sheet, absent bool) {
	// Before this partition was born its id was another's, which may well have voted.
	if !x.passed(w.Slot) || w.Slot <= x.Released() || w.Slot <= x.image.moves.born {
		return Sheet{}, false
	}
	if kept := x.image.votes.from(w.Slot); len(kept) > 0 && kept[0].Slot == w.Slot {
		for v := range kept[0].all() {
			if v.command == w.Command && v.partition == x.partition {
				return Sheet{}, false
			}
		}
	}
	v := vote{command: w.Command, partition: x.partition, history: x.history, absent: true}
	return Sheet{w.Slot, v.append(nil)}, true
}

// Released returns the slot through which the partition has dropped its votes.
func (x *Executor) Released() merge.Slot { return x.image.votes.released }

// TakeCast returns the votes that this partition has cast for another since the last call.
func (x *Executor) TakeCast(partition int) (sheets []Sheet) {
	sheets, x.unsent[partition] = x.unsent[partition], nil
	return sheets
}

// TakeUsed returns the votes that it has used since the last call, but for the folder's.
func (x *Executor) TakeUsed() (sheets []Sheet) {
	sheets, x.unnoted = x.unnoted, nil
	return sheets
}

// UsedAfter returns all the votes that a replay from a slot of the shared ring would need: those
// that it has used, and those of the folder that it has yet to come to.
func (x *Executor) UsedAfter(slot merge.Slot) []Sheet {
	sheets := slices.Collect(x.keptFrom(slot + 1))
	for _, at := range slices.Sorted(maps.Keys(x.heard.sheets)) {
		for _, h := range x.heard.sheets[at] {
			if h.source == FromFolder {
				sheets = append(sheets, h.Sheet)
			}
		}
	}
	return sheets
}
