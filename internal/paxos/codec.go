package paxos

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A message is encoded as
//
//	ring | kind | its fields, in the order that its fields method names them
//
// under the wire version that the transport agreed on.
type kind uint8

// These values are on the wire. Add new ones at the end.
const (
	kindPropose kind = iota
	kindPhase2A
	kindPhase2B
	kindDecision
	kindFetched
	kindFetch
	kindProbe
	kindGrant
	kindPhase1A
	kindPhase1B
	kindHandover
	kindHeartbeat
	kindRecall
	kindRecalled
	kindAsk
	kindSkip
	kindQuery
	kindAnswer
	kindConfirm
	kindConfirmed
	kindResting // a Heartbeat with Resting set; from the second feature level on
)

var blank = [...]func() Message{
	kindPropose: fresh[Propose], kindPhase2A: fresh[Phase2A], kindPhase2B: fresh[Phase2B],
	kindDecision: fresh[Decision], kindFetched: fresh[Fetched], kindFetch: fresh[Fetch],
	kindProbe: fresh[Probe], kindGrant: fresh[Grant], kindPhase1A: fresh[Phase1A],
	kindPhase1B: fresh[Phase1B], kindHandover: fresh[Handover], kindHeartbeat: fresh[Heartbeat],
	kindRecall: fresh[Recall], kindRecalled: fresh[Recalled], kindAsk: fresh[Ask],
	kindSkip: fresh[Skip], kindQuery: fresh[Query], kindAnswer: fresh[Answer],
	kindConfirm: fresh[Confirm], kindConfirmed: fresh[Confirmed],
	kindResting: func() Message { return &Heartbeat{Resting: true} },
}

func fresh[T any, P interface {
	*T
	Message
}]() Message {
	return P(new(T))
}

// Encode returns m's encoding in parts, which share m's large byte strings.
func Encode(ring topology.RingID, m Message) [][]byte {
	c := codec{buf: wire.AppendUint(wire.AppendUint(make([]byte, 0, 128), ring), m.kind())}
	m.fields(&c)
	if len(c.buf) == 0 {
		return c.parts
	}
	return append(c.parts, c.buf)
}

// Decode is the inverse of Encode. The message shares b.
func Decode(b []byte) (topology.RingID, Message, error) {
	r := wire.NewReader(b)
	ring, k := topology.RingID(r.Uint32()), r.Uint8()
	if int(k) >= len(blank) {
		r.Fail("unknown message kind %d", k)
		return 0, nil, r.Err()
	}
	m := blank[k]()
	m.fields(&codec{r: r})
	return ring, m, r.Close()
}

// A codec decodes if it has a reader and encodes otherwise, so that each message
// lists its fields once.
type codec struct {
	r     *wire.Reader
	buf   []byte
	parts [][]byte
}

func num[T ~uint32 | ~uint64](c *codec, v *T) {
	if c.r == nil {
		c.buf = wire.AppendUint(c.buf, *v)
		return
	}
	n := c.r.Uint()
	if *v = T(n); uint64(*v) != n {
		c.r.Fail("integer %d is out of range", n)
	}
}

func many[T any](c *codec, v *[]T, item func(*codec, *T)) {
	if c.r != nil {
		*v = wire.List(c.r, func(*wire.Reader) (t T) { item(c, &t); return t })
		return
	}
	c.buf = wire.AppendUint(c.buf, len(*v))
	for i := range *v {
		item(c, &(*v)[i])
	}
}

func (c *codec) flag(v *bool) {
	if c.r != nil {
		*v = c.r.Bool()
	} else {
		c.buf = wire.AppendBool(c.buf, *v)
	}
}

// shareAbove is the length from which a byte string is worth a part of its own.
const shareAbove = 2048

func (c *codec) bytes(v *[]byte) {
	switch {
	case c.r != nil:
		if b := c.r.Bytes(); len(b) > 0 {
			*v = b
		}
	case len(*v) < shareAbove:
		c.buf = wire.AppendBytes(c.buf, *v)
	default:
		c.parts, c.buf = append(c.parts, wire.AppendUint(c.buf, len(*v)), *v), nil
	}
}

func (c *codec) header(h *Header) {
	if c.r != nil {
		*h = ReadHeader(c.r)
	} else {
		c.buf = h.Append(c.buf)
	}
}

func (c *codec) entry(e *Entry) {
	if c.r != nil {
		*e = ReadHead(c.r)
	} else {
		c.buf = e.AppendHead(c.buf)
	}
	c.bytes(&e.Body)
}

func (c *codec) nodes(v *[]topology.NodeID) { many(c, v, num[topology.NodeID]) }
func (c *codec) entryID(m *EntryID)         { num(c, &m.Ballot); num(c, &m.Instance) }
func (c *codec) route(r *Route)             { num(c, &r.Number); c.nodes(&r.Members) }
func (c *codec) promise(p *Promise)         { num(c, &p.Ballot); c.flag(&p.Forgot) }
func (c *codec) vote(v *Vote)               { num(c, &v.Acceptor); num(c, &v.Through) }

func (m *Propose) fields(c *codec) {
	num(c, &m.Batch.Proposer)
	num(c, &m.Batch.Stream)
	num(c, &m.Batch.Number)
	num(c, &m.Seen)
	num(c, &m.History)
	c.nodes(&m.Holders)
	c.bytes(&m.Body)
	// The first feature level's message ends here.
	if c.r != nil && c.r.Len() > 0 || m.After != (merge.Position{}) {
		num(c, &m.After.Slot)
		num(c, &m.After.Ring)
	}
}

func (m *Phase2A) fields(c *codec) {
	num(c, &m.Ballot)
	c.route(&m.Route)
	c.nodes(&m.Holders)
	c.entry(&m.Entry)
}

func (m *Phase1A) fields(c *codec) {
	num(c, &m.Campaign)
	num(c, &m.Ticket)
	num(c, &m.Ballot)
	c.entryID(&m.Last)
}

func (m *Heartbeat) fields(c *codec) {
	c.promise(&m.Promise)
	num(c, &m.Coordinator)
	c.route(&m.Route)
	c.nodes(&m.Hears)
	c.header(&m.Base)
	c.entryID(&m.Last)
	c.entryID(&m.Decided)
	num(c, &m.Vote)
	num(c, &m.Passed)
	m.Skip.fields(c)
	c.flag(&m.Abstains)
	c.flag(&m.Stalled)
	c.flag(&m.Leaving)
	num(c, &m.History)
	num(c, &m.Revision)
}

func (m *Fetch) fields(c *codec) {
	num(c, &m.Nonce)
	num(c, &m.From)
	c.flag(&m.Keeps)
	c.flag(&m.MayJump)
}

func (m *Fetched) fields(c *codec) {
	num(c, &m.Nonce)
	num(c, &m.Ballot)
	num(c, &m.Decided)
	many(c, &m.Entries, (*codec).entry)
	c.header(&m.Base)
	c.bytes(&m.State)
	num(c, &m.History)
}

func (m *Phase2B) fields(c *codec)  { num(c, &m.Ballot); many(c, &m.Votes, (*codec).vote) }
func (m *Decision) fields(c *codec) { c.entryID(&m.Entry); num(c, &m.Decider) }
func (m *Probe) fields(c *codec)    { num(c, &m.Campaign); c.entryID(&m.Last); num(c, &m.Invited) }
func (m *Grant) fields(c *codec) {
	num(c, &m.Campaign)
	num(c, &m.Ticket)
	c.promise(&m.Promise)
	num(c, &m.Revision)
}
func (m *Phase1B) fields(c *codec)   { num(c, &m.Campaign) }
func (m *Handover) fields(c *codec)  { num(c, &m.Ballot); num(c, &m.Successor) }
func (m *Recall) fields(c *codec)    { num(c, &m.Nonce) }
func (m *Recalled) fields(c *codec)  { num(c, &m.Nonce); num(c, &m.Ballot); num(c, &m.Last) }
func (m *Ask) fields(c *codec)       { num(c, &m.Slot); num(c, &m.Jump) }
func (m *Skip) fields(c *codec)      { num(c, &m.History); num(c, &m.After); num(c, &m.Slot) }
func (m *Query) fields(c *codec)     { num(c, &m.Nonce); num(c, &m.Follows) }
func (m *Answer) fields(c *codec)    { num(c, &m.Nonce); m.Skip.fields(c) }
func (m *Confirm) fields(c *codec)   { num(c, &m.Nonce); num(c, &m.Ballot) }
func (m *Confirmed) fields(c *codec) { num(c, &m.Nonce) }

func (*Propose) kind() kind   { return kindPropose }
func (*Phase2A) kind() kind   { return kindPhase2A }
func (*Phase2B) kind() kind   { return kindPhase2B }
func (*Decision) kind() kind  { return kindDecision }
func (*Fetched) kind() kind   { return kindFetched }
func (*Fetch) kind() kind     { return kindFetch }
func (*Probe) kind() kind     { return kindProbe }
func (*Grant) kind() kind     { return kindGrant }
func (*Phase1A) kind() kind   { return kindPhase1A }
func (*Phase1B) kind() kind   { return kindPhase1B }
func (*Handover) kind() kind  { return kindHandover }
func (*Recall) kind() kind    { return kindRecall }
func (*Recalled) kind() kind  { return kindRecalled }
func (*Ask) kind() kind       { return kindAsk }
func (*Skip) kind() kind      { return kindSkip }
func (*Query) kind() kind     { return kindQuery }
func (*Answer) kind() kind    { return kindAnswer }
func (*Confirm) kind() kind   { return kindConfirm }
func (*Confirmed) kind() kind { return kindConfirmed }

func (m *Heartbeat) kind() kind {
	if m.Resting {
		return kindResting
	}
	return kindHeartbeat
}
