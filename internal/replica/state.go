package replica

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/mrpd/mrpd/internal/wire"
	"github.com/mrpd/mrpd/services"
)

// An Image is all that a partition replicates. In a checkpoint it is
//
//	chunk | sessions of its own ring | sessions of the shared ring | the machine's bytes
//
//	chunk        length | bytes
//	first chunk  format (1) | bytes of log applied
//	sessions     chunk of (stamp) | chunk of (record …) … | empty chunk
//	record       session | number | mark | n | n × result
type Image struct {
	machine     services.StateMachine
	own, shared *sessions
	applied     uint64 // total size of the batches behind it
}

const (
	imageFormat = 1
	chunkBytes  = 64 << 10
)

// Restore makes a state machine and loads a checkpoint's state, or starts empty if r
// is nil. It also returns a snapshot, to hold until a later checkpoint is durable.
// With an error there is nothing to close.
func Restore(factory services.Factory, p services.Partition, r *bufio.Reader) (_ *Image, _ services.Snapshot, err error) {
	image := &Image{own: newSessions(standardLimits), shared: newSessions(standardLimits)}
	var state io.Reader
	if r != nil {
		if state, err = r, image.read(r); err != nil {
			return nil, nil, fmt.Errorf("reading its sessions: %w", err)
		}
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

func (im *Image) read(from *bufio.Reader) error {
	var buffer bytes.Buffer
	r := readChunk(from, &buffer)
	if err := readFormat(r, "a state", imageFormat); err != nil {
		return err
	}
	im.applied = r.Uint()
	if err := r.Close(); err != nil {
		return err
	}
	if err := im.own.read(from, &buffer); err != nil {
		return err
	}
	return im.shared.read(from, &buffer)
}

// readChunk grows buffer as bytes arrive, so a wrong length allocates little.
func readChunk(from *bufio.Reader, buffer *bytes.Buffer) *wire.Reader {
	buffer.Reset()
	n, err := binary.ReadUvarint(from)
	if err == nil {
		_, err = io.CopyN(buffer, from, int64(min(n, 2*maxResultBytes)))
	}
	r := wire.NewReader(buffer.Bytes())
	if err != nil {
		r.Fail("%v", err)
	}
	return r
}

func (t *sessions) read(from *bufio.Reader, buffer *bytes.Buffer) error {
	r := readChunk(from, buffer)
	if t.stamp = r.Uint(); r.Close() != nil {
		return r.Err()
	}
	for r = readChunk(from, buffer); r.Len() > 0; {
		rec := record{readKey(r), r.Uint(), readList(r, nil)}
		for i, result := range rec.results {
			rec.results[i] = bytes.Clone(result)
		}
		if r.Err() != nil {
			break
		}
		if t.insert(rec); r.Len() == 0 {
			r = readChunk(from, buffer)
		}
	}
	return r.Err()
}

// An imageView is a services.Snapshot of an Image.
type imageView struct {
	services.Snapshot
	own, shared *sessions
	applied     uint64
}

func (im *Image) snapshot() (services.Snapshot, error) {
	s, err := im.machine.Snapshot()
	if err != nil {
		return nil, err
	}
	return &imageView{s, im.own.view(), im.shared.view(), im.applied}, nil
}

// Save is called at most once.
func (v *imageView) Save(w io.Writer) ([]services.File, error) {
	_, err := w.Write(wire.AppendBytes(nil, wire.AppendUint([]byte{imageFormat}, v.applied)))
	if err = errors.Join(err, v.own.write(w), v.shared.write(w)); err != nil {
		return nil, err
	}
	v.own, v.shared = nil, nil // the view is held for long, and only for the machine's files
	return v.Snapshot.Save(w)
}

func (t *sessions) write(w io.Writer) (err error) {
	chunk := wire.AppendUint(nil, t.stamp)
	emit := func() {
		if err == nil {
			_, err = w.Write(wire.AppendBytes(nil, chunk))
		}
		chunk = chunk[:0]
	}
	emit()
	t.records.Scan(func(r record) bool {
		if chunk = appendList(wire.AppendUint(r.append(chunk), r.mark), r.results); len(chunk) >= chunkBytes {
			emit()
		}
		return err == nil
	})
	if len(chunk) > 0 {
		emit()
	}
	emit()
	return err
}
