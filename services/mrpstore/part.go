package mrpstore

import (
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A copy of keys is a stream of entries, cut into parts. The cut may fall within an entry, so a
// part keeps to its limit however large a value is.
//
//	part    format (one byte, 1) | head | bytes of the stream
//	head    elapsed | dropped | compacted | last change | config | current | complete
//	entry   length of the rest | kind | body
//
//	1 first   record                 a key as it was where the copy's history starts
//	2 change  elapsed | record
//	3 floor   class | floor
//	4 lease   lease                  as it is now
//	5 ended   id                     of a lease that has been revoked
//	record    key | version | revision | op | revision − create revision | writes | lease | value, to the end
const partFormat = 1

type entryKind uint8

const (
	firstEntry entryKind = 1 + iota
	changeEntry
	floorEntry
	leaseEntry
	endedEntry
)

// A partHead is the source's state, as of one part.
type partHead struct {
	elapsed                        time.Duration
	dropped, compacted, lastChange uint64
	config                         storecmd.Config
	current                        bool // no change is left to send, so each key in the copy is as the source has it
	complete                       bool // nothing is
}

func (h *partHead) encode(stream []byte) []byte {
	b := wire.AppendUints([]byte{partFormat}, uint64(h.elapsed), h.dropped, h.compacted, h.lastChange)
	return append(wire.AppendBool(wire.AppendBool(appendConfig(b, h.config), h.current), h.complete), stream...)
}

func decodePart(part []byte) (h partHead, stream []byte, _ error) {
	if err := wire.CheckFormat(part, "store copy", partFormat); err != nil {
		return h, nil, err
	}
	r := wire.NewReader(part[1:])
	h = partHead{time.Duration(r.Uint()), r.Uint(), r.Uint(), r.Uint(), readConfig(r), r.Bool(), r.Bool()}
	if h.dropped > h.lastChange || max(h.compacted, h.lastChange) >= 1<<63 {
		r.Fail("a history from revision %d to %d, compacted at %d", h.dropped, h.lastChange, h.compacted)
	}
	return h, r.Rest(), r.Err()
}

// appendMoved appends a record but for its value, which it returns.
func appendMoved(b []byte, r record) (_, value []byte) {
	e, op := r.open()
	return wire.AppendUints(wire.AppendBytes(b, e.Key), e.Version, e.Revision, uint64(op), e.Revision-e.CreateRevision, e.Writes, e.Lease), e.Value
}

func readMoved(r *wire.Reader) (e storecmd.Entry, op uint32) {
	e.Key, e.Version, e.Revision, op = string(r.Bytes()), r.Uint(), r.Uint(), r.Uint32()
	e.CreateRevision, e.Writes, e.Lease, e.Value = e.Revision-r.Uint(), r.Uint(), r.Uint(), r.Rest()
	checkRecord(r, &e)
	return e, op
}

// A cursor says how much of a copy has been sent. Its format is that of a part.
type cursor struct {
	start uint64 // the revision that history had dropped when the copy began

	// All changes through a revision have been dealt with, and so many of those that follow.
	through, skip uint64
	firstSent     bool // the next change has had its key's first record sent ahead of it

	key      string // the keys below it have been sent
	keysDone bool   // all have

	floors  uint64  // how many have been dealt with
	ended   uint64  // the same, of leases.endedEver
	renewal renewal // of the last lease that was sent

	// cut is how many bytes have been sent of an entry that the last part ended in. That is the
	// record of key if cutKey, and else belongs to the next change.
	cut    uint64
	cutKey bool
}

func (c *cursor) encode() []byte {
	b := wire.AppendUints([]byte{partFormat}, c.start, c.through, c.skip, c.floors, c.ended, c.renewal.revision, c.renewal.lease, c.cut)
	return wire.AppendBytes(wire.AppendBool(wire.AppendBool(wire.AppendBool(b, c.firstSent), c.keysDone), c.cutKey), c.key)
}

func decodeCursor(b []byte) (c cursor, ok bool) {
	if len(b) == 0 || b[0] != partFormat {
		return c, false
	}
	r := wire.NewReader(b[1:])
	c = cursor{
		start: r.Uint(), through: r.Uint(), skip: r.Uint(), floors: r.Uint(), ended: r.Uint(), renewal: renewal{r.Uint(), r.Uint()}, cut: r.Uint(),
		firstSent: r.Bool(), keysDone: r.Bool(), cutKey: r.Bool(), key: string(r.Bytes()),
	}
	return c, r.Close() == nil
}
