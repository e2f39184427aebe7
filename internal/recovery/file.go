package recovery

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"

	"github.com/cespare/xxhash/v2"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/services"
)

// A checkpoint file. Fixed-width integers are big-endian, and the rest varints.
//
//	header | block … | manifest | length of the manifest (4)
//
//	header    "mrpdckpt" | format (1) | CRC-32C (4)
//	block     the next 256 KiB of the state, or what is left | CRC-32C (4)
//	manifest  owner | checkpoint | n | n × (name | size | checksum) | CRC-32C (4)
//
// The checkpoint's hash is XXH64 of the state, then of the manifest's list of files.
const (
	magic       = "mrpdckpt"
	fileFormat  = 1
	sumBytes    = 4
	headerBytes = len(magic) + 1 + sumBytes
	blockBytes  = 256 << 10
	maxManifest = 64 << 20
)

// ErrDamaged is wrapped by the error for bytes that are not those that were saved.
var ErrDamaged = errors.New("damaged")

func damage(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// A manifest describes a checkpoint file.
type manifest struct {
	Owner string // names the partition, so that no other loads it
	Checkpoint
	Files []services.File
}

// writeFile streams a snapshot to w as a checkpoint file. It fills in all of m but its
// Owner, Position and Histories.
func writeFile(w io.Writer, m manifest, snapshot services.Snapshot) (manifest, error) {
	if _, err := w.Write(wire.Seal(append([]byte(magic), fileFormat))); err != nil {
		return m, err
	}
	state := &blockWriter{w: w, hash: xxhash.New(), block: make([]byte, 0, 4<<10)}
	files, err := snapshot.Save(state)
	if err == nil {
		err = state.flush()
	}
	if err != nil {
		return m, err
	}
	m.Files, m.Bytes, m.FileBytes = files, state.bytes, 0
	for _, f := range files {
		if !validFile(f) {
			return m, fmt.Errorf("the state machine named a file %q of %d bytes", f.Name, f.Size)
		}
		m.FileBytes += uint64(f.Size)
	}
	m.Hash = finishHash(state.hash, files)
	b := m.encode()
	if len(b) > maxManifest {
		return m, fmt.Errorf("the state machine named %d files, which is too many", len(files))
	}
	_, err = w.Write(binary.BigEndian.AppendUint32(b, uint32(len(b))))
	return m, err
}

func validFile(f services.File) bool {
	return f.Size >= 0 && f.Name != "." && filepath.IsLocal(f.Name) && filepath.Base(f.Name) == f.Name
}

func finishHash(hash *xxhash.Digest, files []services.File) uint64 {
	_, _ = hash.Write(appendFiles(nil, files)) // it cannot fail
	return hash.Sum64()
}

func appendFiles(b []byte, files []services.File) []byte {
	b = wire.AppendUint(b, len(files))
	for _, f := range files {
		b = wire.AppendUint(wire.AppendUint(wire.AppendBytes(b, f.Name), uint64(f.Size)), f.Checksum)
	}
	return b
}

func (m *manifest) encode() []byte {
	return wire.Seal(appendFiles(m.append(wire.AppendBytes(nil, m.Owner)), m.Files))
}

func decodeManifest(b []byte) (manifest, error) {
	b, err := wire.Unseal(b)
	if err != nil {
		return manifest{}, damage("its manifest: %v", err)
	}
	r := wire.NewReader(b)
	m := manifest{string(r.Bytes()), readCheckpoint(r), wire.List(r, func(r *wire.Reader) services.File {
		f := services.File{Name: string(r.Bytes()), Size: int64(r.Uint()), Checksum: r.Uint32()}
		if !validFile(f) {
			r.Fail("file %q of %d bytes", f.Name, f.Size)
		}
		return f
	})}
	if m.Bytes > math.MaxInt64/2 {
		r.Fail("a state of %d bytes", m.Bytes)
	}
	if err := r.Close(); err != nil {
		return manifest{}, damage("its manifest: %v", err)
	}
	return m, nil
}

// size returns the length of the file that m describes.
func (m *manifest) size() int64 {
	blocks := (m.Bytes + blockBytes - 1) / blockBytes
	return int64(headerBytes) + int64(m.Bytes+blocks*sumBytes) + int64(len(m.encode())) + 4
}

type blockWriter struct {
	w     io.Writer
	hash  *xxhash.Digest
	block []byte
	bytes uint64
	err   error // sticks, in case the state machine overlooks it
}

func (w *blockWriter) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0 && w.err == nil; {
		n := min(len(rest), blockBytes-len(w.block))
		if w.block, rest = append(w.block, rest[:n]...), rest[n:]; len(w.block) == blockBytes {
			w.err = w.flush()
		}
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

func (w *blockWriter) flush() error {
	if len(w.block) == 0 || w.err != nil {
		return w.err
	}
	_, _ = w.hash.Write(w.block) // it cannot fail
	w.bytes += uint64(len(w.block))
	sealed := wire.Seal(w.block)
	w.block = sealed[:0]
	_, err := w.w.Write(sealed)
	return err
}

// readManifest checks a checkpoint file's header and length, and returns its manifest.
func readManifest(file io.ReaderAt, size int64) (manifest, error) {
	if size < int64(headerBytes)+4 {
		return manifest{}, damage("it has only %d bytes", size)
	}
	header, length := make([]byte, headerBytes), make([]byte, 4)
	if err := errors.Join(readAt(file, header, 0), readAt(file, length, size-4)); err != nil {
		return manifest{}, err
	}
	if _, err := wire.Unseal(header); err != nil || string(header[:len(magic)]) != magic {
		return manifest{}, damage("it does not start as a checkpoint does")
	}
	if format := header[len(magic)]; format != fileFormat {
		return manifest{}, fmt.Errorf("its format is %d, not %d: %w", format, fileFormat, wire.ErrNewerFormat)
	}
	n := int64(binary.BigEndian.Uint32(length))
	if n > min(size-4, maxManifest) {
		return manifest{}, damage("it does not end as a checkpoint does")
	}
	b := make([]byte, n)
	if err := readAt(file, b, size-4-n); err != nil {
		return manifest{}, err
	}
	m, err := decodeManifest(b)
	if err == nil && m.size() != size {
		return manifest{}, damage("it has %d bytes, and should have %d", size, m.size())
	}
	return m, err
}

func readAt(file io.ReaderAt, b []byte, offset int64) error {
	n, err := file.ReadAt(b, offset)
	switch {
	case n == len(b):
		return nil
	case errors.Is(err, io.EOF):
		return damage("it is cut short at byte %d", offset+int64(n))
	}
	return err
}

// readState gives read the state in a checkpoint file, each block only once it is
// verified. It then checks the whole, whatever read has left unread.
func readState(file io.ReaderAt, m manifest, read func(*bufio.Reader) error) error {
	state := &blockReader{file: file, offset: int64(headerBytes), left: m.Bytes, hash: xxhash.New()}
	state.buffer = make([]byte, min(m.Bytes, blockBytes)+sumBytes)
	readErr := read(bufio.NewReader(state))
	// The file's own error comes first, because read need not have wrapped it.
	if _, err := io.Copy(io.Discard, state); err != nil {
		return err
	}
	if readErr != nil {
		return readErr
	}
	if finishHash(state.hash, m.Files) != m.Hash {
		return damage("its state does not have the hash that was saved")
	}
	return nil
}

type blockReader struct {
	file          io.ReaderAt
	offset        int64
	left          uint64
	hash          *xxhash.Digest
	buffer, block []byte
}

func (r *blockReader) Read(p []byte) (int, error) {
	if len(r.block) == 0 {
		if r.left == 0 {
			return 0, io.EOF
		}
		sealed := r.buffer[:min(r.left, blockBytes)+sumBytes]
		if err := readAt(r.file, sealed, r.offset); err != nil {
			return 0, err
		}
		block, err := wire.Unseal(sealed)
		if err != nil {
			return 0, damage("the block at byte %d has a wrong checksum", r.offset)
		}
		_, _ = r.hash.Write(block) // it cannot fail
		r.block, r.offset, r.left = block, r.offset+int64(len(sealed)), r.left-uint64(len(block))
	}
	n := copy(p, r.block)
	r.block = r.block[n:]
	return n, nil
}
