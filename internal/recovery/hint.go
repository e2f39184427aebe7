package recovery

import (
	"encoding/binary"
	"os"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// A folder's hint is a few bytes that spare its replica a wait after a restart. They are
// written in place and never synced, so they outlast the process and may not outlast the
// power. Nothing may be unsafe without them.
//
//	length | bytes | u32 CRC of the owner and the bytes | what is left of a longer hint
const hintName = "hint"

// Hint returns what SetHint last wrote, or something earlier, or nil.
func (f *Folder) Hint() []byte {
	file, _ := os.ReadFile(f.path(hintName)) // none is as good as a damaged one
	r := wire.NewReader(file)
	hint, sum := r.Bytes(), r.Rest()
	if len(sum) < 4 || binary.BigEndian.Uint32(sum) != wire.Checksum([]byte(f.owner), hint) {
		return nil
	}
	return hint
}

// SetHint replaces the hint. It may be called at any time between a Load and Close.
func (f *Folder) SetHint(hint []byte) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.hint == nil {
		if f.hint, err = os.OpenFile(f.path(hintName), os.O_WRONLY|os.O_CREATE, 0o600); err != nil {
			return err
		}
	}
	_, err = f.hint.WriteAt(binary.BigEndian.AppendUint32(wire.AppendBytes(nil, hint), wire.Checksum([]byte(f.owner), hint)), 0)
	return err
}
