// Package datagram is the format in which replicas answer clients over UDP.
//
//	plain   format (1) | 0 | channel (8) | records | CRC-32C (4) of all before it
//	sealed  format (1) | 1 | channel (8) | sender (16) | counter (8) | records, sealed
//
//	record  kind | tag | partition | body, as a string
//
// Fixed-size integers are big-endian, and the others varints. seal.go says how
// records are sealed.
package datagram

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
)

const (
	format = 1

	// MaxSize bounds a datagram. It fits IPv6's smallest MTU, 1280, with its headers.
	MaxSize = 1232
	// MaxRecords bounds the bytes of the records in a datagram.
	MaxRecords = MaxSize - sealedHeader - 16

	plainHeader  = 2 + 8
	sealedHeader = plainHeader + senderSize + 8
	// recordHeader bounds what a record adds to its body.
	recordHeader = 1 + binary.MaxVarintLen64 + binary.MaxVarintLen32 + 2
	// positionRecord is the room that is left for a Position record.
	positionRecord = 40
)

// Kind says what a record holds.
type Kind uint8

// The kinds.
const (
	Nonce   Kind = 1 + iota // the body is the nonce that the client must echo
	Results                 // the body is n | n × result
	Fetch                   // the answer is too large, or an error: fetch it over Thrift
	// Position has a causal position at or after the answers that follow it in its datagram.
	// It comes first, and only to a client that has asked for it. Its tag and partition are 0.
	Position
)

// A Record is one partition's answer to one request.
type Record struct {
	Kind      Kind
	Tag       uint64 // the client's name for the request
	Partition int
	Body      []byte
}

// Append encodes r.
func (r Record) Append(b []byte) []byte {
	return wire.AppendBytes(wire.AppendUint(wire.AppendUint(wire.AppendUint(b, r.Kind), r.Tag), r.Partition), r.Body)
}

// AppendResults appends the body of a Results record. If that would not fit a
// datagram, it appends nothing and returns false.
func AppendResults(b []byte, results [][]byte) (_ []byte, fits bool) {
	start := len(b)
	b = wire.AppendUint(b, len(results))
	for _, r := range results {
		if len(b)-start+2+len(r) > MaxRecords-recordHeader-positionRecord {
			return b[:start], false
		}
		b = wire.AppendBytes(b, r)
	}
	return b, true
}

// ParseResults decodes the body of a Results record. The results alias it.
func ParseResults(body []byte) ([][]byte, error) {
	r := wire.NewReader(body)
	results := make([][]byte, r.Count())
	for i := range results {
		results[i] = r.Bytes()
	}
	return results, r.Close()
}

// A Writer makes the datagrams of one channel. It is not safe for concurrent use.
type Writer struct {
	channel uint64
	sealer  *sealer // nil if they are plain
}

// NewWriter returns a Writer, which seals if there is a key.
func NewWriter(channel uint64, key []byte) *Writer {
	w := &Writer{channel: channel}
	if len(key) > 0 {
		w.sealer = newSealer(key)
	}
	return w
}

// Datagram returns a datagram with up to MaxRecords bytes of records. It reuses buf.
func (w *Writer) Datagram(buf, records []byte) []byte {
	b := binary.BigEndian.AppendUint64(wire.AppendBool(append(buf[:0], format), w.sealer != nil), w.channel)
	if w.sealer != nil {
		return w.sealer.seal(b, records)
	}
	return wire.Seal(append(b, records...))
}

// A Reader checks and decodes the datagrams of one channel. It is not safe for
// concurrent use.
type Reader struct {
	channel uint64
	opener  *opener // nil if they are plain
}

// NewReader returns a Reader. With a key, it accepts only sealed datagrams, and each once.
func NewReader(channel uint64, key []byte) *Reader {
	r := &Reader{channel: channel}
	if len(key) > 0 {
		r.opener = &opener{key: key, senders: map[[senderSize]byte]*sender{}}
	}
	return r
}

var errNotOurs = errors.New("the datagram is of another format, mode or channel")

// Read appends a datagram's records to into. It overwrites the datagram, which their
// bodies alias. After an error there are none.
func (r *Reader) Read(into []Record, datagram []byte) ([]Record, error) {
	body, err := r.body(datagram)
	if err != nil {
		return into, err
	}
	records, in := into, wire.NewReader(body)
	for in.Len() > 0 {
		records = append(records, Record{Kind(in.Uint8()), in.Uint(), int(in.Uint32()), in.Bytes()})
	}
	if in.Err() != nil {
		return into, fmt.Errorf("datagram: %w", in.Err())
	}
	return records, nil
}

func (r *Reader) body(b []byte) ([]byte, error) {
	mode := byte(0)
	if r.opener != nil {
		mode = 1
	}
	if len(b) < plainHeader+4 || b[0] != format || b[1] != mode || binary.BigEndian.Uint64(b[2:]) != r.channel {
		return nil, errNotOurs
	}
	if r.opener != nil {
		return r.opener.open(b)
	}
	b, err := wire.Unseal(b)
	if err != nil {
		return nil, err
	}
	return b[plainHeader:], nil
}
