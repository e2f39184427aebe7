package mrpstore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// A snapshot is a version, then checksummed blocks, so that neither side holds
// more than one block beside the tree.
//
//	format (one byte, 1) | block | block | …
//
//	block        length of the rest (4, big-endian) | body | CRC-32C of body (4)
//	first body   number of keys | 4096 × floor
//	other bodies (key | version | value) …   by rising key, until blockBytes is reached
const (
	snapshotVersion = 1
	blockBytes      = 256 << 10
)

type snapshot struct{ table *table }

func (m *machine) Snapshot() (services.Snapshot, error) {
	return &snapshot{m.table.clone()}, nil
}

func (s *snapshot) Release() { s.table = nil }

func (s *snapshot) Save(w io.Writer) ([]services.File, error) {
	if _, err := w.Write([]byte{snapshotVersion}); err != nil {
		return nil, err
	}
	body := wire.AppendUint(nil, s.table.items.Len())
	for _, floor := range s.table.floors {
		body = wire.AppendUint(body, floor)
	}
	if err := writeBlock(w, body); err != nil {
		return nil, err
	}
	var err error
	body, left := body[:0], s.table.items.Len()
	s.table.items.Scan(func(it item) bool {
		body = wire.AppendBytes(wire.AppendUint(wire.AppendBytes(body, it.key()), it.version), it.value())
		if left--; left == 0 || len(body) >= blockBytes {
			body, err = body[:0], writeBlock(w, body)
		}
		return err == nil
	})
	return nil, err
}

func writeBlock(w io.Writer, body []byte) error {
	sealed := wire.Seal(body)
	if err := binary.Write(w, binary.BigEndian, uint32(len(sealed))); err != nil {
		return err
	}
	_, err := w.Write(sealed)
	return err
}

func (m *machine) Restore(r io.Reader) error {
	if r == nil {
		return nil
	}
	if err := m.table.load(r); err != nil {
		return fmt.Errorf("mrpstore: reading the snapshot: %w", err)
	}
	return nil
}

func (t *table) load(r io.Reader) error {
	var version [1]byte
	if _, err := io.ReadFull(r, version[:]); err != nil {
		return err
	}
	if version[0] > snapshotVersion {
		return fmt.Errorf("its format is %d, not %d: %w", version[0], snapshotVersion, wire.ErrNewerFormat)
	} else if version[0] == 0 {
		return fmt.Errorf("%w: it has no format", wire.ErrMalformed)
	}
	var buf bytes.Buffer
	block, err := readBlock(r, &buf)
	if err != nil {
		return err
	}
	keys := block.Uint()
	for i := range t.floors {
		t.floors[i] = block.Uint()
	}
	for last := ""; uint64(t.items.Len()) < keys; {
		if block.Len() == 0 && block.Err() == nil {
			if block, err = readBlock(r, &buf); err != nil {
				return err
			}
		}
		key, version, value := block.Bytes(), block.Uint(), block.Bytes()
		if string(key) <= last || len(key) > storecmd.MaxKey || version == 0 {
			block.Fail("bad entry after key %q", last)
		}
		if err := block.Err(); err != nil {
			return err
		}
		it := newItem(string(key), value, version)
		t.items.Load(it)
		t.bytes += it.cost()
		last = it.key()
	}
	return block.Close()
}

// readBlock grows buf as bytes arrive, so a damaged length allocates little.
func readBlock(r io.Reader, buf *bytes.Buffer) (*wire.Reader, error) {
	var length uint32
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return nil, fmt.Errorf("a block is missing: %w", err)
	}
	buf.Reset()
	if _, err := io.CopyN(buf, r, int64(length)); err != nil {
		return nil, fmt.Errorf("a block is cut short: %w", err)
	}
	body, err := wire.Unseal(buf.Bytes())
	return wire.NewReader(body), err
}
