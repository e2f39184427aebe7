package executor

import (
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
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
}

// InBatch reports whether Run has stopped inside a batch.
func (x *Executor) InBatch() bool { return len(x.cursor.messages) > 0 }

// Run applies the batch that Next has reported ready, or goes on with it. If it gets to
// the end, it returns the batch's size, and otherwise zero. An error spoils the image.
func (x *Executor) Run(l Listener) (size int, _ error) {
	b, c, table := &x.queue[0], &x.cursor, x.image.own
	if b.At.Ring == x.service.SharedRing {
		table = x.image.shared
	}
	if !x.InBatch() {
		table.advance(&b.Header, x.rules)
		x.image.stamps.begin(b, x.revisions.First(b.At), b.At.Ring == x.service.SharedRing)
		for _, message := range b.Messages() {
			c.messages = append(c.messages, message)
		}
	}
	for ; c.next < len(c.messages); c.next++ {
		if l.Full() {
			return 0, nil
		}
		e, err := x.open(c.messages[c.next])
		if e != nil && e.Ring(x.service) == b.At.Ring {
			err = x.execute(e, b, table, l)
			x.image.stamps.pass(e)
		}
		if err != nil {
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

// execute runs one request. A write on the shared ring enters the table of sessions even
// if it does not name this partition, so that all partitions rule alike on the next.
func (x *Executor) execute(e *Envelope, b *Batch, table *sessions, l Listener) (err error) {
	var results Results
	var refusal error
	run, wanted := true, x.named(e) && (!e.ReadOnly || l.Wants(e))
	once := !e.ReadOnly && e.Session != Session{}
	if once {
		run, results, refusal = table.admit(&e.Request, b.At.Slot, x.rules)
	}
	if run && wanted {
		if results, refusal, err = x.call(e.Commands, e.ReadOnly, x.upcoming); err != nil {
			return err
		}
	}
	if run && once {
		table.record(Key{e.Session, e.Number}, results, x.rules)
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

// Query runs read-only commands on the image as it is, which holds every command through the
// revision complete. refusal is for their sender, and err spoils the image.
func (x *Executor) Query(commands [][]byte, complete uint64) (_ Results, refusal, err error) {
	return x.call(commands, true, func(int) uint64 { return complete })
}

func (x *Executor) call(commands [][]byte, readOnly bool, revisionOf func(command int) uint64) (_ Results, refusal, err error) {
	results, size := make(Results, len(commands)), 0
	for i, command := range commands {
		x.stamp(revisionOf(i))
		if readOnly {
			results[i], err = x.image.machine.Query(command)
		} else {
			results[i], err = x.image.machine.Apply(command)
			x.changed = true
		}
		if err != nil {
			return nil, nil, err
		}
		// A write goes on without its results, because every replica must apply all of it.
		if size += len(results[i]); size > MaxResultBytes {
			results[i] = nil
			if readOnly {
				break
			}
		}
	}
	if size > MaxResultBytes {
		return nil, errTooLarge, nil
	}
	return results, nil, nil
}

// Flush has the machine write what it has buffered, and reports whether it has applied any
// command since the last call. No answer may leave the replica before that.
func (x *Executor) Flush() (changed bool, err error) {
	clear(x.envelope.Commands) // they would keep a batch alive
	changed, x.changed, x.envelope.ReplyTo = x.changed, false, nil
	if flusher, ok := x.image.machine.(services.Flusher); ok && changed {
		err = flusher.Flush()
	}
	return changed, err
}
