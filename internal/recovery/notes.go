package recovery

import (
	"encoding/binary"
	"errors"
	"os"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/wire"
)

// A folder's notes are like its hint, never synced and never needed for safety, but they are a
// list that grows. Each is
//
//	length | bytes | length (4) | u32 CRC of the owner and the bytes
const notesName = "notes"

// Notes returns what AddNote has written, up to the first that is torn or damaged.
func (f *Folder) Notes() (notes [][]byte) {
	file, _ := os.ReadFile(f.path(notesName)) // none is as good as a damaged one
	for r := wire.NewReader(file); ; {
		note, sum := r.Bytes(), r.Bytes()
		if len(sum) != 4 || binary.BigEndian.Uint32(sum) != wire.Checksum([]byte(f.owner), note) {
			return notes
		}
		notes = append(notes, note)
	}
}

// AddNote adds a note, which takes the place of all earlier ones if it is alone. It may be
// called at any time between a Load and Close.
func (f *Folder) AddNote(note []byte, alone bool) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	sum := binary.BigEndian.AppendUint32(nil, wire.Checksum([]byte(f.owner), note))
	record, path := wire.AppendBytes(wire.AppendBytes(nil, note), sum), f.path(notesName)
	if alone {
		f.closeNotes()
		temp := path + fsutil.TempSuffix
		if err := os.WriteFile(temp, record, 0o600); err != nil {
			return errors.Join(err, os.Remove(temp))
		}
		return os.Rename(temp, path)
	}
	if f.notes == nil {
		if f.notes, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
			return err
		}
	}
	_, err = f.notes.Write(record)
	return err
}

// closeNotes is called with f.mu held.
func (f *Folder) closeNotes() {
	if f.notes != nil {
		_ = f.notes.Close() // they promise nothing
		f.notes = nil
	}
}
