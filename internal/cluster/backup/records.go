package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

var errDamaged = errors.New("the archive is damaged")

// records reads an archive's records, one ahead. Its first error sticks, and kind is
// then zero.
type records struct {
	in   *bufio.Reader
	hash hash.Hash // of the bytes before the current record
	at   int64     // their number
	raw  bytes.Buffer

	kind kind
	body *wire.Reader // lasts until next
	err  error
}

func newRecords(from io.Reader) *records {
	r := &records{in: bufio.NewReaderSize(from, 64<<10), hash: sha256.New(), body: wire.NewReader(nil)}
	whole := r.fill(len(magic) + 1 + 4)
	header, err := wire.Unseal(r.raw.Bytes())
	switch n := min(r.raw.Len(), len(magic)); {
	case string(r.raw.Bytes()[:n]) != magic[:n]:
		r.err = fmt.Errorf("%w, or is no mrpd backup: it does not start as one does", errDamaged)
	case !whole:
	case err != nil || header[len(magic)] == 0:
		r.damaged("its header has a wrong checksum")
	case header[len(magic)] > byte(topology.NewestLevel):
		r.fail(fmt.Errorf("the archive is at feature level %d, and this mrpd serves up to level %d: %w", header[len(magic)], topology.NewestLevel, wire.ErrNewerFormat))
	}
	r.next()
	return r
}

func (r *records) fail(err error) {
	if r.err == nil && err != nil {
		r.err, r.kind = err, 0
	}
}

func (r *records) damaged(format string, args ...any) {
	r.fail(fmt.Errorf("%w near byte %d: %s", errDamaged, r.at, fmt.Sprintf(format, args...)))
}

// fill adds n bytes to raw, which grows as they arrive, so a wrong length allocates little.
func (r *records) fill(n int) bool {
	if _, err := io.CopyN(&r.raw, r.in, int64(n)); errors.Is(err, io.EOF) {
		r.fail(fmt.Errorf("%w: it is cut short at byte %d", errDamaged, r.at+int64(r.raw.Len())))
	} else {
		r.fail(err)
	}
	return r.err == nil
}

// ok checks that the current record's body has been read, to its end.
func (r *records) ok() bool {
	if err := r.body.Close(); err != nil {
		r.damaged("%v", err)
	}
	return r.err == nil
}

func (r *records) next() {
	if !r.ok() {
		return
	}
	r.hash.Write(r.raw.Bytes())
	r.at += int64(r.raw.Len())
	if r.raw.Reset(); !r.fill(4) {
		return
	}
	n := binary.BigEndian.Uint32(r.raw.Bytes())
	if n < 1+4 || n > maxRecord {
		r.damaged("a record claims %d bytes", n)
	} else if r.fill(int(n)) {
		if content, err := wire.Unseal(r.raw.Bytes()[4:]); err != nil {
			r.damaged("a record has a wrong checksum")
		} else {
			r.kind, r.body = content[0], wire.NewReader(content[1:])
		}
	}
}

// expect fails unless the current record is of kind k.
func (r *records) expect(k kind, what any) bool {
	if r.kind != k {
		r.damaged("%v is missing", what)
	}
	return r.err == nil
}

// copyData writes out the records of kindData that come next.
func (r *records) copyData(w io.Writer) (n int64) {
	for ; r.kind == kindData; r.next() {
		written, err := w.Write(r.body.Rest())
		r.fail(err)
		n += int64(written)
	}
	return n
}

// end checks the last record, and returns the archive's digest and length.
func (r *records) end() (digest []byte, size int64) {
	if !r.expect(kindEnd, "its end") {
		return nil, 0
	}
	if digest = r.hash.Sum(nil); !bytes.Equal(r.body.Rest(), digest) {
		r.damaged("its SHA-256 is not the one that was saved")
	} else if _, err := r.in.ReadByte(); err == nil {
		r.damaged("bytes follow its end")
	} else if !errors.Is(err, io.EOF) {
		r.fail(err)
	}
	return digest, r.at + int64(r.raw.Len())
}
