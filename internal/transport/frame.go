package transport

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

type kind uint8

const (
	kindMessage kind = iota + 1
	kindPing
	kindRequest
	kindCancel
	kindReply
	kindError // the channel byte holds the error's code, and the payload its text
)

// A header precedes every frame's payload. Integers are big-endian.
//
//	0        4      5         6         14            18           22
//	| length | kind | channel | call id | payload CRC | header CRC | payload…
//
// The upper half of the kind's byte is the sender's feature level, or 0 for the first.
type header struct {
	kind    kind
	channel Channel
	call    uint64
	level   topology.Level // of a frame that was read; seal sets it in those that are written
}

const (
	kindAt       = 4
	kindBits     = 4
	payloadSumAt = 14
	headerSumAt  = 18
	headerSize   = 22

	copyBelow = 4 << 10 // a shorter part is cheaper to copy than to pass to writev
)

// readFrame returns the next frame, with a payload that nothing else refers to.
func readFrame(r *bufio.Reader, maxFrame int) (header, []byte, error) {
	raw, err := r.Peek(headerSize)
	if err != nil {
		return header{}, nil, err
	}
	if _, err := wire.Unseal(raw); err != nil {
		return header{}, nil, fmt.Errorf("frame header: %w", err)
	}
	size := int(binary.BigEndian.Uint32(raw))
	if size > maxFrame {
		return header{}, nil, fmt.Errorf("%w: a frame of %d bytes is above the limit of %d", wire.ErrMalformed, size, maxFrame)
	}
	h := header{
		kind: kind(raw[kindAt] & (1<<kindBits - 1)), level: topology.Level(raw[kindAt] >> kindBits),
		channel: Channel(raw[5]), call: binary.BigEndian.Uint64(raw[6:]),
	}
	sum := binary.BigEndian.Uint32(raw[payloadSumAt:])

	var payload []byte
	if whole := headerSize + size; whole <= r.Buffered() {
		raw, _ = r.Peek(whole)
		payload = bytes.Clone(raw[headerSize:]) // unlike make, does not zero first
		_, err = r.Discard(whole)
	} else if _, err = r.Discard(headerSize); err == nil {
		payload = make([]byte, size)
		_, err = io.ReadFull(r, payload)
	}
	if err != nil {
		return header{}, nil, err
	}
	if wire.Checksum(payload) != sum {
		return header{}, nil, fmt.Errorf("frame payload: %w: checksum mismatch", wire.ErrMalformed)
	}
	return h, payload, nil
}

// hasFrame reports whether readFrame would return without waiting.
func hasFrame(r *bufio.Reader) bool {
	raw, _ := r.Peek(min(r.Buffered(), headerSize))
	return len(raw) == headerSize && int(binary.BigEndian.Uint32(raw)) <= r.Buffered()-headerSize
}

// A batch is the frames of one write.
type batch struct {
	flat    []byte   // headers and small parts
	starts  []int    // where each frame begins in flat
	splices []splice // large parts
	size    int      // bytes on the wire
	scratch [][]byte
}

// A splice is a part that belongs before flat[at].
type splice struct {
	at   int
	part []byte
}

// add leaves the checksums to seal, so that no lock is held while they are worked out.
func (b *batch) add(h header, parts [][]byte) {
	size := totalLen(parts)
	b.size += headerSize + size
	b.starts = append(b.starts, len(b.flat))
	b.flat = binary.BigEndian.AppendUint32(b.flat, uint32(size))
	b.flat = append(b.flat, byte(h.kind), byte(h.channel))
	b.flat = binary.BigEndian.AppendUint64(b.flat, h.call)
	b.flat = binary.BigEndian.AppendUint64(b.flat, 0)
	for _, part := range parts {
		if len(part) < copyBelow {
			b.flat = append(b.flat, part...)
		} else {
			b.splices = append(b.splices, splice{len(b.flat), part})
		}
	}
}

// seal fills in the level and the checksums, and returns what to write, which is valid
// until reset.
func (b *batch) seal(level topology.Level) net.Buffers {
	rest := b.splices
	for i, start := range b.starts {
		end := len(b.flat)
		if i+1 < len(b.starts) {
			end = b.starts[i+1]
		}
		n := 0
		for n < len(rest) && rest[n].at <= end {
			n++
		}
		head := b.flat[start : start+headerSize]
		if level > topology.Level1 {
			head[kindAt] |= byte(level) << kindBits
		}
		binary.BigEndian.PutUint32(head[payloadSumAt:], wire.Checksum(b.pieces(start+headerSize, end, rest[:n])...))
		binary.BigEndian.PutUint32(head[headerSumAt:], wire.Checksum(head[:headerSumAt]))
		rest = rest[n:]
	}
	return b.pieces(0, len(b.flat), b.splices)
}

// pieces returns flat[from:to] with the splices in their places.
func (b *batch) pieces(from, to int, splices []splice) [][]byte {
	clear(b.scratch)
	b.scratch = b.scratch[:0]
	for _, s := range splices {
		if from < s.at {
			b.scratch = append(b.scratch, b.flat[from:s.at])
		}
		b.scratch = append(b.scratch, s.part)
		from = s.at
	}
	if from < to {
		b.scratch = append(b.scratch, b.flat[from:to])
	}
	return b.scratch
}

// reset keeps the buffers for reuse, unless a burst has made them large.
func (b *batch) reset() {
	if cap(b.flat) > 1<<20 {
		*b = batch{}
		return
	}
	clear(b.splices)
	clear(b.scratch)
	b.flat, b.starts, b.splices, b.size = b.flat[:0], b.starts[:0], b.splices[:0], 0
}

func totalLen(parts [][]byte) int {
	n := 0
	for _, p := range parts {
		n += len(p)
	}
	return n
}
