package group

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

const (
	cursorVersion = 1
	cursorFixed   = 29
	wholeBatch    = math.MaxUint64
	// maxNotes bounds a cursor, which each message repeats and each subscriber stores.
	maxNotes = 1024
	// seqNote, which no ring's id has, marks the encoded note that holds another's seq.
	seqNote = 1 << 31
)

// A cursor is a place between two messages of the total order.
type cursor struct {
	at    merge.Position
	seq   uint64 // the last message passed in the batch at that position, or wholeBatch
	notes []note
	// rewinds is how often the reader's subscriber had been rewound when the reader began.
	rewinds uint64
}

// A note is what a position alone does not say about a ring.
type note struct {
	ring    topology.RingID
	history paxos.Ballot
	floor   merge.Slot // the batches through here are gone, or the reader has had them
	seq     uint64     // in the batch just above floor, it has had the messages through this one
}

func (c *cursor) note(id topology.RingID) note {
	if i := slices.IndexFunc(c.notes, func(n note) bool { return n.ring == id }); i >= 0 {
		return c.notes[i]
	}
	return note{ring: id}
}

func (c *cursor) setNote(n note) {
	c.notes = append(slices.DeleteFunc(slices.Clone(c.notes), func(o note) bool { return o.ring == n.ring }), n)
	slices.SortFunc(c.notes, func(a, b note) int { return cmp.Compare(a.ring, b.ring) })
}

// A scheme is what cursors mean in one cluster.
type scheme struct {
	order merge.Order
	tag   uint32 // the checksum of the cluster's id
}

func newScheme(order merge.Order, clusterID string) scheme {
	return scheme{order, wire.Checksum([]byte(clusterID))}
}

func (s scheme) compare(a, b cursor) int {
	return cmp.Or(s.order.Compare(a.at, b.at), cmp.Compare(a.seq, b.seq))
}

// through returns the slot through which c has passed all of a ring's batches.
func (s scheme) through(c cursor, id topology.RingID) merge.Slot {
	slot := s.order.Through(c.at, id)
	if id == c.at.Ring && c.seq != wholeBatch {
		slot = max(slot, 1) - 1
	}
	return max(slot, c.note(id).floor)
}

// within returns the last message that c has passed of a ring's batch at slot, if it stands
// inside that batch, or else zero.
func (c *cursor) within(id topology.RingID, slot merge.Slot) (seq uint64) {
	if n := c.note(id); slot == n.floor+1 {
		seq = n.seq
	}
	if c.at == (merge.Position{Slot: slot, Ring: id}) && c.seq != wholeBatch {
		seq = max(seq, c.seq)
	}
	return seq
}

// join returns the cursor that stands in each ring where that ring's own cursor does.
func (s scheme) join(places map[topology.RingID]cursor) cursor {
	joined := cursor{seq: wholeBatch}
	if len(places) > 0 {
		earliest := slices.MinFunc(slices.Collect(maps.Values(places)), s.compare)
		joined.at, joined.seq = earliest.at, earliest.seq
	}
	bare := joined
	for _, id := range slices.Sorted(maps.Keys(places)) {
		c := places[id]
		n, through := c.note(id), s.through(c, id)
		if seq := c.within(id, through+1); through > s.through(bare, id) || seq > bare.within(id, through+1) {
			n.floor, n.seq = through, seq
		}
		joined.notes, joined.rewinds = append(joined.notes, n), max(joined.rewinds, c.rewinds)
	}
	return joined
}

// encode returns a cursor's bytes, which up to the tag sort as cursors do: rings compare
// those. Fixed fields are big-endian. Only version 2 has rewinds, which is then not zero.
//
//	version (1) | [rewinds (8)] | slot ÷ M (8) | ring (4) | slot mod M (4) | seq (8) | cluster tag (4)
//	notes × (ring | history | floor) | checksum (4)
func (s scheme) encode(b []byte, c cursor) []byte {
	if c.rewinds == 0 {
		b = append(b, cursorVersion)
	} else {
		b = binary.BigEndian.AppendUint64(append(b, paxos.RewoundCursor), c.rewinds)
	}
	b = binary.BigEndian.AppendUint64(b, uint64(c.at.Slot)/s.order.M)
	b = binary.BigEndian.AppendUint32(b, uint32(c.at.Ring))
	b = binary.BigEndian.AppendUint32(b, uint32(uint64(c.at.Slot)%s.order.M))
	b = binary.BigEndian.AppendUint64(b, c.seq)
	b = binary.BigEndian.AppendUint32(b, s.tag)
	for _, n := range c.notes {
		if n.floor < s.order.Through(c.at, n.ring) {
			n.floor, n.seq = 0, 0
		}
		if n.history != 0 || n.floor != 0 {
			b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, n.ring), n.history), n.floor)
		}
		if n.seq != 0 && n.floor != 0 {
			b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, n.ring|seqNote), uint64(0)), n.seq)
		}
	}
	return wire.Seal(b)
}

func (s scheme) format(c cursor) string {
	return ring.CursorText.EncodeToString(s.encode(make([]byte, 0, 64), c))
}

func (s scheme) parse(text string) (cursor, error) {
	b, err := ring.CursorText.DecodeString(text)
	if err != nil {
		return cursor{}, badCursor("it is not one that mrpd issued")
	}
	return s.decode(b)
}

func (s scheme) decode(b []byte) (cursor, error) {
	b, err := wire.Unseal(b)
	rewinds := paxos.Rewinds(b)
	if rewinds > 0 {
		b = append([]byte{cursorVersion}, b[9:]...)
	}
	switch {
	case err != nil || len(b) == 0:
		return cursor{}, badCursor("it is cut short, altered, or not one that mrpd issued")
	case b[0] != cursorVersion:
		return cursor{}, badCursor("it was issued by a newer version of mrpd")
	case len(b) < cursorFixed:
		return cursor{}, badCursor("it is cut short")
	case binary.BigEndian.Uint32(b[25:]) != s.tag:
		return cursor{}, badCursor("it belongs to another cluster")
	}
	round, rest := binary.BigEndian.Uint64(b[1:]), uint64(binary.BigEndian.Uint32(b[13:]))
	c := cursor{
		at:  merge.Position{Slot: merge.Slot(round*s.order.M + rest), Ring: topology.RingID(binary.BigEndian.Uint32(b[9:]))},
		seq: binary.BigEndian.Uint64(b[17:]), rewinds: rewinds,
	}
	r := wire.NewReader(b[cursorFixed:])
	for r.Len() > 0 {
		if len(c.notes) == maxNotes {
			return cursor{}, badCursor(fmt.Sprintf("it names more than %d groups", maxNotes))
		}
		n := note{ring: topology.RingID(r.Uint32()), history: paxos.Ballot(r.Uint()), floor: merge.Slot(r.Uint())}
		if last := len(c.notes) - 1; last >= 0 && n.ring == c.notes[last].ring|seqNote {
			c.notes[last].seq = uint64(n.floor)
		} else {
			c.notes = append(c.notes, n)
		}
	}
	if r.Err() != nil || rest >= s.order.M || round > math.MaxInt64/s.order.M {
		return cursor{}, badCursor("its fields are out of range")
	}
	return c, nil
}

func badCursor(why string) error { return fault.New(fault.ErrInvalid, "bad cursor: %s", why) }
