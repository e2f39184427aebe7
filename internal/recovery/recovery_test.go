package recovery

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/services"
)

type fixedSnapshot struct {
	state    string
	files    []services.File
	releases int
}

func (s *fixedSnapshot) Release() { s.releases++ }

func (s *fixedSnapshot) Save(w io.Writer) ([]services.File, error) {
	_, err := io.WriteString(w, s.state)
	return s.files, err
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// load returns the state in a folder, and the snapshot that it has handed over.
func load(t *testing.T, f *Folder) *fixedSnapshot {
	t.Helper()
	s := new(fixedSnapshot)
	_, err := f.Load(t.Context(), true, func(r *bufio.Reader) (services.Snapshot, error) {
		if r == nil {
			return s, nil
		}
		state, err := io.ReadAll(r)
		s.state = string(state)
		return s, err
	})
	check(t, err)
	return s
}

// save writes a checkpoint whose files hold their own names.
func save(t *testing.T, f *Folder, slot merge.Slot, state string, names ...string) *fixedSnapshot {
	t.Helper()
	s := &fixedSnapshot{state: state}
	for _, name := range names {
		check(t, os.WriteFile(filepath.Join(f.FilesDir(), name), []byte(name), 0o600))
		s.files = append(s.files, services.File{Name: name, Size: int64(len(name)), Checksum: crc32.Checksum([]byte(name), castagnoli)})
	}
	_, err := f.Save(t.Context(), Checkpoint{Position: merge.Position{Slot: slot, Ring: 1}}, s)
	check(t, err)
	return s
}

func emptyFolder(t *testing.T) *Folder {
	f := NewFolder(t.TempDir(), "test")
	t.Cleanup(f.Close)
	load(t, f)
	return f
}

func TestASnapshotIsHeldOnlyForItsFiles(t *testing.T) {
	f := emptyFolder(t)
	withFiles := save(t, f, 1, "one", "a")
	if withFiles.releases != 0 {
		t.Error("the durable checkpoint's files were given up")
	}
	without := save(t, f, 2, "two")
	loaded := load(t, f)
	if withFiles.releases != 1 || without.releases != 1 || loaded.releases != 1 {
		t.Errorf("releases: %d when replaced, %d when saved with no files, %d when loaded with none", withFiles.releases, without.releases, loaded.releases)
	}
}

func TestATransferCutAtAnyCallLeavesOneWholeCheckpoint(t *testing.T) {
	lender := emptyFolder(t)
	save(t, lender, 2, "new", "kept", "missing", "also missing")
	for calls := 0; ; calls++ {
		f, left, parts := emptyFolder(t), calls, map[uint64]bool{}
		save(t, f, 1, "old", "kept")
		err := f.Fetch(t.Context(), func(_ context.Context, request []byte) ([]byte, error) {
			if left--; left < 0 {
				return nil, io.ErrClosedPipe
			}
			c, _ := decodeTransferCall(request)
			parts[c.part] = true
			reply, _, err := lender.Lend(time.Now(), 1, request)
			return reply, err
		}, merge.Order{M: 1}, Need{})
		if got := load(t, f).state; err == nil && got != "new" || err != nil && got != "old" {
			t.Fatalf("after %d calls and error %v, the state is %q", calls, err, got)
		}
		if parts[1] {
			t.Fatal("it fetched a file that it had")
		}
		if err == nil {
			return
		}
	}
}

func lentBy(lender *Folder, seen func(c transferCall, suspect bool) error) Source {
	return func(_ context.Context, request []byte) ([]byte, error) {
		c, _ := decodeTransferCall(request)
		reply, suspect, err := lender.Lend(time.Now(), 1, request)
		return reply, errors.Join(err, seen(c, suspect))
	}
}

// cutBeforeTheEnd leaves f with all of the lender's files staged.
func cutBeforeTheEnd(t *testing.T, f, lender *Folder) {
	t.Helper()
	err := f.Fetch(t.Context(), lentBy(lender, func(c transferCall, _ bool) error {
		if c.part == 0 && c.length > 0 {
			return io.ErrClosedPipe
		}
		return nil
	}), merge.Order{M: 1}, Need{})
	if !errors.Is(err, io.ErrClosedPipe) {
		t.Fatalf("got %v", err)
	}
}

// Otherwise a transfer whose files take longer than a loan to check would never end.
func TestAResumedTransferExtendsItsLoanAfterEachFile(t *testing.T) {
	lender, f := emptyFolder(t), emptyFolder(t)
	save(t, lender, 2, "new", "a", "b", "c")
	cutBeforeTheEnd(t, f, lender)
	extensions := 0
	check(t, f.Fetch(t.Context(), lentBy(lender, func(c transferCall, _ bool) error {
		if c.part > 0 {
			t.Errorf("it fetched part %d again", c.part)
		} else if c.step == stepRead && c.length == 0 {
			extensions++
		}
		return nil
	}), merge.Order{M: 1}, Need{}))
	if extensions != 3 {
		t.Errorf("%d extensions for 3 files", extensions)
	}
}

func TestAnAbandonedTransferIsDeleted(t *testing.T) {
	lender, f := emptyFolder(t), emptyFolder(t)
	save(t, lender, 2, "new", "a")
	cutBeforeTheEnd(t, f, lender)
	load(t, f)
	save(t, f, 3, "its own")
	if _, err := os.Stat(f.path(incomingName)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the transfer's folder: %v", err)
	}
}

func TestALenderIsToldOfAFileThatItHasLost(t *testing.T) {
	lender, told := emptyFolder(t), false
	save(t, lender, 2, "new", "a")
	check(t, os.Remove(lender.path(filesName, "a")))
	err := emptyFolder(t).Fetch(t.Context(), lentBy(lender, func(_ transferCall, suspect bool) error {
		told = told || suspect
		return nil
	}), merge.Order{M: 1}, Need{})
	if !errors.Is(err, ErrDamaged) || !told {
		t.Errorf("got %v; the lender was told: %v", err, told)
	}
}

func TestALenderDoesNotSaveAFileThatAPeerHasFoundDamaged(t *testing.T) {
	lender, told := emptyFolder(t), false
	first := save(t, lender, 2, "two", "a", "b")
	again := func(slot merge.Slot, files []services.File) error {
		_, err := lender.Save(t.Context(), Checkpoint{Position: merge.Position{Slot: slot, Ring: 1}}, &fixedSnapshot{state: "later", files: files})
		return err
	}
	check(t, os.WriteFile(lender.path(filesName, "b"), []byte("x"), 0o600))
	err := emptyFolder(t).Fetch(t.Context(), lentBy(lender, func(c transferCall, suspect bool) error {
		if told = told || suspect; c.step == stepOpen {
			return again(3, first.files) // the loan is now of an earlier checkpoint
		}
		return nil
	}), merge.Order{M: 1}, Need{})
	if !errors.Is(err, ErrDamaged) || !told {
		t.Fatalf("got %v; the lender was told: %v", err, told)
	}
	for range 2 {
		if err := again(4, first.files); !IsLoss(err) || lender.Peek().Position.Slot != 3 {
			t.Fatalf("got %v, and the checkpoint is at %v", err, lender.Peek().Position)
		}
	}
	check(t, again(5, first.files[:1]))
}

func sampleFile(t testing.TB) []byte {
	var file bytes.Buffer
	_, err := writeFile(&file, manifest{Owner: "test"}, &fixedSnapshot{state: "state", files: []services.File{{Name: "a", Size: 1}}})
	check(t, err)
	return file.Bytes()
}

func readFile(b []byte) (m manifest, state []byte, err error) {
	if m, err = readManifest(bytes.NewReader(b), int64(len(b))); err == nil {
		err = readState(bytes.NewReader(b), m, func(r *bufio.Reader) (err error) { state, err = io.ReadAll(r); return err })
	}
	return m, state, err
}

func TestAnyFlipOrCutOfACheckpointIsDamage(t *testing.T) {
	file := sampleFile(t)
	for i := range file {
		flipped := bytes.Clone(file)
		flipped[i] ^= 1
		for _, b := range [][]byte{flipped, file[:i]} {
			if _, _, err := readFile(b); !errors.Is(err, ErrDamaged) {
				t.Errorf("at byte %d: got %v", i, err)
			}
		}
	}
}

func FuzzCheckpointFile(f *testing.F) {
	f.Add(sampleFile(f))
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, state, err := readFile(b); err == nil && uint64(len(state)) != m.Bytes {
			t.Errorf("read %d bytes of %d", len(state), m.Bytes)
		}
	})
}

func FuzzManifest(f *testing.F) {
	sealed := (&manifest{Owner: "test", Files: []services.File{{Name: "a", Size: 1}}}).encode()
	f.Add(sealed[:len(sealed)-sumBytes])
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := decodeManifest(wire.Seal(bytes.Clone(b))); err == nil {
			if again, err := decodeManifest(m.encode()); err != nil || !reflect.DeepEqual(m, again) {
				t.Errorf("%+v came back as %+v, %v", m, again, err)
			}
		}
	})
}

func FuzzTransferCall(f *testing.F) {
	f.Add(transferCall{stepRead, 1, 2, 3, 4}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if c, err := decodeTransferCall(b); err == nil {
			if again, err := decodeTransferCall(c.encode()); err != nil || again != c || c.length > chunkBytes {
				t.Errorf("%+v came back as %+v, %v", c, again, err)
			}
		}
	})
}
