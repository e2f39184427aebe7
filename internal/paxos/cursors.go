package paxos

import (
	"bytes"
	"encoding/binary"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
)

// What a ring knows of a cursor's bytes. Package group has the rest.
const (
	// RewoundCursor is the first byte of a cursor whose subscriber has been rewound. The count
	// of rewinds follows, big-endian, so it sorts above every cursor from before the last one.
	// It exists only from feature level 2.
	RewoundCursor = 2
	rewindsBytes  = 8
	placeBytes    = 25 // with the first byte
)

// Rewinds returns how often a cursor's subscriber had been rewound when it was issued.
func Rewinds(cursor []byte) uint64 {
	if len(cursor) < rewindsBytes+placeBytes || cursor[0] != RewoundCursor {
		return 0
	}
	return binary.BigEndian.Uint64(cursor[1:])
}

// cursorBefore reports whether a predates a rewind that b follows, or else is at an earlier
// place. The bytes after the place name gaps that a cursor has accepted, and do not sort.
func cursorBefore(a, b []byte) bool {
	sorting := placeBytes
	if Rewinds(a) > 0 {
		sorting += rewindsBytes
	}
	return bytes.Compare(a[:min(len(a), sorting)], b[:min(len(b), sorting)]) < 0
}

// predatesRewind reports whether a run comes from a reader that has not heard of its
// subscriber's last rewind, and so would undo it.
func (s *state) predatesRewind(run packedRun) bool {
	var held []byte
	switch run.kind {
	case Acknowledge, Release:
		held = s.subscribers[string(run.name)].Cursor
	case Advance:
		held = s.plans[string(run.name)].Cursor
	default:
		return false
	}
	return Rewinds(wire.NewReader(run.messages).Bytes()) < Rewinds(held)
}

// movedTo returns the subscriber at a cursor that does not sort before its own. Only a
// rewind has the ring keep more for it.
func (sub Subscriber) movedTo(cursor []byte, through merge.Slot) Subscriber {
	if rewound := Rewinds(cursor) > Rewinds(sub.Cursor); !rewound {
		through = max(through, sub.Through)
	}
	return Subscriber{through, bytes.Clone(cursor), sub.Held}
}
