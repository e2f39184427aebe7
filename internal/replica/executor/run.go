package executor

import (
	"errors"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
)

// A Listener takes the answers to the requests that name the partition. An Envelope
// lasts only for the call.
type Listener interface {
	// Wants reports whether a read-only request is worth running on this replica.
	Wants(*Envelope) bool
	// Answer is final unless it has a position, which is then for Stands.
	Answer(_ *Envelope, _ Results, _ error, provisionalAt merge.Position)
	// Full has Run stop before the next request, since small ones can have large results.
	Full() bool
}

// A cursor is how far Run has got in the first batch of the queue.
type cursor struct {
	messages [][]byte // empty between batches
	next     int
	request  progress // in the request that is next
	polls    polls
	began    *ownership.Table // the table before the batch
}

// progress is how far Run has got in a request.
type progress struct {
	// waiting is the request, once it has been admitted and one of its commands has lacked votes.
	waiting *Envelope
	results Results // of the commands that have run
	size    int     // of all their results
	refusal error
}

// InBatch reports whether Run has stopped inside a batch.
func (x *Executor) InBatch() bool { return len(x.cursor.messages) > 0 }

// AwaitsVotes reports whether Run has stopped at a command that lacked votes.
func (x *Executor) AwaitsVotes() bool { return x.cursor.request.waiting != nil }

// Run applies the batch that Next has reported ready, or goes on with it. If it gets to
// the end, it returns the batch's size, and otherwise zero. An error spoils the image.
func (x *Executor) Run(l Listener) (size int, _ error) {
	b, c := &x.queue[0], &x.cursor
	if !x.InBatch() {
		if err := x.begin(b); err != nil {
			return 0, err
		}
	}
	for ; c.next < len(c.messages); c.next++ {
		if !x.AwaitsVotes() && l.Full() {
			return 0, nil
		}
		if err := x.step(b, l); errors.Is(err, errAwaitsVotes) {
			return 0, nil
		} else if err != nil {
			return 0, err
		}
	}
	if x.isShared(b) {
		x.closePolls(b)
	}
	if x.Table() != c.began {
		if err := x.keepSeeds(b); err != nil {
			return 0, err
		}
	}
	size, x.at = b.Size(), b.At
	x.image.logBytes += uint64(size)
	clear(c.messages)
	*b, *c = Batch{}, cursor{messages: c.messages[:0]}
	x.queued -= size
	if len(x.queue) == 1 {
		x.queue = x.queue[:0] // which keeps its room for the next
	} else {
		x.queue = x.queue[1:]
	}
	return size, nil
}

func (x *Executor) isShared(b *Batch) bool { return b.At.Ring == x.service.SharedRing }

func (x *Executor) sessionsOf(b *Batch) *sessions {
	if x.isShared(b) {
		return x.image.shared
	}
	return x.image.own
}

func (x *Executor) begin(b *Batch) error {
	x.cursor.began = x.Table()
	x.sessionsOf(b).advance(&b.Header, x.rules)
	x.image.stamps.begin(b, x.revisions.First(b.At), x.isShared(b))
	for _, message := range b.Messages() {
		x.cursor.messages = append(x.cursor.messages, message)
	}
	if x.isShared(b) {
		return x.openPolls(b)
	}
	return nil
}

// step deals with the message at the cursor. After errAwaitsVotes it goes on where it stopped.
func (x *Executor) step(b *Batch, l Listener) (err error) {
	c := &x.cursor
	e := c.request.waiting
	if e == nil {
		e, err = x.open(c.messages[c.next])
	}
	switch {
	case e == nil:
		return err
	case e.Release != 0 && x.isShared(b):
		x.image.votes.release(e.Release)
		return nil
	case e.Step != nil && x.isShared(b):
		return x.takeStep(e, b)
	case e.Import != nil && !x.isShared(b):
		return x.takeImport(e.Import, b)
	case !x.belongs(e, b):
		return nil
	}
	switch err = x.execute(e, b, l); {
	case err == nil:
		c.request = progress{}
		x.image.stamps.pass(e)
	case errors.Is(err, errAwaitsVotes) && !x.AwaitsVotes():
		c.request.waiting = e.clone()
	}
	return err
}

// belongs reports whether a message is a request, in the ring that should order it.
func (x *Executor) belongs(e *Envelope, b *Batch) bool {
	if x.isShared(b) {
		return len(e.Partitions) > 1
	}
	return len(e.Partitions) == 1 && x.named(e)
}

// execute runs one request. A write on the shared ring enters the table of sessions even
// if it does not name this partition, so that all partitions rule alike on the next.
func (x *Executor) execute(e *Envelope, b *Batch, l Listener) (err error) {
	run, wanted := true, x.named(e) && (!e.ReadOnly || l.Wants(e))
	once := !e.ReadOnly && e.Session != Session{}
	if moving := refusalBy(x.Table(), e, b); moving != nil {
		if wanted {
			x.refuse(e, b, once, moving, l)
		}
		return nil
	}
	var results Results
	var refusal error
	if !x.AwaitsVotes() {
		run, results, refusal = x.admit(e, b, once)
	}
	switch {
	case !run:
		err = x.passOverPolls(e)
	case wanted && e.ReadOnly:
		results, refusal, err = x.query(e.Commands, x.upcoming)
		x.load.Reads += uint64(len(e.Commands))
	case wanted:
		results, refusal, err = x.write(e.Commands)
	}
	if err != nil {
		return err
	}
	if run && once {
		x.sessionsOf(b).record(Key{e.Session, e.Number}, routingOf(&e.Request), results, x.rules)
	}
	if !e.ReadOnly || b.Level < topology.Level2 {
		x.lastWrite = b.At
	}
	switch {
	case wanted && mayAbandon(e, b):
		l.Answer(e, results, refusal, b.At)
	case wanted:
		l.Answer(e, results, refusal, merge.Position{})
	}
	return nil
}

// refuse answers a request that the table of owners has refused.
func (x *Executor) refuse(e *Envelope, b *Batch, once bool, why error, l Listener) {
	var results Results
	if once {
		results, why = x.sessionsOf(b).answerRefused(&e.Request, b.At.Slot, why)
	}
	l.Answer(e, results, why, merge.Position{})
}

// admit is sessions.admit, for any request. One that has run keeps its answer, though there
// is no room for its votes.
func (x *Executor) admit(e *Envelope, b *Batch, once bool) (run bool, _ Results, _ error) {
	var noRoom error
	if x.refusesVotes(e) {
		noRoom = ErrTooManyVotes
	}
	if !once {
		return noRoom == nil, nil, noRoom
	}
	rules := x.rules
	rules.refusal = noRoom
	return x.sessionsOf(b).admit(&e.Request, b.At.Slot, rules)
}

// write applies the commands of the request at the cursor that have yet to run.
func (x *Executor) write(commands [][]byte) (_ Results, refusal, _ error) {
	p := &x.cursor.request
	if p.results == nil {
		p.results = make(Results, 0, len(commands))
	}
	for i := len(p.results); i < len(commands); i++ {
		result, err := x.apply(i, commands[i])
		if err != nil {
			return nil, nil, err
		}
		// A write goes on without its results, because every replica must apply all of it.
		if p.size += len(result); p.size > MaxResultBytes {
			result, p.refusal = nil, errTooLarge
		}
		p.results, x.changed = append(p.results, result), true
		x.load.Writes++
	}
	if p.refusal != nil {
		return nil, p.refusal, nil
	}
	return p.results, nil, nil
}

func (x *Executor) apply(i int, command []byte) ([]byte, error) {
	p, err := x.pollAt(i)
	if err != nil {
		return nil, err
	}
	if p == nil {
		x.stamp(x.upcoming(i))
		return x.image.machine.Apply(command)
	}
	votes, absent, err := x.useVotes(p)
	if absent {
		x.cursor.request.refusal = errVoteAbsent
	}
	if absent || err != nil {
		return nil, err
	}
	x.stamp(x.upcoming(i))
	return x.image.machine.(services.Voter).ApplyVotes(command, votes)
}

// Query runs read-only commands on the image as it is, which holds every command through the
// revision complete. refusal is for their sender, and err spoils the image.
func (x *Executor) Query(commands [][]byte, complete uint64) (_ Results, refusal, err error) {
	return x.query(commands, func(int) uint64 { return complete })
}

func (x *Executor) query(commands [][]byte, revisionOf func(command int) uint64) (_ Results, refusal, err error) {
	results, size := make(Results, len(commands)), 0
	for i, command := range commands {
		x.stamp(revisionOf(i))
		if results[i], err = x.image.machine.Query(command); err != nil {
			return nil, nil, err
		}
		if size += len(results[i]); size > MaxResultBytes {
			return nil, errTooLarge, nil
		}
	}
	return results, nil, nil
}

// Flush has the machine write what it has buffered, and reports whether it has applied any
// command since the last call. No answer may leave the replica before that.
func (x *Executor) Flush() (changed bool, err error) {
	clear(x.envelope.Commands) // they would keep a batch alive
	changed, x.changed, x.envelope.ReplyTo, x.envelope.Import = x.changed, false, nil, nil
	if flusher, ok := x.image.machine.(services.Flusher); ok && changed {
		err = flusher.Flush()
	}
	return changed, err
}
