package group

import (
	"cmp"
	"errors"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// messageOverhead is the least that a message counts for in a page beyond its data.
const messageOverhead = 96

// A Pager gathers messages into a page, from a cursor on. It has no I/O, so the
// simulator's readers use it too.
type Pager struct {
	scheme
	page            Page
	at              cursor
	last            merge.Position // of the page's last message
	fresh           bool           // it starts at the oldest message, whichever that is
	until           *cursor
	messages, bytes int // the room left
}

func (s scheme) newPager(d Deliver) *Pager {
	return &Pager{
		scheme:   s,
		messages: min(cmp.Or(d.MaxMessages, MaxBatchMessages), MaxBatchMessages),
		bytes:    min(cmp.Or(d.MaxBytes, MaxBatchBytes), MaxBatchBytes),
	}
}

// NewPager returns a Pager with d's limits, from d's cursor or else the oldest message.
func NewPager(order merge.Order, clusterID string, d Deliver) (p *Pager, err error) {
	p = newScheme(order, clusterID).newPager(d)
	if p.fresh = d.Cursor == ""; !p.fresh {
		p.at, err = p.parse(d.Cursor)
	}
	return p, err
}

// Start returns where the page goes on in a ring.
func (p *Pager) Start(id topology.RingID) ring.Start {
	return ring.Start{Ring: id, After: p.through(p.at, id), History: p.at.note(id).history}
}

// Add takes the messages of a batch, and reports whether there is room for more.
func (p *Pager) Add(at merge.Position, e *paxos.Entry) bool {
	had := p.at.within(at.Ring, at.Slot)
	for seq, data := range e.Messages() {
		next := cursor{at, seq, p.at.notes, p.at.rewinds}
		if seq == e.Seq {
			next.seq = wholeBatch
		}
		if seq <= had || p.compare(next, p.at) <= 0 {
			continue
		}
		if p.page.Done = p.until != nil && p.compare(next, *p.until) > 0; p.page.Done {
			return false
		}
		text := p.format(next)
		if p.bytes -= max(messageOverhead, len(text)) + len(data); p.bytes < 0 && len(p.page.Messages) > 0 {
			return false
		}
		p.at, p.last = next, at
		p.page.Messages = append(p.page.Messages, Message{at.Ring, seq, text, data})
		if p.messages--; p.messages == 0 {
			return false
		}
	}
	return true
}

// Drain returns the page that fill makes by calling Add, or reports the gap that it meets.
func (p *Pager) Drain(fill func() error) (Page, error) {
	for {
		err := fill()
		var gap *ring.GapError
		switch {
		case err == nil || len(p.page.Messages) > 0: // an error will come up again
			p.page.Cursor = p.format(p.at)
			return p.page, nil
		case !errors.As(err, &gap):
			return Page{}, err
		}
		p.at = p.pastGap(p.at, gap)
		if !p.fresh || p.at.at != (merge.Position{}) {
			return Page{}, &fault.Trimmed{Group: uint32(gap.Ring), Oldest: p.format(p.at), Lost: gap.Trimmed == 0}
		}
		// The caller asked for the oldest message, which has changed meanwhile.
	}
}

// pastGap returns the first cursor from c on that a gap does not affect.
func (s scheme) pastGap(c cursor, gap *ring.GapError) cursor {
	n := c.note(gap.Ring)
	n.seq = 0
	if gap.Trimmed != 0 {
		n.floor = gap.Trimmed
	} else {
		// Only the ring's floor may be past the fork. The other rings then stay where they are.
		n.floor = min(n.floor, gap.Fork.First)
		if s.passed(c, gap.Ring) >= gap.Fork.First {
			c.at, c.seq, n.floor = merge.Position{Slot: gap.Fork.First, Ring: gap.Ring}, wholeBatch, 0
		}
		n.history = gap.Fork.History
	}
	c.setNote(n)
	return c
}
