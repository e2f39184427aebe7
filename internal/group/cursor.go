package group

import (
	"cmp"
	"encoding/binary"
	"fmt"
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
)

// A cursor is a place between two messages of the total order.
type cursor struct {
	at    merge.Position
	seq   uint64 // the last message passed in the batch at that position, or wholeBatch
	notes []note
}

// A note is what a position alone does not say about a ring.
type note struct {
	ring    topology.RingID
	history paxos.Ballot
	floor   merge.Slot // the reader knows that the batches through here are gone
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

// encode returns a cursor's bytes, of which the first 25 sort as cursors do: rings compare
// those. Fixed fields are big-endian.
//
//	version (1) | slot ÷ M (8) | ring (4) | slot mod M (4) | seq (8) | cluster tag (4)
//	notes × (ring | history | floor) | checksum (4)
func (s scheme) encode(b []byte, c cursor) []byte {
	b = append(b, cursorVersion)
	b = binary.BigEndian.AppendUint64(b, uint64(c.at.Slot)/s.order.M)
	b = binary.BigEndian.AppendUint32(b, uint32(c.at.Ring))
	b = binary.BigEndian.AppendUint32(b, uint32(uint64(c.at.Slot)%s.order.M))
	b = binary.BigEndian.AppendUint64(b, c.seq)
	b = binary.BigEndian.AppendUint32(b, s.tag)
	for _, n := range c.notes {
		if n.floor < s.order.Through(c.at, n.ring) {
			n.floor = 0
		}
		if n.history != 0 || n.floor != 0 {
			b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, n.ring), n.history), n.floor)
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
		seq: binary.BigEndian.Uint64(b[17:]),
	}
	r := wire.NewReader(b[cursorFixed:])
	for r.Len() > 0 {
		if len(c.notes) == maxNotes {
			return cursor{}, badCursor(fmt.Sprintf("it names more than %d groups", maxNotes))
		}
		c.notes = append(c.notes, note{topology.RingID(r.Uint32()), paxos.Ballot(r.Uint()), merge.Slot(r.Uint())})
	}
	if r.Err() != nil || rest >= s.order.M || round > math.MaxInt64/s.order.M {
		return cursor{}, badCursor("its fields are out of range")
	}
	return c, nil
}

func badCursor(why string) error { return fault.New(fault.ErrInvalid, "bad cursor: %s", why) }
