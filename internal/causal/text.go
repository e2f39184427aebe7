package causal

import (
	"encoding/base32"
	"encoding/binary"
	"math"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// Clients see a position as these bytes in base 32. Fields are big-endian, and the alphabet
// is in ASCII's order, so the later of a cluster's positions is the greater string.
//
//	version (1) | cluster tag (4) | slot ÷ M (8) | ring (4) | checksum (4)
//
// The slot within its round is left out: it orders only batches of one ring, which the
// ring does by itself.
const (
	textVersion = 1
	textBytes   = 21
)

var alphabet = base32.NewEncoding("0123456789abcdefghijklmnopqrstuv").WithPadding(base32.NoPadding)

// A Scheme turns the positions of one cluster into text and back.
type Scheme struct {
	Order merge.Order
	Tag   uint32 // the checksum of the cluster's id
}

// Format returns p as text.
func (s Scheme) Format(p merge.Position) string {
	b := binary.BigEndian.AppendUint32(append(make([]byte, 0, textBytes), textVersion), s.Tag)
	b = binary.BigEndian.AppendUint64(b, uint64(p.Slot)/s.Order.M)
	b = binary.BigEndian.AppendUint32(b, uint32(p.Ring))
	return alphabet.EncodeToString(wire.Seal(b))
}

// Parse is the inverse of Format, and fails with fault.ErrBadPosition. Anyone can make a
// text that it accepts, so the result may be a position that no ring has reached.
func (s Scheme) Parse(text string) (merge.Position, error) {
	b, err := alphabet.DecodeString(text[:min(len(text), 256)])
	if err == nil {
		b, err = wire.Unseal(b)
	}
	switch {
	case err != nil || len(b) == 0:
		return merge.Position{}, Bad("it is cut short, altered, or not one that mrpd issued")
	case b[0] != textVersion:
		return merge.Position{}, Bad("it was issued by a newer version of mrpd")
	case len(b) != textBytes-4:
		return merge.Position{}, Bad("it has the wrong length")
	case binary.BigEndian.Uint32(b[1:]) != s.Tag:
		return merge.Position{}, Bad("it belongs to another cluster")
	}
	round, ring := binary.BigEndian.Uint64(b[5:]), binary.BigEndian.Uint32(b[13:])
	if round > math.MaxInt64/s.Order.M {
		return merge.Position{}, Bad("its slot is out of range")
	}
	return merge.Position{Slot: merge.Slot(round * s.Order.M), Ring: topology.RingID(ring)}, nil
}

// Bad returns the error for a position that no node will accept.
func Bad(why string) error { return fault.New(fault.ErrBadPosition, "bad causal position: %s", why) }
