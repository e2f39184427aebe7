package fsutil

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestFreeBlocksAreCountedInTheirOwnUnit(t *testing.T) {
	virtiofs := unix.Statfs_t{Bavail: 10, Frsize: 4096, Bsize: 1 << 20}
	if got := freeBytes(&virtiofs); got != 10*4096 {
		t.Errorf("ten blocks of 4096 bytes count as %d", got)
	}
}

func TestEraseZerosExactlyItsRange(t *testing.T) {
	const size, from, to = 3 << 20, 9, 2<<20 + 5
	for name, erase := range map[string]func(path string) error{
		"with a hole": func(path string) error { return Erase(path, Range{from, to}) },
		"where there are no holes": func(path string) error {
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			return errors.Join(writeZeros(f, from, to), f.Close())
		},
	} {
		path, want := filepath.Join(t.TempDir(), "file"), bytes.Repeat([]byte{1}, size)
		if err := errors.Join(WriteFile(path, want), erase(path)); err != nil {
			t.Fatal(err)
		}
		clear(want[from:to])
		if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s: the file has other bytes; %v", name, err)
		}
	}
}
