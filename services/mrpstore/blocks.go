package mrpstore

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// A snapshot's parts come in checksummed blocks, so that neither side holds more than one
// block beside the table. A block ends with the part that takes it to blockBytes.
//
//	length of the rest (4, big-endian) | body | CRC-32C of body (4)
const blockBytes = 256 << 10

// A blockWriter writes blocks. Append one part to body, then call next.
type blockWriter struct {
	to   io.Writer
	body []byte
	err  error // the first
}

// next ends a part, and reports whether all is well.
func (w *blockWriter) next() bool {
	if len(w.body) >= blockBytes {
		w.flush()
	}
	return w.err == nil
}

// flush ends a block, unless it is empty.
func (w *blockWriter) flush() {
	if len(w.body) > 0 && w.err == nil {
		w.body = wire.Seal(w.body)
		if w.err = binary.Write(w.to, binary.BigEndian, uint32(len(w.body))); w.err == nil {
			_, w.err = w.to.Write(w.body)
		}
	}
	w.body = w.body[:0]
}

// A blockReader reads what a blockWriter wrote. After its first error every part reads as zeros.
type blockReader struct {
	from    io.Reader
	buf     bytes.Buffer // grows as bytes arrive, so a damaged length allocates little
	block   wire.Reader
	readErr error
}

// next returns the reader of the next part. Its bytes are good until the call after.
func (r *blockReader) next() *wire.Reader {
	if r.block.Len() == 0 && r.err() == nil {
		r.readErr = r.readBlock()
	}
	return &r.block
}

func (r *blockReader) readBlock() error {
	var length uint32
	if err := binary.Read(r.from, binary.BigEndian, &length); err != nil {
		return fmt.Errorf("a block is missing: %w", err)
	}
	r.buf.Reset()
	if _, err := io.CopyN(&r.buf, r.from, int64(length)); err != nil {
		return fmt.Errorf("a block is cut short: %w", err)
	}
	body, err := wire.Unseal(r.buf.Bytes())
	r.block = *wire.NewReader(body)
	return err
}

func (r *blockReader) err() error { return cmp.Or(r.readErr, r.block.Err()) }

// close fails if there was an error, or the last block has more in it.
func (r *blockReader) close() error { return cmp.Or(r.readErr, r.block.Close()) }
