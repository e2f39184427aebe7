package executor

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/services"
)

// An Image is all that a partition replicates. In a checkpoint it is
//
//	chunk | sessions of its own ring | sessions of the shared ring | [votes] | the machine's bytes
//
//	chunk        length | bytes
//	first chunk  format | bytes of log applied | [stamps | [moves]]
//	stamps       revision | time | slot | elapsed | 2 × (history | ring's elapsed | elapsed)
//	sessions     chunk of (stamp | [clock]) | list of record | [list of session]
//	list         chunk of (item …) … | empty chunk
//	record       session | number | acked or stamp | n | n × result | [partitions | rerouted]
//
// A table has the parts in brackets once its ring has had a batch at feature level 2.
// Once either ring has, there are stamps and keptVotes, and the format is 2. Until then it is 1.
// There are moves from the first Step on.
type Image struct {
	machine     services.StateMachine
	own, shared *sessions
	logBytes    uint64 // total size of the batches behind it
	stamps      stamps
	votes       keptVotes
	moves       moves
}

const (
	imageFormat = 2
	chunkBytes  = 64 << 10
)

// Restore makes a state machine and loads a checkpoint's state, or starts empty if r
// is nil. It also returns a snapshot, to hold until a later checkpoint is durable.
// With an error there is nothing to close. p.Of is for the first table; the machine's follows the image.
func Restore(factory services.Factory, p services.Partition, r *bufio.Reader) (_ *Image, _ services.Snapshot, err error) {
	image := &Image{own: newSessions(), shared: newSessions()}
	var state io.Reader
	if r != nil {
		if state, err = r, image.read(r); err != nil {
			return nil, nil, fmt.Errorf("reading its sessions: %w", err)
		}
	}
	if image.moves.unstarted {
		state, image.moves.unstarted = nil, false
	}
	first := p.Of
	p.Of = func(key string) int {
		if t := image.moves.table; t != nil && t.Epoch > 0 {
			return t.Map.Of(key)
		}
		return first(key)
	}
	if image.machine, err = factory(p); err != nil {
		return nil, nil, err
	}
	var snapshot services.Snapshot
	if err = image.machine.Restore(state); err == nil {
		snapshot, err = image.machine.Snapshot()
	}
	if err != nil {
		return nil, nil, errors.Join(err, image.Close())
	}
	return image, snapshot, nil
}

// Close closes the state machine.
func (im *Image) Close() error { return im.machine.Close() }

// LogBytes returns the total size of the batches that have been applied.
func (im *Image) LogBytes() uint64 { return im.logBytes }

// Sessions counts the open sessions. One that has used both rings counts twice.
func (im *Image) Sessions() int { return im.own.open + im.shared.open }

// Flushes reports whether the machine writes output of its own.
func (im *Image) Flushes() bool {
	_, ok := im.machine.(services.Flusher)
	return ok
}

func (im *Image) read(from *bufio.Reader) error {
	var buffer bytes.Buffer
	r := readChunk(from, &buffer)
	if err := ReadFormat(r, "a state", imageFormat); err != nil {
		return err
	}
	im.logBytes = r.Uint()
	if r.Len() > 0 {
		im.stamps = readStamps(r)
	}
	if r.Len() > 0 {
		im.moves = readMoves(r)
	}
	if err := r.Close(); err != nil {
		return err
	}
	if err := im.own.read(from, &buffer); err != nil {
		return err
	}
	if err := im.shared.read(from, &buffer); err != nil || !im.stamps.started() {
		return err
	}
	return im.votes.read(from, &buffer)
}

// readChunk grows buffer as bytes arrive, so a wrong length allocates little.
func readChunk(from *bufio.Reader, buffer *bytes.Buffer) *wire.Reader {
	buffer.Reset()
	n, err := binary.ReadUvarint(from)
	if err == nil {
		_, err = io.CopyN(buffer, from, int64(min(n, math.MaxInt64)))
	}
	r := wire.NewReader(buffer.Bytes())
	if err != nil {
		r.Fail("%v", err)
	}
	return r
}

func (t *sessions) read(from *bufio.Reader, buffer *bytes.Buffer) error {
	r := readChunk(from, buffer)
	t.stamp = r.Uint()
	if r.Len() > 0 {
		t.clock = readSessionClock(r)
	}
	if err := r.Close(); err != nil {
		return err
	}
	err := readChunked(from, buffer, t.readRecord, t.insert)
	if err != nil || !t.clock.started() {
		return err
	}
	return readChunked(from, buffer, readSession, func(s Session) { t.farOff.Set(s) })
}

func (t *sessions) readRecord(r *wire.Reader) record {
	rec := record{Key: ReadKey(r)}
	if rec.Number == 0 {
		rec.acked = r.Uint()
	} else {
		rec.stamp = r.Uint()
	}
	rec.results = ReadList(r, nil)
	for i, result := range rec.results {
		rec.results[i] = bytes.Clone(result)
	}
	if t.clock.started() {
		rec.routing = routing{r.Uint(), r.Bool()}
	}
	return rec
}

// readChunked reads a list of chunks, and passes each item in them to add.
func readChunked[T any](from *bufio.Reader, buffer *bytes.Buffer, read func(*wire.Reader) T, add func(T)) error {
	r := readChunk(from, buffer)
	for r.Len() > 0 {
		item := read(r)
		if r.Err() != nil {
			break
		}
		add(item)
		if r.Len() == 0 {
			r = readChunk(from, buffer)
		}
	}
	return r.Err()
}

// An imageView is a services.Snapshot of an Image.
type imageView struct {
	services.Snapshot
	own, shared *sessions
	logBytes    uint64
	stamps      stamps
	votes       keptVotes
	moves       moves
}

// Save is called at most once.
func (v *imageView) Save(w io.Writer) ([]services.File, error) {
	if err := v.write(w); err != nil {
		return nil, err
	}
	*v = imageView{Snapshot: v.Snapshot} // the view is held for long, and only for the machine's files
	return v.Snapshot.Save(w)
}

// write writes all but the machine's bytes.
func (v *imageView) write(w io.Writer) error {
	first := wire.AppendUint([]byte{1}, v.logBytes)
	if v.stamps.started() {
		first[0] = imageFormat
		first = v.stamps.append(first)
	}
	if v.moves.table != nil {
		first = v.moves.append(first)
	}
	_, err := w.Write(wire.AppendBytes(nil, first))
	err = errors.Join(err, v.own.write(w), v.shared.write(w))
	if err == nil && v.stamps.started() {
		err = v.votes.write(w)
	}
	return err
}

func (t *sessions) write(w io.Writer) error {
	out := chunkWriter{w: w, chunk: wire.AppendUint(nil, t.stamp)}
	if t.clock.started() {
		out.chunk = t.clock.append(out.chunk)
	}
	out.emit()
	t.records.Scan(func(r record) bool {
		out.chunk = AppendList(wire.AppendUint(r.Append(out.chunk), max(r.acked, r.stamp)), r.results)
		if t.clock.started() {
			out.chunk = wire.AppendBool(wire.AppendUint(out.chunk, r.partitions), r.rerouted)
		}
		return out.endItem()
	})
	out.endList()
	if t.clock.started() {
		t.farOff.Scan(func(s Session) bool {
			out.chunk = s.Append(out.chunk)
			return out.endItem()
		})
		out.endList()
	}
	return out.err
}

// A chunkWriter writes what is appended to its chunk, and nothing after an error.
type chunkWriter struct {
	w     io.Writer
	chunk []byte
	err   error
}

func (c *chunkWriter) emit() {
	if c.err == nil {
		_, c.err = c.w.Write(wire.AppendBytes(nil, c.chunk))
	}
	c.chunk = c.chunk[:0]
}

// endItem writes the chunk if it is large enough, and reports whether to go on.
func (c *chunkWriter) endItem() bool {
	if len(c.chunk) >= chunkBytes {
		c.emit()
	}
	return c.err == nil
}

func (c *chunkWriter) endList() {
	if len(c.chunk) > 0 {
		c.emit()
	}
	c.emit()
}
