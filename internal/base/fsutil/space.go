//go:build linux || darwin

package fsutil

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// FreeSpace returns the bytes that an unprivileged process can still write to
// the file system that holds path.
func FreeSpace(path string) (uint64, error) {
	var s unix.Statfs_t
	if err := unix.Statfs(path, &s); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	return freeBytes(&s), nil
}

// Device returns a number that is the same for all paths in one file system.
func Device(path string) (uint64, error) {
	var s unix.Stat_t
	if err := unix.Stat(path, &s); err != nil {
		return 0, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return uint64(s.Dev), nil //nolint:unconvert // its type differs between systems
}

// Erase makes a file's bytes in [from, to) read as zeros, durably. Where the file
// system can, it frees their space too.
func Erase(path string, from, to int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if punchHole(f, from, to-from) != nil {
		err = writeZeros(f, from, to)
	}
	return errors.Join(err, f.Sync(), f.Close())
}

func writeZeros(f *os.File, from, to int64) error {
	zeros := make([]byte, min(to-from, 1<<20))
	for ; from < to; from += int64(len(zeros)) {
		if _, err := f.WriteAt(zeros[:min(to-from, int64(len(zeros)))], from); err != nil {
			return err
		}
	}
	return nil
}
