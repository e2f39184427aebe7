package replica

import (
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/services"
)

// passBytes is how much one Flush applies, so that answers leave in good time.
const passBytes = 512 << 10

// run takes the replica as far along its stream as it can go.
func (c *Core) run() {
	gap, err := c.pull()
	if err == nil {
		c.passBarrier()
		err = c.applyQueue()
	}
	if err == nil {
		err = c.cutWhenIdle()
	}
	if err == nil {
		err = c.serveReads()
	}
	switch {
	case err != nil:
		c.out.Outcomes = c.out.Outcomes[:0] // they have not been flushed
		c.breakDown(err)
	case gap != nil && !c.out.More:
		c.stopAtGap(gap)
	}
}

// pull reads ahead, so that the barrier sees many requests at once.
func (c *Core) pull() (gap *ring.GapError, _ error) {
	for c.queued < c.cfg.Lookahead {
		at, entry, ok, err := c.stream.Next()
		if c.watch.readErr = err; !ok {
			gap, _ = errors.AsType[*ring.GapError](err)
			return gap, nil
		}
		c.queue, c.queued = append(c.queue, batch{at, entry}), c.queued+entry.Size()
		if at.Ring != c.shared {
			continue
		}
		for seq, message := range entry.Messages() {
			e, err := c.open(message)
			if err != nil {
				return nil, err
			}
			if e != nil && c.named(e) {
				c.barrier.add(mark{at.Slot, seq}, e.Partitions)
			}
		}
	}
	return nil, nil
}

// open returns a message's envelope, until the next call, or nil if every replica
// passes over it as malformed.
func (c *Core) open(message []byte) (*Envelope, error) {
	e := &c.envelope
	switch err := e.decode(message); {
	case errors.Is(err, wire.ErrNewerFormat):
		return nil, err
	case err != nil || e.checkRouting(c.service) != nil:
		return nil, nil
	}
	return e, nil
}

func (c *Core) named(e *Envelope) bool { return slices.Contains(e.Partitions, c.cfg.Partition) }

func (c *Core) passBarrier() {
	moved := c.barrier.advance()
	for _, q := range c.barrier.takeNews() {
		// What it replays was signalled long ago, so it must ask.
		c.signal(q, c.phase == recovery.Replaying, c.replicas(q)...)
	}
	if blocked := len(c.barrier.waiting) > 0; moved || blocked != c.watch.blocked {
		c.watch.blocked, c.watch.blockedSince = blocked, c.now
	}
}

func (c *Core) applyQueue() error {
	full, done, bytes := c.queued >= c.cfg.Lookahead, 0, 0
	// A pass that ends before the cache turns over leaves addOutcome nothing to drop.
	enough := func() bool {
		return bytes >= passBytes || c.out.resultBytes > c.cfg.Cache/2 || done > 0 && c.rationed()
	}
	if c.starved() || c.awaitsCheckpoint() {
		return nil
	}
	for ; done < len(c.queue) && !enough(); done++ {
		b := &c.queue[done]
		if b.at.Ring == c.shared && c.barrier.holds(b.at.Slot) {
			break
		}
		if err := c.applyBatch(b); err != nil {
			return err
		}
		bytes += b.entry.Size()
	}
	if done == 0 {
		return nil
	}
	c.queue, c.queued = slices.Delete(c.queue, 0, done), c.queued-bytes
	c.out.More = full || enough()
	clear(c.envelope.Commands)
	c.envelope.ReplyTo = nil
	if flusher, ok := c.image.machine.(services.Flusher); ok && c.out.Changed {
		return flusher.Flush()
	}
	return nil
}

func (c *Core) applyBatch(b *batch) error {
	if err := c.cutBefore(b.at); err != nil {
		return err
	}
	table := c.image.own
	if b.at.Ring == c.shared {
		table = c.image.shared
	}
	table.advance(&b.entry.Header, c.sessionRules)
	for _, message := range b.entry.Messages() {
		e, err := c.open(message)
		if e != nil && e.Ring(c.service) == b.at.Ring {
			err = c.execute(e, table, b.at.Slot)
		}
		if err != nil {
			return err
		}
	}
	c.at = b.at
	return c.cutAfter(b)
}

func (c *Core) execute(e *Envelope, table *sessions, slot merge.Slot) error {
	o := Outcome{Key: Key{e.Session, e.Number}, Ticket: e.Ticket}
	live, named, inSession := c.phase == recovery.Serving, c.named(e), e.Session != (Session{})
	if live && len(e.ReplyTo) > 0 {
		o.ReplyTo = e.ReplyTo
	}
	// A session's write leaves its answer in the table. Any other is kept only if
	// someone may come for it.
	keepByKey := live && inSession && (e.Ticket == Ticket{} || o.ReplyTo != nil)
	run := true
	if e.ReadOnly {
		run = keepByKey || e.Keep || e.Ticket.Origin == c.cfg.Origin
		named = named && run
	} else if inSession {
		run, o.Results, o.Err = table.admit(&e.Request, slot, c.sessionRules)
	}
	if run && named {
		var err error
		if o.Results, err = c.call(e.Commands, e.ReadOnly); err != nil {
			return err
		}
		if o.Results == nil {
			o.Err = errTooLarge
		}
	}
	if run && inSession && !e.ReadOnly {
		table.record(o.Key, o.Results, c.sessionRules)
	}
	if !named {
		return nil
	}
	if keepByKey && (e.ReadOnly || errors.Is(o.Err, ErrSessionExpired)) {
		c.cache.add(o.Key, o.Results, o.Err)
	}
	if e.Keep {
		c.cache.add(e.Ticket.Key(), o.Results, o.Err)
	}
	c.addOutcome(o)
	return nil
}

// addOutcome bounds the results in an Output, since a batch is applied whole and its
// small requests may have large results. From time to time it drops those that neither
// the sessions nor the cache keep any longer, unless a caller on this node has the ticket.
func (c *Core) addOutcome(o Outcome) {
	if c.out.resultBytes > c.cfg.Cache {
		c.out.resultBytes = 0
		for i := range c.out.Outcomes {
			if old := &c.out.Outcomes[i]; len(old.Results) > 0 && old.Ticket.Origin != c.cfg.Origin &&
				!c.keeps(old.Key, old.Results) && !c.keeps(old.Ticket.Key(), old.Results) {
				old.Results, old.Err = nil, errDropped
			}
		}
	}
	c.out.Outcomes, c.out.resultBytes = append(c.out.Outcomes, o), c.out.resultBytes+o.Results.size()
}

// keeps reports whether Lookup gives these very results, and not those of a repeat.
func (c *Core) keeps(key Key, results Results) bool {
	_, kept, _ := c.Lookup(key)
	return len(kept) > 0 && &kept[0] == &results[0]
}

// call runs commands. The results are nil if they are too large.
func (c *Core) call(commands [][]byte, readOnly bool) (_ Results, err error) {
	results, size := make(Results, len(commands)), 0
	for i, command := range commands {
		if readOnly {
			results[i], err = c.image.machine.Query(command)
		} else {
			results[i], err = c.image.machine.Apply(command)
			c.out.Changed = true
		}
		if err != nil {
			return nil, err
		}
		if size += len(results[i]); size > maxResultBytes {
			if results[i] = nil; readOnly {
				break
			}
		}
	}
	if size > maxResultBytes {
		return nil, nil
	}
	return results, nil
}

// applied reports whether the image holds every batch at or before p.
func (c *Core) applied(p merge.Position) bool {
	if len(c.queue) > 0 {
		return c.order.Compare(p, c.queue[0].at) < 0
	}
	return c.order.Compare(p, c.at) <= 0 || c.stream.Passed(p)
}
